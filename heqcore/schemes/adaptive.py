"""Error-controlled steps of a collocation scheme."""

import operator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from heqcore.discrete.state import Reading, State, linear_combination
from heqcore.discrete.stiffness import energy_round_off
from heqcore.discrete.system import System
from heqcore.kernels import cached_method
from heqcore.models.windows import windows_of
from heqcore.schemes.accuracy import Tolerances
from heqcore.schemes.dense_output import DenseOutput
from heqcore.schemes.grids import CoarseGrids
from heqcore.schemes.memory import AdaptiveMemory
from heqcore.schemes.method import Method
from heqcore.schemes.runge_kutta import identity_of
from heqcore.schemes.skipped_terms import SkippedTerms
from heqcore.schemes.step import Step, finish
from heqcore.schemes.stepper import NEAR_SWITCH, Stepper, just_after, just_before
from heqcore.schemes.tableaux import fitting, integration, legendre_values
from heqcore.solvers.bounded import make_chooser
from heqcore.solvers.equilibrium import Settler
from heqcore.solvers.interface import UNSOLVED, Outcome, StepFailure
from heqcore.solvers.rates import Rates
from heqcore.solvers.round_off import measure_round_off
from heqcore.solvers.stages import ITERATES, Defect, Problem, Stages

# A rise of the energy below this share of its terms is round-off.
ENERGY_ROUND_OFF = 4e-15
# A model that depends on the time may be at rest only for now, so it starts with this share of the run.
TIMED_START = 1e-4
# So many steps may be refused before the time has left 0 by more than round-off.
EARLY_REJECTIONS = 10
# The slopes of a step this many times shorter are no guess for the next.
LONGEST_GUESS = 10.0
# A field that follows a slow current is exact at the stages of any step, and only its polynomial errs. So
# where a current may flow, the filter may shrink an error by no more than this.
SLAVED_TRUST = 10.0
# How much a step damps the fields' own motion changes slowly, so it need be known only after this many.
DAMPINGS_EVERY = 4


class Rate(NamedTuple):
    """The fields' rate of change, as the ``coefficients`` of its product with ``dt``."""

    coefficients: np.ndarray
    dt: float


class Attempt(NamedTuple):
    error: float
    """In units of the tolerance."""
    step: Step | None
    """None if the error is too large."""
    outcome: Outcome
    scales: list[float]
    """What each field's error was measured against."""


class AdaptiveSteps(Stepper):
    """Keeps the error of each step's polynomial below the tolerance, relative to each field's fluctuation.

    This is defect control: the error is estimated from how far the collocation polynomial misses the equation
    at the start of the step. The same polynomial is the dense output.

    Each step starts with the auxiliary variables as defined, and is refused if it raises the energy by more
    than the work that is put in. It ends at the next landmark in time, if it would pass one.
    """

    USUAL_CURE = "Check the model's stiffest terms there, and that the grid resolves the field."

    memory: AdaptiveMemory

    def __init__(self, system: System, method: Method, splits: bool, grids: CoarseGrids | None) -> None:
        """If it ``splits``, it has that solver too. With ``grids``, a step may ask for another of them."""
        assert method.tableau
        tableau, nodes, settler = method.tableau, method.tableau.nodes, Settler(system)
        self._tolerances, self.grids = Tolerances(system, method), grids
        super().__init__(system, AdaptiveMemory(system, method, self._tolerances.of_step, settler), settler)
        self._chooser = make_chooser(
            system, tableau.a, tableau.a, self.initial, self.memory.experience, splits=splits
        )
        self._b, self._identity, self._ends_on_node = tableau.b, identity_of(tableau), nodes[-1] > 1 - 1e-12
        degree = len(nodes) - 1
        self._at_start, self._at_end = legendre_values(np.arange(2.0), degree) @ fitting(nodes, degree)
        # The defect vanishes at the nodes; its largest integral, for a defect of 1 at the start.
        self._gamma = float(np.abs(integration(np.append(0.0, nodes), np.append(nodes, 1.0))[:, 0]).max())
        # Radau needs a rate only while it has no last slopes, and keeps it in their place.
        self._rate = None if self._ends_on_node else system.allocate(1, slopes=True)
        self._rates = Rates(system) if self._rate or self.switches else None
        self._windows = windows = windows_of(system.form)
        self._skipped = SkippedTerms(system, windows, nodes, self._tolerances.of_step) if windows else None
        self.spare = system.borrow(ITERATES)
        self._dense_output = DenseOutput(system, tableau, self.memory, self.spare, self.confine)

    def start(self, fields: np.ndarray) -> None:
        super().start(fields)
        system = self.system
        # A step could pass over a whole window in which a field that was let go grows again.
        thorough = bool(self._windows) and system.form.driven and (system.fields > 1 or system.form.timed)
        self.memory.scales.start(self.initial, thorough)

    def step(self, t_end: float) -> None:
        memory, history = self.memory, self.history
        t, controller, growth = memory.t, memory.controller, memory.growth

        # Look at the present state, and choose Δt.
        self.check_progress(t_end)
        if self.switches:
            self._pass_any_switch(t_end)
        growth.look_for_seeds(history, t, t_end, stirs=self._chooser.may_be_local)
        if self.grids:
            self.grids.choose(memory, self._tolerances.of_solve)
        rate = self._present_rate()
        controller.dt = min(controller.dt or self._first_dt(rate, t_end), growth.longest)
        until, wanted, self.failures = self._next_stop(t_end), controller.dt, 0

        # Try ever shorter steps, until one is solved and accurate.
        while True:
            dt = controller.propose(until - t)
            self.keep_within(t, t + dt)
            problem = Problem(history.state(), memory.guess.slopes_for(dt), dt, history.reading, t=t)
            error, failure = None, StepFailure("the error stays above the tolerance")
            try:
                error, step, outcome, scales = self._attempt(problem, rate, is_last=dt >= t_end - t)
                if step and growth.allows(history, step, (t, t + dt, t_end), scales):
                    break
            except StepFailure as raised:
                failure = StepFailure(str(raised), raised.violation)
            finally:
                self.collect(self._chooser)
            self._reject(problem, error, failure, t_end)
            wanted = 0.0
        if self.grids:
            self.grids.check(memory, self._tolerances.of_solve, step, dt)

        # Keep it, and learn from it for the next.
        controller.accept(dt, error, self._chooser.effort(problem, outcome))
        if until < t_end and dt < wanted / LONGEST_GUESS:  # A landmark has cut the step short.
            controller.dt, controller.last_dt = max(controller.dt, min(wanted, LONGEST_GUESS**2 * dt)), 0.0
        self._chooser.count_step(outcome, controller.shortfall)
        self.stiffness = dt * max(memory.amplifications.tolist())
        memory.guess.accept(dt, outcome.iterations)
        memory.watch.count(dt, max(map(operator.truediv, step.changes.tolist(), scales)))
        memory.scales.follow(np.maximum(step.reading.fluctuations, step.changes))
        self.tally.iterations, growth.iterations = self.tally.iterations + growth.iterations, 0
        self.record(
            step, history.state(-1), dt, step.reading.modified_energy - history.reading.modified_energy
        )
        step.reading.modified_energy = step.reading.energy
        self.push(step.reading)
        memory.t = until if dt >= until - t else t + dt

    def _attempt(self, problem: Problem, rate: Rate, is_last: bool) -> Attempt:
        """Write a step to the ring's next place, if it meets the tolerance. Raises StepFailure."""
        accuracy = self._tolerances.for_solve(problem, self.memory)
        outcome = self._chooser.solve(problem, accuracy)
        if not outcome.solved:
            raise StepFailure(UNSOLVED)

        scales = list(map(max, accuracy.scales, outcome.slopes))
        # Against a bound, a phase may be stable whatever its curvature.
        initial = None if self._chooser.is_pressed else self.initial
        allowed = self._tolerances.for_step(problem.reading, initial, is_last) * scales
        error = float((self._estimate_errors(problem, outcome.stages, rate) / allowed).max())
        if error <= 1:
            step = self._finish(problem, outcome.stages, scales)
            if self._skipped:
                errors = self._skipped.errors(problem, outcome.stages, self.history.state(-1))
                error = max(
                    error, float((errors / np.maximum(scales, step.changes)).max()) / self._tolerances.of_step
                )
            if error <= 1:
                return Attempt(error, step, outcome, scales)

        blur = NEAR_SWITCH * problem.t / problem.dt if self._windows or self._chooser.is_pressed else 0.0
        self.memory.scales.expect(problem.reading, problem.slopes.coefficients, blur)
        measure_round_off(problem, outcome.stages, self._chooser.pushes(outcome))
        return Attempt(error, None, outcome, scales)

    def _estimate_errors(self, problem: Problem, stages: Stages, rate: Rate) -> np.ndarray:
        guess, dt = self.memory.guess, problem.dt
        last_slopes = guess.last_slopes.coefficients if guess.last_dt and not self._ends_on_node else None
        defect = Defect(
            self._at_start, self._at_end * (dt / (guess.last_dt or 1.0)), dt / rate.dt, self._gamma
        )
        if self._chooser.is_pressed and not guess.last_dt:  # That rate knows nothing of the bounds.
            defect = replace(defect, at_start=self._at_start - np.eye(len(self._b))[0], rate_factor=0.0)
        is_due = not guess.last_dt or self.history.count % DAMPINGS_EVERY == 0
        errors, dampings = stages.estimate_error(problem, defect, rate.coefficients, last_slopes, is_due)
        if stages.responses and (steered := stages.responses.steered):  # No stiffness damps their means.
            slopes, speeds = map(self.system.space.means, (problem.slopes.coefficients, rate.coefficients))
            gaps = self._gamma * abs(defect.at_start @ slopes - defect.rate_factor * speeds)
            errors[steered] = np.maximum(errors, gaps)[steered]
        is_fed = stages.responses or (self.system.conserves & ~self.system.keeps_mass).any()
        if is_fed and stages.flux and self._ends_on_node and guess.last_dt:
            errors = np.maximum(
                errors, self._unfiltered(problem, defect, rate, stages.flux.rates[0]) / SLAVED_TRUST
            )
        np.copyto(self.memory.amplifications, (dampings - 1) / dt, where=np.isfinite(dampings))
        return errors

    def _unfiltered(self, problem: Problem, defect: Defect, rate: Rate, scratch: np.ndarray) -> np.ndarray:
        """Each field's error between the stages, if stiffness damps none of it."""
        system, weights = self.system, defect.at_start / defect.rate_factor
        linear_combination(scratch, problem.slopes.coefficients, weights=weights, device=system.device)
        system.device.map(np.subtract, scratch, scratch, rate.coefficients)
        errors = defect.gamma * defect.rate_factor * np.sqrt(system.space.mean_squares(scratch))
        errors[list(system.form.equilibria)] = 0
        return errors

    def _finish(self, problem: Problem, stages: Stages, scales: list[float]) -> Step:
        """Form the new state, and see that its energy has not risen."""
        system, state = self.system, self.history.state(-1)
        system.fill_values(problem.slopes)
        step = finish(stages, problem, self._b, self._identity, state, reset=True)
        if step.reading.least_radicand + system.constants.offset <= 0:
            raise StepFailure("the energy falls too far in one step")
        if self.confine and self.confine(state):
            modified, step.reading = step.reading.modified_energy, system.define_auxiliaries(state)
            step.reading.modified_energy = min(modified, step.reading.energy)
        if not self._ends_on_node and system.form.equilibria:
            modified, step.reading = step.reading.modified_energy, self.settle(state, step.reading)
            step.reading.modified_energy = modified
        rise = max(step.reading.energy, step.reading.modified_energy) - problem.reading.energy
        if system.form.driven:
            rise = self._balance(step, state, problem, scales)
        if rise > self._energy_noise(step.reading) and rise > self._round_off(problem, step):
            raise StepFailure("the energy rises" + " by more than the work" * system.form.driven)
        return step

    def _reject(self, problem: Problem, error: float | None, failure: StepFailure, t_end: float) -> None:
        """Shorten the step, which has no ``error`` if it failed. Raises DivergedError if it cannot."""
        memory, controller = self.memory, self.memory.controller
        self.tally.rejections += 1
        self.failures += error is None
        memory.watch.violations += failure.violation is not None
        controller.reject(problem.dt, error if error is None else max(error, 1.0))
        controller.dt = min(controller.dt, memory.growth.longest)
        # A landmark just after the start may have made the steps shorter than any failure has.
        is_early = memory.t > 0 and self.tally.rejections < EARLY_REJECTIONS and memory.t < 1e-28 * t_end
        if not (is_early or controller.dt >= max(1e-13 * memory.t, 1e-30 * t_end)):
            violation = failure.violation or self._chooser.stages.find_violation(problem)
            symptom = violation.text if violation else failure
            raise self.diverged(f"{symptom}, even with Δt = {problem.dt:.3g}", self.diagnose(violation))

    def _pass_any_switch(self, t_end: float) -> None:
        assert self.switches
        memory = self.memory
        self.keep_within(memory.t, t_end)
        switch = self.switches.first(just_before(memory.t), just_after(memory.t))
        if switch is not None and self.history.state().time < switch:
            try:
                self.pass_switch(self.history, memory.t)
            except StepFailure as failure:
                raise self.diverged(failure, self.diagnose()) from None
            memory.guess.last_dt = 0.0
            memory.experience.forget()
            memory.controller.restart()

    def _next_stop(self, t_end: float) -> float:
        """The end time, or a landmark within reach of the next few steps."""
        if not self.switches:
            return t_end
        reach = min(t_end, self.memory.t + 4 * self.memory.controller.dt)
        stop = self.switches.first(just_after(self.memory.t), reach, smooth=True)
        return t_end if stop is None or just_before(t_end) <= stop else stop

    def _present_rate(self) -> Rate:
        guess, history = self.memory.guess, self.history
        last_stage, coefficients = self._last_stage(guess.last_slopes)
        if guess.last_dt and self._ends_on_node:
            return Rate(coefficients, guess.last_dt)
        rates = self._rates or Rates(self.system)
        return Rate(rates.at(history.state(), self.memory.t, history.reading, self._rate or last_stage), 1.0)

    @cached_method
    def _last_stage(self, slopes: State) -> tuple[State, np.ndarray]:
        """The same views each time, so that a kernel knows them again."""
        return slopes[-1:], slopes.coefficients[-1]

    def _first_dt(self, rate: Rate, t_end: float) -> float:
        t, reading, sizes = self.memory.t, self.history.reading, self.history.reading.sizes
        scales = np.where(reading.fluctuations > 1e-12 * sizes, reading.fluctuations, sizes)
        speeds = np.sqrt(self.system.space.mean_products(rate.coefficients, rate.coefficients))
        pace = np.max(
            speeds / scales, where=scales > 0, initial=0.0
        )  # A field that starts from 0 has no scale.
        longest = t_end * (TIMED_START if self.switches and not t else 1.0)
        wanted = self._tolerances.of_step ** (1 / (len(self._b) + 1)) / pace if pace else longest
        # A field that a switch wakes from almost nothing would ask for a step below the time's round-off.
        return min(longest, max(wanted, NEAR_SWITCH * t))

    def _energy_noise(self, after: Reading) -> float:
        # A field that dies away is followed for ten decades, and its energy for twenty.
        scales = self.history.reading.energy_scale, after.energy_scale, 1e-20 * self.initial.energy_scale
        return ENERGY_ROUND_OFF * max(scales)

    def _round_off(self, problem: Problem, step: Step) -> float:
        sizes = step.reading.sizes
        return self.system.space.volume * energy_round_off(self.system, problem.reading, sizes, problem.dt)

    def _balance(self, step: Step, state: State, problem: Problem, scales: list[float]) -> float:
        """By how much the energy rises beyond the work and the errors that the work may have."""
        reading, form = step.reading, self.system.form
        # Where the time does most to the energy, the gap from the modified energy is its error of quadrature.
        share = step.turnover / (step.turnover + step.dissipation or 1.0)
        jumps = any(each and each.energy_jumps for each in (self.switches, self._windows))
        if jumps or form.working_uniforms:
            gap = (1.0 if jumps else share) * (reading.energy - reading.modified_energy)
            state.work += gap
            step.work, reading.modified_energy = step.work + gap, reading.modified_energy + gap
        self.memory.by_balance = share > 0.5
        if self.memory.by_balance:
            problem.slopes.work[:] = step.dissipations
        rise = max(reading.energy, reading.modified_energy) - problem.reading.energy - step.work
        # The solver's error in a field is also one in μ, on which the source then works.
        system, allowed = self.system, self._tolerances.of_step * step.turnover
        if form.sources and rise > allowed:
            stiffest = np.abs(system.operators.growth_rates(reading.curvatures[2])).max(axis=0)
            stiffest /= np.maximum(system.operators.mobility_norms, 1e-300)
            errors = self._tolerances.of_solve * np.maximum(scales, step.changes)
            allowed += system.space.volume * float(stiffest * errors @ step.changes)
        return rise - allowed

    def state_at(self, t: float) -> tuple[State, Reading]:
        return (
            (self.history.state(), self.history.reading) if t >= self.memory.t else self._dense_output.at(t)
        )
