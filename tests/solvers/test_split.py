"""The split iteration: its answers against the plain one's, and the iterations that it saves."""

import gc
import itertools

import numpy as np
import pytest
from independent import simulate

import heqcore as heq
from heqcore.discrete.state import State
from heqcore.kernels import Call
from heqcore.solvers.split import scope, solver

WELL = "(u^2 - 1)^2/4"
GRID = heq.Grid((64, 64), 64)
ELLIPSE = "tanh((13 - hypot((x - 32)/1.5, y - 30))/1.5)"
GRAINS = heq.GradientFlow(
    "a^2*(1 - a)^2 + b^2*(1 - b)^2 + 10*a^2*b^2 + (a + b - 1)^2 + 1.5*grad2(a) + 1.5*grad2(b)",
    {"a": {"conserved": False}, "b": {"conserved": False}},
)


def one_field(energy, conserved, **field):
    return heq.GradientFlow(energy, {"u": {"conserved": conserved, **field}})


@pytest.fixture(autouse=True)
def _split_on_small_grids(monkeypatch):
    monkeypatch.setattr(solver, "CALLS_IN_POINTS", 0)


def final_fields(result, model):
    return np.array([result[name].values[-1] for name in model.field_names])


FLOWS = {
    "rounding": (one_field(f"{WELL} + 0.7*grad2(u)", True), GRID, ELLIPSE, 5000),
    "walls": (
        one_field(f"{WELL} + 0.7*grad2(u)", "mean"),
        heq.Grid((63, 70), 64, boundary=("periodic", "no_flux")),
        ELLIPSE,
        300,
    ),
    "grains": (GRAINS, GRID, {"a": f"(1 + {ELLIPSE})/2", "b": f"(1 - {ELLIPSE})/2"}, 30),
}


@pytest.mark.parametrize("name", FLOWS)
def test_it_meets_the_tolerance_in_fewer_iterations(monkeypatch, name):
    model, grid, initial, t_end = FLOWS[name]
    given = {"t_end": t_end, "times": []}
    result = simulate(model, grid, initial, **given)
    monkeypatch.setattr(scope, "LEAST_POINTS", np.inf)
    # With no split, the energy is quadratized in another way too.
    exact = final_fields(simulate(model, grid, initial, tolerance=1e-6, **given), model)
    assert np.sqrt(np.mean((final_fields(result, model) - exact) ** 2)) < 1e-4 * exact.std()
    assert result.max_energy_rise < 1e-10
    if name != "grains":  # Those would have the local solver, whose iterations are not alike.
        assert result.iterations < 0.7 * simulate(model, grid, initial, **given).iterations
        assert abs(exact.mean() - result.u[-1].mean()) < 1e-14


def test_a_solve_that_ends_in_nan_leaves_no_trace(monkeypatch):
    begin, solves = solver.SplitSolver._begin, itertools.count()

    def begin_astray(self, problem, accuracy):
        if next(solves) % 5 == 1:
            self.stages.system.device.copy(problem.slopes.values[..., 7], np.nan)
        return begin(self, problem, accuracy)

    whole = simulate(*FLOWS["rounding"][:3], t_end=500, times=[])
    monkeypatch.setattr(solver.SplitSolver, "_begin", begin_astray)
    result = simulate(*FLOWS["rounding"][:3], t_end=500, times=[])
    assert 0 < result.rejections - whole.rejections <= next(solves) // 5 + 2
    assert abs(result.u[-1] - whole.u[-1]).std() < 1e-4


def test_a_flat_well_is_not_taken_for_an_interface(monkeypatch):
    flow = one_field("(u - 1)^2*(u + 1)^4/4 + 0.7*grad2(u)", False), GRID, ELLIPSE
    result = simulate(*flow, t_end=30, times=[])
    monkeypatch.setattr(scope, "LEAST_POINTS", np.inf)
    plain = simulate(*flow, t_end=30, times=[])
    assert result.iterations < 1.1 * plain.iterations
    assert abs(result.u[-1] - plain.u[-1]).std() < 1e-4


@pytest.mark.parametrize("energy", [1e9, 1e-40])
def test_the_units_do_not_matter(energy):
    """The second is beyond the range of single precision."""
    scaled = one_field(f"{energy}*({WELL} + 0.7e-18*grad2(u))", True, mobility=1e-18 / energy)
    initial = simulate(*FLOWS["rounding"][:3], t_end=500, times=[]).u.values
    result = simulate(scaled, heq.Grid((64, 64), 64e-9), initial[0], t_end=500, times=[])
    assert abs(result.u.values[-1] - initial[-1]).std() < 1e-4


@pytest.mark.parametrize("level", [1e3, 1e5])
def test_the_level_of_the_field_does_not_matter(level):
    """Single precision has too few digits for these, and so has the well once it is multiplied out."""
    given = {"t_end": 500, "times": [], "tolerance": 1e-5}
    plain = simulate(*FLOWS["rounding"][:3], **given)
    model = one_field(f"((u - {level})^2 - 1)^2/4 + 0.7*grad2(u)", True)
    result = simulate(model, GRID, f"{level} + {ELLIPSE}", **given)
    assert abs(result.u[-1] - level - plain.u[-1]).std() < 1e-6
    assert result.steps < 1.2 * plain.steps


def test_a_run_frees_its_arrays_without_the_garbage_collector():
    """Otherwise a worker in a sweep would hold those of many runs."""
    simulate(*FLOWS["rounding"][:3], t_end=500, times=[])
    gc.collect()
    gc.disable()
    try:
        simulate(*FLOWS["rounding"][:3], t_end=500, times=[])
        assert not [each for each in gc.get_objects() if issubclass(type(each), Call | State)]
    finally:
        gc.enable()


def test_single_precision_does_not_seed_an_unstable_phase():
    """Far from the spot, the field grows by e^12 from whatever it is given."""
    model = one_field(f"{WELL} + 0.5*grad2(u)", False)
    grid = heq.Grid((256, 16), (160, 10))
    initial = "exp(-((x - 80)/8)^2)"
    result = simulate(model, grid, initial, t_end=12, tolerance=1e-2, times=[])
    assert abs(result.u[-1].sel(x=0)).max() < 1e-5


@pytest.mark.parametrize("model", [heq.CahnHilliard(epsilon=3, mobility=1), heq.AllenCahn(epsilon=1.5)])
def test_the_steps_go_on_growing_once_the_field_is_at_rest(model):
    """The stripes are straight by t = 1e4, and then only round-off moves them."""
    initial = "0.8*sin(pi*x/32) + 0.1*cos(pi*y/32)"
    result = simulate(model, heq.Grid((128, 128), 64), initial, t_end=1e7, times=[])
    assert result.status == "completed" and result.steps < 600
