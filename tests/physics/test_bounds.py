"""Obstacles, alone and in a simplex, against exact solutions and a general optimiser."""

from pathlib import Path

import numpy as np
import pytest
from physics.support import KINDS, cases, distance, laplacian, line, points, simulate, slow
from scipy.optimize import minimize

import heqcore as heq
from heqcore.runfiles import read_document, resolve

LENS = Path(__file__).parents[2] / "config" / "examples" / "triple_junction.yaml"
# Each arc of the lens turns through twice Young's angle, and moves at 4 w/π² times its curvature.
LENS_RATE = 4 * np.arccos(0.7) * 24 / np.pi**2
DROP = "sin(max(min((7 - hypot(1.3*x, y))/1.5, pi/2), -pi/2))"


def obstacle(**settings):
    return heq.GradientFlow("(1 - u^2)/2 + 9/8*grad2(u)", {"u": {"bounds": [-1, 1], **settings}})


def square():
    return heq.Grid((24, 24), 24, origin=-12, method="finite_volume", refine=False)


@pytest.mark.parametrize(
    ("energy", "settings", "start", "exact"),
    [
        ("u", {"bounds": [0, None]}, 1, "max(1 - t, 0)"),
        ("u^2/2", {"bounds": ["-inf", 1], "source": 2}, 0, "min(2 - 2*exp(-t), 1)"),
        ("(t - 2)*(300 - u)", {"bounds": [300, 400]}, 300, "300 + max(t - 2, 0)^2/2"),
        ("-u^4/4", {"bounds": [-2, "1 + x/12"]}, 0.5, "min(1/sqrt(max(4 - 2*t, 0.01)), 1 + x/12)"),
    ],
    ids=["lands", "is pushed uphill", "leaves", "at a bound that varies"],
)
def test_a_point_meets_its_bound_on_time(energy, settings, start, exact):
    model, series = heq.GradientFlow(energy, {"u": settings}), {"error": f"largest(abs(u - ({exact})))"}
    result = simulate(model, line(points=4), start, t_end=5, tolerance=1e-6, series=series)
    assert result.error.max() < 2e-6


@pytest.mark.parametrize("t_end", [3, 4.35, 5.25, 5.7])
def test_points_that_land_together_are_within_a_few_tolerances_between_steps(t_end):
    model, times = heq.GradientFlow("u", {"u": {"bounds": [0, None]}}), np.linspace(0.5, 1.5, 101)
    series = {"error": "mean((u - max(1 + 5*(x > 5) - t, 0))^2)"}
    result = simulate(model, line(points=4), "1 + 5*(x > 5)", t_end=t_end, times=times, series=series)
    assert result.error.max() ** 0.5 < 5e-4 * 2.5  # That is the fluctuation.


def test_points_that_land_one_by_one_share_their_steps():
    """A uniform force lowers a ramp onto its bound, so each of the 4096 points has its own kink."""
    model, grid = heq.GradientFlow("u", {"u": {"bounds": [0, None]}}), line(KINDS[3], 4096, 1)
    series = {"error": "mean((u - max(x - t, 0))^2)", "scale": "mean(u^2) - mean(u)^2"}
    result = simulate(model, grid, "x", t_end=0.5, series=series)
    assert (result.error / result.scale).max() ** 0.5 < 2e-4
    assert result.steps < 100


def front_error(cells, **time):
    """A front of u' = u'' − 1 with u ≥ 0, at the speed 1."""
    exact = "exp(-max(x - t, 0)) - 1 + max(x - t, 0)"
    run = {
        "model": {"free_energy": "grad2(u)/2 + u", "fields": {"u": {"bounds": [0, None]}}},
        "grid": {"shape": cells, "length": 4, "origin": -1, "boundary": "no_flux", "refine": False},
        "walls": {"x_high": {"value": {"u": "exp(t - 3) + 2 - t"}}},
        "initial": exact.replace("- t", ""),
        "time": {"t_end": 1} | time,
        "output": {"series": {"error": f"mean((u - ({exact}))^2)", "least": "least(u)"}},
    }
    result = heq.run(run)
    assert result.least.min() == 0
    return float(result.error[-1]) ** 0.5


@pytest.mark.parametrize("scheme", cases([None, "lcn", "lbdf2", "gauss4", "radau5"], None, "lcn"))
def test_a_free_boundary_is_of_second_order(scheme):
    coarse, fine = (
        front_error(cells, **{"scheme": scheme, "dt": 2 / cells} if scheme else {"tolerance": 1e-6})
        for cells in (32, 128)
    )
    assert fine < 2e-4
    assert np.log2(coarse / fine) / 2 == pytest.approx(2, abs=0.2)


@slow
def test_a_conserved_step_relaxes_to_the_sine_at_second_order():
    def error(cells):
        grid = heq.Grid(cells, 12, origin=-6, boundary="no_flux", method="finite_volume", refine=False)
        result = simulate(obstacle(conserved=True), grid, "sign(x)", t_end=500)
        return float(result.energy[-1]) - 0.75 * np.pi

    coarse, fine = error(30), error(120)
    assert abs(fine) < 1e-3
    assert np.log2(coarse / fine) / 2 == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize(
    ("kind", "conserved", "weights"),
    cases(
        [
            (kind, conserved, w)
            for kind in KINDS[1:3]
            for conserved in (False, True)
            for w in (None, (1, 2, 1))
        ],
        (KINDS[2], True, None),
        (KINDS[2], False, (1, 2, 1)),
    ),
)
def test_an_euler_step_is_the_minimiser_that_scipy_finds(kind, conserved, weights):
    """It minimises the energy plus the squared distance over 2 Δt, in the metric of the mobilities."""
    grid, mobilities, dt = line(kind, points=12), np.array([1.0, 2.0, 0.5]), 0.2
    fields = {
        n: {"bounds": [0, 0.9], "conserved": conserved, "mobility": m}
        for n, m in zip("abc", mobilities, strict=True)
    }
    energy = "(grad2(a) + grad2(b) + grad2(c))/4 - a^2/2 - b^2 - c^2/2"
    model = heq.GradientFlow(energy, fields, constraints=weights and ["a + 2*b + c == 1"])
    a, c = (np.clip(0.3 + 0.7 * np.sin(np.pi * points(grid) / 6 + shift), 0, 0.9) for shift in (0, 3))
    start, stiffness = np.array([a, (1 - a - c) / 2, c]), -laplacian(grid)
    metric = np.linalg.pinv(stiffness, 1e-10) if conserved else np.eye(12)

    def objective(flat):
        u = flat.reshape(3, -1)
        forces, drags = (
            u @ stiffness / 2 - u * [[1], [2], [1]],
            (u - start) @ metric / (dt * mobilities[:, None]),
        )
        return ((forces * u).sum() + (drags * (u - start)).sum()) / 2, (forces + drags).ravel()

    rows = [np.kron(weights, np.eye(12))] if weights else []
    rows += [np.kron(np.eye(3)[bool(weights) :], np.ones(12))] * conserved
    kept = [
        {"type": "eq", "fun": lambda u, r=r: r @ (u - start.ravel()), "jac": lambda _, r=r: r} for r in rows
    ]
    best = minimize(
        objective,
        start.ravel(),
        jac=True,
        method="SLSQP",
        bounds=[(0, 0.9)] * 36,
        constraints=kept,
        tol=1e-15,
    ).x.reshape(3, -1)
    result = simulate(model, grid, dict(zip("abc", start, strict=True)), t_end=dt, dt=dt, scheme="radau1")
    assert (abs(best - 0.45) > 0.45 - 1e-9).sum() > 4
    assert distance([result[name][-1] for name in "abc"], best) < 1e-6


@pytest.mark.parametrize(
    ("conserved", "scheme", "dt"),
    cases(
        [
            *((conserved, None, None) for conserved in (False, True, "mean")),
            *(
                (conserved, s, dt)
                for conserved in (False, True)
                for s in ("gauss4", "radau3", "icn")
                for dt in (0.5, 10)
            ),
        ],
        (True, None, None),
        (False, "gauss4", 0.5),
    ),
)
def test_the_bounds_the_mass_and_the_energy_law_hold(conserved, scheme, dt):
    times = np.arange(0, 5) * (dt or 1.7)
    result = simulate(
        obstacle(conserved=conserved),
        square(),
        DROP,
        t_end=times[-1],
        scheme=scheme,
        dt=dt,
        times=times,
        snapshots=times,
    )
    assert result.u.min() == -1
    assert result.u.max() <= 1
    assert np.diff(result.energy).max() <= 0
    assert result.energy_law_residual < (1e-9 if dt else 1e-2)
    if conserved:
        assert np.ptp(result.u.mean(["x", "y"]).values) < 1e-14


@slow
def test_a_drop_shrinks_by_its_curvature_on_a_spectral_grid():
    grid, start = heq.Grid((48, 48), 40, origin=-20), "sin(max(min((16 - hypot(x, y))/1.5, pi/2), -pi/2))"
    result = simulate(obstacle(), grid, start, t_end=20, times=[5, 20], series={"area": "integral(u + 1)/2"})
    assert (result.area[0] - result.area[-1]) / 15 == pytest.approx(2 * np.pi * 9 / 4, rel=0.01)


def test_bounds_that_are_never_met_change_nothing():
    free, bounded = (
        simulate(heq.GradientFlow("(u^2 - 1)^2/4 + grad2(u)", {"u": own}), line(), "0.3*sin(pi*x/6)", t_end=9)
        for own in ({}, {"bounds": [-2, 2]})
    )
    assert distance(free.u, bounded.u) < 1e-12
    assert free.iterations == bounded.iterations


@slow
@pytest.mark.parametrize("time", [{}, {"scheme": "gauss4", "dt": 0.5}], ids=str)
def test_a_stiff_penalty_on_the_mean_acts_as_a_kept_mean(time):
    kept = simulate(obstacle(conserved="mean"), square(), DROP, t_end=4, **time)
    energy = f"(1 - u^2)/2 + 9/8*grad2(u) + 1e5*(mean(u) - {float(kept.mean_u[0])})^2"
    held = simulate(heq.GradientFlow(energy, {"u": {"bounds": [-1, 1]}}), square(), DROP, t_end=4, **time)
    assert distance(held.u[-1], kept.u[-1]) < 3e-3
    assert held.iterations < 600


@slow
def test_an_equilibrium_field_follows_a_bounded_one():
    """With v at rest, the energy is −u for a uniform u."""
    fields = {"u": {"bounds": [0, 1]}, "v": {"equilibrium": True}}
    model = heq.GradientFlow("(v - u)^2 + grad2(v) - u", fields)
    result = simulate(model, line(points=8), {"u": 0.5}, t_end=2, snapshots=[0.25, 2])
    assert distance(result.v, [[0.75], [1]]) < 1e-5


@slow
def test_a_run_on_a_finer_grid_keeps_the_bounds_and_the_mass_at_the_given_points():
    result = simulate(obstacle(conserved=True), heq.Grid((8, 8), 24, origin=-12, refine=True), DROP, t_end=20)
    assert "8 × 8" not in result.computed_on.item()
    assert result.u[-1].min() == -1
    assert np.ptp(result.u.mean(["x", "y"]).values) < 1e-14


def test_latent_heat_follows_the_rate_that_the_bounds_allow():
    fields = {"p": {"bounds": [0, 1]}, "T": {"mobility": 0, "source": "2*rate(p)"}}
    result = simulate(heq.GradientFlow("-p", fields), line(points=4), {"p": 0.2, "T": 1}, t_end=3)
    assert distance(result["T"][-1], 2.6) < 1e-5


@slow
def test_the_lens_of_the_gallery_shrinks_at_the_rate_of_youngs_angle():
    result = heq.run(LENS)
    assert float(result.area.sel(time=50) - result.area.sel(time=150)) / 100 == pytest.approx(
        LENS_RATE, rel=0.01
    )
    assert distance(result.a + result.b + result.c, 1) < 1e-14
    assert min(result[name].min() for name in "abc") == 0
    assert np.diff(result.energy).max() < 0


@pytest.mark.parametrize("time", cases([{}, {"scheme": "ibdf2", "dt": 0.5}], {}), ids=str)
def test_a_resumed_run_has_the_same_bits(interrupt, assert_same, time):
    run = {
        "model": obstacle(conserved=True).to_spec(),
        "grid": {
            "shape": [24, 24],
            "length": 24,
            "origin": -12,
            "method": "finite_volume",
            "refine": False,
            "tolerance": 0.5,
        },
        "initial": DROP,
        "time": {"t_end": 5} | time,
        "output": {"times": {"every": 0.7}},
    }
    interrupt(resolve(read_document(run)), "parts.zarr", 6)
    assert_same(heq.run(run, "parts.zarr"), heq.run(run, "whole.zarr"))


RUN = """model:
  free_energy: grad2(u)
  fields:
    u: {field}
grid: {{shape: 8, length: 1}}
initial: {start}
time: {{t_end: 1, {time}}}
output: {{{output}}}
"""


@pytest.mark.parametrize(
    ("changes", "line_number", "words"),
    [
        ({"start": "2*x"}, 6, "above the upper bound of u by 0.75 at x = 0.875"),
        ({"start": -1e-3}, 6, "below the lower bound of u"),
        ({"field": "{bounds: [1, 0]}"}, 4, "must be below the upper"),
        ({"field": "{bounds: 1}"}, 4, "a lower and an upper one"),
        ({"field": "{bounds: [0, 1, 2]}"}, 4, "a lower and an upper one"),
        ({"field": "{bounds: [0, 1 + t]}"}, 4, "not on a field or t"),
        ({"field": "{bounds: [0, top]}"}, 4, "top"),
        ({"field": "{bounds: [0, 1], mobility: 0}"}, 4, "through the mobility"),
        ({"time": "scheme: imex, dt: 0.1"}, 7, "cannot keep bounds"),
        ({"time": "scheme: gauss4"}, 7, "needs a dt"),
        ({"time": "scheme: {nodes: [0, 1]}, dt: 0.1"}, 7, "no explicit stage"),
        ({"output": "series: {speed: mean(rate(u))}"}, 8, r"needs rate\(u\)"),
    ],
)
def test_refusals_name_their_line(tmp_path, changes, line_number, words):
    sound = {"field": "{bounds: [0, 1]}", "start": 0.5, "time": "", "output": ""}
    (path := tmp_path / "run.yaml").write_text(RUN.format(**sound | changes))
    with pytest.raises(heq.InputError, match=rf"run.yaml\D+{line_number}\b.*{words}"):
        heq.run(path)


def test_a_sum_that_a_matrix_keeps_must_be_declared():
    fields = {"a": {"bounds": [0, 1]}, "b": {"bounds": [0, 1]}}
    with pytest.raises(heq.InputError, match="give that sum under constraints"):
        heq.GradientFlow("a*b", fields, mobility_matrix=[[1, -1], [-1, 1]])


@pytest.mark.parametrize("time", [{}, {"dt": 0.1, "scheme": "bdf2"}], ids=str)
def test_a_field_that_is_pressed_onto_zero_everywhere_stays_there(time):
    model = heq.GradientFlow("(2 + cos(2*pi*x))*c + grad2(c)", {"c": {"bounds": [0, None]}})
    result = heq.simulate(model, heq.Grid(32, 1), 0, t_end=1, **time)
    assert result.status == "completed" and not result.c.any()


DAMAGE = "(1 + 0.1*cos(2*pi*x))*0.4*d + 0.001*grad2(d)"


@pytest.mark.parametrize("time", [{}, pytest.param({"dt": 0.05}, marks=slow)], ids=str)
def test_a_growing_load_does_no_damage_below_its_threshold(time):
    fields = {"d": {"bounds": [0, 1]}, "u": {"equilibrium": True}}
    model = heq.GradientFlow(f"(1 - d)^2*(dx(u) + t/2)^2/2 + {DAMAGE}", fields)
    result = heq.simulate(model, heq.Grid(32, 1), {"d": 0}, t_end=1, **time)
    assert 0 <= result.d.min() <= result.d.max() < 1e-15 and result.energy[-1] == pytest.approx(1 / 8)


def test_damage_that_sets_in_late_at_one_point_forces_no_finer_grid():
    model = heq.GradientFlow(f"(1 - d)^2*t^2/8 + {DAMAGE}", {"d": {"bounds": [0, 1], "mobility": 20}})
    given, fine = (heq.simulate(model, heq.Grid(n, 1, refine=n == 32), 0, t_end=1.6) for n in (32, 128))
    assert given.computed_on == "32 spectral"
    assert given.mean_d[-1] == pytest.approx(float(fine.mean_d[-1]), rel=1e-3) and fine.mean_d[-1] > 0.2


def test_an_empty_phase_adds_no_error_in_space():
    model = heq.GradientFlow(
        "sum(i, p[i]*(1 - p[i]) + 0.1*grad2(p[i]))",
        {"p": {"count": 3, "bounds": [0, 1]}},
        {"s": "(1 + sin(pi*max(min(5 - x, 0.5), -0.5)))/2"},
        constraints=["sum(i, p[i]) == 1"],
    )
    grid = heq.Grid(1000, 20, boundary="no_flux", refine=False)
    assert heq.simulate(model, grid, {"p": "(i == 1)*s + (i == 2)*(1 - s)"}, t_end=0.2).space_error < 0.05
