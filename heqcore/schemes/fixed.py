"""Steps of one size.

Side steps, and the first steps of a multistep scheme, use ICN up to order 2, and above that Radau IIA of at
least the scheme's order.
"""

import contextlib
import copy
import functools

import numpy as np

from heqcore.diagnostics.posedness import Cause
from heqcore.diagnostics.stall import SHORTER_STEPS
from heqcore.discrete.noise import Noise
from heqcore.discrete.room import follow_offset, raise_offset
from heqcore.discrete.state import History, Reading, State
from heqcore.discrete.system import System
from heqcore.errors import DivergedError
from heqcore.schemes.fixed_grids import FixedGrids
from heqcore.schemes.formulas import Formula, bdf, crank_nicolson
from heqcore.schemes.memory import FixedMemory
from heqcore.schemes.method import Method, step_time
from heqcore.schemes.multistep import Multistep
from heqcore.schemes.runge_kutta import RungeKutta
from heqcore.schemes.starting_values import StartingValues
from heqcore.schemes.step import Step
from heqcore.schemes.stepper import Stepper, just_after, just_before
from heqcore.schemes.tableaux import Tableau, radau
from heqcore.solvers.bounded import make_chooser
from heqcore.solvers.choice import Experience
from heqcore.solvers.equilibrium import Settler
from heqcore.solvers.interface import StepFailure

SOLVER_TOLERANCE = 1e-12
# A time this close to a step, as a share of Δt, is that step.
ON_STEP = 1e-9
# Under a scheme with no energy law, an energy this many times its initial scale above its start is a blow-up.
BLOW_UP = 4.0
# Relaxation leaves at least this share of a step's dissipation in the modified energy.
KEPT_DISSIPATION = 0.05
# A stabiliser this many times the bulk's curvature ends a run, if after the first steps the energy's fall
# and the dissipation still disagree by this share. The last figure loses the energy in round-off.
STIFF_STABILISER, TRANSIENT_STEPS, LARGEST_GAP = 1e3, 50, 0.05
DROWNING_STABILISER = 1e8
# If a step uses this share of the room under the root, the room is widened by this factor, up to so often.
ROOM_SHARE, ROOM_FACTOR, ROOM_TRIES = 0.02, 100.0, 4
# With bounds or a curved constraint, a step that fails is taken in parts, down to this share of it.
LEAST_PART = 2.0**-12
# A rise of the energy below this share of its terms is round-off.
ROUND_OFF = 1e-13


class FixedSteps(Stepper):
    """Keeps to the times n Δt. Any other time is reached by a side step, which leaves the history alone.

    A step with a switch in it is taken in parts, and a multistep scheme starts again after it.
    So is one that fails against bounds or along a curved constraint.
    """

    memory: FixedMemory
    grids: FixedGrids | None

    def __init__(
        self,
        system: System,
        method: Method,
        overdamping: float = 1.0,
        seed: int = 0,
        grids: FixedGrids | None = None,
    ) -> None:
        """``overdamping`` is a linear scheme's stabiliser over the energy's curvature in the bulk."""
        super().__init__(system, memory := FixedMemory(system, method), Settler(system))
        self._method, self._dt, self._overdamping, self.grids = method, method.dt or 0.0, overdamping, grids
        formula, tableau, self.spare = method.formula, method.tableau, system.allocate()
        self._steps = formula.steps if formula else 1
        self._tolerance = method.solver_tolerance or SOLVER_TOLERANCE
        self.engine: Multistep | RungeKutta
        if formula:
            self.engine = self._multistep(formula, method.predictor or 1, memory.experience)
        else:
            assert tableau and memory.guess
            self.engine = self._runge_kutta(tableau, memory.guess, memory.experience)
        self._relaxes = method.relaxation
        if self._relaxes is None:
            rooted = not system.derivation.polynomial or (
                (system.form.radicand is not None or bool(system.form.energy_uniforms))
                and not system.form.scalar
            )
            self._relaxes = rooted or str(method.scheme).startswith("radau")
        self._two_level = formula == bdf(2)
        self._stable = tableau.energy_stable if tableau else self._steps <= 2
        self._noise = Noise(system, seed) if system.form.noises else None
        self._aside: tuple[float, Reading] | None = None

    def start(self, fields: np.ndarray) -> None:
        super().start(fields)
        self.memory.lyapunov = float(self.initial.modified_energy)
        if self._noise:
            self._noise.check_start(self.history.state())

    def _multistep(self, formula: Formula, case: int, experience: Experience) -> Multistep:
        """Any bounds hold at the end of the step."""
        a, reach = np.array([[[formula.theta]], [[formula.weight]]])
        chooser = make_chooser(self.system, a, reach, self.initial, experience, linear=True)
        return Multistep(formula, case, self._method, chooser, self._tolerance)

    def _runge_kutta(self, tableau: Tableau, guess: StartingValues, experience: Experience) -> RungeKutta:
        """Any bounds hold at Ψⁿ + K for each slope K, and so at the end of the step, a mean of those.

        A multiplier then does no work against its slope, and the energy law is exact.
        """
        chooser = make_chooser(self.system, tableau.a, np.eye(tableau.stages), self.initial, experience)
        return RungeKutta(tableau, chooser, guess, self._tolerance)

    @functools.cached_property
    def _one_step(self) -> Multistep | RungeKutta:
        """A one-step scheme of at least the same order, for the first steps and for side steps.

        A gap between q and g(Φ) never closes, so even LCN starts with all the predictor's sweeps.
        """
        method, formula = self._method, self._method.formula
        if formula is None or formula.steps > 2:
            tableau = method.tableau or radau(self._steps // 2 + 1)
            return self._runge_kutta(tableau, StartingValues(self.system, tableau.nodes, False), Experience())
        if formula.steps == 1:
            return self._multistep(formula, method.predictor or 1, Experience())
        return self._multistep(crank_nicolson(1), 2 if method.predictor == 2 else 3, Experience())

    def step(self, t_end: float) -> None:
        history, dt = self.history, self._dt
        self.check_progress(t_end)
        self._check_stabiliser(t_end)
        start, end = step_time(history.count - 1, dt), step_time(history.count, dt)
        # The side step that ended a shorter run is not part of this one.
        side_steps = int(self.memory.t - start > ON_STEP * dt)
        if end - t_end > ON_STEP * dt:
            if t_end - start > ON_STEP * dt:
                step = self._side_step(t_end, 0)
                self.tally.steps -= side_steps
                self.record(
                    *(step, self.spare),
                    t_end - start,
                    step.work if self._two_level else step.reading.modified_energy - self.memory.lyapunov,
                )
            self.memory.t = t_end
            return

        earliest = step_time(max(0, history.count - self._steps), dt)
        started, out = history.count >= self._steps and not self._has_switch(earliest, end), history.state(-1)
        step = self._take_on_some_grid(self.engine if started else self._one_step, out)
        before = self.memory.lyapunov if started else history.reading.modified_energy
        reading, after = self._relax(step, out, before, self._two_level and started)
        self.tally.steps -= side_steps
        self.record(step, out, dt, after - before)
        self.memory.watch.count(dt)
        self.memory.lyapunov = float(
            self._two_level_energy(reading.modified_energy) if self._two_level and not started else after
        )
        self.push(reading)
        self.memory.t = t_end if t_end - end <= ON_STEP * dt else end

    def _take_on_some_grid(self, engine: Multistep | RungeKutta, out: State) -> Step:
        """Raises OtherGrid if it is not this one. Only the given grid can show that a run diverges."""
        if not (grids := self.grids):
            return self._take(engine, self._dt, out, 0)
        grids.before_step(self.memory, self._tolerance)
        try:
            step = self._take(engine, self._dt, out, 0)
        except DivergedError:
            if grids.is_coarse:
                grids.leave(self.memory)
            raise
        grids.after_step(self.memory, self._tolerance, step)
        return step

    def renew(self) -> None:
        super().renew()
        history = self.history
        self.memory.lyapunov = float(history.reading.modified_energy)
        if self._two_level and history.count > 1:
            self.spare.combine(history.stack, history.weights((2.0, -1.0)), self.system.device)
            self.memory.lyapunov = (
                self.memory.lyapunov + float(self.system.read(self.spare).modified_energy)
            ) / 2

    def expected_change(self, step: Step) -> float:
        # A linear scheme's own damping grows with its stabiliser, so only the true dissipation is expected.
        return step.work - step.dissipation if self._method.formula else super().expected_change(step)

    def _check_stabiliser(self, t_end: float) -> None:
        """A stabiliser is a preconditioner that a linear scheme never iterates away, and can freeze it too.

        The true energy then falls by other amounts than the dissipation. A short transient may do the same.
        """
        if self._overdamping <= STIFF_STABILISER:
            return
        tally = self.tally
        noise = 1e-15 * tally.steps * self.initial.energy_scale
        transient = min(max(t_end / 10, TRANSIENT_STEPS * self._dt), t_end - (1 + ON_STEP) * self._dt)
        lags = self.memory.t >= transient and tally.total_gap > LARGEST_GAP * tally.total_change + noise
        if lags or self._overdamping > DROWNING_STABILISER:
            raise self.diverged(
                f"this linear scheme needs a stabiliser {self._overdamping:.0e} times as strong as the bulk "
                "of the energy's curvature, which holds the whole flow back",
                self.diagnose(),
                "Gauss and radau schemes need no stabiliser.",
            )

    def state_at(self, t: float) -> tuple[State, Reading]:
        history = self.history
        ahead = (t - step_time(history.count - 1, self._dt)) / self._dt
        if abs(ahead) <= ON_STEP:
            return history.state(), history.reading
        if ahead + 1 <= ON_STEP:
            return history.state(1), history.previous_reading
        if self._aside is None or self._aside[0] != t:
            self._side_step(t, int(ahead < 0))
        assert self._aside
        return self.spare, self._aside[1]

    def _side_step(self, t: float, back: int) -> Step:
        history = self.history
        step = self._take(self._one_step, t - step_time(history.count - 1 - back, self._dt), self.spare, back)
        before = history.reading_of(back).modified_energy
        self._aside = (t, self._relax(step, self.spare, before, two_level=False)[0])
        return step

    def _take(self, engine: Multistep | RungeKutta, dt: float, out: State, back: int) -> Step:
        self._aside = None
        if engine is not self.engine:
            engine.forget()
        steps = self.history.count - 1 - back
        t = step_time(steps, self._dt)
        # Once an unstable scheme has gained energy, its equations are not worth a long search.
        engine.chooser.persistent = (
            self._stable or self._excess(self.history.reading, self.history.state()) < 0.01
        )
        try:
            if self._has_switch(t, t + dt):
                self.engine.forget()
                step = self._take_in_parts(engine, t, dt, out, back)
            else:
                try:
                    step = self._take_whole(engine, self.history, (t, dt), out, back, (steps,))
                except StepFailure:
                    if not self.confine:
                        raise
                    self.collect(engine.chooser)
                    step = self._take_in_parts(engine := self._one_step, t, dt, out, back, dt / 2)
                    self.engine.forget()
            if not self._stable and self._excess(step.reading, out) > BLOW_UP:
                raise StepFailure(f"the solution blew up, to an energy of {step.reading.energy:.3g}")
        except StepFailure as failure:
            # What an unstable scheme has done to the state says nothing about the model.
            cause = self.diagnose(failure.violation) if engine.chooser.persistent else Cause("", "")
            limit = (
                "" if self._stable else "Unlike gauss and radau, this scheme is stable only at small steps. "
            )
            raise self.diverged(failure, cause, limit + SHORTER_STEPS) from None
        finally:
            self.collect(engine.chooser)
        return step

    def _has_switch(self, start: float, end: float) -> bool:
        """At the start or after it, and before the end."""
        return bool(self.switches and self.switches.first(just_before(start), just_before(end)) is not None)

    def _take_whole(
        self,
        engine: Multistep | RungeKutta,
        history: History,
        span: tuple[float, float],
        out: State,
        back: int,
        stream: tuple[int, ...],
    ) -> Step:
        """``span`` is the start and the length. The ``stream`` tells its noise from that of other steps."""
        t, dt = span
        self.keep_within(t, t + dt)
        if self._noise:
            self.draw(self._noise, history.state(back), span, stream)
        step = self._step_with_room(engine, history, span, out, back)
        if self.confine and self.confine(out):
            before, stepped = history.reading_of(back), step.reading.modified_energy
            step.reading = self.system.read(out)
            rise = step.reading.modified_energy - max(before.modified_energy + step.work, stepped)
            if not rise <= ROUND_OFF * before.energy_scale:
                raise StepFailure("the way back onto the constraints raises the energy")
        if not engine.ends_on_stage:
            step.reading = self.settle(out, step.reading)
        if self.switches and self.switches.energy_jumps:
            modified, step.reading = step.reading.modified_energy, self.system.define_auxiliaries(out)
            out.work += step.reading.energy - modified
            step.work += step.reading.energy - modified
        return step

    def _step_with_room(
        self,
        engine: Multistep | RungeKutta,
        history: History,
        span: tuple[float, float],
        out: State,
        back: int,
    ) -> Step:
        """The time or a mean may move the energy so far in one step that A must be raised for it."""
        system, before = self.system, history.reading_of(back)
        for _ in range(ROOM_TRIES if system.form.energy_uniforms and system.form.radicand is not None else 0):
            with contextlib.suppress(StepFailure):
                step = engine.step(history, *span, out, back)
                if (
                    abs(step.reading.least_radicand - before.least_radicand)
                    < ROOM_SHARE * system.constants.margin
                ):
                    return step
            rise = ROOM_FACTOR * system.constants.margin
            system.constants.margin += rise
            raise_offset(system, history.stack, rise)
            engine.forget()
        return engine.step(history, *span, out, back)

    @functools.cached_property
    def _spare_stack(self) -> State:
        return self.system.allocate(2)

    def _take_in_parts(
        self,
        engine: Multistep | RungeKutta,
        t: float,
        dt: float,
        out: State,
        back: int,
        longest: float = np.inf,
    ) -> Step:
        system, history, offset = self.system, self.history, float(self.system.constants.offset)
        parts = History(self._spare_stack, copy.copy(history.reading_of(back)))
        parts.state().copy_from(history.state(back), system.device)
        whole, end = Step(parts.reading, 0.0, 0.0, np.zeros(system.fields)), t + dt
        while t < end:
            if self.switches_at(t):
                whole.work += self.pass_switch(parts, t)
            stop = end if t + longest > just_before(end) else t + longest
            stop = (self.switches and self.switches.first(just_after(t), just_before(stop))) or stop
            engine.forget()
            stream = (history.count - 1 - back, parts.count)
            try:
                step = self._take_whole(engine, parts, (t, stop - t), parts.state(-1), 0, stream)
            except StepFailure:
                if not self.confine or (longest := (stop - t) / 2) < LEAST_PART * dt:
                    raise
                continue
            parts.push(step.reading)
            whole.reading, whole.work, t = step.reading, whole.work + step.work, stop
            whole.dissipation, whole.defect = whole.dissipation + step.dissipation, whole.defect + step.defect
        engine.forget()
        follow_offset(system, history.stack, float(system.constants.offset) - offset)
        out.copy_from(parts.state(), system.device)
        return whole

    def _excess(self, reading: Reading, state: State) -> float:
        """How far the energy is above its start and the work, in units of its scale then."""
        rise = max(reading.energy, reading.modified_energy) - self.initial.energy - float(state.work)
        return rise / (
            self.initial.energy_scale + self.system.form.driven * self.tally.total_change or np.inf
        )

    def _two_level_energy(self, modified_energy: float, share: float = 0.0) -> float:
        """BDF2's energy, the mean of F at Ψⁿ⁺¹ and at 2Ψⁿ⁺¹ − Ψⁿ, if Ψⁿ⁺¹ were relaxed by ``share``."""
        history, system = self.history, self.system
        self.spare.combine(history.stack, history.weights((2.0, -1.0), -1), system.device)
        if share:
            system.relax(self.spare, history.state(-1), 2 * share)
        return (modified_energy + system.read(self.spare).modified_energy) / 2

    def _relax(self, step: Step, state: State, before: float, two_level: bool) -> tuple[Reading, float]:
        """Pull q toward g(Φ) as far as the energy law allows. Returns the reading and the law's energy.

        This is the relaxation of Jiang, Zhang and Zhao, J. Comput. Phys. 456 (2022).
        """
        reading = step.reading
        energy = self._two_level_energy if two_level else lambda modified, share=0.0: modified
        unrelaxed = energy(reading.modified_energy)
        if not self._relaxes:
            return reading, unrelaxed
        allowed = max(before + step.work - KEPT_DISSIPATION * step.dissipation, unrelaxed)
        relaxed = energy(reading.energy, 1.0)
        # The energy is convex in the share, so it lies below the chord.
        share = 1.0 if relaxed <= allowed else (allowed - unrelaxed) / (relaxed - unrelaxed)
        self.system.relax(state, state, share)
        reading = self.system.read(state)
        return reading, energy(reading.modified_energy)
