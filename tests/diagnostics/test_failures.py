"""Runs that go wrong, and say so."""

import numpy as np
import pytest

import heqcore as heq

FLORY_HUGGINS = heq.GradientFlow(
    "c*log(c) + (1 - c)*log(1 - c) + 8*c*(1 - c) + grad2(c)", {"c": {"conserved": True}}
)


def test_a_blow_up_ends_the_run_and_keeps_its_past():
    with pytest.warns(heq.HeqWarning) as caught:
        result = heq.simulate(
            heq.CahnHilliard(0.05, 0.1),
            heq.Grid((32, 32), "pi/2"),
            "0.001*(2*rand() - 1)",
            t_end=2,
            scheme="bdf6",
            dt=0.0125,
        )
    assert any("after t = " in str(w.message) and "smaller dt" in str(w.message) for w in caught)
    assert result.status == "diverged"
    assert np.isfinite(result.energy[:5]).all()
    assert np.isnan(result.energy[-1])


@pytest.mark.parametrize("settings", [{"scheme": "lcn"}, {"scheme": "lbdf2", "auxiliary": "sav"}])
def test_leaving_the_domain_gives_the_time_and_place(settings):
    with pytest.warns(heq.HeqWarning):
        result = heq.simulate(
            FLORY_HUGGINS, heq.Grid(32, 8), "0.5 + 0.1*cos(pi*x/4)", t_end=50, dt=0.5, **settings
        )
    assert result.status == "diverged"
    assert all(words in result.message.item() for words in ("t = ", "outside its domain at x = ", "c = "))


def test_an_initial_state_outside_the_domain_is_refused():
    with pytest.raises(heq.InputError, match=r"outside its domain at x = 3, where c = 1\.5"):
        heq.simulate(FLORY_HUGGINS, heq.Grid(8, 8), "where(x == 3, 1.5, 0.5)", t_end=1)
    model = heq.GradientFlow("grad2(c)", {"c": {"conserved": True, "mobility": "1 - c^2"}})
    with pytest.raises(heq.InputError, match=r"mobility 1 - c\^2 is negative"):
        heq.simulate(model, heq.Grid(8, 8), "x", t_end=1)


def test_a_step_with_no_solution_is_not_accepted():
    model = heq.GradientFlow("-exp(u)", {"u": {}})  # u' = exp(u) ends at t = 1.
    with pytest.warns(heq.HeqWarning):
        assert heq.simulate(model, heq.Grid(2, 1), "0", t_end=5).status == "diverged"
    # One long step does have a solution, in which the auxiliary variable has lost its meaning.
    with pytest.warns(heq.HeqWarning, match="drifted from its definition by 9"):
        result = heq.simulate(model, heq.Grid(2, 1), "0", t_end=5, dt=5, scheme="radau1")
    assert result.energy_law_residual < 1e-12


def test_a_large_drift_earns_a_warning():
    with pytest.warns(heq.HeqWarning, match="drifted"):
        heq.simulate(heq.AllenCahn(1), heq.Grid(128, 64), "0.1*sin(pi*x/32)", t_end=20, scheme="lcn", dt=2)


def test_only_a_coarse_grid_earns_its_warning():
    def run(points):
        return heq.simulate(heq.AllenCahn(0.1), heq.Grid(points, "2*pi"), "sin(x)", t_end=10)

    with pytest.warns(heq.HeqWarning, match="32 points are too few"):
        run(32)
    assert run(128).attrs["warnings"] == "[]"
