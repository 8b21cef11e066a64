"""The volumes and areas of cells that are rings or shells.

A cell has its exact volume, and a face its exact area. So the Laplacian of r² is exact in every cell, and the
face at the centre, which has no area, needs no condition. The two corners of a cell along the radius share
its volume unevenly, such that the corners beside a face add up to that face's area. So a squared gradient has
the same energy whether it is summed over the corners or over the faces.

Adjoints are taken in these weights, and a kernel's sums use them through ``weighted_by``. The sizes that
control a step do not.
"""

import numpy as np

from heqcore.space.grid import Grid
from heqcore.space.mesh import HIGH, LOW, Mesh


class Metric:
    """Each array has an entry for every cell, in units such that the ``volumes`` have the mean 1."""

    def __init__(self, grid: Grid, mesh: Mesh) -> None:
        self._grid, half = grid, grid.spacing[0] / 2
        self.radii = radii = grid.coordinates()["x"][mesh.places[0]]
        volumes = grid.weights.ravel()[mesh.places[0]]
        self.unit = float(volumes.mean())
        """In the grid's own ``weights``."""
        self.volumes = volumes / self.unit
        self.areas = self.area_at(np.maximum(np.array([radii - half, radii + half]), 0.0))
        """Of the low and the high face along the radius, times the spacing."""
        tilt = (self.areas[HIGH] - self.areas[LOW]) / (1 + grid.power)
        self.corners = np.maximum(np.array([self.volumes - tilt, self.volumes + tilt]), 0.0)
        """What the low and the high corners count for."""

    def area_at(self, radii: np.ndarray) -> np.ndarray:
        return self._grid.weight_at(radii) / self.unit

    def on_faces(self, axis: int) -> np.ndarray:
        """What each cell's high face across an axis counts for."""
        return self.volumes if axis else self.areas[HIGH]

    def on_corners(self, axis: int) -> np.ndarray:
        """Likewise for its corners on the low and on the high side."""
        return np.array([self.volumes] * 2) if axis else self.corners
