"""Error-controlled steps of a collocation scheme."""

import math
import operator
from typing import Any

import numpy as np

from heqcore.kernels import Kernel
from heqcore.models.channels import Channel
from heqcore.schemes.control import Controller
from heqcore.schemes.driver import Driver
from heqcore.schemes.evidence import Allowance
from heqcore.schemes.method import Method
from heqcore.schemes.preconditioner import stiffness
from heqcore.schemes.runge_kutta import RungeKutta
from heqcore.schemes.solver import UNSOLVED, StepFailure
from heqcore.schemes.stages import Problem, Stages
from heqcore.schemes.stall import StallWatch
from heqcore.schemes.state import Reading, State
from heqcore.schemes.step import Step
from heqcore.schemes.system import System
from heqcore.schemes.tableaux import antiderivative, fitting, integration, legendre_values

# The stage equations are solved to this share of the tolerance. The estimate is of the polynomial
# between steps, and the steps' ends are far more accurate, so the solver's error is what adds up.
SOLVER_SHARE = 0.02
# A rise of the energy below this share of its terms is round-off.
ENERGY_ROUND_OFF = 4e-15
# The preconditioner's filter may shrink the error estimate by this much more than the softest point's would.
FILTER_TRUST = 100.0


@Kernel
def _error(
    slopes: Any,
    rate: Any,
    last_slopes: Any,
    linear: Any,
    conductance: Any,
    gains: Any,
    weights: Any,
    *,
    at_start: Any,
    at_end: Any,
    rate_factor: Any,
    gain: Any,
    channels: tuple[Channel, ...],
    rates: Any,
    shifts: Any,
    least: Any,
    soft_rates: Any,
    soft_shifts: Any,
) -> dict[str, Any]:
    """The polynomial's defect at the start of the step, turned into an error and filtered in stiff modes.

    The same filter on the slopes tells by how much the preconditioner shrinks motion of their kind.

    The ``bounds`` have only the filter of the softest point. Where ``rate`` is not the slope of the last
    polynomial, as with Gauss, they use that slope, since stiff modes would swamp the rate.
    """
    z = np.array(stiffness(channels, linear, conductance, gains, shifts, rates, least))
    damping = 1 / (1 + gain * abs(z))
    errors = gain * damping * (at_start @ slopes - rate_factor * rate)
    softest = np.array(stiffness(channels, linear, conductance, gains, soft_shifts, soft_rates, 0.0))
    before = rate_factor * rate if last_slopes is None else at_end @ last_slopes
    bounds = gain * (at_start @ slopes - before) / (1 + gain * softest)
    return {
        "errors": weights[()] * errors * errors,
        "bounds": weights[()] * bounds * bounds,
        "motion": (slopes[-1] ** 2).sum(),
        "damped_motion": ((damping * slopes[-1]) ** 2).sum(),
    }


@Kernel
def _interpolate(out: Any, base: Any, slopes: Any, *, weights: Any) -> None:
    out[...] = base + weights @ slopes


class AdaptiveSteps(Driver):
    """Keeps the error of each step's polynomial below the tolerance, relative to each field's fluctuation.

    Each step starts with the auxiliary variables as defined, and is refused if it raises the energy.
    """

    SAVED = ("t", "tally", "system", "history", "engine", "controller", "peaks", "understatement", "watch")
    USUAL_CURE = "Check the model's stiffest terms there, and that the grid resolves the field."

    def __init__(self, system: System, fields: np.ndarray, method: Method) -> None:
        assert method.tableau and method.tolerance
        watch = StallWatch(method.tolerance ** (1 / (method.tableau.stages + 1)), method.max_dt)
        super().__init__(system, fields, 2, watch)
        self._tolerance = method.tolerance
        self._solver_tolerance = method.solver_tolerance or SOLVER_SHARE * method.tolerance
        self._allowance = Allowance(
            system, self.initial, max(method.tolerance, self._solver_tolerance / SOLVER_SHARE)
        )
        self.engine = RungeKutta(system, method.tableau, self._solver_tolerance, self._allowance)
        self._nodes = nodes = method.tableau.nodes
        self.controller = Controller(len(nodes) + 1, method.max_dt or math.inf)
        degree = len(nodes) - 1
        self._at_start, self._at_end = legendre_values(np.arange(2.0), degree) @ fitting(nodes, degree)
        self._ends_on_node = nodes[-1] > 1 - 1e-12
        # The defect vanishes at the nodes; its largest integral, for a defect of 1 at the start.
        self._gain = float(np.abs(integration(np.append(0.0, nodes), np.append(nodes, 1.0))[:, 0]).max())
        self._antiderivative = antiderivative(nodes)
        self._rate_stage = Stages(system, np.zeros((1, 1)))
        self._rate = system.allocate(1, slopes=True)
        self.peaks = self.history.reading.fluctuations.copy()
        self.understatement = 0.0
        """For each unit of Δt, the factor by which a correction understates the error in slow motion.

        An interface slides at almost no cost, where the preconditioner assumes the wells' curvature.
        """

    def take_step(self, t_end: float) -> None:
        history, engine, controller = self.history, self.engine, self.controller
        rate, rate_dt = self._present_rate()
        controller.dt = controller.dt or self._first_dt(rate, t_end)
        while True:
            dt = controller.propose(t_end - self.t)
            problem = engine.pose(history, dt)
            error, symptom, violation = None, "the error stays above the tolerance", None
            try:
                estimate = self._solve(problem, rate, rate_dt)
                if estimate <= 1:
                    step = self._finish(problem)
                    break
                error = estimate
            except StepFailure as failure:
                symptom, violation = str(failure), failure.violation
            finally:
                self.collect(engine.solver)
            self.tally.rejections += 1
            controller.reject(dt, error)
            if controller.dt < max(1e-13 * self.t, 1e-30 * t_end):
                violation = violation or engine.stages.find_problem(problem)
                symptom = violation.text if violation else symptom
                raise self.diverged(f"{symptom}, even with Δt = {dt:.3g}", self.diagnose(violation))

        controller.accept(dt, estimate, engine.solver.effort / history.reading.hardness)
        self.watch.count(dt, max(map(operator.truediv, step.changes.tolist(), self._step_scales)))
        self.peaks = np.maximum(self.peaks, np.maximum(step.reading.fluctuations, step.changes))
        self.record(step, dt, step.reading.modified_energy - history.reading.modified_energy)
        step.reading.modified_energy = step.reading.energy
        engine.accept(dt)
        self.push(step.reading)
        self.t = t_end if dt >= t_end - self.t else self.t + dt

    def _present_rate(self) -> tuple[np.ndarray, float]:
        """The fields' rate of change now, as coefficients of its product with the time returned."""
        if self.engine.last_dt and self._ends_on_node:
            return self.engine.last_slopes.coefficients[-1], self.engine.last_dt
        self._rate.clear()
        self._rate_stage.correct(Problem(self.history.state(), self._rate, 1.0, self.history.reading), None)
        return self._rate.coefficients[0], 1.0

    def _scales(self) -> list[float]:
        """What each field's error is measured against, unless the step changes the field by more.

        The fluctuation, so that growth from small noise is followed. One that dies away is followed
        for five decades.
        """
        reading = self.history.reading
        # The round-off in a force such as exp(u) − 1 does not die away with the field.
        size = reading.size if self.system.derivation.polynomial else max(reading.size, self.initial.size)
        floor = np.maximum(1e-5 * self.peaks, 1e-14 * size / self._tolerance + 1e-25)
        return np.maximum(reading.fluctuations, floor).tolist()

    def _first_dt(self, rate: np.ndarray, t_end: float) -> float:
        reading = self.history.reading
        speeds = np.sqrt((rate * rate) @ self.system.space.weights)
        pace = (
            speeds
            / np.where(reading.fluctuations > 1e-12 * reading.size, reading.fluctuations, reading.size or 1)
        ).max()
        return min(t_end, self._tolerance ** (1 / (len(self._nodes) + 1)) / pace) if pace else t_end

    def _solve(self, problem: Problem, rate: np.ndarray, rate_dt: float) -> float:
        """Solve the stage equations, and return the step's error in units of the tolerance."""
        engine, system = self.engine, self.system
        scales = least_scales = self._step_scales = self._scales()
        self._allowance.begin_step(self.t, scales)
        caution = max(1.0, self.understatement * problem.dt, math.sqrt(problem.reading.hardness))

        def target(slopes: list[float]) -> list[float]:
            nonlocal scales
            scales = list(map(max, least_scales, slopes))
            # Near rest the error must also stay below the motion, or it would raise the energy.
            return [min(self._solver_tolerance * s, SOLVER_SHARE * max(slopes)) / caution for s in scales]

        if not engine.solver.iterate(problem, target, limit=30, patience=6):
            raise StepFailure(UNSOLVED)
        last_slopes = engine.last_slopes.coefficients if engine.last_dt and not self._ends_on_node else None
        sums = _error(
            *(problem.slopes.coefficients, rate, last_slopes),
            *(system.linear, system.conductance, system.gains, system.space.weights),
            at_start=self._at_start,
            at_end=self._at_end * (problem.dt / (engine.last_dt or 1.0)),
            rate_factor=problem.dt / rate_dt,
            gain=self._gain,
            threads=system.threads,
            **engine.stages.preconditioner(problem),
        )
        if sums["damped_motion"]:
            self.understatement = (math.sqrt(sums["motion"] / sums["damped_motion"]) - 1) / problem.dt
        errors = np.sqrt(np.maximum(sums["errors"], sums["bounds"] / FILTER_TRUST**2))
        return float((errors / scales).max() / self._tolerance)

    def _finish(self, problem: Problem) -> Step:
        self.engine.stages.to_values(problem.slopes)
        step = self.engine.finish(problem, self.history.state(-1), reset=True)
        rise = max(step.reading.energy, step.reading.modified_energy) - problem.reading.energy
        # A field that dies away is followed for ten decades, and its energy for twenty.
        scale = max(
            problem.reading.energy_scale, step.reading.energy_scale, 1e-20 * self.initial.energy_scale
        )
        if rise > ENERGY_ROUND_OFF * scale:
            raise StepFailure("the energy rises")
        return step

    def state_at(self, t: float) -> tuple[State, Reading]:
        history, engine = self.history, self.engine
        if t >= self.t:
            return history.state(), history.reading
        share = np.array([1 + (t - self.t) / engine.last_dt])
        weights = legendre_values(share, len(self._nodes))[0] @ self._antiderivative
        _interpolate(
            *(self.spare.coefficients, history.state(1).coefficients, engine.last_slopes.coefficients),
            weights=weights,
            threads=self.system.threads,
        )
        self.system.to_values(self.spare.coefficients, self.spare.values)
        reading = self.system.read(self.spare)
        reading.modified_energy = reading.energy
        return self.spare, reading
