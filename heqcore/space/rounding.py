"""A correction of the gradients beside a mask's edge, after which its staircase acts as the true surface.

A uniform stress pulls on each face of the staircase along that face's normal. Even a stress along the true
surface then loads each step, and the stress that answers there is as large however fine the grid. So second
differences are added to the gradients near the edge, with the least weights for which a uniform stress pulls
along the true normal. A linear field has no second differences, and keeps its exact gradient.
"""

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from heqcore.space.mesh import HIGH, LOW, Mesh
from heqcore.space.pieces import connected
from heqcore.space.surfaces import MASK, Surfaces

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The layers of cells that share the correction. With three, its weights stay below about 1.
LAYERS = 3
# The cost of a weight beside that of a force left over. Steps are evened out over about 40 cells.
COST_OF_WEIGHTS = 3e-4
# The most that a cell's weights may sum to, in the mean over a whole edge
ROUGHEST = 0.3


def rounding(
    mesh: Mesh, surfaces: Surfaces, differences: "Callable[[int, int], csr_array]"
) -> "list[csr_array] | None":
    """What is added to the ``differences`` along each axis, on both sides of a cell; None for no steps."""
    from scipy.sparse import csr_array, eye_array, hstack, vstack
    from scipy.sparse.linalg import cg

    if not (tilts := surfaces.tilts()).any():
        return None
    axes, sides, cells, *_ = surfaces.faces(MASK)
    sided = [(differences(axis, LOW), differences(axis, HIGH)) for axis in range(mesh.ndim)]
    centred = [(low + high) / 2 for low, high in sided]

    lacking = np.zeros((mesh.ndim, mesh.cells))
    for axis, side in np.ndindex(mesh.ndim, 2):
        chosen = (axes == axis) & (sides == side)
        on_face = (eye_array(mesh.cells, format="csr") + (side - 0.5) * sided[axis][side])[cells[chosen]]
        lacking += tilts[:, chosen] @ on_face

    band = np.unique(cells)
    for _ in range(LAYERS - 1):
        band = np.union1d(band, mesh.neighbours[..., band])
    mixed = (
        (first[band] @ second + second[band] @ first) / 2**0.5
        for first, second in itertools.combinations(centred, 2)
    )
    seconds = vstack([*((high - low)[band] for low, high in sided), *mixed], format="csr")
    to_cells = csr_array((np.ones(len(band)), (band, np.arange(len(band)))), shape=(mesh.cells, len(band)))
    summed = hstack([to_cells] * (seconds.shape[0] // len(band)))

    weights = np.zeros((mesh.ndim, seconds.shape[0]))
    for axis, forces in enumerate(lacking):
        # Where the edge meets a side of the box, that side's own area is as uncertain, and takes up the rest.
        at_sides = np.concatenate([surfaces.at_side(axis, side) for side in (LOW, HIGH)])
        bound = np.setdiff1d(seconds.indices, at_sides)
        matrix = seconds[:, bound]
        normal = (matrix.T @ matrix + COST_OF_WEIGHTS * eye_array(len(bound))).tocsr()
        weights[axis] = matrix @ cg(normal, forces[bound], rtol=1e-6)[0]
    weights = _bounded(weights.reshape(mesh.ndim, -1, len(band)), mesh, band)
    if not weights.any():
        return None
    return [(summed @ seconds.multiply(each.reshape(-1, 1))).tocsr() for each in weights]


def _bounded(weights: np.ndarray, mesh: Mesh, band: np.ndarray) -> np.ndarray:
    """Large weights are stiff, and mean that the grid does not resolve the edge. That stays a staircase."""
    sizes, beside = np.abs(weights).sum(axis=1, keepdims=True), mesh.neighbours[:, HIGH][:, band]
    linked = np.isin(beside, band)
    edges = connected(len(band), np.nonzero(linked)[1], np.searchsorted(band, beside[linked]))
    roughness = np.bincount(edges, sizes.mean(axis=(0, 1))) / np.bincount(edges)
    return weights * (roughness < ROUGHEST)[edges] / np.maximum(sizes, 1)
