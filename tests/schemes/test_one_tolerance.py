"""The tolerance asks the same of a run, whichever solver its grid has."""

import pytest
from independent import simulate

import heqcore as heq


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
def test_grids_with_and_without_the_split_solver_take_the_same_steps(tolerance):
    """The flow is so mild that accuracy alone limits its steps, and both grids resolve it."""
    model, start = heq.AllenCahn(epsilon=3), "1e-3*(cos(pi*x/32) + sin(pi*y/32 + 1))"
    below, above = (
        simulate(model, heq.Grid((points, points), 64), start, t_end=5, tolerance=tolerance, times=[4])
        for points in (63, 64)
    )
    assert below.steps == above.steps
    assert float(below.step_size[-1]) == pytest.approx(float(above.step_size[-1]), rel=0.02)
