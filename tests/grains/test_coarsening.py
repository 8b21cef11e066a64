"""The benchmark's polycrystal, at a tenth of its area."""

import pytest

from benchmarks.cases import CASES, changed
from benchmarks.polycrystals import coarsen


@pytest.mark.slow
def test_grains_halve_with_no_merger_and_follow_von_neumann_and_mullins():
    smaller = {"grid.shape": [160, 160], "grid.length": 320, "initial.eta.voronoi": 195}
    found = coarsen(changed(CASES["polycrystal"].run, smaller))
    assert found["left"] <= 97 and found["mergers"] == 0
    assert found["mullins"] == pytest.approx(1, abs=0.1)
