"""What the solver needs of any discretisation in space."""

import functools
from abc import ABC, abstractmethod

import numpy as np

from heqcore.kernels import HOST, Device, Operation, Workspace, cached_method, perform
from heqcore.space.derivative import IDENTITY, Derivative
from heqcore.space.grid import Grid
from heqcore.space.mesh import HIGH, Mesh
from heqcore.space.metric import Metric
from heqcore.space.pieces import Pieces


class Counter:
    def __init__(self) -> None:
        self.count = 0

    def add(self, amount: int) -> None:
        self.count += amount


class Space(ABC):
    """A way to hold fields on a grid. All that reaches from one point to another goes through it.

    A field is a flat row of ``size`` *coefficients*, which are the solver's unknowns. The energy is
    evaluated on *values*: flat rows that hold a field, or a derivative of one, at each of the ``points``.
    Those are one or more blocks, each with an entry for all ``cells`` of the material. Fluxes are evaluated
    on the *faces* between cells, with a row for each axis. What is bound may be a row, or a stack of rows.

    Coefficients and values are on the ``device``. Positions, means and arrays in the box's shape are on the
    host.
    """

    name: str
    """As ``grid.method`` has it."""
    keeps_tails: bool
    """Whether a field's smallest values have their own relative accuracy, and no ripples from elsewhere."""
    size: int

    def __init__(
        self, grid: Grid, device: Device = HOST, blocks: int = 1, inside: np.ndarray | None = None
    ) -> None:
        """The material is the whole box, or what is ``inside`` a mask."""
        self.grid, self._inside = grid, inside
        self.cells = grid.size if inside is None else int(inside.sum())
        self.points, self.volume = blocks * self.cells, grid.volume * (self.cells / grid.size)
        self.device = device.for_points(self.cells)
        self.workspace = Workspace(self.device)
        self.transforms = Counter()
        self.metric = Metric(grid, self.mesh) if grid.power else None
        """If the cells are rings or shells."""
        self.volume *= self.metric.unit if self.metric else 1.0
        self.volumes = self.metric.volumes if self.metric else None
        """What each cell counts for, on the host. Like the next two, it is None if all count alike."""
        self.cell_volumes = self._on_device(self.volumes)
        self.point_volumes = self.cell_volumes

    def _on_device(self, row: np.ndarray | None) -> np.ndarray | None:
        if row is None:
            return None
        self.device.write(out := self.device.rows((), row.size), row.ravel())
        return out

    @functools.cached_property
    def source_volumes(self) -> np.ndarray | None:
        """The same for the points of a source, whose corners share a cell evenly."""
        return self._on_device(
            np.tile(self.metric.volumes, self.points // self.cells) if self.metric else None
        )

    @cached_method
    def face_volumes(self, axis: int) -> np.ndarray | None:
        """The same for the faces across an axis."""
        return self._on_device(self.metric.on_faces(axis) if self.metric else None)

    @functools.cached_property
    def mesh(self) -> Mesh:
        return Mesh.of(self.grid, self._inside)

    @functools.cached_property
    def pieces(self) -> Pieces:
        return self.whole if self._inside is None else self.mesh.pieces(self.volumes)

    @functools.cached_property
    def whole(self) -> Pieces:
        """All the material as one piece."""
        return Pieces(self.cells, volumes=self.volumes)

    def from_box(self, values: np.ndarray) -> np.ndarray:
        """The material's cells as a flat row, from an array whose last axes have the grid's shape."""
        flat = values.reshape(*values.shape[: -self.grid.ndim], self.grid.size)
        return flat if self._inside is None else flat.compress(self._inside.ravel(), axis=-1)

    def to_box(self, cells: np.ndarray) -> np.ndarray:
        """The reverse, with NaN outside the material."""
        if self._inside is None:
            return cells.reshape(*cells.shape[:-1], *self.grid.shape)
        values = np.full((*cells.shape[:-1], *self.grid.shape), np.nan)
        values[..., self._inside] = cells
        return values

    def of_field(self, field: int, derivative: Derivative) -> Derivative:
        """The derivative with what this field does at the walls, for the next two methods."""
        return derivative

    @abstractmethod
    def bind_inverse(
        self,
        coefficients: np.ndarray,
        out: np.ndarray,
        derivative: Derivative = IDENTITY,
        face: int | None = None,
    ) -> list[Operation]:
        """Operations to ``perform``, which write the values of a ``derivative`` of a field to ``out``.

        With the axis of a ``face``, the result is on those faces, and not at the points.
        """

    @abstractmethod
    def bind_forward(
        self,
        values: np.ndarray,
        out: np.ndarray,
        derivative: Derivative = IDENTITY,
        add: bool = False,
        face: int | None = None,
    ) -> list[Operation]:
        """The adjoint, written or added to ``out``. It may overwrite the ``values``.

        From a ``face``, the derivative must be the first across it.
        """

    def bind_source(
        self, values: np.ndarray, out: np.ndarray, derivative: Derivative = IDENTITY, add: bool = False
    ) -> list[Operation]:
        """As ``bind_forward``, for what is no force. Along a radius, it is minus a divergence."""
        return self.bind_forward(values, out, derivative, add)

    @abstractmethod
    def bind_to_cells(self, coefficients: np.ndarray, out: np.ndarray) -> list[Operation]:
        """Write a field's value in each cell to ``out``."""

    @abstractmethod
    def bind_from_cells(self, cells: np.ndarray, out: np.ndarray) -> list[Operation]:
        """The reverse, which leaves ``cells`` as they are."""

    def bind_make_real(self, coefficients: np.ndarray) -> list[Operation]:
        """Remove any part that stands for no real field, which round-off seeds and values do not show."""
        return []

    @abstractmethod
    def means(self, coefficients: np.ndarray) -> np.ndarray:
        """The mean of the field in each row."""

    @abstractmethod
    def match_mass(self, coefficients: np.ndarray, other: np.ndarray | None, by_piece: bool) -> None:
        """Shift the field in one row to the mean of the ``other``, or to 0, perhaps in each piece."""

    @abstractmethod
    def mean_products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The mean of the product of the two fields in each row."""

    def mean_squares(self, coefficients: np.ndarray) -> np.ndarray:
        """Of the field in each row, with all cells counting alike, as they do in the control of a step."""
        if self.metric:
            return self.device.dot(coefficients, coefficients) / self.cells
        return self.mean_products(coefficients, coefficients)

    def project(self, cells: np.ndarray, out: np.ndarray) -> None:
        """Write to ``out`` the coefficients of the nearest field that this space can hold."""
        perform(self.bind_from_cells(self.device.upload(cells), out))

    def to_cells(self, coefficients: np.ndarray) -> np.ndarray:
        """A field's value in each cell, on the host."""
        cells = self.device.rows(coefficients.shape[:-1], self.cells)
        perform(self.bind_to_cells(coefficients, cells))
        return self.device.download(cells)

    def blocks(self, values: np.ndarray) -> np.ndarray:
        """A view of values with their last axis split into the blocks and the cells."""
        return values.reshape(*values.shape[:-1], self.points // self.cells, self.cells)

    def average(self, total: np.ndarray) -> np.ndarray:
        """The mean over the whole domain, from a kernel's sum over the points with their volumes."""
        return total / self.points

    def total(self, *rows: np.ndarray) -> np.ndarray:
        """The sum of rows of values or of cells, or of their products, with their volumes."""
        volumes = self.cell_volumes if rows[0].shape[-1] == self.cells else self.point_volumes
        rows = rows if volumes is None else (*rows, volumes)
        return self.device.dot(*rows) if len(rows) > 1 else self.device.reduce(np.add, *rows)

    def mean_of(self, values: np.ndarray) -> float:
        """Over the whole domain, of a row of values on the host."""
        volumes = self.point_volumes
        return float(np.average(values, weights=None if volumes is None else self.device.download(volumes)))

    def positions(self, axes: tuple[int, ...], face: int | None = None) -> np.ndarray:
        """A row for the coordinate along each of these axes, at the points or on the faces of an axis."""
        grid, positions = self.grid, HOST.rows((len(axes),), self.points if face is None else self.cells)
        for position, axis in zip(positions, axes, strict=True):
            along = np.broadcast_to(grid.mesh()[grid.axes[axis]], grid.shape)
            position.reshape(-1, self.cells)[...] = self.from_box(along)
            if axis == face:
                position += self.mesh.open[axis, HIGH] * np.float64(grid.spacing[axis] / 2)
        return positions

    def on_faces(self, cells: np.ndarray, axis: int) -> np.ndarray:
        """The mean of the two cells at each face, for values that are too rough to interpolate otherwise."""
        return (cells + cells.take(self.mesh.neighbours[axis, HIGH], axis=-1)) / 2

    def locate(self, point: int) -> dict[str, float]:
        """The coordinates of the point with this index in a row of values."""
        cell = point % self.cells
        place = np.unravel_index(cell, self.grid.shape) if self._inside is None else self.mesh.places[:, cell]
        indices = zip(self.grid.coordinates().items(), place, strict=True)
        return {axis: coordinates[index] for (axis, coordinates), index in indices}
