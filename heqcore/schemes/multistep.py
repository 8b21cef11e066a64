"""The multistep engine, for the paper's Schemes 3.1 and 3.2: predict Ψⁿ⁺¹, freeze N there, and solve once."""

import functools
import itertools
from dataclasses import replace
from typing import Annotated

import numpy as np

from heqcore.discrete.arrays import Eliminated, Positions, StageChannels, StageMatrix, Values
from heqcore.discrete.domain import find_violation
from heqcore.discrete.state import History, State
from heqcore.kernels import Axes, Call, Kernel, Max, Number, Sums, cached_method
from heqcore.models.form import Form
from heqcore.models.point import StagePoints, StageUniforms
from heqcore.schemes.formulas import Formula, extrapolation
from heqcore.schemes.method import Method
from heqcore.schemes.step import Identity, Step, finish
from heqcore.solvers.choice import Chooser, fixed_accuracy
from heqcore.solvers.interface import StepFailure
from heqcore.solvers.stages import Problem, Stages

# A state's coefficients, or its values.
StateRows = Annotated[np.ndarray, Axes("row", "point")]


@Kernel
def _combine_states(
    base: StateRows | None,
    frozen: StateRows | None,
    guess: Annotated[np.ndarray, Axes("leading_row", "point")],
    *states: StateRows,
    weights: Annotated[np.ndarray, Axes("output", "state")],
) -> None:
    """Each of the first three that is given becomes a combination of the leading rows of ``states``."""
    for out, row in zip((base, frozen, guess), weights, strict=True):
        if out is not None:
            out[...] = (row @ np.array(states))[: len(out)]


@functools.cache
def _start_weights(formula: Formula, prediction: tuple[float, ...], guess: tuple[float, ...]) -> np.ndarray:
    """The base, the frozen state and the slopes from Ψⁿ, Ψⁿ⁻¹, ..., given two such weightings for Ψⁿ⁺¹."""
    weights = np.array(list(itertools.zip_longest(formula.base, prediction, guess, fillvalue=0.0))).T.copy()
    weights[1:] = (weights[1:] - weights[0]) / formula.weight
    weights[1] = weights[0] + formula.theta * weights[1]
    return weights


@Kernel
def _next_iterate(
    iterate: Values,
    base: Values,
    slopes: StageChannels,
    eliminated: Eliminated | None,
    positions: Positions,
    *,
    form: Form,
    offset: Number,
    uniforms: StageUniforms,
    a: StageMatrix,
) -> Sums:
    """Replace the predictor's ``iterate`` by base + a K, with the slopes of q taken at the old one."""
    stages = StagePoints(form, (base, slopes, iterate.copy(), eliminated, positions), offset, a, uniforms)
    sums, new = stages.scalar_sums(), base + (a @ stages.slopes)[0]
    changes = abs(new - iterate)
    iterate[...] = new
    # A maximum passes over NaN, and a sum does not.
    return {"changes": Max(changes), "total": changes.sum(), "extents": Max(abs(base)), **sums}


class Multistep:
    """Steps of one formula, with the paper's predictor ``case``."""

    def __init__(
        self, formula: Formula, case: int, method: Method, chooser: Chooser, tolerance: float
    ) -> None:
        self.chooser, self._formula, self._case, self._method = chooser, formula, case, method
        self.system = system = chooser.system
        self._tolerance, self._sweeps = tolerance, 0 if case == 1 else method.predictor_sweeps
        self._base, self._frozen = system.allocate(), system.allocate()
        self._slopes = system.allocate(1, slopes=True)
        self._guess = self._slopes[0]
        self._b = np.array([formula.weight])
        self.ends_on_stage = False
        """Its equilibrium fields solve only the linearised equations."""
        if formula.backward:
            # (Ψⁿ⁺¹, BK), which for BDF2 is F^(n+3/2) − F^(n+1/2) + F̃ⁿ⁺¹ of the paper's Theorem 3.2.
            self._identity = Identity(
                0.0, 0.0, formula.theta + np.array([[1.0], [-1.0]]), np.array([0.5, -0.5]), np.ones(1)
            )
        else:
            self._identity = Identity(1.0, 0.0, np.zeros((0, 1)), np.zeros(0), np.ones(1))

    def forget(self) -> None:
        """Make the next step independent of all earlier ones."""
        self.chooser.experience.forget()

    def step(self, history: History, t: float, dt: float, out: State, back: int = 0) -> Step:
        formula, sweeps = self._formula, self._sweeps
        problem = self._pose(history, t, dt, back, formula.extrapolation)
        try:
            # Case 3 solves nothing, so it would pass through a bound.
            if not self._predict(problem, 2 if self.chooser.is_pressed else self._case, sweeps):
                # Case 3 is partly explicit, and runs away on rough data at large steps. Case 2 cannot.
                problem = self._pose(history, t, dt, back, formula.extrapolation)
                self._predict(problem, 2, sweeps)
            self._solve(problem)
        except StepFailure:
            if not find_violation(self.system, self._frozen.values):
                raise
            # So far only the prediction has left the energy's domain, so predict again from Ψⁿ.
            problem = self._pose(history, t, dt, back, (1.0,))
            self._predict(problem, 2, self._method.predictor_sweeps)
            self._solve(problem)
        return finish(self.chooser.stages, problem, self._b, self._identity, out)

    def _solve(self, problem: Problem) -> None:
        self.chooser.insist(problem, fixed_accuracy(self.system, problem.reading, self._tolerance))

    def _pose(
        self, history: History, t: float, dt: float, back: int, prediction: tuple[float, ...]
    ) -> Problem:
        """The corrector's equation, frozen where Ψⁿ⁺¹ is this combination of the earlier states."""
        formula, guess = self._formula, prediction
        if not self._sweeps and history.count > formula.steps and not back:
            # The ring holds one state more than the formula needs, which makes for a better guess.
            guess = extrapolation(formula.steps + 1)
        weights, device = _start_weights(formula, prediction, guess), self.system.device
        states = [history.state(back + earlier) for earlier in range(weights.shape[1])]
        combined = len(formula.base) > 1
        _combine_states(
            self._base.coefficients if combined else None,
            self._frozen.coefficients if self.system.varying else None,  # For the mobilities on the faces
            self._guess.coefficients,
            *(state.coefficients for state in states),
            weights=weights,
            device=device,
        )
        _combine_states(
            *(self._base.values if combined else None, self._frozen.values, self._guess.values),
            *(state.values for state in states),
            weights=weights,
            device=device,
        )
        if self.system.form.scalar:
            self._base.scalar[...], self._frozen.scalar[...], _ = weights @ [state.scalar for state in states]
        if self.system.form.driven:
            self._base.work[...] = weights[0] @ [state.work for state in states]
        # The weights sum to 1 only to round-off, which must not move the mass.
        self.system.match_masses(self._base.coefficients, states[0].coefficients)
        self.system.match_masses(self._guess.coefficients, None)
        reading = history.reading_of(back)
        base = self._base if combined else states[0]
        return Problem(base, self._slopes, dt, reading, self._frozen, t=t + (1 - formula.weight) * dt)

    def _predict(self, problem: Problem, case: int, sweeps: int) -> bool:
        """Sweep until the prediction settles, at most ``sweeps`` times. Returns False if it runs away."""
        first = 0.0
        if case == 3 and sweeps:
            # The paper's wells carry their own stabiliser γ₀. Other energies borrow the solver's.
            wells = self.system.derivation.energy.wells
            shifts = 0.0 if wells else np.maximum(problem.reading.curvatures[1], 0)
            problem = replace(problem, frozen=None, shifts=shifts)
        tolerance = self._method.predictor_tolerance * self._formula.theta / self._formula.weight
        for _ in range(sweeps):
            changes, extents = self._sweep(problem, case)
            change, extent = max(changes), max(extents)
            first = first or change
            if case == 3 and not change <= min(10 * extent, 2 * first + 1e-6 * extent):
                return False
            if all(moved <= tolerance * size for moved, size in zip(changes, extents, strict=True)):
                break
        return True

    def _sweep(self, problem: Problem, case: int) -> tuple[list[float], list[float]]:
        """Improve the frozen state once. Returns each variable's largest change, and its size in the base.

        Case 2 solves the corrector's own equation. Case 3 takes only L implicitly. As printed it also
        leaves L explicit in the equation for q, and blows up; here q follows from the new Φ, which
        has the same fixed point.
        """
        system, stages, base, iterate = self.system, self.chooser.stages, problem.base, self._frozen
        if case == 2:
            self._solve(problem)
        else:
            stages.correct(problem, None, at=iterate)
            self.chooser.iterations += 1
            system.fill_values(problem.slopes)
        stages = self.chooser.stages
        if system.form.means or system.form.unknowns:
            stages.update_dependents(replace(problem, frozen=iterate))
        (call := self._bind_next_iterate(base, stages)).run()
        sums = call.results
        if system.varying:
            system.device.map(
                np.multiply, iterate.coefficients, self._guess.coefficients, self._formula.theta
            )
            system.device.map(np.add, iterate.coefficients, iterate.coefficients, base.coefficients)
        if system.form.scalar:
            iterate.scalar[...] = base.scalar + self._formula.theta * stages.scalar_slopes(sums)[1][0]
        return (sums["changes"] + 0 * sums["total"]).tolist(), sums["extents"].tolist()

    @cached_method
    def _bind_next_iterate(self, base: State, stages: Stages) -> Call:
        arrays = self._frozen.values, base.values, self._slopes.values, stages.dependents.eliminated
        keywords = self.system.pointwise_with(stages.dependents.uniforms)
        return _next_iterate.bind(*arrays, self.system.positions, a=stages.a, **keywords)
