"""Smoothing fields over several cells, on a coarser grid, axis by axis and in single precision."""

import math

import numpy as np

from heqcore.kernels import Band, Device, Operation, cached_method
from heqcore.space.grid import Grid

# Each axis of both grids has at least this many points, so that its lines fill a vector.
LEAST_SIDE = 16
# A block of lines along the last axis must fit on a thread's stack.
LONGEST_SIDE = 8192
# The coarse cells are the first of these many cells wide in which the smoothing length is at most LONGEST.
STRIDES, LONGEST = (4, 8, 16), 1.6
# The filter reaches this many coarse cells to each side.
REACH = 4


def _inside(places: np.ndarray, count: int, periodic: bool) -> np.ndarray:
    """Beyond a wall lies the mirror image."""
    return places % count if periodic else np.minimum(places % (2 * count), (-1 - places) % (2 * count))


def _hats(rows: int, columns: int, periodic: bool) -> Band:
    """Linear interpolation from the coarser of two rows of cells to the finer, or its transpose."""
    at, width = (np.arange(rows)[:, None] + 0.5) * columns / rows - 0.5, max(1.0, columns / rows)
    places = np.floor(at - width).astype(int) + 1 + np.arange(math.ceil(2 * width))
    return _inside(places, columns, periodic), np.maximum(0, 1 - abs(places - at) / width)


def _exponential(count: int, length: float, periodic: bool) -> Band:
    """About the inverse of 1 − ``length``² Δ, in cells."""
    steps, ratio = np.arange(-REACH, REACH + 1), math.exp(-2 * math.asinh(0.5 / length))
    return _inside(np.arange(count)[:, None] + steps, count, periodic), np.tile(
        ratio ** abs(steps), (count, 1)
    )


def stride_for(grid: Grid, length: float) -> int:
    return next((stride for stride in STRIDES if length <= LONGEST * stride * min(grid.spacing)), STRIDES[-1])


class Smoother:
    """Between the rows of ``fields`` and as many ``coarse`` ones, which are weighted sums and not means."""

    def __init__(self, grid: Grid, fields: np.ndarray, stride: int, device: Device) -> None:
        self._grid, self._device = grid, device
        self._periodic = [kind == "periodic" for kind in grid.boundary]
        shape = [max(LEAST_SIDE, -(-points // stride)) for points in grid.shape]
        levels = [fields.reshape(len(fields), *grid.shape)]
        self._restrict: list[Operation] = []
        self.interpolate: list[Operation] = []
        """From the ``coarse`` fields, which it may not keep, to the ``fields``."""
        for axis, (fine, coarse, periodic) in enumerate(zip(grid.shape, shape, self._periodic, strict=True)):
            levels.append(self._zeros(len(fields), *shape[: axis + 1], *grid.shape[axis + 1 :]))
            finer, coarser = levels[-2:]
            self._restrict += device.bind_band(_hats(coarse, fine, periodic), finer, coarser, 1 + axis)
            self.interpolate[:0] = device.bind_band(_hats(fine, coarse, periodic), coarser, finer, 1 + axis)
        self._pair = levels[-1], self._zeros(*levels[-1].shape)
        self.coarse = levels[-1].reshape(len(fields), -1)
        self.smoothed = self._pair[grid.ndim % 2].reshape(len(fields), -1)
        """Where ``bind_smoothing`` leaves its result. It may be the ``coarse`` fields."""

    def _zeros(self, *shape: int) -> np.ndarray:
        return self._device.rows((), math.prod(shape), np.float32).reshape(shape)

    @cached_method
    def _filters(self, length: float) -> list[Operation]:
        operations = []
        for axis, (count, periodic) in enumerate(zip(self._pair[0].shape[1:], self._periodic, strict=True)):
            band = _exponential(count, length * count / self._grid.length[axis], periodic)
            operations += self._device.bind_band(
                band, self._pair[axis % 2], self._pair[1 - axis % 2], 1 + axis
            )
        return operations

    def bind_smoothing(self, length: float) -> list[Operation]:
        """The ``length`` is rounded to a few values for each doubling."""
        length = min(max(length, min(self._grid.spacing) / 4), max(self._grid.length))
        return self._restrict + self._filters(2 ** (round(3 * math.log2(length)) / 3))
