"""One solve in split form: its constants, and the passes of an iteration."""

import math
from typing import Any

import numpy as np

from heqcore.discrete.arrays import (
    Modes,
    StageMatrix,
    StageRow,
)
from heqcore.discrete.spectral import resistance
from heqcore.discrete.state import State
from heqcore.kernels import (
    Arena,
    Call,
    Calls,
    Kernel,
    Number,
    Operation,
    Sums,
    perform,
)
from heqcore.solvers.anderson import Anderson
from heqcore.solvers.preconditioner import SchurForm
from heqcore.solvers.spectral_stages import SpectralStages
from heqcore.solvers.split.points import Split, scaled_residuals, survey
from heqcore.solvers.split.sliding import Sliding
from heqcore.solvers.stages import Problem

# The split's curvature is at least this share of the mean. Below that, short waves in the stiff places lag.
LEAST_SHARE = 1 / 6
# With less than this stiffness z, at the largest curvature, the iteration on K is as fast.
LEAST_STIFFNESS = 2.0
# The split's further calls from Python cost as much as a pass over this many points.
CALLS_IN_POINTS = 30_000
# A curvature of this many times the split's is a logarithm's tail or a penalty, and is left to others.
MAX_CONTRAST = 50.0
# Forces beyond this size or its inverse, in the model's units, leave too little range in single precision.
SINGLE_RANGE = 1e22
# The split has no cross terms. Where they make the fields' motion this many times softer, it is a poor fit.
MAX_OVERSTATEMENT = 10.0


@Kernel
def _motion(slopes: StageRow, linear: Modes, conductance: Modes, weights: Modes) -> Sums:
    squares = weights[()] * (slopes * slopes).sum()
    return {"sums": [[squares], [squares * linear[()]], [squares * resistance(conductance[()])]]}


@Kernel
def _forces(
    out: StageRow,
    slopes: StageRow,
    base: Modes,
    linear: Modes,
    conductance: Modes,
    *,
    a: StageMatrix,
    rate: Number,
    shift: Number,
) -> None:
    """The coefficients of the τ that would give these slopes."""
    out[...] = -(linear + shift) * (base[()] + a @ slopes) - slopes * resistance(rate * conductance[()])


@Kernel
def _respond(
    moves: StageRow,
    slopes: StageRow,
    linear: Modes,
    conductance: Modes,
    *,
    rate: Number,
    shift: Number,
    schur: SchurForm,
) -> Sums:
    """Replace a move of τ by that of the slopes, and make it."""
    g = rate * conductance[()]
    moves[...] = schur.solve_shifted(-g * moves, g * (linear + shift))
    slopes[...] = slopes + moves
    return {"squares": [[(part * part).sum()] for part in (moves, slopes)]}


class SplitStages:
    """It keeps τ where ``stages`` has its potentials, and shares the ``mixer`` of the iteration on K."""

    def __init__(self, stages: SpectralStages, mixer: Anderson) -> None:
        self._stages, system = stages, stages.system
        # With so good a preconditioner one earlier iterate is enough, and the others' memory is free.
        arena = Arena(mixer.memory)
        self._mixer = Anderson(stages.shape, system.threads, depth=1, rows=arena.rows)
        self._moves, profiles = arena.rows((2, *stages.shape[:-1]), stages.shape[-1], np.float32)
        self._space, self._symbols = stages.operators.space, stages.operators.symbols
        self._schur, nodes = SchurForm.of(stages.a), stages.a.sum(axis=1)
        self._weights = np.linalg.solve(np.vander(nodes, increasing=True).T, 1 / np.arange(1, len(nodes) + 1))
        self._least_linear = np.min(
            self._symbols.linear, axis=1, where=self._space.weights > 0, initial=np.inf
        )
        (shifts, curvatures, frictions), self._nudge = np.zeros((3, system.fields)), np.zeros(())
        self._split = Split(shifts, curvatures, frictions, self._nudge)
        self._rates = np.zeros(system.fields)
        self._pinned = tuple(np.flatnonzero(self._symbols.conductance[:, 0] == 0).tolist())
        at_points = profiles[..., : self._space.points], self._moves[:, 0, : self._space.points]
        self._sliding = Sliding(stages.operators, stages.a, *at_points, self._split.curvatures)
        self._stiffnesses = np.zeros(system.fields)
        self.overstatement = 0.0
        """Of the curvature along the last guess, by the lack of cross terms."""
        self._bound: dict[tuple[Any, ...], Any] = {}

    def _once(self, bind: Any, *arguments: Any) -> Any:
        key = bind.__name__, *map(id, arguments)
        if key not in self._bound:
            self._bound[key] = bind(*arguments), arguments
        return self._bound[key][0]

    def tune(self, problem: Problem) -> bool:
        """Choose the constants, and tell whether the split suits this step."""
        split, system = self._split, self._stages.system
        least, mean, largest = problem.curvatures + self._least_linear
        # A well is about twice as curved as the hump beside it.
        split.curvatures[:] = np.clip(2 * np.abs(least), LEAST_SHARE * mean, mean)
        split.shifts[:] = split.curvatures - self._least_linear
        # While much of the box is unstable, the round-off of single precision would seed it.
        if not ((mean > np.maximum(-least / 2, 0)) & (largest < MAX_CONTRAST * split.curvatures)).all():
            return False
        if not 1 / SINGLE_RANGE < split.curvatures.max() * problem.reading.size < SINGLE_RANGE:
            return False
        self._rates[:] = problem.dt * system.mobilities
        squares, linear, frictions = self._measure(problem)
        if not frictions.sum():
            return False
        self._stiffnesses[:] = (linear + split.shifts * squares) / frictions.sum()
        fastest = 1 / (self._rates * system.operators.mobility_norms)
        split.frictions[:] = np.where(frictions > 0, frictions / squares, fastest) / self._schur.radius
        least_stiffness = LEAST_STIFFNESS * (1 + CALLS_IN_POINTS / (system.fields * self._space.points))
        return bool(self._stiffnesses @ (largest / split.curvatures) >= least_stiffness)

    def _measure(self, problem: Problem) -> np.ndarray:
        """For each field, the sums over the stages of (K, K), (K, LK) and (K, K/g)."""
        call = self._once(self._bind_motion, problem.slopes)
        call.run()
        sums = call.results["sums"]
        return np.array([sums[0], sums[1], sums[2] / self._rates])

    def _by_field(self, kernel: Kernel, *stacks: np.ndarray, **keywords: Any) -> list[Call]:
        """The ``stacks`` have the fields before the modes."""
        linear, conductance = self._symbols.linear, self._symbols.conductance
        return [
            kernel.bind(
                *(stack[..., field, :] for stack in (*stacks, linear, conductance)),
                rate=self._rates[field, ...],
                shift=self._split.shifts[field, ...],
                threads=self._space.threads,
                **keywords,
            )
            for field in range(len(linear))
        ]

    def _bind_motion(self, slopes: State) -> Call:
        symbols, space = self._symbols, self._space
        fields = zip(slopes.coefficients.swapaxes(0, 1), symbols.linear, symbols.conductance, strict=True)
        return Calls([_motion.bind(*rows, space.weights, threads=space.threads) for rows in fields], ["sums"])

    def _pointwise(self, kernel: Kernel, base: State, *arrays: np.ndarray, **keywords: Any) -> Call:
        stages, system = self._stages, self._stages.system
        return kernel.bind(
            *(array[..., : self._space.points] for array in arrays),
            *(base.values, system.positions),
            a=stages.a,
            split=self._split,
            **system.pointwise | keywords,
        )

    def _bind_start(self, base: State, slopes: State) -> tuple[Call, list[Call], list[Operation]]:
        stages, forces = self._stages, self._stages.potentials
        arrays = self._sliding.profiles, slopes.values
        return (
            self._pointwise(survey, base, *arrays, pinned=self._pinned),
            self._by_field(_forces, forces, slopes.coefficients, base.coefficients, a=stages.a),
            self._space.bind_inverse(forces, forces[..., : self._space.points]),
        )

    def begin(self, problem: Problem) -> None:
        """Take up the guess, with its values."""
        split, forces, points = self._split, self._stages.potentials, self._space.points
        surveyed, to_forces, inverses = self._once(self._bind_start, problem.base, problem.slopes)
        self._nudge[...] = 1e-3 * np.sqrt(split.curvatures @ problem.reading.fluctuations**2)
        surveyed.run()
        self.overstatement = float(surveyed.results["assumed"] / (surveyed.results["actual"] + 1e-300))
        self._sliding.begin(self._stiffnesses)
        perform(call.run for call in to_forces)
        forces[:, self._pinned, 0] = surveyed.results["forces"] / points
        perform(inverses)
        self._mixer.start(forces, reports=True)
        for slot in (*self._mixer.slots, self._moves):
            slot[..., points:] = 0
        self._mixer.slot.fill(0)

    def _bind_residuals(self, base: State, slopes: State, slot: np.ndarray) -> tuple[Call, Operation]:
        arrays = slot, self._sliding.products, slopes.values, self._stages.potentials, self._sliding.profiles
        call = self._pointwise(scaled_residuals, base, *arrays, uniforms=self._stages.dependents.uniforms)
        return call, self._sliding.bind(slot[..., : self._space.points])

    def _bind_transforms(self, slot: np.ndarray) -> tuple[list[Operation], list[Operation]]:
        values = slot[..., : self._space.points]
        return self._space.bind_forward(values, self._moves), self._space.bind_inverse(self._moves, values)

    def _bind_response(self, slopes: State) -> Call:
        return Calls(
            self._by_field(_respond, self._moves, slopes.coefficients, schur=self._schur), ["squares"]
        )

    def iterate(self, problem: Problem, first: bool) -> list[list[float]]:
        """Move τ and the slopes' coefficients. Returns the size of their move and their own, by field."""
        mixer = self._mixer
        if not first:
            perform(self._once(self._bind_transforms, mixer.slot)[1])
        residuals, slide = self._once(self._bind_residuals, problem.base, problem.slopes, mixer.slot)
        residuals.run()
        self._lags = residuals.results["lags"]
        slide()
        mixer.update()
        perform(self._once(self._bind_transforms, mixer.slot)[0])
        response = self._once(self._bind_response, problem.slopes)
        response.run()
        moves, slopes = np.sqrt(self._stages.to_mean_square * response.results["squares"]).tolist()
        if not math.isfinite(sum(moves)):  # It has spread to the rows' padding, which nothing else writes.
            self._stages.potentials.fill(0)
        return [[mixer.shortening * move for move in moves], slopes]

    def powers(self, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
        """The mean of μ·K over the step for the last iterate but one, and the dissipation to match it."""
        dissipation = self._measure(problem)[2].sum(keepdims=True) / len(self._lags)
        return self._weights @ self._lags / self._space.points - dissipation, dissipation
