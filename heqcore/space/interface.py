"""What the solver needs of any discretisation in space."""

from abc import ABC, abstractmethod

import numpy as np

from heqcore.kernels import Operation, perform, rows
from heqcore.space.derivative import IDENTITY, Derivative
from heqcore.space.grid import Grid

# Below this many points, moving data between two cores' caches can cost more than the second core saves.
THREADED_POINTS = 200_000


class Space(ABC):
    """A way to hold fields on a grid. All that reaches from one point to another goes through it.

    A field is a flat row of ``size`` *coefficients*, which are the solver's unknowns. The energy is
    evaluated on *values*: flat rows that hold a field, or a derivative of one, at each of the ``points``.
    """

    size: int

    def __init__(self, grid: Grid, threads: int = 1) -> None:
        self.grid = grid
        self.points, self.volume = grid.size, grid.volume
        self.threads = threads if grid.size >= THREADED_POINTS else 1
        self.transforms = 0
        """The passages between coefficients and values, since this was last set to 0."""

    @abstractmethod
    def bind_inverse(
        self, coefficients: np.ndarray, out: np.ndarray, derivative: Derivative = IDENTITY
    ) -> list[Operation]:
        """``inverse`` as operations to ``perform``, which a loop can prepare once."""

    @abstractmethod
    def bind_forward(
        self, values: np.ndarray, out: np.ndarray, derivative: Derivative = IDENTITY, add: bool = False
    ) -> list[Operation]:
        """Likewise ``forward``."""

    @abstractmethod
    def project(self, values: np.ndarray, out: np.ndarray) -> None:
        """Write to ``out`` the coefficients of the nearest field that this space can hold."""

    @abstractmethod
    def make_real(self, coefficients: np.ndarray) -> None:
        """Remove any part that stands for no real field, which round-off seeds and values do not show."""

    @abstractmethod
    def means(self, coefficients: np.ndarray) -> np.ndarray:
        """The mean of the field in each row."""

    @abstractmethod
    def set_mean(self, coefficients: np.ndarray, mean: float) -> None:
        """Shift the field in one row to this mean."""

    @abstractmethod
    def mean_squares(self, coefficients: np.ndarray) -> np.ndarray:
        """The mean square of the field in each row."""

    def inverse(self, coefficients: np.ndarray, out: np.ndarray, derivative: Derivative = IDENTITY) -> None:
        """Write the values of ``derivative`` of a field to ``out``."""
        perform(self.bind_inverse(coefficients, out, derivative))

    def forward(
        self, values: np.ndarray, out: np.ndarray, derivative: Derivative = IDENTITY, add: bool = False
    ) -> None:
        """The adjoint of ``inverse``, written or added to ``out``. May overwrite ``values``."""
        perform(self.bind_forward(values, out, derivative, add))

    def average(self, total: np.ndarray) -> np.ndarray:
        """The mean over the whole domain, from a kernel's sum over the points."""
        return total / self.points

    def positions(self, axes: tuple[int, ...]) -> np.ndarray:
        """A row of values for the coordinate along each of these axes."""
        grid, positions = self.grid, rows((len(axes),), self.points)
        for position, axis in zip(positions, axes, strict=True):
            position.reshape(grid.shape)[...] = grid.mesh()[grid.axes[axis]]
        return positions

    def locate(self, point: int) -> dict[str, float]:
        """The coordinates of the point with this index in a row of values."""
        indices = zip(self.grid.coordinates().items(), np.unravel_index(point, self.grid.shape), strict=True)
        return {axis: coordinates[index] for (axis, coordinates), index in indices}
