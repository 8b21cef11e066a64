"""Steps on coarser grids, against steps on the grid that was asked for."""

import numpy as np
import pytest
from independent import simulate

import heqcore as heq
from heqcore.schemes import Integrator, Method, grids
from heqcore.solvers.split import scope

GRID = heq.Grid((128, 128), 64)
WAVES = "0.1*sin(pi*x/32)*cos(pi*y/16) + 0.05*cos(pi*y/32)"


@pytest.fixture(autouse=True)
def _coarse_steps_on_small_grids(monkeypatch):
    monkeypatch.setattr(grids, "LEAST_POINTS", 0)


def on_the_full_grid(monkeypatch, *flow, **given):
    with monkeypatch.context() as patch:
        patch.setattr(grids, "SIDE_SHARES", ())
        return simulate(*flow, **given)


def test_a_smooth_flow_takes_fewer_transforms_for_the_same_answer(monkeypatch):
    flow = heq.CahnHilliard(epsilon=3, mobility=9), GRID, f"8*({WAVES})"
    given = {"t_end": 40, "snapshots": [3, 40], "times": [1, 2, 20]}
    result, full = simulate(*flow, **given), on_the_full_grid(monkeypatch, *flow, **given)
    assert result.transforms < 0.6 * full.transforms
    assert abs(result.phi - full.phi).max() < 1e-4
    assert abs(result.energy / full.energy - 1).max() < 1e-4
    assert result.max_energy_rise <= 0


def test_a_steepening_flow_returns_to_the_full_grid(monkeypatch):
    flow, given = (heq.AllenCahn(epsilon=0.7), GRID, WAVES), {"t_end": 8, "times": []}
    result, full = simulate(*flow, **given), on_the_full_grid(monkeypatch, *flow, **given)
    assert result.transforms < full.transforms
    assert abs(result.phi - full.phi).max() < 1e-4


def test_a_short_wave_that_grows_is_kept_however_small_it_is():
    """Only the full grid holds the wave, which grows at the rate k²(1 − ε²k²)."""
    k, epsilon = 2 * np.pi * 44 / 64, 0.16
    model, initial = heq.CahnHilliard(epsilon=epsilon, mobility=1), f"1e-4*cos(pi*y/32) + 1e-11*cos({k}*x)"
    result = simulate(model, GRID, initial, t_end=0.3, max_dt=0.03, times=[])
    amplitude = 2 * (result.phi[-1] * np.cos(k * result.x)).mean()
    assert amplitude == pytest.approx(1e-11 * np.exp(0.3 * k**2 * (1 - (epsilon * k) ** 2)), rel=1e-2)


def started(epsilon):
    x, y = GRID.mesh().values()
    initial = np.tanh((14 - np.hypot((x - 32) / 1.5, y - 30)) / (1.4 * epsilon))
    return Integrator(
        heq.CahnHilliard(epsilon=epsilon, mobility=1), GRID, Method(tolerance=1e-3), initial[None]
    )


def run_to(integrator, t_end):
    while integrator.t < t_end:
        integrator.step(t_end)
    return integrator.sample(t_end).fields


# The first takes coarse steps, and the second split ones on the full grid.
@pytest.mark.parametrize("epsilon", [2.5, 0.6])
def test_a_restart_is_bit_for_bit_whatever_was_sampled(epsilon):
    first, second = started(epsilon), started(epsilon)
    while first.t < 200:
        first.step(600)
    saved = first.state()
    first.sample(first.t - first.tally.step_size / 2)
    whole = run_to(first, 600)
    second.restore(saved)
    assert np.array_equal(run_to(second, 600), whole)


def test_a_checkpoint_with_the_wells_as_squares_is_resumed(monkeypatch):
    """Before 0.6, every run had them so."""
    with monkeypatch.context() as patch:
        patch.setattr(scope, "LEAST_POINTS", np.inf)
        old = started(1.0)
        run_to(old, 20)
        saved, whole = old.state(), run_to(old, 60)
    del saved["revision"]
    new = started(1.0)
    new.restore(saved)
    assert abs(run_to(new, 60) - whole).max() < 1e-3
    assert new.warnings() == []


def test_a_checkpoint_with_the_wells_under_a_root_is_resumed():
    """In 0.6, the runs with the split iteration had them so, and stored them under another name."""
    old = started(1.0)
    run_to(old, 20)
    saved, whole = old.state(), run_to(old, 60)
    del saved["revision"]
    values = saved.pop("history.stack.values")
    values[:, 1] = np.sqrt(2 * (values[:, 1] + 8))
    new = started(1.0)
    new.restore(saved | {"history.stack.values_with_root": values, "constants.offset": np.array(8.0)})
    assert abs(run_to(new, 60) - whole).max() < 1e-6
    assert new.warnings() == []


def smooth_start(model, boundary="periodic"):
    grid = heq.Grid((384, 384), 64, boundary=boundary)
    x, y = grid.mesh().values()
    initial = 0.8 * np.sin(np.pi * x / 32 + np.pi / 2) * np.cos(np.pi * y / 16) + 0.3 * np.cos(np.pi * y / 32)
    return lambda fields=initial[None]: Integrator(model, grid, Method(tolerance=1e-3), fields)


@pytest.mark.parametrize("boundary", ["periodic", "no_flux", ("no_flux", "periodic")])
@pytest.mark.parametrize("wells", ["(u^2 - 1)^2/4", "u^6/6 - u^2/2"])
def test_a_coarse_step_has_the_energy_of_the_full_grid(wells, boundary):
    start = smooth_start(heq.GradientFlow(f"{wells} + 9*grad2(u)", {"u": {"conserved": True}}), boundary)
    integrator = start()
    end = run_to(integrator, 100)
    assert shape_of(integrator) < (200, 200)
    assert integrator.sample(100).energy == pytest.approx(start(end).sample(0).energy, rel=1e-13)


def shape_of(integrator):
    return tuple(integrator.state()["course.shape"])


def test_moves_between_grids_depend_neither_on_samples_nor_on_a_restart():
    start = smooth_start(heq.AllenCahn(epsilon=0.35))
    watched, unwatched, restored = start(), start(), start()
    shapes = []
    while watched.t < 12:
        watched.step(12)
        watched.sample(watched.t - watched.tally.step_size / 2)
        shapes.append(shape_of(watched))
        if watched.tally.steps == 2:
            run_to(restored, 3)  # It is then on another grid.
            restored.restore(watched.state())
    assert len(set(shapes)) > 2 and shapes[1] < shapes[-1] == (384, 384)
    end = watched.sample(12).fields
    assert np.array_equal(run_to(unwatched, 12), end)
    assert np.array_equal(run_to(restored, 12), end)
    assert watched.tally == unwatched.tally == restored.tally


def test_series_and_stops_see_the_points_that_were_asked_for():
    """The peak lies between the points of any coarser grid."""
    grid, start = (
        heq.Grid((256, 256), 64),
        "0.5*cos(pi*(x - 0.25)/32)*cos(pi*(y - 0.25)/32) + 0.1*sin(pi*x/16)",
    )
    result = simulate(
        heq.AllenCahn(epsilon=4),
        grid,
        start,
        t_end=5,
        times=[1],
        snapshots=[1],
        series={"top": "largest(phi)"},
    )
    assert result.transforms < 20 * result.iterations / 8
    assert abs(result.top.sel(time=1) - result.phi.sel(snapshot=1).max()) < 1e-14


def test_harmonics_that_fold_back_onto_a_wave_are_noticed(monkeypatch):
    """On 64 points the third harmonic of this wave is the wave itself, and no tail shows it."""
    flow = heq.AllenCahn(epsilon=0.3), GRID, "1e-3*cos(pi*x/2)"
    given = {"t_end": 12, "times": []}
    result, full = simulate(*flow, **given), on_the_full_grid(monkeypatch, *flow, **given)
    assert abs(result.phi - full.phi).max() < 1e-4
