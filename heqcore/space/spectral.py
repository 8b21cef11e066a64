"""Fields as sums of Fourier modes on periodic axes and of cosines on no-flux axes."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from heqcore.kernels import Operation, cached_method, padded, rows, together
from heqcore.space import fft
from heqcore.space.derivative import IDENTITY, Derivative
from heqcore.space.grid import Grid
from heqcore.space.interface import Space
from heqcore.space.multipliers import multiplier_at


def has_product_symbol(left: Derivative, right: Derivative, grid: Grid) -> bool:
    """Whether the form (left u, right v) is a real multiple of each mode's û v̂."""
    unpaired = set(left.odd_axes) ^ set(right.odd_axes)
    return len(unpaired) % 2 == 0 and all(grid.boundary[axis] == "periodic" for axis in unpaired)


_COMPLEX: dict[int, np.dtype] = {4: np.dtype(np.complex64), 8: np.dtype(np.complex128)}


def _times(factor: complex, modes: np.ndarray) -> None:
    modes *= factor


class Spectral(Space):
    """The Fourier pseudo-spectral method, of the paper's Section 4, with cosines between walls.

    Coefficients have their real and imaginary parts side by side and are zero-padded, so that a real
    symbol acts by a plain product. The first is the mean.
    As in the paper, a first derivative drops the Nyquist mode and a second derivative keeps it. On the faces
    it is the other way round, so ∇·∇ through the faces is exactly Δ.
    """

    name = "spectral"
    keeps_tails = False

    def __init__(self, grid: Grid, threads: int = 1) -> None:
        super().__init__(grid, threads)
        self._periodic = [axis for axis, kind in enumerate(grid.boundary) if kind == "periodic"]
        self._walled = [axis for axis in range(grid.ndim) if axis not in self._periodic]
        self._dtype = complex if self._periodic else float

        wavenumbers, first, counts, reach = zip(*map(self._axis, range(grid.ndim)), strict=True)
        self._wavenumbers, self._first = wavenumbers, first
        self._squares = [k**2 for k in wavenumbers]
        self._shape = np.broadcast_shapes(*(k.shape for k in wavenumbers))
        self._floats = math.prod(self._shape) * (2 if self._periodic else 1)
        self.size = padded(self._floats)
        self._scratch = self._view(rows((), self.size))
        self._term = rows((), self.size)
        self._plans: dict[tuple[Derivative, int | None], Any] = {}
        self._first_symbols: dict[Any, np.ndarray] = {}
        self._counts, self._reach = counts, reach
        self.weights = self.flat(math.prod(counts), np.float32)
        """Parseval's weights: the mean of u v is the sum of weights × û × v̂."""

    @cached_property
    def kept(self) -> np.ndarray:
        """1 for each mode that a field may have, and 0 for those that dealiasing removes."""
        return self.band(0.5) if self.grid.dealias else self.flat(1.0, np.float32)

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
            counts = np.ones(points)
        reach = 2 * np.abs(modes) / points
        wavenumbers = 2 * np.pi / length * modes
        shape = [-1 if other == axis else 1 for other in range(self.grid.ndim)]
        return [part.reshape(shape) for part in (wavenumbers, wavenumbers * (reach < 1), counts, reach)]

    def _view(self, row: np.ndarray) -> np.ndarray:
        kind = _COMPLEX[row.itemsize] if self._periodic else row.dtype
        return np.ndarray(self._shape, kind, row)

    def flat(self, symbol: Any, kind: type = np.float64, out: np.ndarray | None = None) -> np.ndarray:
        """A real function of the wavenumbers as a row of coefficients."""
        row = rows((), self.size, kind) if out is None else out
        for part in np.moveaxis(row[: self._floats].reshape(*self._shape, -1), -1, 0):
            part[...] = symbol
        return row

    @cached_property
    def _mirrors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The floats of each mode whose conjugate is stored too, those of the conjugate, and their signs."""
        own: np.ndarray = np.arange(math.prod(self._shape)).reshape(self._shape)
        mirror = own
        for axis in self._periodic[:-1]:
            mirror = np.roll(np.flip(mirror, axis), 1, axis)
        last = self._periodic[-1]
        planes = [0, -1] if self.grid.shape[last] % 2 == 0 else [0]
        own, mirror = (2 * modes.take(planes, last).reshape(-1, 1) + [0, 1] for modes in (own, mirror))
        return own.ravel(), mirror.ravel(), np.tile([1.0, -1.0], len(own))

    def project(self, cells: np.ndarray, out: np.ndarray) -> None:
        super().project(cells, out)
        if self.grid.dealias:
            out *= self.kept

    def means(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients[..., 0]

    def match_mass(self, coefficients: np.ndarray, other: np.ndarray | None, by_piece: bool) -> None:
        coefficients[0] = 0.0 if other is None else other[0]

    def mean_products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.einsum("...i,...i,i", left, right, self.weights)

    def make_real(self, coefficients: np.ndarray) -> None:
        if self._periodic:
            own, mirror, signs = self._mirrors
            for row in coefficients.reshape(-1, self.size):
                row[own] = (row[own] + signs * row[mirror]) / 2

    def clear_padding(self, coefficients: np.ndarray) -> None:
        """Of rows that have held something else."""
        coefficients[..., self._floats :] = 0

    def shared_modes(
        self, row: np.ndarray, other: "Spectral", other_row: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Matching blocks of this row and one of another grid on the same box, below both Nyquist modes."""
        own, others = self._view(row), other._view(other_row)
        return [(own[block], others[block]) for block in self._shared_blocks(other.grid.shape)]

    @cached_method
    def _shared_blocks(self, shape: tuple[int, ...]) -> list[tuple[slice, ...]]:
        parts = []
        for axis, sizes in enumerate(zip(self.grid.shape, shape, strict=True)):
            count = min(sizes) if axis in self._walled else (min(sizes) + 1) // 2
            parts.append([slice(None) if sizes[0] == sizes[1] else slice(count)])
            if sizes[0] != sizes[1] and axis in self._periodic[:-1] and count > 1:
                parts[-1].append(slice(1 - count, None))
        return list(itertools.product(*parts))

    def copy_modes(self, out: np.ndarray, other: "Spectral", source: np.ndarray) -> None:
        """Take the ``shared_modes`` from a row of another grid."""
        for own, others in self.shared_modes(out, other, source):
            own[...] = others

    def shared_band(self, shape: tuple[int, ...]) -> np.ndarray:
        """1 for the ``shared_modes`` with a grid of this ``shape``, else 0."""
        shared = np.zeros(self._shape, bool)
        for block in self._shared_blocks(shape):
            shared[block] = True
        return self.flat(shared)

    def band(self, share: float) -> np.ndarray:
        """1 for the modes below ``share`` of the top wavenumber on every axis, else 0."""
        return self.flat(reduce(np.logical_and, (reach < share for reach in self._reach)), np.float32)

    def grids_lacking(self, shapes: Sequence[tuple[int, ...]]) -> np.ndarray:
        """For each mode, how many of these ever coarser grids in the same box do not hold it."""
        counts = (
            sum(reach * points > shape[axis] - 0.5 for shape in shapes)
            for axis, (points, reach) in enumerate(zip(self.grid.shape, self._reach, strict=True))
        )
        return self.flat(reduce(np.maximum, (np.float32(count) for count in counts)), np.float32)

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
        amplitudes = np.abs(self._view(coefficients)[box])
        squares = sum(each.ravel()[index] for each, index in zip(self._squares, box, strict=True))
        counted = (squares > 0) & (squares <= squared_wavenumber)
        for axis in self._walled:
            odd = box[axis] % 2 == 1
            if amplitudes.max(where=odd, initial=0.0) <= negligible:
                counted &= ~odd
        return amplitudes[counted]

    def gradient_power(self, coefficients: np.ndarray, share: float) -> float:
        """The mean of |∇u|² in a ``band``. It is summed slice by slice, which takes no memory."""
        modes = coefficients[: self._floats].reshape(self._shape[0], -1)
        factors = [each * (reach < share) for each, reach in zip(self._counts, self._reach, strict=True)]
        shape = (*self._shape[1:], self._floats // math.prod(self._shape))
        across = (
            np.broadcast_to(np.reshape(each, (*np.shape(each)[1:], 1)), shape).ravel()
            for each in (math.prod(factors[1:]), sum(self._squares[1:]))
        )
        weights, squares = across
        first, others = (np.einsum("ij,ij,j->i", modes, modes, each) for each in (weights, weights * squares))
        return float(factors[0].ravel() @ (first * self._squares[0].ravel() + others))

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
        """The symbol of the form (left u, right v), if it has one, as a function of the wavenumbers.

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
        operations: list[Operation] = []
        for row in np.ndindex(cells.shape[:-1]):
            operations.append(partial(np.copyto, self._spare_cells, cells[row]))
            operations += self.bind_forward(self._spare_cells, out[row])
        return operations

    @cached_property
    def _spare_cells(self) -> np.ndarray:
        return rows((), self.cells)

    @cached_property
    def _spare_faces(self) -> np.ndarray:
        """Room for the faces across any one axis, with both of its walls."""
        return rows((), self.cells + self.cells // min(self.grid.shape))

    def bind_inverse(
        self,
        coefficients: np.ndarray,
        out: np.ndarray,
        derivative: Derivative = IDENTITY,
        face: int | None = None,
    ) -> list[Operation]:
        """``out`` may lie where the coefficients do. Those in single precision are used up."""
        if out.ndim > 1:
            pairs = zip(coefficients, out, strict=True)
            return [each for pair in pairs for each in self.bind_inverse(*pair, derivative, face)]
        operations: list[Operation] = [self._count_transform]
        source, values = self._view(coefficients), out.reshape(self.grid.shape)
        factor, _, cosines, sines, kinds = self._plan(derivative, face)
        if factor is not None:
            if cosines != sines:
                operations.append(partial(self._scratch.fill, 0))
            operations.append(self._shared(np.multiply, source[cosines], factor, self._scratch[sines]))
            source = self._scratch
        scratch = self._scratch if source.dtype == self._dtype else source
        if len(self._periodic) > 1:  # In one call with the last axis, ducc0 would allocate its own scratch.
            operations += fft.bind("fft", False, source, scratch, self._periodic[:-1], self.threads)
            source = scratch
        elif self._periodic and np.may_share_memory(source, values):
            operations.append(partial(np.copyto, scratch, source))
            source = scratch
        if self._periodic:
            operations += fft.bind("rfft", False, source, values, self._periodic[-1:], self.threads)
            source = values
        for name, axes in kinds:
            operations += fft.bind(name, False, source, values, axes, self.threads)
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
        if out.ndim > 1:
            pairs = zip(values, out, strict=True)
            return [each for pair in pairs for each in self.bind_forward(*pair, derivative, add, face)]
        operations: list[Operation] = [self._count_transform]
        source = values.reshape(self.grid.shape)
        _, factor, cosines, sines, kinds = self._plan(derivative, face)
        direct = derivative == IDENTITY and not add
        target = self._view(out) if direct else self._scratch
        result = source if self._periodic else target
        if face is not None and face in self._walled:
            operations += self._bind_between_walls(source, result, face, True, True)
            source = result
        for name, axes in kinds:
            operations += fft.bind(name, True, source, result, axes, self.threads)
            source = result
        if self._periodic:
            operations += fft.bind("rfft", True, source, target, self._periodic, self.threads)
        if direct:
            return operations
        term = self._term if add else out
        if cosines != sines:
            operations.append(partial(term.fill, 0))
        factor = np.broadcast_to(1.0, target.shape) if factor is None else factor
        operations.append(self._shared(np.multiply, target[sines], factor, self._view(term)[cosines]))
        return [*operations, self._shared(np.add, out, term, out)] if add else operations

    def first_symbols(self, terms: tuple[tuple[int, float], ...]) -> np.ndarray:
        """For each periodic axis and weight, a row with the symbol of that first derivative, less the i."""
        if terms not in self._first_symbols:
            self._first_symbols[terms] = rows((len(terms),), self.size)
            self._first_symbols[terms][...] = [
                self.flat(weight * self._first[axis]) for axis, weight in terms
            ]
        return self._first_symbols[terms]

    def bind_times(self, coefficients: np.ndarray, factor: complex) -> Operation:
        return self._shared(partial(_times, factor), self._view(coefficients))

    def _bind_between_walls(
        self, source: np.ndarray, out: np.ndarray, axis: int, odd: bool, forward: bool
    ) -> list[Operation]:
        """The transform along a walled axis between its modes and its faces, of which the last is a wall."""
        leading, trailing, last = (
            (slice(None),) * axis + (part,) for part in (slice(None, -1), slice(1, None), slice(-1, None))
        )
        if odd:
            inner = source[leading], out[leading]
            transform = fft.bind("dst1", forward, *inner, [axis], self.threads) if inner[0].size else []
            return [*transform, partial(out[last].fill, 0)]
        shape = [size + (other == axis) for other, size in enumerate(self.grid.shape)]
        faces = self._spare_faces[: math.prod(shape)].reshape(shape)
        return [
            partial(np.copyto, faces[leading], source),
            partial(faces[last].fill, 0),
            *fft.bind("dct1", False, faces, faces, [axis], self.threads),
            partial(np.copyto, out, faces[trailing]),
        ]

    def _shared(self, function: Callable[..., Any], *arrays: np.ndarray) -> Operation:
        if self.threads == 1:
            return partial(function, *arrays)
        blocks = zip(*(np.array_split(array, self.threads) for array in arrays), strict=True)
        return partial(together, *(partial(function, *block) for block in blocks))

    def _plan(self, derivative: Derivative, face: int | None) -> Any:
        """The derivative's factor and its adjoint's, its modes' places, and its real transforms.

        An odd derivative turns cosine m into sine m, which the sine transform holds at index m − 1.
        """
        if (derivative, face) not in self._plans:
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
                factors.append(shift if face in derivative.odd_axes else shift * (self._reach[face] < 1))
            factor = None
            if factors or derivative != IDENTITY:
                symbol = reduce(np.multiply, factors, self._even_symbol(derivative))
                factor = np.broadcast_to(symbol, self._shape)[cosines].astype(self._dtype)
            adjoint = factor if factor is None or not factor.imag.any() else factor.conj()
            kinds = [(name, [a for a in axes if a != face]) for name, axes in (("dct", even), ("dst", odd))]
            kinds = [(name, axes) for name, axes in kinds if axes]
            self._plans[derivative, face] = (factor, adjoint, cosines, sines, kinds)
        return self._plans[derivative, face]
