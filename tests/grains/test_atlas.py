"""Maps of grains, and the moves that part them."""

import numpy as np
import pytest

from heqcore.grains.atlas import NO_GRAIN, Atlas
from heqcore.grains.parting import Parting
from heqcore.space import Grid


def balls(grid, centres, radius, tail):
    """A diffuse ball around each centre, in a periodic box."""
    points = np.stack(np.broadcast_arrays(*grid.mesh().values()), axis=-1)
    apart = (points - np.reshape(centres, (-1, *[1] * grid.ndim, grid.ndim))) / grid.length
    distances = np.linalg.norm((apart - apart.round()) * grid.length, axis=-1)
    return 1 / (1 + np.exp((distances - radius) / tail))


@pytest.mark.parametrize("shape", [(60,), (60, 30), (40, 16, 20)])
def test_a_grain_across_the_edges_moves_whole_and_leaves_its_neighbour(shape):
    grid, zeros = Grid(shape, [48, 24, 24][: len(shape)]), [0] * (len(shape) - 1)
    each = balls(grid, [[1, *zeros], [-19, *zeros]], 5, 1)
    family = np.array([each.sum(axis=0), 0 * each[0]])
    atlas = Atlas.of(grid, np.where(family[0] > 0.5, 0, NO_GRAIN), None)
    assert atlas.numbers.tolist() == [NO_GRAIN, 1, 2]
    parting = Parting(atlas, 2, 1.1)
    assert 10 / 1.1 <= parting.gap(1) <= 12 / 1.1
    parting.widen(1)
    (swap,) = parting.swaps
    swap.apply(family)
    np.testing.assert_allclose(family, each[::-1], atol=5e-3)
    np.testing.assert_allclose(family.sum(axis=0), each.sum(axis=0), atol=1e-15)


def test_others_make_way_where_no_member_has_room():
    owners = np.repeat([1, 0, 2, 0, 1], [30, 30, 4, 30, 30])
    atlas = Atlas.of(Grid(len(owners), len(owners), boundary="no_flux"), owners, None)
    parting = Parting(atlas, 3, 1.0)
    parting.widen(2)
    assert len(parting.swaps) == 2 and min(map(parting.gap, range(1, 6))) == 20


def test_numbers_follow_their_grains_and_a_new_grain_gets_a_new_one():
    grid, first = Grid(40, 40), np.repeat([0, 1, 0, 1], 10)
    atlas = Atlas.of(grid, first, np.repeat([7, 3, 0, 5], 10))
    later = np.roll(np.repeat([0, 1, 0, 2, 0, 1], [16, 4, 4, 2, 4, 10]), -3)
    assert len(atlas.update(later)) == (first != later).sum()
    wanted = np.roll(np.repeat([7, 3, 0, 8, 0, 5], [16, 4, 4, 2, 4, 10]), -3)
    np.testing.assert_array_equal(atlas.numbers[atlas.labels], wanted)
