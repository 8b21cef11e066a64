"""Error-controlled steps of a collocation scheme."""

import math
import os
from typing import Any

import numpy as np

from heqcore.kernels import Kernel
from heqcore.models.channels import Channel
from heqcore.schemes.driver import Driver
from heqcore.schemes.method import Method
from heqcore.schemes.preconditioner import stiffness
from heqcore.schemes.runge_kutta import RungeKutta
from heqcore.schemes.solver import StepFailure
from heqcore.schemes.stages import Problem, Stages
from heqcore.schemes.state import Reading, State
from heqcore.schemes.step import Step
from heqcore.schemes.system import System
from heqcore.schemes.tableaux import integration, interpolation

P = dict(kappa=0.03, limit=30, patience=6, safety=0.8, grow=4.0, rel=0.02, log=0)


@Kernel
def _error(
    slopes: Any,
    rate: Any,
    linear: Any,
    conductance: Any,
    gains: Any,
    weights: Any,
    *,
    at_start: Any,
    rate_factor: Any,
    gain: Any,
    channels: tuple[Channel, ...],
    rates: Any,
    shifts: Any,
    least: Any,
) -> dict[str, Any]:
    """The polynomial's defect at the start of the step, turned into an error and filtered in stiff modes."""
    z = np.array(stiffness(channels, linear, conductance, gains, shifts, rates, least))
    errors = gain * (at_start @ slopes - rate_factor * rate) / (1 + gain * abs(z))
    return {"squares": weights[()] * errors * errors}


@Kernel
def _interpolate(out: Any, base: Any, slopes: Any, *, weights: Any) -> None:
    out[...] = base + weights @ slopes


class AdaptiveSteps(Driver):
    """Keeps the error of each step's polynomial below the tolerance, relative to each field's fluctuation.

    Each step starts with the auxiliary variables as defined, and is refused if it raises the energy.
    """

    SAVED = ("t", "tally", "system", "history", "engine", "dt", "last_error", "peaks", "changes")

    def __init__(self, system: System, fields: np.ndarray, method: Method) -> None:
        super().__init__(system, fields, 2)
        assert method.tableau and method.tolerance
        self._tolerance, self._max_dt = method.tolerance, method.max_dt or math.inf
        self._solver_tolerance = method.solver_tolerance or P["kappa"] * method.tolerance
        self.engine = RungeKutta(system, method.tableau, self._solver_tolerance)
        self._nodes = nodes = method.tableau.nodes
        self._at_start = interpolation(nodes, np.zeros(1))[0]
        # The defect vanishes at the nodes; its largest integral, for a defect of 1 at the start.
        self._gain = float(np.abs(integration(np.append(0.0, nodes), np.append(nodes, 1.0))[:, 0]).max())
        self._rate_stage = Stages(system, np.zeros((1, 1)))
        self._rate = system.allocate(1, slopes=True)
        self.dt = self.last_error = 0.0
        self.changes = np.zeros(system.fields)
        self.peaks = self.history.reading.fluctuations.copy()

    def step(self, t_end: float) -> None:
        history, engine = self.history, self.engine
        rate, rate_dt = self._present_rate()
        if not self.dt:
            self.dt = self._first_dt(rate, t_end)
        rejected = False
        while True:
            left = t_end - self.t
            dt = min(self.dt, self._max_dt)
            dt = left / math.ceil(left / dt - 0.05) if 0.05 * dt < left < 3 * dt else min(dt, left)
            dt = min(dt, self._max_dt)
            problem = engine.pose(history, dt)
            try:
                step, error = self._attempt(problem, rate, rate_dt)
                factor = P["safety"] * max(error, 1e-10) ** (-1 / (len(self._nodes) + 1))
                cause: object = "the error stays above the tolerance"
            except StepFailure as failure:
                step, error, factor, cause = None, math.inf, 0.4, failure
            if P["log"]:
                print(
                    f"t={self.t:.4g} dt={dt:.4g} err={error:.3g} its={engine.solver.iterations}",
                    "" if step else cause,
                )
            self.collect(engine.solver)
            if step:
                break
            self.tally.rejections += 1
            self.dt, rejected = dt * max(factor, 0.1), True
            if self.dt < 1e-13 * self.t or self.dt < 1e-30 * t_end:
                cause = engine.stages.find_problem(problem) or cause
                raise self.diverged(
                    f"even at a step of {dt:.3g}, {cause}", "Check the model, or refine the grid."
                )

        if self.last_error and engine.last_dt:
            # Gustafsson's prediction: an error constant that has just grown will grow again.
            trend = (
                dt / engine.last_dt * (self.last_error / max(error, 1e-10)) ** (1 / (len(self._nodes) + 1))
            )
            factor *= min(1.0, trend)
        self.dt = dt * max(0.2, min(factor, 1.0 if rejected else P["grow"]))
        self.last_error = max(error, 1e-2)
        self.changes = step.changes
        self.peaks = np.maximum(self.peaks, np.maximum(step.reading.fluctuations, step.changes))
        self.record(step, dt, step.reading.modified_energy - history.reading.modified_energy)
        step.reading.modified_energy = step.reading.energy
        engine.accept(dt)
        self.push(step.reading)
        self.t = t_end if dt >= left else self.t + dt

    def _present_rate(self) -> tuple[np.ndarray, float]:
        """The fields' rate of change now, as coefficients of its product with the time returned."""
        if self.engine.last_dt and self._nodes[-1] > 1 - 1e-12:
            return self.engine.last_slopes.coefficients[-1], self.engine.last_dt
        self._rate.clear()
        self._rate_stage.correct(Problem(self.history.state(), self._rate, 1.0, self.history.reading), None)
        return self._rate.coefficients[0], 1.0

    def _scales(self, changes: np.ndarray) -> np.ndarray:
        """What each field's error is measured against.

        The fluctuation, so that growth from small noise is followed; for a uniform field, its change.
        A fluctuation that dies away is followed for five decades.
        """
        reading = self.history.reading
        floor = np.maximum(1e-5 * self.peaks, 1e-14 * reading.size / self._tolerance + 1e-25)
        return np.maximum(np.maximum(reading.fluctuations, changes), floor)

    def _first_dt(self, rate: np.ndarray, t_end: float) -> float:
        reading = self.history.reading
        speeds = np.sqrt((rate * rate) @ self.system.space.weights)
        pace = (
            speeds
            / np.where(reading.fluctuations > 1e-12 * reading.size, reading.fluctuations, reading.size or 1)
        ).max()
        return min(t_end, self._tolerance ** (1 / (len(self._nodes) + 1)) / pace) if pace else t_end

    def _attempt(self, problem: Problem, rate: np.ndarray, rate_dt: float) -> tuple[Step | None, float]:
        """The step, or None if its error, in units of the tolerance, is above 1."""
        engine, system = self.engine, self.system
        sizes = self.changes

        def target(slopes: np.ndarray) -> np.ndarray:
            nonlocal sizes
            sizes = slopes
            # Near rest the error must also stay below the motion, or it would raise the energy.
            return np.minimum(self._solver_tolerance * self._scales(slopes), P["rel"] * slopes.max())

        if not engine.solver.iterate(problem, target, limit=P["limit"], patience=P["patience"]):
            raise StepFailure("the equations of a step could not be solved")
        squares = _error(
            *(
                problem.slopes.coefficients,
                rate,
                system.linear,
                system.conductance,
                system.gains,
                system.space.weights,
            ),
            at_start=self._at_start,
            rate_factor=problem.dt / rate_dt,
            gain=self._gain,
            threads=system.threads,
            **engine.stages.preconditioner(problem),
        )["squares"]
        error = float((np.sqrt(squares) / self._scales(sizes)).max() / self._tolerance)
        if error > 1:
            return None, error
        engine.stages.to_values(problem.slopes)
        step = engine.finish(problem, self.history.state(-1), reset=True)
        before = problem.reading
        if (
            max(step.reading.energy, step.reading.modified_energy) - before.energy
            > 4e-15 * before.energy_scale
        ):
            raise StepFailure("the energy rises")
        return step, error

    def state_at(self, t: float) -> tuple[State, Reading]:
        history, engine = self.history, self.engine
        if t >= self.t:
            return history.state(), history.reading
        weights = integration(self._nodes, np.array([1 + (t - self.t) / engine.last_dt]))[0]
        _interpolate(
            *(self.spare.coefficients, history.state(1).coefficients, engine.last_slopes.coefficients),
            weights=weights,
            threads=self.system.threads,
        )
        self.system.to_values(self.spare.coefficients, self.spare.values)
        reading = self.system.read(self.spare)
        reading.modified_energy = reading.energy
        return self.spare, reading
