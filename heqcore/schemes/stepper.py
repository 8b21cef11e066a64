"""What fixed and adaptive stepping share: the start, the watch for a stall, and the tally."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from heqcore.diagnostics.causes import known_cause, unknown_cause
from heqcore.diagnostics.posedness import Cause, ill_posed, immobile_jump
from heqcore.diagnostics.tails import LOST_IN_ROUND_OFF, THIN, has_tail, stranded_tail
from heqcore.discrete.confinement import Confinement
from heqcore.discrete.domain import Violation
from heqcore.discrete.noise import Noise
from heqcore.discrete.room import make_room
from heqcore.discrete.start import start
from heqcore.discrete.state import History, Reading, State
from heqcore.discrete.system import System
from heqcore.errors import DivergedError
from heqcore.models.switches import Switches
from heqcore.schemes.grids import CoarseGrids
from heqcore.schemes.instant import start_feedback
from heqcore.schemes.memory import Memory
from heqcore.schemes.step import Step
from heqcore.solvers.choice import Chooser
from heqcore.solvers.equilibrium import Settler

# Values and coefficients gather round-off apart, and are matched again after this many steps.
MATCH_EVERY = 32
# A run that finite volumes could take over is looked at this often for a tail that is lost in round-off.
LOOK_EVERY = 8
# A step keeps this share of the time away from a switch at either of its ends.
NEAR_SWITCH = 1e-11


def just_before(t: float) -> float:
    return t * (1 - NEAR_SWITCH)


def just_after(t: float) -> float:
    return t * (1 + NEAR_SWITCH) + 1e-200


class Stepper(ABC):
    """Takes steps toward a time, and gives the state at any time within the last step."""

    USUAL_CURE = ""

    failures, stiffness = 0, 0.0
    """Of the solves in the last step; and Δt times the stiffness that they assumed for the fields' motion."""
    grids: CoarseGrids | None = None
    """If the run may move to coarser ones."""
    spare: State
    """For the states between steps."""

    def __init__(self, system: System, memory: Memory, settler: Settler) -> None:
        """It is then to ``start``, or to have its ``memory`` loaded."""
        self.system, self.memory, self.settler = system, memory, settler
        self.history, self.tally, self.initial = memory.history, memory.tally, memory.initial
        self.switches = (
            Switches(system.form, system.device.download(system.positions)) if system.form.timed else None
        )
        self.confine = Confinement(system) if system.form.limits.can_stray else None
        self.may_give_way = False
        """Whether finite volumes stand ready, so that a crawl need not be sat out."""
        self.last_cause = Cause("", "")
        self.ill_posed_start: Cause | None = None
        self._immobile_jump: Cause | None = None
        self._unrecorded_change = 0.0

    def start(self, fields: np.ndarray) -> None:
        """From a row of cells for each field."""
        system, history = self.system, self.history
        fields = self.confine.on_host(fields) if self.confine else fields
        history.reading = start(system, fields, history.state())
        start_feedback(system, history.state(), history.reading)
        history.previous_reading = copy.deepcopy(history.reading)
        vars(self.initial).update(copy.deepcopy(vars(history.reading)))
        self._immobile_jump = immobile_jump(system, history.state().values)
        self.ill_posed_start = ill_posed(system, history.state().values, self.initial)

    @abstractmethod
    def step(self, t_end: float) -> None:
        """Take one, never past ``t_end``. After DivergedError, the last good state is still in place."""

    @abstractmethod
    def state_at(self, t: float) -> tuple[State, Reading]:
        """It does not change the steps to come."""

    def settle(self, state: State, reading: Reading) -> Reading:
        """Solve for the equilibrium fields of a state that is not a stage."""
        if not self.system.form.equilibria:
            return reading
        self.settler(state)
        return self.system.read(state)

    def keep_within(self, start: float, end: float) -> None:
        """Evaluate the model only between these times, either of which may be a switch."""
        if self.switches and self.switches.sharp:
            self.system.window = just_after(start), max(just_after(start), just_before(end))

    def switches_at(self, t: float) -> bool:
        return bool(self.switches and self.switches.first(just_before(t), just_after(t)) is not None)

    def pass_switch(self, history: History, t: float) -> float:
        """Take the present state across a switch at ``t``. Returns the jump of the modified energy."""
        system, state, before = self.system, history.state(), history.reading
        state.time[...] = just_after(t)
        make_room(system, history.stack, system.read(state))
        if system.form.equilibria:
            self.settler(state)
            make_room(system, history.stack, system.read(state))
        history.reading = system.define_auxiliaries(state)
        state.work += history.reading.energy - before.energy
        return float(history.reading.modified_energy - before.modified_energy)

    def draw(self, noise: Noise, state: State, span: tuple[float, float], stream: tuple[int, ...]) -> None:
        """The noise of a step from ``state``. ``span`` is its start and its length."""
        noise.draw(state, *span, stream)
        if fault := noise.fault(state):
            raise self.diverged(fault[1], Cause("", "Write it as max(kT, 0)."))

    def doubts(self) -> list[str]:
        """The warnings that only this kind of step has."""
        return []

    def obstacle(self) -> Cause | None:
        """Why a spectral grid cannot hold even the present fields."""
        return self._immobile_jump or stranded_tail(self.system, self.history.state().values)

    def renew(self) -> None:
        """Go on from the channels of the last states alone, with the auxiliary variables as defined."""
        system, history = self.system, self.history
        backs = range(min(history.depth, history.count))
        for back in backs:
            make_room(system, history.stack, system.read(history.state(back)))
            if system.form.equilibria:
                system.define_auxiliaries(history.state(back))
                self.settler(history.state(back))
        readings = [system.define_auxiliaries(history.state(back)) for back in backs]
        history.reading, history.previous_reading = readings[0], copy.deepcopy(readings[:2][-1])

    def rearrange(self, change: Callable[[State], None]) -> None:
        """Make a linear ``change`` to all that the next step reads. Its energy counts as that step's."""
        history, guess, before = self.history, self.memory.guess, self.history.reading.energy
        for back in range(min(history.depth - 1, history.count)):
            change(history.state(back))
        if guess and guess.last_dt:
            self.system.fill_values(guess.last_slopes)
            for stage in range(len(guess.last_slopes.scalar)):
                change(guess.last_slopes[stage])
            guess.has_last_values = False
        self.renew()
        self._unrecorded_change += float(history.reading.energy - before)

    def check_progress(self, t_end: float) -> None:
        """Before each step. Raises DivergedError if it is of no use to go on."""
        t, watch = self.memory.t, self.memory.watch
        if self.system.has_dependents:
            self.system.observe(self.history.state(), eliminate=False)
        looks = self.may_give_way and self.history.count % LOOK_EVERY == 0
        if obstacle := self.obstacle() if looks else self._immobile_jump:
            raise self.diverged("the grid cannot hold this flow", obstacle)
        if self.may_give_way and watch.crawls(t, t_end, self.tally.rejections, self._has_thin_tail):
            raise self.diverged("the steps keep failing", self.diagnose()._replace(spatial=True))
        energy = self.history.reading.energy - float(self.history.state().work)
        if stall := watch.verdict(t, t_end, self.tally.iterations, energy, self._is_ill_posed, self._is_hard):
            raise self.diverged(f"the run has stalled, {stall}", self.diagnose(), watch.way_around)

    def _is_ill_posed(self) -> bool:
        values, reading = self.history.state().values, self.history.reading
        return bool(self.ill_posed_start or ill_posed(self.system, values, reading, any_direction=True))

    def _has_thin_tail(self) -> bool:
        return has_tail(self.system, self.history.state().values, THIN)

    def _is_hard(self) -> bool:
        return bool(known_cause(self.system, self.history.state(), self.history.reading, self.initial))

    def record(self, step: Step, state: State, dt: float, modified_rise: float) -> None:
        """Of a step to ``state``. A rise counts only beyond the work."""
        tally, reading, before = self.tally, step.reading, self.history.reading
        change, work = float(reading.energy - before.energy), 0.0
        tally.total_gap += abs(change - self.expected_change(step))
        if self.system.form.driven:
            work = float(state.work - self.history.state().work)
            change, modified_rise = change - work, modified_rise - step.work
        self.memory.space_error.paths += step.changes
        tally.steps += 1
        tally.step_size = dt
        tally.total_change += abs(change) + abs(work)
        tally.total_defect += step.defect
        tally.max_energy_rise = max(tally.max_energy_rise, change + self._unrecorded_change)
        self._unrecorded_change = 0.0
        tally.max_modified_energy_rise = max(tally.max_modified_energy_rise, float(modified_rise))
        tally.energy_law_residual = max(tally.energy_law_residual, step.defect)
        tally.max_drift = max(tally.max_drift, float(reading.drift))
        tally.max_relative_drift = max(
            tally.max_relative_drift, float(reading.drift / (reading.auxiliary_size or 1))
        )

    def expected_change(self, step: Step) -> float:
        """The change of the true energy in a step, if the auxiliary variables kept to their definitions."""
        return float(step.reading.modified_energy - self.history.reading.modified_energy)

    def push(self, reading: Reading) -> None:
        """Make the state in the ring's next place the present one."""
        history = self.history
        history.push(reading)
        if self.system.constants.unknowns is not None:
            self.system.constants.unknowns[...] = self.system.found_unknowns
        np.maximum(self.system.constants.peak_sizes, reading.sizes, out=self.system.constants.peak_sizes)
        matches = history.count % MATCH_EVERY == 0
        if matches and not has_tail(self.system, history.state().values, LOST_IN_ROUND_OFF):
            # All that a formula reads: to match only the newest feeds a mode that grows under BDF4 to 6.
            for state in map(history.state, range(min(history.depth - 1, history.count))):
                self.system.fill_values(state)
                if self.confine:
                    self.confine(state)
        make_room(self.system, history.stack, reading)

    def collect(self, chooser: Chooser) -> None:
        self.tally.iterations += chooser.iterations
        chooser.iterations = 0

    def diagnose(self, violation: Violation | None = None) -> Cause:
        """Why the flow is hard to follow from the present state."""
        if self.ill_posed_start and not violation:
            return self.ill_posed_start
        present = self.system, self.history.state(), self.history.reading
        return known_cause(*present, self.initial, violation) or unknown_cause(*present)

    def diverged(self, symptom: object, cause: Cause, advice: str = "") -> DivergedError:
        self.last_cause, cure = cause, cause.cure or self.USUAL_CURE
        t = self.system.derivation.equations.datum.t + self.memory.t
        sentences = f"diverged in the step after t = {t:.10g}: {symptom}.", cause.what, cure, advice
        return DivergedError(" ".join(filter(None, sentences)))
