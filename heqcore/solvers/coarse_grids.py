"""The coarser grids in a spectral run's box, and what each would miss of a state."""

import math
from typing import Annotated, NamedTuple

import numpy as np

from heqcore.discrete import measure
from heqcore.discrete.arrays import FieldModes, Modes, PerField
from heqcore.discrete.regridding import copy_modes
from heqcore.discrete.spectral import SpectralOperators
from heqcore.discrete.state import Reading, State
from heqcore.discrete.system import System
from heqcore.kernels import Axes, Kernel, Sums, larger, perform, where_less
from heqcore.solvers.split.scope import may_split_on
from heqcore.solvers.stages import Stages
from heqcore.space import Grid

# A coarse grid has about one of these shares of the points along each axis, and at most the second figure's
# share of all points. With more, it would save little beside the check.
SIDE_SHARES, LARGEST_SHARE = (5 / 8, 1 / 2, 3 / 8, 5 / 16, 1 / 4, 3 / 16, 1 / 8), {2: 0.42, 3: 0.15}


def coarse_shapes(grid: Grid) -> list[tuple[int, ...]]:
    """Ever coarser grids, with sides that transform fast."""
    sides = np.unique(np.outer([4, 5, 6, 7], 2 ** np.arange(2, 24)))
    shapes = (
        tuple(min(points, int(sides[np.abs(sides - share * points).argmin()])) for points in grid.shape)
        for share in SIDE_SHARES
    )
    largest = LARGEST_SHARE[grid.ndim] * grid.size
    return [shape for shape in dict.fromkeys(shapes) if math.prod(shape) <= largest and may_split_on(shape)]


def _beyond(squares: np.ndarray, lacking: Modes, grids: int) -> list[list[object]]:
    """For each coarse grid, the ``squares`` of the modes that it lacks."""
    return [
        [where_less(grids - grid - 0.5, lacking[()], each, 0.0) for each in squares] for grid in range(grids)
    ]


@Kernel
def _tails(coefficients: FieldModes, weights: Modes, lacking: Modes, *, grids: int) -> Sums:
    return {"squares": _beyond(weights[()] * coefficients**2, lacking, grids)}


@Kernel
def _missed(
    forces: Annotated[np.ndarray, Axes("grid", "field", "mode")],
    linear: FieldModes,
    conductance: FieldModes,
    weights: Modes,
    lacking: Modes,
    *,
    rates: PerField,
    least: PerField,
    grids: int,
) -> Sums:
    """How far the gap between two grids' ``forces`` would move the fields, at the ``least`` curvature."""
    g = rates * conductance
    damping = np.array([1 + larger(z, 0.0) for z in g * (linear + least)])
    squares = weights[()] * (g * (forces[0] - forces[1]) / damping) ** 2
    undamped = [where_less(each, 2.0, square, 0.0) for each, square in zip(damping, squares, strict=True)]
    return {"all": squares, "undamped": undamped, "squares": _beyond(squares, lacking, grids)}


def transfer(out: State, system: System, state: State, other: System) -> Reading:
    """Fill and read a state of one ``system`` from that of the ``other``."""
    copy_modes(system, out.coefficients, other, state.coefficients)
    system.to_values(out.coefficients, out.values)
    sums = measure.define_values(out.values, system.positions, **system.pointwise)
    return system.reading(out, system.operators.measure(out.coefficients), sums)


class Idle(NamedTuple):
    """A state, with a solver and the slopes whose potentials and values may be overwritten."""

    state: State
    stages: Stages
    slopes: State


def _transform_forces(state: State, stages: Stages, slopes: State) -> np.ndarray:
    """The coefficients of the pointwise part of μ, in the first stage's potentials."""
    system, values = stages.system, slopes.values[0]
    measure.evaluate_values(
        *(values, state.values[: system.fields], system.positions),
        form=system.form,
        uniforms=system.uniforms,
        expressions=tuple(system.form.forces),
        threads=system.threads,
    )
    perform(system.space.bind_forward(values, stages.potentials[0]))
    return stages.potentials[0]


class Missed(NamedTuple):
    """Mean squares, for each field."""

    whole: np.ndarray
    undamped: np.ndarray
    """In the modes that the step does not damp."""
    beyond: np.ndarray
    """For each coarse grid, in the modes that it lacks."""


class CoarseGrids:
    def __init__(self, system: System, shapes: list[tuple[int, ...]]) -> None:
        assert isinstance(system.operators, SpectralOperators)
        self.shapes, self._system, self._symbols = shapes, system, system.operators.symbols
        self._weights, self._lacking = (
            system.operators.space.weights,
            system.operators.space.grids_lacking(shapes),
        )
        upper = (self._lacking >= len(shapes) - grid for grid in range(len(shapes)))
        self._softest = np.array(
            [self._symbols.linear.min(axis=1, where=modes, initial=np.inf) for modes in upper]
        )

    def tails(self, state: State, reading: Reading) -> np.ndarray:
        """For each grid and field, the mean square of the waves that the grid lacks.

        It is infinite if any of them may grow, since those must be kept however small they are.
        """
        sums = _tails(
            state.coefficients,
            self._weights,
            self._lacking,
            grids=len(self.shapes),
            threads=self._system.threads,
        )
        return np.where(self._softest + reading.curvatures[0] > 0, sums["squares"], np.inf)

    def missed(self, fine: Idle, coarse: Idle, reading: Reading, dt: float) -> Missed:
        """The error of a coarse step, from the gap between the two grids' forces at its end."""
        system, forces = self._system, fine.stages.potentials[:2]
        _transform_forces(*fine)
        copy_modes(system, forces[1], coarse.stages.system, _transform_forces(*coarse))
        sums = _missed(
            *(forces, self._symbols.linear, self._symbols.conductance, self._weights, self._lacking),
            rates=dt * system.mobilities,
            least=reading.curvatures[0].copy(),
            grids=len(self.shapes),
            threads=system.threads,
        )
        return Missed(sums["all"], sums["undamped"], sums["squares"])
