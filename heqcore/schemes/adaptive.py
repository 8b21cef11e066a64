"""Error-controlled steps of a collocation scheme."""

import functools
import math
import operator
from typing import NamedTuple

import numpy as np

from heqcore.diagnostics.stall import StallWatch
from heqcore.discrete.state import Reading, State
from heqcore.discrete.stiffness import energy_round_off
from heqcore.discrete.system import System
from heqcore.models.channels import TIME
from heqcore.models.windows import windows_of
from heqcore.schemes.dense_output import DenseOutput
from heqcore.schemes.growth_limit import GrowthLimit
from heqcore.schemes.method import Method
from heqcore.schemes.runge_kutta import RungeKutta
from heqcore.schemes.scales import Scales
from heqcore.schemes.skipped_terms import SkippedTerms
from heqcore.schemes.step import Step
from heqcore.schemes.step_size import StepSizeController
from heqcore.schemes.stepper import NEAR_SWITCH, Stepper, just_after, just_before
from heqcore.schemes.tableaux import fitting, integration, legendre_values
from heqcore.solvers.iteration import UNSOLVED, StepFailure
from heqcore.solvers.rates import Rates
from heqcore.solvers.residual_test import ResidualTest
from heqcore.solvers.round_off import is_stale, measure_round_off
from heqcore.solvers.stages import Defect, Problem

# The stage equations are solved to this share of the tolerance. The estimate is of the polynomial
# between steps, and the steps' ends are far more accurate, so the solver's error is what adds up.
SOLVER_SHARE = 0.02
# With the split iteration, the two errors are alike at this tolerance. Beyond it that of the steps grows
# faster, so they are held to less: to the tolerance times the cube root of this one's ratio to it.
BALANCED_TOLERANCE = 1e-4
# While a pattern grows out of an unstable phase, its errors grow too, and decide its shape. So with the split
# iteration it is held to a share of the tolerance: √(tolerance/first figure), but at least the second.
ROUGH_TOLERANCE, LEAST_UNSTABLE_SHARE = 1e-2, 0.1
# A long step that runs into a pinch-off may miss its timing by more than the estimate. Later steps forget
# that error, but the last has none after it, so with the split iteration it is held to this share.
LAST_SHARE = 0.1
# An equilibrium field's error does not add up, so with an exact preconditioner it may be this much larger.
EQUILIBRIUM_SLACK = 10.0
# A rise of the energy below this share of its terms is round-off.
ENERGY_ROUND_OFF = 4e-15
# While a faint seed grows, the solver's error must stay below it, and so is held to this share of its usual.
SEEDED_SHARE = 1e-5
# A model that depends on the time may be at rest only for now, so it starts with this share of the run.
TIMED_START = 1e-4
# The slopes of a step this many times shorter are no guess for the next.
LONGEST_GUESS = 10.0


class Rate(NamedTuple):
    """The fields' rate of change, as the ``coefficients`` of its product with ``dt``."""

    coefficients: np.ndarray
    dt: float


class Attempt(NamedTuple):
    error: float
    """In units of the tolerance."""
    step: Step | None
    """None if the error is too large."""
    effort: float


class AdaptiveSteps(Stepper):
    """Keeps the error of each step's polynomial below the tolerance, relative to each field's fluctuation.

    This is defect control: the error is estimated from how far the collocation polynomial misses the equation
    at the start of the step. The same polynomial is the dense output.

    Each step starts with the auxiliary variables as defined, and is refused if it raises the energy by more
    than the work that is put in. It ends at the next landmark in time, if it would pass one.
    """

    USUAL_CURE = "Check the model's stiffest terms there, and that the grid resolves the field."

    def __init__(self, system: System, fields: np.ndarray, method: Method, splits: bool = False) -> None:
        assert method.tableau and method.tolerance
        watch = StallWatch(method.tolerance ** (1 / (method.tableau.stages + 1)), method.max_dt)
        super().__init__(system, fields, 2, watch)
        self._tolerance = method.tolerance
        if splits and method.tolerance > BALANCED_TOLERANCE:
            self._tolerance *= (BALANCED_TOLERANCE / method.tolerance) ** (1 / 3)
        share = min(max(math.sqrt(method.tolerance / ROUGH_TOLERANCE), LEAST_UNSTABLE_SHARE), 1.0)
        self._unstable_share, self._last_share = (share, LAST_SHARE) if splits else (1.0, 1.0)
        self._solver_tolerance = method.solver_tolerance or SOLVER_SHARE * method.tolerance
        self._residual_test = ResidualTest(
            system, self.initial, max(method.tolerance, self._solver_tolerance / SOLVER_SHARE)
        )
        self.engine = RungeKutta(
            system, method.tableau, self._solver_tolerance, self._residual_test, splits=splits
        )
        self._nodes = nodes = method.tableau.nodes
        self.controller = StepSizeController(len(nodes) + 1, method.max_dt or math.inf)
        degree = len(nodes) - 1
        self._at_start, self._at_end = legendre_values(np.arange(2.0), degree) @ fitting(nodes, degree)
        self._ends_on_node = nodes[-1] > 1 - 1e-12
        # The defect vanishes at the nodes; its largest integral, for a defect of 1 at the start.
        self._gamma = float(np.abs(integration(np.append(0.0, nodes), np.append(nodes, 1.0))[:, 0]).max())
        # Radau needs a rate only while it has no last slopes, and keeps it in their place.
        self._last_stage = functools.cache(lambda slopes: slopes[-1:])
        self._rate = None if self._ends_on_node else system.allocate(1, slopes=True)
        self._rates: Rates | None = None
        self._known_rate: Rate | None = None
        self._problem: Problem | None = None
        # The same views each time, so that a kernel knows them again
        self._end_slope = functools.cache(lambda slopes: slopes.coefficients[-1])
        if splits:  # Between steps, nothing needs the potentials.
            self.spare = system.allocate_in(self.engine.solver.stages.potentials) or self.spare
        self._dense_output = DenseOutput(self.engine, self.history, self.spare)
        self._windows = windows = windows_of(system.form)
        # A step could pass over a whole window in which a field that was let go grows again.
        thorough = bool(windows) and system.form.driven and (system.fields > 1 or system.form.timed)
        self.scales = Scales(system, self.initial, self._tolerance, thorough)
        self.growth = GrowthLimit(system, self.scales, method.tolerance, len(nodes), self.settler)
        self._skipped = SkippedTerms(system, windows, nodes, self._tolerance) if windows else None
        self.by_balance = False
        """Whether the last slopes hold the dissipation in place of the work, as the smaller of the two."""
        self.error_amplification = np.zeros(system.fields)
        """For each unit of Δt, by what factor the solver's error in slow motion exceeds its last correction.

        An interface slides at almost no cost, but the preconditioner assumes the curvature of the wells.
        So it damps that motion, and a small correction can hide a large error.
        """

    def take_step(self, t_end: float) -> None:
        history, controller, growth = self.history, self.controller, self.growth
        if self.switches:
            self._prepare_for_switches(t_end)
        self._known_rate = None
        solver = self.engine.solver
        growth.look_for_seeds(history, self.t, t_end, stirs=solver.has_choice or not solver.fourier)
        if solver.fourier:
            solver.fourier.keeps_every_digit = bool(growth.seeds)
        controller.dt = min(controller.dt or self._first_dt(t_end), growth.longest)
        until, wanted = self._next_stop(t_end), controller.dt
        while True:
            dt = controller.propose(until - self.t)
            self.keep_within(self.t, self.t + dt)
            error, symptom, violation = None, "the error stays above the tolerance", None
            try:
                error, step, effort = self.attempt(dt, self._last_share if dt >= t_end - self.t else 1.0)
                if step and growth.allows(history, step, (self.t, self.t + dt, t_end), self._step_scales):
                    break
            except StepFailure as failure:
                symptom, violation = str(failure), failure.violation
                self.watch.violations += violation is not None
            self.tally.rejections, wanted = self.tally.rejections + 1, 0.0
            controller.reject(dt, error if error is None else max(error, 1.0))
            controller.dt = min(controller.dt, growth.longest)
            if not controller.dt >= max(1e-13 * self.t, 1e-30 * t_end):
                if self._problem and not violation:
                    violation = self.engine.solver.stages.find_violation(self._problem)
                symptom = violation.text if violation else symptom
                raise self.diverged(f"{symptom}, even with Δt = {dt:.3g}", self.diagnose(violation))

        self.tally.iterations, growth.iterations = self.tally.iterations + growth.iterations, 0
        controller.accept(dt, error, effort)
        if until < t_end and dt < wanted / LONGEST_GUESS:  # A landmark has cut the step short.
            controller.dt, controller.last_dt = max(controller.dt, min(wanted, LONGEST_GUESS**2 * dt)), 0.0
        self.watch.count(dt, max(map(operator.truediv, step.changes.tolist(), self._step_scales)))
        self.scales.follow(np.maximum(step.reading.fluctuations, step.changes))
        rise = step.reading.modified_energy - history.reading.modified_energy
        self.record(step, history.without_values(-1), dt, rise)
        step.reading.modified_energy = step.reading.energy
        self._keep_slopes(dt)
        self.push(step.reading)
        self.t = until if dt >= until - self.t else self.t + dt

    def attempt(self, dt: float, share: float) -> Attempt:
        """Write a step to the ring's next place, if it meets this ``share`` of the tolerance.

        Raises StepFailure.
        """
        solver, rate = self.engine.solver, self._present_rate()
        self._problem = problem = self.engine.pose(self.history, self.t, dt)
        try:
            if (error := self._solve(problem, *rate) / share) <= 1:
                step = self._finish(problem)
                if self._skipped:
                    errors = self._skipped.errors(problem, solver.stages, self.history.state(-1))
                    errors /= self._tolerance * np.maximum(self._step_scales, step.changes)
                    error = max(error, float(errors.max()))
                if error <= 1:
                    return Attempt(error, step, solver.effort(problem))
        finally:
            self.collect(solver)
        blur = NEAR_SWITCH * self.t / dt if self._windows else 0.0
        self.scales.expect(problem.reading, problem.slopes.coefficients, blur)
        measure_round_off(problem, solver.stages)
        return Attempt(error, None, 0.0)

    def _keep_slopes(self, dt: float) -> None:
        self.engine.solver.count_step(self.controller.shortfall)
        self.engine.accept(dt)

    def _prepare_for_switches(self, t_end: float) -> None:
        self.keep_within(self.t, t_end)
        assert self.switches
        switch = self.switches.first(just_before(self.t), just_after(self.t))
        if switch is not None and self.history.state().time < switch:
            try:
                self.pass_switch(self.history, self.t)
            except StepFailure as failure:
                raise self.diverged(failure, self.diagnose()) from None
            self.engine.forget()
            self.controller.restart()

    def _next_stop(self, t_end: float) -> float:
        """The end time, or a landmark within reach of the next few steps."""
        if not self.switches:
            return t_end
        reach = min(t_end, self.t + 4 * self.controller.dt)
        stop = self.switches.first(just_after(self.t), reach, smooth=True)
        return t_end if stop is None or just_before(t_end) <= stop else stop

    def take_over(self, other: Stepper) -> None:
        assert isinstance(other, AdaptiveSteps)
        super().take_over(other)
        self.scales.take_from(other.scales)

    def _present_rate(self) -> Rate:
        if self.engine.last_dt and self._ends_on_node:
            return Rate(self._end_slope(self.engine.last_slopes), self.engine.last_dt)
        if self._known_rate:
            return self._known_rate
        rate, history = self._rate or self._last_stage(self.engine.last_slopes), self.history
        rates = self._rates or Rates(self.system)
        if self.switches or self._rate:
            self._rates = rates
        self._known_rate = Rate(rates.at(history.state(), self.t, history.reading, rate), 1.0)
        return self._known_rate

    def _speeds(self) -> np.ndarray:
        """The root-mean-square rate of each field, before the first step."""
        rate = self._present_rate().coefficients
        return np.sqrt(self.system.space.mean_products(rate, rate))

    def _first_dt(self, t_end: float) -> float:
        reading, sizes = self.history.reading, self.history.reading.sizes
        scales = np.where(reading.fluctuations > 1e-12 * sizes, reading.fluctuations, sizes)
        # A field that starts from 0 has no scale yet.
        pace = np.max(self._speeds() / scales, where=scales > 0, initial=0.0)
        longest = t_end * (TIMED_START if self.switches and not self.t else 1.0)
        # A field that a switch wakes from almost nothing would ask for a step below the time's round-off.
        wanted = self._tolerance ** (1 / (len(self._nodes) + 1)) / pace if pace else longest
        return min(longest, max(wanted, NEAR_SWITCH * self.t))

    def _solve(self, problem: Problem, rate: np.ndarray, rate_dt: float) -> float:
        """Solve the stage equations, and return the step's error in units of the tolerance."""
        engine = self.engine
        scales = least_scales = self._step_scales = self.scales.of(problem.reading)
        self._residual_test.begin_step(self.t, scales)
        amplifications = (self.error_amplification * problem.dt).tolist()
        # Near rest the error must also stay below the motion, or it would raise the energy.
        of_scale, of_motion = self._solver_tolerance, SOLVER_SHARE
        if self.growth.incubates:
            of_motion = min(of_motion, 10 * self._tolerance)
        if self.growth.guards_seeds:
            of_scale *= SEEDED_SHARE

        def target(slopes: list[float]) -> list[float]:
            nonlocal scales
            scales = list(map(max, least_scales, slopes))
            share = min(of_scale, of_motion * max(map(operator.truediv, slopes, scales)))
            most = [share * scale for scale in scales]
            if not engine.solver.split_fits:
                caution = math.sqrt(engine.solver.sqrt_condition(problem))
                most = [each / max(caution, own) for each, own in zip(most, amplifications, strict=True)]
            for field in self.system.form.equilibria:
                most[field] *= max(1.0, EQUILIBRIUM_SLACK / problem.reading.contrast)
            return most

        if not engine.solver.iterate(problem, target, limit=30, patience=6):
            measure_round_off(problem, engine.solver.stages)
            raise StepFailure(UNSOLVED)
        if is_stale(problem, self.system):
            measure_round_off(problem, engine.solver.stages)
        last_slopes = engine.last_slopes.coefficients if engine.last_dt and not self._ends_on_node else None
        at_end = self._at_end * (problem.dt / (engine.last_dt or 1.0))
        defect = Defect(self._at_start, at_end, problem.dt / rate_dt, self._gamma)
        errors, dampings = engine.solver.stages.estimate_error(problem, defect, rate, last_slopes)
        np.copyto(self.error_amplification, (dampings - 1) / problem.dt, where=np.isfinite(dampings))
        return float((errors / scales / self._shares_of_tolerance(problem.reading)).max() / self._tolerance)

    def _shares_of_tolerance(self, reading: Reading) -> np.ndarray | float:
        """Below 1 for a field that was unstable everywhere at the start, and still is in many places."""
        if self._unstable_share == 1:
            return 1.0
        fourier = self.engine.solver.fourier
        assert fourier
        linear = np.array(fourier.stages.operators.least_linear)
        (least, mean, _), stiffest_at_start = reading.curvatures + linear, self.initial.curvatures[2] + linear
        return np.where((stiffest_at_start < 0) & (mean < -least / 2), self._unstable_share, 1.0)

    def _finish(self, problem: Problem) -> Step:
        self.engine.solver.stages.to_values(problem.slopes)
        state = self.history.defer(None)
        step = self.engine.finish(problem, state, reset=True)
        if step.reading.least_radicand + self.system.offset <= 0:
            raise StepFailure("the energy falls too far in one step")
        if not self._ends_on_node and self.system.form.equilibria:
            modified, step.reading = step.reading.modified_energy, self.settle(state, step.reading)
            step.reading.modified_energy = modified
        rise = max(step.reading.energy, step.reading.modified_energy) - problem.reading.energy
        if self.system.form.driven:
            rise = self._balance(step, state, problem)
        if rise > self._energy_noise(step.reading) and rise > self._round_off(problem, step):
            raise StepFailure("the energy rises" + " by more than the work" * self.system.form.driven)
        return step

    def _energy_noise(self, after: Reading) -> float:
        # A field that dies away is followed for ten decades, and its energy for twenty.
        scales = self.history.reading.energy_scale, after.energy_scale, 1e-20 * self.initial.energy_scale
        return ENERGY_ROUND_OFF * max(scales)

    def _round_off(self, problem: Problem, step: Step) -> float:
        sizes = step.reading.sizes
        return self.system.space.volume * energy_round_off(self.system, problem.reading, sizes, problem.dt)

    def _balance(self, step: Step, state: State, problem: Problem) -> float:
        """By how much the energy rises beyond the work and the errors that the work may have."""
        reading, form = step.reading, self.system.form
        # Where the time does most to the energy, the gap from the modified energy is its error of quadrature.
        share = step.turnover / (step.turnover + step.dissipation or 1.0)
        jumps = any(each and each.energy_jumps for each in (self.switches, self._windows))
        if jumps or TIME in form.energy_uniforms:
            gap = (1.0 if jumps else share) * (reading.energy - reading.modified_energy)
            state.work += gap
            step.work, reading.modified_energy = step.work + gap, reading.modified_energy + gap
        self.by_balance = share > 0.5
        if self.by_balance:
            problem.slopes.work[:] = step.dissipations
        rise = max(reading.energy, reading.modified_energy) - problem.reading.energy - step.work
        # The solver's error in a field is also one in μ, on which the source then works.
        system, allowed = self.system, self._tolerance * step.turnover
        if form.sources and rise > allowed:
            stiffest = np.abs(system.operators.growth_rates(reading.curvatures[2])).max(axis=0)
            stiffest /= np.maximum(system.operators.mobility_norms, 1e-300)
            errors = self._solver_tolerance * np.maximum(self._step_scales, step.changes)
            allowed += system.space.volume * float(stiffest * errors @ step.changes)
        return rise - allowed

    def state_at(self, t: float) -> tuple[State, Reading]:
        if t >= self.t:
            return self.history.state(), self.history.reading
        return self._dense_output.at(t, 1 + (t - self.t) / self.engine.last_dt, self.by_balance)
