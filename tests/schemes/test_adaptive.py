import numpy as np
import pytest
from independent import Box, simulate
from scipy.integrate import solve_ivp

import heqcore as heq

GRID = heq.Grid(24, 12)
TIMES = [0.01, 3.3, 17.0, 40.0]
STARTS = {
    "noise": 1e-3 * np.random.default_rng(0).uniform(-1, 1, 24),
    "jump": np.where(np.abs(GRID.mesh()["x"] - 6) < 1.2, 1.0, -1.0),
}


@pytest.mark.parametrize("scheme", [None, "radau3", "gauss6"])
@pytest.mark.parametrize("start", STARTS)
def test_the_error_follows_the_tolerance_between_steps_too(start, scheme):
    def density(box, u):
        return box.grad2(u) / 8 + (u**2 - 1) ** 2 / 4

    exact = [Box(GRID).flow(density, lambda box, u, mu: -mu, [STARTS[start]], t)[0] for t in TIMES]
    errors = []
    for tolerance in (3.2e-3, 1e-3, 1e-4, 1e-5, 1e-6):  # The first holds the steps to 1e-3.
        result = simulate(
            heq.AllenCahn(0.5),
            GRID,
            STARTS[start],
            t_end=40,
            snapshots=TIMES,
            scheme=scheme,
            tolerance=tolerance,
        )
        errors.append(np.sqrt(((result.phi - np.array(exact)) ** 2).mean("x")).max())
        assert errors[-1] < 10 * tolerance
        assert result.max_energy_rise < 1e-13
    assert errors[-1] < errors[0] / 100


def test_a_uniform_field_follows_its_ordinary_equation():
    result = heq.simulate(heq.AllenCahn(1), heq.Grid((4, 4), 1), "0.001", t_end=12, tolerance=1e-7)
    np.testing.assert_allclose(result.mean_phi, (1 + (1e6 - 1) * np.exp(-2 * result.time)) ** -0.5, rtol=1e-6)


@pytest.mark.parametrize("initial", ["0", "1", "1 + 0.1*sin(pi*x/6)"])
@pytest.mark.parametrize("scheme", ["radau5", "gauss4"])
def test_rest_is_crossed_in_few_steps(initial, scheme):
    result = heq.simulate(heq.AllenCahn(0.5), GRID, initial, t_end=1e9, scheme=scheme)
    assert result.status == "completed"
    assert result.steps < 150
    assert result.energy[-1] == pytest.approx(3 * (initial == "0"), abs=1e-12)


def test_slow_interfaces_meet_at_the_time_that_asymptotics_gives():
    """Kinks a distance d apart each move at 12√2 exp(−√2 d), which the preconditioner hardly sees."""
    distance = 10.0
    lifetime = np.exp(np.sqrt(2) * distance) / 48
    initial = f"tanh(({distance / 2} - abs(x - 24))/sqrt(2))"
    result = heq.simulate(
        heq.AllenCahn(1),
        heq.Grid(160, 48),
        initial,
        t_end=1.02 * lifetime,
        snapshots=[0.98 * lifetime, 1.02 * lifetime],
    )
    assert np.sign(result.phi.max("x")).values.tolist() == [1, -1]


def test_a_step_that_leaves_the_domain_is_retried():
    model = heq.GradientFlow(
        "c*log(c) + (1 - c)*log(1 - c) + 6*c*(1 - c) + grad2(c)", {"c": {"conserved": True}}
    )
    result = simulate(
        model,
        heq.Grid(64, 8),
        "0.5 + 0.05*cos(pi*x/4 + sin(pi*x/4))",
        t_end=30,
        tolerance=0.1,
        snapshots=[0, 30],
    )
    assert result.status == "completed"
    assert result.rejections > 0
    assert 0 < result.c.min() < 0.01
    assert np.ptp(result.c.mean("x").values) < 1e-15


def test_max_dt_bounds_the_steps():
    result = heq.simulate(heq.AllenCahn(0.5), GRID, "1", t_end=10, max_dt=0.25)
    assert result.step_size.max() <= 0.25


def test_a_mobility_that_spans_decades_keeps_long_steps():
    """A film dewets into drops, whose mobility is a hundred times that of the layer between them."""
    grid = heq.Grid(64, 8)
    box, initial = Box(grid), 1 + 0.1 * np.cos(np.pi * grid.mesh()["x"] / 4)
    model = heq.GradientFlow("grad2(h)/2 - 0.5/h^2 + 0.1/h^3", {"h": {"conserved": True, "mobility": "h^3"}})

    def rate(t, h):
        potential = -box.lap(h) + h**-3 - 0.3 * h**-4
        return box.d((h**3 - mean) * box.d(potential, 0), 0) + mean * box.lap(potential)

    mean = np.mean(initial**3)
    exact = solve_ivp(rate, (0, 30), initial, "LSODA", rtol=1e-9, atol=1e-11).y[:, -1]
    result = simulate(model, grid, initial, t_end=30)
    assert (exact.max() / exact.min()) ** 3 > 100
    assert np.std(result.h[-1] - exact) < 1e-4 * np.std(exact)
    assert result.steps < 150


def test_a_pattern_that_grows_out_of_noise_keeps_to_the_tolerance():
    """Its early errors grow with it, far beyond those of any later step."""
    flow = heq.CahnHilliard(epsilon=0.05, mobility=0.1), heq.Grid((96, 96), "1.5*pi"), "0.001*(2*rand() - 1)"
    errors = []
    for seed in range(3):
        given = {"t_end": 3, "times": [], "seed": seed}
        exact = simulate(*flow, tolerance=1e-7, **given).phi[-1]
        errors.append(float((simulate(*flow, **given).phi[-1] - exact).std() / exact.std()))
    assert np.mean(errors) < 4.5e-6


def test_a_run_that_ends_as_a_droplet_vanishes_keeps_to_the_tolerance():
    """It is gone by t = 850, and shrinks ever faster until then."""
    initial = "tanh(max(20 - hypot(x - 35, y - 48), 7 - hypot(x - 75, y - 48))/1.4)"
    flow, ends = (
        (heq.CahnHilliard(epsilon=1, mobility=1), heq.Grid((96, 96), 96), initial),
        [830, 832, 834, 838],
    )
    exact = simulate(*flow, t_end=ends[-1], snapshots=ends, times=[], tolerance=1e-7).phi.values
    for t_end, field in zip(ends, exact, strict=True):
        result = simulate(*flow, t_end=t_end, times=[], tolerance=1e-3)
        assert (result.phi[-1] - field).std() < 1e-3 * field.std()
