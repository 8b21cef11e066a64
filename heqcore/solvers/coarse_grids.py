"""The coarser grids in a spectral run's box, and what each would miss of a state."""

import functools
import math
from typing import NamedTuple

import numpy as np

from heqcore.discrete import measure
from heqcore.discrete.arrays import FieldModes, Modes, PerField
from heqcore.discrete.spectral import SpectralOperators
from heqcore.discrete.state import Reading, State
from heqcore.discrete.system import System
from heqcore.discrete.transfers import bind_to_values
from heqcore.kernels import Call, Kernel, Min, Operation, Sums, cached_method, chain, larger, where_less
from heqcore.models.polynomials import degree
from heqcore.solvers.split.scope import may_split_on
from heqcore.space import Grid

# A coarse grid has about one of these shares of the points along each axis, and at most the second figure's
# share of all points. With more, it would save little beside the check.
SIDE_SHARES, LARGEST_SHARE = (5 / 8, 1 / 2, 3 / 8, 5 / 16, 1 / 4, 3 / 16, 1 / 8), {2: 0.42, 3: 0.15}


# A grid for the check saves too little, or takes too much memory, with more than this share of the points.
LARGEST_CHECK = {2: 0.6, 3: 0.15}
# These transform fast.
_SIDES = np.unique(np.outer([4, 5, 6, 7], 2 ** np.arange(2, 24)))


def coarse_shapes(grid: Grid) -> list[tuple[int, ...]]:
    """Ever coarser grids."""
    shapes = (
        tuple(min(points, int(_SIDES[np.abs(_SIDES - share * points).argmin()])) for points in grid.shape)
        for share in SIDE_SHARES
    )
    largest = LARGEST_SHARE[grid.ndim] * grid.size
    return [shape for shape in dict.fromkeys(shapes) if math.prod(shape) <= largest and may_split_on(shape)]


def check_shape(system: System, shape: tuple[int, ...]) -> tuple[int, ...]:
    """A grid on which a state of this coarse ``shape`` has the same energy as on the ``system``'s own.

    A polynomial of degree p in the waves of n points is summed exactly on p n/2. The force on those waves is
    then exact too, and the rest of it folds onto longer waves, where it counts for more.
    """
    form, grid = system.form, system.grid
    factor = max(degree(form.remainder, form.variables), 4) / 2
    exact = (
        np.min(_SIDES, where=factor * points <= _SIDES, initial=own)
        for points, own in zip(shape, grid.shape, strict=True)
    )
    sides = tuple(map(int, exact))
    return sides if math.prod(sides) <= LARGEST_CHECK[grid.ndim] * grid.size else grid.shape


def _beyond(squares: np.ndarray, lacking: Modes, grids: int) -> list[list[object]]:
    """For each coarse grid, the ``squares`` of the modes that it lacks."""
    return [
        [where_less(grids - grid - 0.5, lacking[()], each, 0.0) for each in squares] for grid in range(grids)
    ]


@Kernel
def _tails(coefficients: FieldModes, weights: Modes, lacking: Modes, *, grids: int) -> Sums:
    return {"squares": _beyond(weights[()] * coefficients**2, lacking, grids)}


@Kernel
def _softest(linear: FieldModes, lacking: Modes, *, grids: int) -> Sums:
    held = [
        [where_less(grids - grid - 0.5, lacking[()], each, math.inf) for each in linear]
        for grid in range(grids)
    ]
    return {"least": Min(held)}


@Kernel
def _missed(
    gaps: FieldModes,
    coefficients: FieldModes,
    linear: FieldModes,
    conductance: FieldModes,
    weights: Modes,
    lacking: Modes,
    *,
    rates: PerField,
    least: PerField,
    grids: int,
) -> Sums:
    """How far the ``gaps`` between two grids' forces would move the fields, at the ``least`` curvature."""
    g = rates * conductance
    damping = np.array([1 + larger(z, 0.0) for z in g * (linear + least)])
    squares = weights[()] * (g * gaps / damping) ** 2
    undamped = [where_less(each, 2.0, square, 0.0) for each, square in zip(damping, squares, strict=True)]
    tails = _beyond(weights[()] * coefficients**2, lacking, grids)
    return {"all": squares, "undamped": undamped, "squares": _beyond(squares, lacking, grids), "tails": tails}


class Missed(NamedTuple):
    """Mean squares, for each field."""

    whole: np.ndarray
    undamped: np.ndarray
    """In the modes that the step does not damp."""
    beyond: np.ndarray
    """For each coarse grid, in the modes that it lacks."""
    tails: np.ndarray
    """The same of the new state itself."""


class Level:
    """What is measured on one grid, the full one or another. ``shapes`` are those of all the coarse grids."""

    def __init__(
        self, system: System, shapes: list[tuple[int, ...]], values: np.ndarray, forces: np.ndarray
    ) -> None:
        """It may overwrite a row of ``values`` and one of ``forces`` for each field."""
        assert isinstance(system.operators, SpectralOperators)
        self.system, self._symbols, self._space = system, system.operators.symbols, system.operators.space
        self._shapes, self._values, self._forces = shapes, values, forces

    @functools.cached_property
    def _lacking(self) -> np.ndarray:
        return self._space.grids_lacking(self._shapes)

    def softest(self) -> np.ndarray:
        """For each coarse grid and field, the least of L in the modes that the grid lacks."""
        return _softest(self._symbols.linear, self._lacking, grids=len(self._shapes))["least"]

    def tails(self, state: State) -> np.ndarray:
        """For each coarse grid and field, the mean square of the waves that the grid lacks."""
        arrays = state.coefficients, self._space.weights, self._lacking
        return _tails(*arrays, grids=len(self._shapes), threads=self.system.threads)["squares"]

    @cached_method
    def _to_values(self, state: State, with_forces: bool) -> tuple[Operation, Call]:
        system, (channels, auxiliaries) = self.system, np.split(state.values, [self.system.fields])
        transforms = bind_to_values(system.form, self._space, state.coefficients[None], channels[None])
        define = measure.define_values.bind(
            auxiliaries if len(auxiliaries) else None,
            self._values if with_forces else None,
            *(channels, system.positions),
            **system.pointwise,
        )
        forward = self._space.bind_forward(self._values, self._forces) if with_forces else []
        return chain([*transforms, define.run, *forward]), define

    def scratch_state(self) -> State:
        """One to be read ``with_forces``, which then take the place of its values."""
        coefficients = self.system.rows((self.system.fields,), self._space.size)
        return State(coefficients, self._values, *(np.zeros(()) for _ in range(3)))

    def read(self, state: State, with_forces: bool = False) -> Reading:
        """Fill a state's values from its coefficients, and read it."""
        run, define = self._to_values(state, with_forces)
        run()
        sums = {name: part.copy()[()] for name, part in define.results.items()}
        return self.system.reading(state, self.system.operators.measure(state.coefficients), sums)

    def fill_values(self, state: State) -> None:
        """Looking is not part of the run's work."""
        transforms = self._space.transforms
        self._to_values(state, False)[0]()
        self._space.transforms = transforms

    @cached_method
    def _to_forces(self, state: State) -> Operation:
        """The coefficients of the pointwise part of μ."""
        system = self.system
        evaluate = measure.evaluate_values.bind(
            *(self._values, state.values[: system.fields], system.positions),
            form=system.form,
            uniforms=system.uniforms,
            expressions=tuple(system.form.forces),
            threads=system.threads,
        )
        return chain([evaluate.run, *self._space.bind_forward(self._values, self._forces)])

    def missed(self, state: State, reading: Reading, coarse: "Level", solved: State, dt: float) -> Missed:
        """The error of a ``coarse`` step, from the gap between the two grids' forces at its end.

        The ``state`` must just have been read with its forces.
        """
        coarse._to_forces(solved)()
        for rows in zip(self._forces, coarse._forces, strict=True):
            for own, others in self._space.shared_modes(rows[0], coarse._space, rows[1]):
                own -= others
        sums = _missed(
            *(self._forces, state.coefficients, self._symbols.linear, self._symbols.conductance),
            *(self._space.weights, self._lacking),
            rates=dt * self.system.mobilities,
            least=reading.curvatures[0].copy(),
            grids=len(self._shapes),
            threads=self.system.threads,
        )
        return Missed(sums["all"], sums["undamped"], sums["squares"], sums["tails"])
