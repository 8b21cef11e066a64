"""Fixed steps on coarser grids give the result of the given one."""

import numpy as np
import pytest

from heqcore.runfiles import read_document, resolve
from heqcore.schemes import fixed_grids

FILM = {"name": "thin_film", "epsilon": 0.3}, "0.3*sin(x)*sin(y) + 0.1*cos(2*x)"
# Its harmonics are so far apart that they pass a coarse grid's shortest waves by.
SPARSE = {"name": "allen_cahn", "epsilon": 0.03}, "1e-4*cos(7*x)"
MIXTURE = {"name": "cahn_hilliard", "epsilon": 0.2}, "0.05*sin(x)*sin(y)"


def start(problem, scheme, dt):
    model, initial = problem
    grid, time = {"shape": [96, 96], "length": "2*pi"}, {"scheme": scheme, "dt": dt, "t_end": 100}
    document = {"model": model, "grid": grid, "initial": {"phi": initial}, "time": time}
    return resolve(read_document(document)).integrator(1)


def advance(integrator, steps):
    shapes = set()
    for _ in range(steps):
        integrator.step(100)
        shapes.add(tuple(integrator.state(copy=False)["course.shape"]))
    return shapes


@pytest.fixture
def small_grids(monkeypatch):
    return lambda: monkeypatch.setattr(fixed_grids, "LEAST_POINTS", 0)


@pytest.mark.parametrize(
    ("problem", "scheme", "dt"),
    [(FILM, "lcn", 0.01), (FILM, "gauss4", 0.01), (MIXTURE, "ibdf2", 0.03), (SPARSE, "gauss4", 0.1)],
)
def test_the_result_is_that_of_the_given_grid(small_grids, problem, scheme, dt):
    plain = start(problem, scheme, dt)
    assert len(advance(plain, 100)) == 1
    small_grids()
    moving = start(problem, scheme, dt)
    shapes = advance(moving, 100)
    assert len(shapes) > 1 or problem is SPARSE
    found, wanted = moving.sample(moving.t), plain.sample(plain.t)
    assert abs(moving.present_fields() - plain.present_fields()).max() < 1e-10
    assert found.modified_energy == pytest.approx(wanted.modified_energy, rel=1e-11)
    assert moving.tally.steps == 100


@pytest.mark.parametrize("scheme", ["lcn", "gauss4"])
def test_a_checkpoint_on_a_coarse_grid_goes_on_bit_for_bit(small_grids, scheme):
    small_grids()
    first, second = start(FILM, scheme, 0.01), start(FILM, scheme, 0.01)
    advance(first, 20)
    assert first.state()["course.shape"][0] < 96
    second.restore(first.state())
    assert advance(first, 40) == advance(second, 40)
    assert np.array_equal(first.present_fields(), second.present_fields())
