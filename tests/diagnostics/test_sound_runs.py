"""The guards let through what is only slow or quiet, and warn of what completes and may be wrong."""

import numpy as np
import pytest
from harsh import draw

import heqcore as heq
from heqcore.runfiles import read_document, resolve

BLEND = "c*log(c) + (1 - c)*log(1 - c) + 3*c*(1 - c) + grad2(c)"
WALLED = heq.Grid(128, 40, boundary="no_flux", method="spectral")
LINE = heq.Grid(64, 32, boundary="no_flux")


def conserved(energy, mobility=1):
    return heq.GradientFlow(energy, {"c": {"conserved": True, "mobility": mobility}})


@pytest.mark.filterwarnings("error")
class TestSoundRuns:
    @pytest.mark.parametrize("tolerance", [1e-4, 1e-8])
    def test_a_blend_separates_and_then_rests_for_ages(self, tolerance):
        start = "0.5 + 0.1*cos(pi*x/32)"
        result = heq.simulate(conserved(BLEND, "c*(1 - c)"), LINE, start, t_end=1e12, tolerance=tolerance)
        np.testing.assert_allclose(result.c[-1, [0, -1]], [0.929280, 0.070720], atol=1e-4)

    def test_a_fast_transient_comes_before_a_slow_decay(self):
        model = heq.GradientFlow("u^2/2 + v^2/2", {"u": {"mobility": 1e12}, "v": {"mobility": 1e-6}})
        result = heq.simulate(model, LINE, {"u": "rand()", "v": 1}, t_end=1e6)
        np.testing.assert_allclose(result.v[-1], 1 / np.e, rtol=1e-4)

    def test_many_steps_that_accuracy_asks_for_are_no_stall(self):
        model = heq.GradientFlow("u^2/2", {"u": {}})
        result = heq.simulate(
            model, heq.Grid(4, 4), "cos(pi*x/2)", t_end=1e9, scheme="radau1", tolerance=1e-6
        )
        assert result.steps > 8000
        assert abs(result.u[-1]).max() < 1e-10

    @pytest.mark.parametrize(
        "settings", [{}, {"tolerance": 1e-10}, *({"dt": dt} for dt in (0.75, 1, 1.25, 2))]
    )
    @pytest.mark.parametrize("energy", ["(u - v)^2 + u^2 + grad2(u)", "exp(u) - u + cosh(v)"])
    def test_fields_die_away_to_nothing(self, energy, settings):
        model = heq.GradientFlow(energy, {"u": {}, "v": {}})
        result = heq.simulate(model, LINE, {"u": "cos(pi*x/16)/2", "v": 0}, t_end=300, **settings)
        assert abs(result.u[-1]).max() < 1e-12

    @pytest.mark.parametrize("settings", [{}, {"dt": 1}, {"dt": 0.3, "scheme": "icn"}])
    def test_a_state_of_rest_with_a_wide_range_stays(self, settings):
        model = conserved("c*log(c) + 3*c*cos(pi*x/16)", "c")
        result = heq.simulate(model, LINE, "exp(-3*cos(pi*x/16))", t_end=100, **settings)
        np.testing.assert_allclose(result.c[-1], result.c[0], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("energy", "field", "grid", "initial", "cause"),
    [
        (BLEND, {"conserved": True}, WALLED, "where(x < 20, 0.99, 0.01)", "edge of the domain"),
        ("abs(c) + grad2(c)", {}, LINE, "cos(pi*x/16)", "corner"),
    ],
)
def test_max_dt_lets_a_stalled_run_go_on(energy, field, grid, initial, cause):
    def run(**settings):
        model = {"free_energy": energy, "fields": {"c": field}}
        file = {"model": model, "grid": vars(grid), "initial": initial, "time": settings}
        return resolve(read_document(file)).integrator(1)

    stalling = run(t_end=100)
    with pytest.raises(heq.HeqError, match=rf"stalled.*{cause}.* at x = .*max_dt"):
        for _ in range(100_000):
            stalling.step(100)
    patient = run(t_end=100, max_dt=3 * stalling.tally.step_size)
    while patient.tally.iterations < 2 * stalling.tally.iterations:
        patient.step(100)


def test_a_failed_energy_identity_earns_a_warning():
    def run(**settings):
        return heq.simulate(
            heq.AllenCahn(1), LINE, "cos(pi*x/16)/5", t_end=10, dt=1, scheme="gauss4", **settings
        )

    assert run().attrs["warnings"] == "[]"
    with pytest.warns(heq.HeqWarning, match="energy identity fails.*solver_tolerance"):
        run(solver_tolerance=0.5)


def test_a_linear_scheme_that_lags_earns_a_warning():
    def run(dt):
        return heq.simulate(
            conserved("c*log(c)", "c"), LINE, "1.1 + cos(pi*x/8)", t_end=20, dt=dt, scheme="lbdf2"
        )

    assert run(0.02).attrs["warnings"] == "[]"
    with pytest.warns(heq.HeqWarning, match="true energy does not follow"):
        run(2)


def test_steps_that_damp_a_growing_mode_earn_a_warning():
    with pytest.warns(heq.HeqWarning, match="unstable, with a growth time of 1,"):
        result = heq.simulate(heq.AllenCahn(1), LINE, "1e-3*cos(pi*x/32)", t_end=50, dt=5, scheme="radau1")
    assert abs(result.phi[-1]).max() < 1e-3


def test_an_ill_posed_flow_that_ends_earns_a_warning():
    model = heq.GradientFlow(
        "(1 + 0.2*cos(4*atan2(dy(u), dx(u) + 1e-12)))^2*grad2(u)/2 + (u^2 - 1)^2/4", {"u": {}}
    )
    with pytest.warns(heq.HeqWarning, match="ill-posed") as caught:
        heq.simulate(model, heq.Grid((32, 32), 16, origin=-8), "tanh(5 - hypot(x, y))", t_end=1)
    assert not any("more points" in str(warning.message) for warning in caught)


def test_a_mobility_that_the_grid_does_not_resolve_gets_more_points():
    flow = draw(667)
    with pytest.warns(heq.HeqWarning, match="points are too few"):
        result = flow.run()
    assert flow.error(result) < 1e-2
