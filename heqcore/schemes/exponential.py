"""Steps of the schemes that are explicit in the pointwise terms: etdrk2, etdrk4 and imex.

They step the fields themselves, with no auxiliary variable, and have no energy law. So each step is seen to
lower the true energy, or is taken again.

The stabiliser follows the state: it is the middle of the energy's range of curvature, and at least 0.65
times the largest, or all of that where fields are coupled. A step is taken again with a stronger one or, if
adaptive, shorter. A run warns if its energy outruns the work of its sources, or if its stabiliser holds it
back. With noise, the work is inferred from the energy and checks nothing.

Output between steps is interpolated to the scheme's order, and ``iterations`` counts the stages. With
etdrk2, Cahn-Hilliard takes 96 bytes a point.
"""

import contextlib
import math

import numpy as np

from heqcore.diagnostics.stall import SHORTER_STEPS, StallWatch
from heqcore.discrete.domain import Violation, find_violation
from heqcore.discrete.noise import Noise
from heqcore.discrete.state import Reading, State, linear_combination
from heqcore.discrete.stiffness import energy_round_off
from heqcore.discrete.system import System
from heqcore.errors import InputError
from heqcore.kernels import cached_method
from heqcore.models import GradientFlow
from heqcore.models.windows import windows_of
from heqcore.schemes.adaptive import ENERGY_ROUND_OFF, TIMED_START
from heqcore.schemes.fixed import ON_STEP
from heqcore.schemes.memory import Memory
from heqcore.schemes.method import DEFAULT_TOLERANCE, Method, step_time
from heqcore.schemes.scales import Scales
from heqcore.schemes.step import Step
from heqcore.schemes.step_size import StepSizeController
from heqcore.schemes.stepper import NEAR_SWITCH, Stepper, just_after, just_before
from heqcore.solvers.equilibrium import Settler, check_loads
from heqcore.solvers.exponential import ExponentialStages, Motion
from heqcore.solvers.interface import StepFailure
from heqcore.solvers.stages import Problem
from heqcore.space import Grid

# A fixed step that fails is taken again with a boost of its stabiliser, which doubles from the first figure
# up to the second. After each step, the boost fades by the third.
FIRST_BOOST, LARGEST_BOOST, FADING = 0.25, 1e3, 0.9
# The stabiliser holds a field back if it would move this many times as far without it, and by more than the
# second figure times its size.
LAG, VISIBLE = 2.0, 1e-7
# The work is known only to the scheme's order, so the energy may outrun it by this share of their changes.
WORK_SLACK = 0.05


def check_exponential(model: GradientFlow, grid: Grid, method: Method) -> None:
    """Refuse a flow that has no linear part to take mode by mode."""
    if not method.exponential:
        return
    form, cure = model.derive_on(grid).energy.form, "leave out scheme, or use a gauss, radau, CN or BDF one"
    if grid.method == "finite_volume":
        fault = "needs a spectral grid, and this run takes finite volumes, as any with a mask or walls does"
        raise InputError(f"{method.scheme} {fault}; {cure}", "time.scheme")
    if form.varying:
        fault = f"needs constant mobilities, and that of {model.members[form.varying[0]]} varies"
        raise InputError(f"{method.scheme} {fault}; {cure}", "time.scheme")
    if form.feedback or form.unknowns:
        fault = "is explicit in the sources, so it cannot take mu, rate or inflow in them, or any unknowns"
        raise InputError(f"{method.scheme} {fault}; {cure}", "time.scheme")
    if method.adaptive and windows_of(form):
        fault = "could step over a term of this model that acts only in a narrow range of a field"
        raise InputError(f"{method.scheme} {fault}; give it a dt, or leave out scheme", "time.scheme")


class ExponentialMemory(Memory):
    def __init__(self, system: System, method: Method) -> None:
        table = method.exponential
        assert table
        motion = method.tolerance and method.tolerance ** (1 / table.estimate)
        super().__init__(system, method, StallWatch(motion, method.max_dt))
        self.forces = system.device.rows((len(table.nodes) - 1, system.fields), system.space.size)
        """Of the last step, as are the next three. They give the states within it."""
        self.dt, self.stabiliser = 0.0, np.zeros(len(system.form.channels))
        self.powers = np.zeros((len(table.nodes), 2))
        """Δt times the power that is put in at each stage, and that dissipated."""
        self.boost, self.lagging_steps, self.total_rise = 0.0, 0, 0.0
        self.controller = StepSizeController(table.estimate, method.max_dt or math.inf)
        self.scales = Scales(system, method.tolerance or DEFAULT_TOLERANCE)


class ExponentialSteps(Stepper):
    """With a ``dt``, a step ends at the next of the times n Δt, or at a switch or the end before that.

    Adaptive steps keep the gap between the last two stages below the tolerance. They are no longer than the
    time in which a mode could grow, since a faint one shows in no estimate.

    To save memory, the states between steps take the place of the values of the state before.
    """

    USUAL_CURE = "The default scheme is implicit in all terms."

    memory: ExponentialMemory

    def __init__(self, system: System, method: Method, seed: int) -> None:
        assert method.exponential
        super().__init__(system, ExponentialMemory(system, method), Settler(system))
        self._method, self._table = method, method.exponential
        self._stages = ExponentialStages(system, self._table, self.memory.forces)
        self._noise = Noise(system, seed) if system.form.noises else None
        self._by_balance = bool(self._noise or (self.switches and self.switches.energy_jumps))
        """Whether the work is too rough to sum, and is the energy's change plus the dissipation."""
        self.spare = self._spare_beside(self.history.state(1))

    @cached_method
    def _spare_beside(self, state: State) -> State:
        return State(self._stages.spare, state.values, *(np.zeros(()) for _ in range(3)))

    def start(self, fields: np.ndarray) -> None:
        super().start(fields)
        self.memory.scales.start(self.initial, thorough=True)
        if self._noise:
            self._noise.check_start(self.history.state())

    def step(self, t_end: float) -> None:
        memory, history, tally = self.memory, self.history, self.tally
        self.check_progress(t_end)
        if self.switches_at(memory.t) and history.state().time < just_after(memory.t):
            self.keep_within(memory.t, t_end)
            try:
                self.pass_switch(history, memory.t)
            except StepFailure as failure:
                raise self.diverged(failure, self.diagnose()) from None
            memory.controller.restart()
        step, end = self._adaptive(t_end) if self._method.adaptive else self._fixed(t_end)
        change = step.reading.energy - history.reading.energy
        memory.total_rise += max(0.0, float(change - step.work))
        self.record(step, history.state(-1), memory.dt, change)
        self.push(step.reading)
        memory.t = end
        tally.iterations += len(self._table.nodes)

    def _landmark(self, until: float) -> float:
        """That time, or the first before it on which a step must end."""
        smooth = self._method.adaptive
        found = self.switches and self.switches.first(just_after(self.memory.t), just_before(until), smooth)
        return found or until

    def _fixed(self, t_end: float) -> tuple[Step, float]:
        memory, dt = self.memory, self._method.dt or 0.0
        count = round(memory.t / dt)
        count -= step_time(count, dt) - memory.t > ON_STEP * dt
        start, end = step_time(count, dt), step_time(count + 1, dt)
        until = self._landmark(t_end if end - t_end > ON_STEP * dt else end)
        if until == end and memory.t - start <= ON_STEP * dt:
            t = start
        else:
            t, dt = memory.t, until - memory.t
        if self._noise:
            self.keep_within(t, t + dt)
            self.draw(self._noise, self.history.state(), (t, dt), (self.history.count - 1,))
        while True:
            try:
                step, motion = self._attempt(t, dt)
                break
            except StepFailure as failure:
                if memory.boost > LARGEST_BOOST:
                    symptom = f"{failure}, even with a far stronger stabiliser"
                    raise self.diverged(symptom, self.diagnose(self._violation()), SHORTER_STEPS) from None
                memory.boost = max(2 * memory.boost, FIRST_BOOST)
                self.tally.rejections += 1
        memory.boost *= FADING
        least = np.maximum(LAG * motion.changes, VISIBLE * self.history.reading.sizes)
        memory.lagging_steps += bool((motion.free_changes > least).any())
        memory.watch.count(dt)
        return step, t_end if t_end - until <= ON_STEP * dt else until

    def _adaptive(self, t_end: float) -> tuple[Step, float]:
        memory, controller, history, t = self.memory, self.memory.controller, self.history, self.memory.t
        controller.dt = controller.dt or min(TIMED_START * t_end, self._method.max_dt or math.inf)
        until = self._landmark(min(t_end, t + 4 * controller.dt))
        while True:
            dt, error = controller.propose(until - t), None
            failure = "the error stays above the tolerance"
            try:
                step, motion = self._attempt(t, dt)
                scales = np.maximum(memory.scales.of(history.reading), motion.changes)
                # A stabiliser that holds a field back shrinks the gap too.
                errors = np.maximum(motion.errors, motion.free_changes - LAG * motion.changes)
                error = float((errors / scales).max()) / (self._method.tolerance or 0.0)
                growth = 0.0 if memory.light.in_use else motion.growth  # Such steps have their own limit.
                if max(error, growth / 2) <= 1:
                    break
                error, change = max(error, growth**self._table.estimate), self._stages.spare
                self.system.device.map(np.subtract, change, *(history.state(b).coefficients for b in (-1, 0)))
                memory.scales.expect(history.reading, change[None], 0.0)
            except StepFailure as raised:
                failure = str(raised)
            self.tally.rejections += 1
            controller.reject(dt, error)
            if not controller.dt >= max(1e-13 * t, 1e-30 * t_end):
                raise self.diverged(f"{failure}, even with Δt = {dt:.3g}", self.diagnose(self._violation()))
        controller.accept(dt, error, 1.0)
        controller.dt = max(min(controller.dt, dt / max(growth, 1e-9)), NEAR_SWITCH * t)
        memory.watch.count(dt, float((motion.changes / scales).max()))
        memory.scales.follow(np.maximum(step.reading.fluctuations, motion.changes))
        return step, until if dt >= until - t else t + dt

    def _attempt(self, t: float, dt: float) -> tuple[Step, Motion]:
        """Write a step to the ring's next place. Raises StepFailure if it does not lower the energy."""
        system, memory, before = self.system, self.memory, self.history.reading
        base, out = self.history.state(), self.history.state(-1)
        memory.dt, memory.stabiliser[:] = dt, self._stages.stabiliser(before, memory.boost)
        self.keep_within(t, t + dt)
        self._stages.tune(Problem(base, out, dt, before, shifts=memory.stabiliser))
        for stage, node in enumerate(self._table.nodes):
            memory.powers[stage] = self._stages.advance(stage, base, out)
            self._complete(out, t + node * dt)
        reading, motion = system.read(out), self._stages.motion(base, out)
        if not math.isfinite(reading.energy + motion.changes.sum()):
            raise StepFailure("the solution blew up")
        if system.form.equilibria:
            check_loads(system, out)
        rise = 0.0 if system.form.driven else reading.energy - before.energy
        scale = max(before.energy_scale, reading.energy_scale if rise < before.energy_scale else 0.0)
        if rise > ENERGY_ROUND_OFF * scale and rise > system.space.volume * energy_round_off(
            system, before, before.sizes
        ):
            raise StepFailure("the energy rises")
        work = self._work(1.0, reading.energy - before.energy)
        out.work[...] = base.work + work
        return Step(reading, 0.0, 0.0, motion.changes, work), motion

    def _complete(self, state: State, t: float) -> None:
        """Give a state all that follows from its coefficients."""
        system = self.system
        system.fill_values(state)
        state.time[...] = min(max(t, system.window[0]), system.window[1])
        for row in system.form.eliminated_rows:  # As a first guess
            system.device.copy(state.values[row], self.history.state().values[row])
        if system.form.equilibria:
            if not np.isfinite(system.read(state).energy):
                raise StepFailure("the solution blew up")
            self.settler(state)

    def _work(self, share: float, energy_change: float) -> float:
        """In this share of the last step."""
        if not self.system.form.driven:
            return 0.0
        work, dissipation = self._table.row(-1, share, 0.0) @ self.memory.powers
        return float(energy_change + dissipation if self._by_balance else work)

    def _violation(self) -> Violation | None:
        """How the step that failed has left the energy's domain, if it shows."""
        values = self.history.state(-1).values
        finite = np.isfinite(self.system.device.reduce(np.add, values)).all()
        return find_violation(self.system, values) if finite and self.system.edges else None

    def state_at(self, t: float) -> tuple[State, Reading]:
        system, memory, history = self.system, self.memory, self.history
        if memory.t - t <= ON_STEP * memory.dt * (not self._method.adaptive):
            return history.state(), history.reading
        start, before = history.state(1), history.previous_reading
        share, out = max(0.0, 1 + (t - memory.t) / memory.dt), self._spare_beside(start)
        self.keep_within(memory.t - memory.dt, memory.t)
        self._stages.tune(Problem(start, out, memory.dt, before, shifts=memory.stabiliser))
        self._stages.between(start, history.state(), share)
        if not math.isfinite((reading := self._read(out, t)).energy):  # The chord stays within the domain.
            weights = history.weights((share, 1 - share))
            linear_combination(
                out.coefficients, history.stack.coefficients, weights=weights, device=system.device
            )
            reading = self._read(out, t)
        out.work[...] = start.work + self._work(share, reading.energy - before.energy)
        return out, reading

    def _read(self, state: State, t: float) -> Reading:
        with contextlib.suppress(StepFailure):
            self._complete(state, t)
        return self.system.read(state)

    def doubts(self) -> list[str]:
        memory, tally, scheme, found = self.memory, self.tally, self._method.scheme, []
        cure = f"use a smaller {'tolerance' if self._method.adaptive else 'dt'}, or the default scheme"
        noise = 1e-12 * tally.steps * self.history.reading.energy_scale
        if self.system.form.driven and memory.total_rise > WORK_SLACK * tally.total_change + noise:
            found.append(
                f"the energy rose by {memory.total_rise:.3g} more than the work that was put in, so {scheme} "
                f"is unstable or inaccurate at these steps; {cure}"
            )
        if memory.lagging_steps > max(tally.steps / 4, 2):
            found.append(
                f"the stabiliser of {scheme} held the flow back in {memory.lagging_steps / tally.steps:.0%} "
                f"of the steps, so the run may be stable and still wrong; {cure}"
            )
        return found
