"""Fields as sums of Fourier modes on periodic axes and of cosines on no-flux axes."""

import itertools
import math
from collections.abc import Callable
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from heqcore.kernels import HOST, Device, Operation, cached_method, padded
from heqcore.space.derivative import IDENTITY, Derivative
from heqcore.space.grid import Grid
from heqcore.space.interface import Space
from heqcore.space.multipliers import multiplier_at


def has_product_symbol(left: Derivative, right: Derivative, grid: Grid, imaginary: bool = False) -> bool:
    """Whether the form (left u, right v) is a real, or else an imaginary, multiple of each mode's û v̂."""
    unpaired = set(left.odd_axes) ^ set(right.odd_axes)
    return len(unpaired) % 2 == imaginary and all(grid.boundary[axis] == "periodic" for axis in unpaired)


_COMPLEX: dict[int, np.dtype] = {4: np.dtype(np.complex64), 8: np.dtype(np.complex128)}


class Spectral(Space):
    """The Fourier pseudo-spectral method, of the paper's Section 4, with cosines between walls.

    Coefficients have their real and imaginary parts side by side and are zero-padded, so that a real
    symbol acts by a plain product. The first is the mean.
    As in the paper, a first derivative drops the Nyquist mode and a second derivative keeps it. On the faces
    it is the other way round, so ∇·∇ through the faces is exactly Δ.
    """

    name = "spectral"
    keeps_tails = False

    def __init__(self, grid: Grid, device: Device = HOST) -> None:
        super().__init__(grid, device)
        self._periodic = [axis for axis, kind in enumerate(grid.boundary) if kind == "periodic"]
        self._walled = [axis for axis in range(grid.ndim) if axis not in self._periodic]
        self._dtype = complex if self._periodic else float

        wavenumbers, first, counts, reach = zip(*map(self._axis, range(grid.ndim)), strict=True)
        self._wavenumbers, self._first = wavenumbers, first
        self._squares = [k**2 for k in wavenumbers]
        self._shape = np.broadcast_shapes(*(k.shape for k in wavenumbers))
        self._floats = math.prod(self._shape) * (2 if self._periodic else 1)
        self.size = padded(self._floats)
        self._spare = self.device.rows((), self.size)
        self._scratch, self._counts, self.reaches = self._view(self._spare), counts, reach
        """The last has each mode's share of the top wavenumber, along each axis."""
        self.weights = self.row(math.prod(counts), np.float32)
        """Parseval's weights: the mean of u v is the sum of weights × û × v̂."""

    @cached_property
    def kept(self) -> np.ndarray:
        """1 for each mode that a field may have, and 0 for those that dealiasing removes."""
        return self.device.upload(self.band(0.5 if self.grid.dealias else math.inf))

    def _axis(self, axis: int) -> list[np.ndarray]:
        """Wavenumbers, those of a first derivative, modes per coefficient, and share of the largest."""
        points, length = self.grid.shape[axis], self.grid.length[axis]
        modes: np.ndarray
        if axis in self._walled:
            modes = np.arange(points) / 2
            counts = np.where(modes == 0, 1.0, 2.0)
        elif axis == self._periodic[-1]:
            modes = np.arange(points // 2 + 1.0)
            counts = np.where((modes == 0) | (2 * modes == points), 1.0, 2.0)
        else:
            modes = (np.arange(points) + points // 2) % points - float(points // 2)
            counts = np.ones(1)
        reach = 2 * np.abs(modes) / points
        wavenumbers = 2 * np.pi / length * modes
        shape = [-1 if other == axis else 1 for other in range(self.grid.ndim)]
        return [part.reshape(shape) for part in (wavenumbers, wavenumbers * (reach < 1), counts, reach)]

    def _view(self, rows: np.ndarray) -> np.ndarray:
        """A row of coefficients, or a stack of rows, in the shape of the modes."""
        kind = _COMPLEX[rows.itemsize] if self._periodic else rows.dtype
        return rows[..., : self._floats].view(kind).reshape(*rows.shape[:-1], *self._shape)

    def flat(self, symbol: Any, kind: type = np.float64) -> np.ndarray:
        """A real function of the wavenumbers as a row of coefficients, on the host."""
        return self.fill(HOST.rows((), self.size, kind), symbol, HOST)

    def row(self, symbol: Any, kind: type = np.float64) -> np.ndarray:
        """The same on the device."""
        return self.fill(self.device.rows((), self.size, kind), symbol, self.device)

    def fill(self, row: np.ndarray, symbol: Any, device: Device) -> np.ndarray:
        """The ``device`` spreads it over the modes, which saves the host a pass."""
        given, parts = (
            device.upload(np.asarray(symbol, row.dtype)),
            row[: self._floats].reshape(*self._shape, -1),
        )
        for part in range(parts.shape[-1]):
            device.copy(parts[..., part], given)
        return row

    def project(self, cells: np.ndarray, out: np.ndarray) -> None:
        super().project(cells, out)
        if self.grid.dealias:
            self.device.map(np.multiply, out, out, self.kept)

    def means(self, coefficients: np.ndarray) -> np.ndarray:
        return self.device.download(coefficients[..., :1])[..., 0].copy()

    def match_mass(self, coefficients: np.ndarray, other: np.ndarray | None, by_piece: bool) -> None:
        self.device.copy(coefficients[:1], 0.0 if other is None else other[:1])

    def mean_products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return self.device.dot(left, right, self.weights)

    def bind_make_real(self, coefficients: np.ndarray) -> list[Operation]:
        """Where a mode's conjugate is stored too, both become their mean."""
        if not self._periodic:
            return []
        apply, last = self.device.map, self._periodic[-1]
        index: Any = [slice(None)] * self.grid.ndim
        index[last] = slice(1) if self.grid.shape[last] % 2 else slice(None, None, self._shape[last] - 1)
        planes = self._view(coefficients)[(..., *index)]
        mirrored = self.workspace.rows("mirrored", (), planes.size, planes.dtype.type).reshape(planes.shape)
        # Along a full periodic axis, the mean is its own opposite, and the other modes lie in reverse.
        halves, whole = (
            [(slice(1), slice(1)), (slice(1, None), slice(None, 0, -1))],
            [(slice(None), slice(None))],
        )
        by_axis: Any = [halves if axis in self._periodic[:-1] else whole for axis in range(self.grid.ndim)]
        operations: list[Operation] = []
        for pairs in itertools.product([(..., ...)], *by_axis):
            own, opposite = zip(*pairs, strict=True)
            operations.append(partial(apply, np.conjugate, mirrored[own], planes[opposite]))
        return [
            *operations,
            partial(apply, np.add, planes, planes, mirrored),
            partial(apply, np.multiply, planes, planes, 0.5),
        ]

    def clear_padding(self, coefficients: np.ndarray) -> None:
        """Of rows that have held something else."""
        self.device.copy(coefficients[..., self._floats :], 0.0)

    def shared_modes(
        self, rows: np.ndarray, other: "Spectral", other_rows: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Matching blocks of these rows and of another grid's on the same box, below both Nyquist modes."""
        parts = []
        for axis, sizes in enumerate(zip(self.grid.shape, other.grid.shape, strict=True)):
            count = min(sizes) if axis in self._walled else (min(sizes) + 1) // 2
            parts.append([slice(None) if sizes[0] == sizes[1] else slice(count)])
            if sizes[0] != sizes[1] and axis in self._periodic[:-1] and count > 1:
                parts[-1].append(slice(1 - count, None))
        blocks: Any = itertools.product([...], *parts)
        own, others = self._view(rows), other._view(other_rows)
        return [(own[block], others[block]) for block in blocks]

    def bind_sums_over_axes(self, *pair: list[np.ndarray]) -> tuple[np.ndarray, list[Operation]]:
        """Two symbols that have a term for each axis, in single precision, and what fills them in.

        They take no memory, and last until the next transform.
        """
        device, rows = self.device, self._spare.view(np.float32).reshape(2, self.size)
        operations: list[Operation] = [partial(device.copy, rows[:, self._floats :], 0.0)]
        for row, (first, *others) in zip(rows, pair, strict=True):
            lines = row[: self._floats].reshape(self._shape[0], -1)
            across = np.broadcast_to(sum(others), (1, *self._shape[1:])).ravel()
            parts = first.reshape(-1, 1), np.repeat(across, lines.shape[1] // len(across))[None]
            operations.append(
                partial(device.map, np.add, lines, *(device.upload(p.astype(np.float32)) for p in parts))
            )
        return rows, operations

    def band(self, share: float) -> np.ndarray:
        """1 for the modes below ``share`` of the top wavenumber on every axis, else 0."""
        return self.flat(reduce(np.maximum, self.reaches) < share, np.float32)

    @cached_method
    def weights_beyond(self, shape: tuple[int, ...]) -> np.ndarray:
        """Parseval's weights for the modes that a grid of this ``shape`` in the same box lacks."""
        axes = zip(self.reaches, self.grid.shape, shape, strict=True)
        lacked = reduce(
            np.logical_or, (reach * own > other - 0.5 + (own == other) for reach, own, other in axes)
        )
        return self.row(math.prod(self._counts) * lacked, np.float32)

    def squared_wavenumbers(self) -> np.ndarray:
        """|k|², in the shape of the modes."""
        return reduce(np.add, self._squares)

    def long_waves(
        self, coefficients: np.ndarray, squared_wavenumber: float, negligible: float
    ) -> np.ndarray:
        """The amplitudes of the waves up to this one, but for the mean.

        Between two walls, the odd waves are left out if all are ``negligible``, as for a mirror image.
        """
        box = np.ix_(*(np.flatnonzero(squares <= squared_wavenumber) for squares in self._squares))
        amplitudes = np.abs(self._view(self.device.download(coefficients))[box])
        squares = sum(each.ravel()[index] for each, index in zip(self._squares, box, strict=True))
        counted = (squares > 0) & (squares <= squared_wavenumber)
        for axis in self._walled:
            odd = box[axis] % 2 == 1
            if amplitudes.max(where=odd, initial=0.0) <= negligible:
                counted &= ~odd
        return amplitudes[counted]

    def _even_symbol(self, derivative: Derivative) -> Any:
        symbol = derivative.even_symbol(self._squares)
        if not derivative.multiplier:
            return symbol
        # A Nyquist mode is a wave in either direction.
        mirrored = [2 * first - k for first, k in zip(self._first, self._wavenumbers, strict=True)]
        both = (multiplier_at(derivative.multiplier, waves) for waves in (self._wavenumbers, mirrored))
        return symbol * sum(both) / 2

    def product_symbol(self, left: Derivative, right: Derivative, keep_nyquist: bool = False) -> np.ndarray:
        """The ``product_factor`` as a row."""
        return self.flat(self.product_factor(left, right, keep_nyquist))

    def product_factor(self, left: Derivative, right: Derivative, keep_nyquist: bool) -> Any:
        """The symbol of the form (left u, right v), as a function of the wavenumbers and without any i.

        With ``keep_nyquist``, the form is taken after integrating by parts, as in (u, −Δu) for ‖∇u‖².
        """
        paired = [axis for axis in left.odd_axes if axis in right.odd_axes]
        odd = [self._squares[axis] if keep_nyquist else self._first[axis] ** 2 for axis in paired]
        if unpaired := sorted(set(left.odd_axes) ^ set(right.odd_axes)):
            sign = (-1) ** ((len(right.odd_axes) - len(left.odd_axes)) // 2)
            odd += [np.array(sign), *(self._first[axis] for axis in unpaired)]
        return self._even_symbol(left) * self._even_symbol(right) * math.prod(odd)

    def bind_to_cells(self, coefficients: np.ndarray, out: np.ndarray) -> list[Operation]:
        return self.bind_inverse(coefficients, out)

    def bind_from_cells(self, cells: np.ndarray, out: np.ndarray) -> list[Operation]:
        if not (self._periodic and self._walled):
            return self.bind_forward(cells, out)
        operations, spare = list[Operation](), self.workspace.rows("cells", (), self.cells)
        for row in np.ndindex(cells.shape[:-1]):
            operations.append(partial(self.device.copy, spare, cells[row]))
            operations += self.bind_forward(spare, out[row])
        return operations

    def _by_rows(self, bind: Callable[..., list[Operation]], *arguments: Any) -> list[Operation]:
        """The first two ``arguments`` are rows or stacks of them."""
        source, out, *others = arguments
        rows = list(np.ndindex(out.shape[:-1]))
        transforms = (each for row in rows for each in bind(source[row], out[row], *others))
        return [partial(self.transforms.add, len(rows)), *transforms]

    def bind_inverse(
        self,
        coefficients: np.ndarray,
        out: np.ndarray,
        derivative: Derivative = IDENTITY,
        face: int | None = None,
    ) -> list[Operation]:
        """Coefficients in single precision are used up."""
        return self._by_rows(self._bind_inverse, coefficients, out, derivative, face)

    def _bind_inverse(
        self, coefficients: np.ndarray, out: np.ndarray, derivative: Derivative, face: int | None
    ) -> list[Operation]:
        device, operations = self.device, list[Operation]()
        source, values = self._view(coefficients), out.reshape(self.grid.shape)
        factor, _, cosines, sines, kinds = self._plan(derivative, face)
        if factor is not None:
            if cosines != sines:
                operations.append(partial(device.copy, self._scratch, 0.0))
            operations.append(partial(device.map, np.multiply, self._scratch[sines], source[cosines], factor))
            source = self._scratch
        if self._periodic:
            scratch = self._scratch if source.dtype == self._dtype else source
            operations += device.bind_transform("rfft", False, source, values, self._periodic, scratch)
            source = values
        for name, axes in kinds:
            operations += device.bind_transform(name, False, source, values, axes)
            source = values
        if face is not None and face in self._walled:
            operations += self._bind_between_walls(source, values, face, face in derivative.odd_axes, False)
        return operations

    def bind_forward(
        self,
        values: np.ndarray,
        out: np.ndarray,
        derivative: Derivative = IDENTITY,
        add: bool = False,
        face: int | None = None,
    ) -> list[Operation]:
        return self._by_rows(self._bind_forward, values, out, derivative, add, face)

    def _bind_forward(
        self, values: np.ndarray, out: np.ndarray, derivative: Derivative, add: bool, face: int | None
    ) -> list[Operation]:
        device, operations = self.device, list[Operation]()
        source = values.reshape(self.grid.shape)
        _, factor, cosines, sines, kinds = self._plan(derivative, face)
        direct = derivative == IDENTITY and not add
        target = self._view(out) if direct else self._scratch
        result = source if self._periodic else target
        if face is not None and face in self._walled:
            operations += self._bind_between_walls(source, result, face, True, True)
            source = result
        for name, axes in kinds:
            operations += device.bind_transform(name, True, source, result, axes)
            source = result
        if self._periodic:
            operations += device.bind_transform("rfft", True, source, target, self._periodic)
        if direct:
            return operations
        modes, term = self._view(out)[cosines], target[sines]
        factor = 1.0 if factor is None else factor
        if add:
            operations.append(partial(device.map, np.multiply, term, term, factor))
            return [*operations, partial(device.map, np.add, modes, modes, term)]
        if cosines != sines:
            operations.append(partial(device.copy, out, 0.0))
        return [*operations, partial(device.map, np.multiply, modes, term, factor)]

    @cached_method
    def first_symbols(self, terms: tuple[tuple[int, float], ...]) -> np.ndarray:
        """For each periodic axis and weight, a row with the symbol of that first derivative, less the i."""
        symbols = self.device.rows((len(terms),), self.size)
        self.device.write(symbols, [self.flat(weight * self._first[axis]) for axis, weight in terms])
        return symbols

    def _bind_between_walls(
        self, source: np.ndarray, out: np.ndarray, axis: int, odd: bool, forward: bool
    ) -> list[Operation]:
        """The transform along a walled axis between its modes and its faces, of which the last is a wall."""
        leading, trailing, last = (
            (slice(None),) * axis + (part,) for part in (slice(None, -1), slice(1, None), slice(-1, None))
        )
        device = self.device
        if odd:
            inner = source[leading], out[leading]
            transform = device.bind_transform("dst1", forward, *inner, [axis]) if inner[0].size else []
            return [*transform, partial(device.copy, out[last], 0.0)]
        shape = [size + (other == axis) for other, size in enumerate(self.grid.shape)]
        faces = self.workspace.rows("cells", (), math.prod(shape)).reshape(shape)
        return [
            partial(device.copy, faces[leading], source),
            partial(device.copy, faces[last], 0.0),
            *device.bind_transform("dct1", False, faces, faces, [axis]),
            partial(device.copy, out, faces[trailing]),
        ]

    @cached_method
    def _plan(self, derivative: Derivative, face: int | None) -> Any:
        """The derivative's factor and its adjoint's, its modes' places, and its real transforms.

        An odd derivative turns cosine m into sine m, which the sine transform holds at index m − 1.
        """
        odd = [axis for axis in derivative.odd_axes if axis in self._walled]
        even = [axis for axis in self._walled if axis not in odd]
        cosines = tuple(slice(1, None) if axis in odd else slice(None) for axis in range(self.grid.ndim))
        sines = tuple(slice(None, -1) if axis in odd else slice(None) for axis in range(self.grid.ndim))
        factors = [
            (-1 if axis in odd else 1j) * (self._wavenumbers if axis == face else self._first)[axis]
            for axis in derivative.odd_axes
        ]
        if face is not None and face in self._periodic:
            shift = np.exp(0.5j * self.grid.spacing[face] * self._wavenumbers[face])
            factors.append(shift if face in derivative.odd_axes else shift * (self.reaches[face] < 1))
        factor = adjoint = None
        if factors or derivative != IDENTITY:
            symbol = reduce(np.multiply, factors, self._even_symbol(derivative))
            symbol = np.broadcast_to(symbol, self._shape)[cosines].astype(self._dtype)
            factor = self.device.upload(symbol)
            adjoint = self.device.upload(symbol.conj()) if symbol.imag.any() else factor
        kinds = [(name, [a for a in axes if a != face]) for name, axes in (("dct", even), ("dst", odd))]
        return factor, adjoint, cosines, sines, [(name, axes) for name, axes in kinds if axes]
