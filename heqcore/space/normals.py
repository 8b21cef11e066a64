"""The direction of a mask's edge, from the staircase of faces that stands for it."""

import itertools

import numpy as np

from heqcore.space.mesh import Mesh

# Each averages a face with the two beside it. Together they reach over about four faces either way.
SMOOTHINGS = 32


def edge_slopes(mesh: Mesh, spacing: tuple[float, ...], on_edge: np.ndarray) -> np.ndarray:
    """For each face that is ``on_edge``, the edge's outward normal over its size along that face's axis.

    ``on_edge`` has an entry for each axis, side and cell. The result follows its true ones, with a row for
    each axis.

    In each plane, the faces form outlines. The normal is averaged along those, so the far side of a thin
    wall plays no part. It is not averaged around a true corner, so a rectangle is exact.
    """
    axes, sides, cells = np.nonzero(on_edge)
    slopes = np.eye(mesh.ndim)[:, axes] * (2 * sides - 1)
    for plane in itertools.combinations(range(mesh.ndim), 2):
        chosen = np.flatnonzero(np.isin(axes, plane))
        axis, side, cell = axes[chosen], sides[chosen], cells[chosen]
        across, own = sum(plane) - axis, np.arange(len(chosen))
        links = _outline(mesh, axis, side, cell, across)
        normals = np.zeros((mesh.ndim, len(chosen)))
        normals[axis, own] = (2 * side - 1) * np.take(spacing, across)
        for _ in range(SMOOTHINGS):
            normals = normals / 2 + (normals[:, links[0]] + normals[:, links[1]]) / 4
        slopes[across, chosen] = normals[across, own] / (np.abs(normals[axis, own]) + 1e-100 * min(spacing))
    return slopes


def _outline(
    mesh: Mesh, axis: np.ndarray, side: np.ndarray, cell: np.ndarray, across: np.ndarray
) -> np.ndarray:
    """The face that follows each one toward either end of ``across``, or itself where the outline breaks."""
    own = np.arange(len(cell))
    numbers = np.full(mesh.neighbours.shape, -1, np.int32)
    numbers[axis, side, cell] = own
    links, backs = np.zeros((2, 2, len(cell)), int)
    for way in range(2):
        beside = mesh.neighbours[across, way, cell]
        ahead = mesh.neighbours[axis, side, beside]
        turns = [beside == cell, ahead != beside]  # Convex, and concave
        following = np.select(
            turns, [numbers[across, way, cell], numbers[across, 1 - way, ahead]], numbers[axis, side, beside]
        )
        links[way] = np.where(following < 0, own, following)
        backs[way] = np.select(turns, [side, 1 - side], 1 - way)
    straight = axis[links] == axis
    # The faces that lie in a line behind each one, up to two
    behind = np.array([straight[way] * (1 + straight[way, links[way]]) for way in (1, 0)])
    # Of two treads that meet on a smooth edge, one is a single face, unless both are short.
    lengths = behind, behind[backs, links]
    corner = ~straight & (np.minimum(*lengths) >= 1) & (np.maximum(*lengths) >= 2)
    return np.where(corner, own, links)
