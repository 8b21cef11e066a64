"""Whether a run needs another grid, and which.

Every few steps, one pass over the state estimates the error in space. The ``Judge`` settles a doubt by a
few steps on a finer grid. If the grid is too coarse, the ``Driver`` moves its inputs to a finer one and
raises ``StartedAgain``.
"""

import math
from dataclasses import dataclass, replace

from heqcore import machine
from heqcore.diagnostics.posedness import Cause, ill_posed
from heqcore.errors import TOO_COARSE, DivergedError, InputError
from heqcore.kernels import Device
from heqcore.schemes.clock import Clock
from heqcore.schemes.costs import memory_bytes
from heqcore.schemes.inputs import Inputs
from heqcore.schemes.method import Method
from heqcore.schemes.stepper import Stepper
from heqcore.schemes.trial import Shape, scaled_shape, trial_factor, try_finer_grid
from heqcore.space import Grid
from heqcore.space.grid import DEFAULT_TOLERANCE

# An estimate above this share of the tolerance is put to a trial: on a spectral grid, and on finite volumes.
DOUBT, DOUBT_ON_VOLUMES = 0.12, 0.5
# It is tried again once it has grown by this factor; or the fields' motion, if only the trial has excused it.
RETRIAL = 3.0
# Above this share of the tolerance, a run that may refine is looked at after every step.
WATCH = 0.05
# A trial on more values than this takes so long that it is made only to save a run from starting again.
CHEAP_TRIAL = 100_000
# A trial lasts for this share of the time so far, or a step.
TRIAL_SHARE = 0.25
# A finer grid aims at this share of the tolerance. It has at most so many times the last one's points a side.
AIM, LARGEST_FACTOR = 0.4, 4
# A run has at most this many times the given points along an axis.
MOST_REFINEMENT = 16
# The error of a spectral grid falls by about the exponential of this, for each time the given points more.
SPECTRAL_GAIN = 4.0
# If so many spectral grids in a row are too coarse, their error falls too slowly.
SPECTRAL_ATTEMPTS = 3
# A smooth formula counts as a rough start for at most this share of the run.
SETTLING_SHARE = 0.05
# A field with this dispersion changes within one cell.
JUMP = 0.3
# A crawl has this many steps, and this share of failures.
CRAWL_STEPS, CRAWL_FAILURES = 100, 0.1

_RIPPLES = Cause("A field has a jump, whose ripples do not die away.", "")
_KEEP = "Set grid.refine to false to keep the grid as given"


@dataclass
class TooCoarse(Exception):
    """The run must start again on this shape, and with a ``cause``, on finite volumes."""

    shape: Shape
    cause: Cause | None = None


def named(shape: Shape) -> str:
    return " × ".join(map(str, shape))


@dataclass(frozen=True)
class Judge:
    """Holds a run to the tolerance of its ``given`` grid."""

    given: Grid
    is_smooth: bool
    """Whether the start is."""
    method: Method
    device: Device
    clock: Clock

    @property
    def tolerance(self) -> float:
        return self.given.tolerance or DEFAULT_TOLERANCE

    def _refines(self, stepper: Stepper) -> bool:
        wanted = self.method.adaptive if self.given.refine is None else self.given.refine
        return wanted and not stepper.memory.course.keeps_grid

    def __call__(self, stepper: Stepper, inputs: Inputs, time_left: float, rest: float = 0.0) -> None:
        """Bring the estimate up to date. The fields may go on to ``rest`` for some time.

        Raises TooCoarse, or DivergedError if no grid that would do can be had.
        """
        history, memory, estimate = stepper.history, stepper.memory, stepper.memory.space_error
        refines = self._refines(stepper)
        # Only a start that is the same on every grid can be told from what the flow has made of it.
        is_overdue = self.is_smooth and memory.t >= SETTLING_SHARE * (memory.t + time_left)
        estimate.look(history.state(), history.reading, history.count, memory.t, is_overdue)
        if rest > 0:
            estimate.rest_for(rest)
        if refines and stepper.may_give_way and _crawls_on_ripples(stepper):
            raise TooCoarse(inputs.grid.shape, _RIPPLES)
        if refines and self._needs_trial(stepper, time_left):
            duration = max(rest, stepper.tally.step_size, TRIAL_SHARE * memory.t)
            present = replace(inputs, grid=stepper.system.grid)
            estimate.note_trial(time_left)
            if measured := try_finer_grid(stepper, self.method, present, self.device, duration):
                estimate.correct(*measured, time_left)
        share = estimate.share(time_left)
        if refines and share > WATCH * self.tolerance:
            estimate.next_look = 0
        if share > max(estimate.worst, self.tolerance):
            estimate.sufficient[:] = self._sufficient_shape(stepper)
        estimate.worst = max(estimate.worst, share)
        if refines and share > self.tolerance:
            raise self._next_grid(stepper, inputs.grid.shape)

    def _needs_trial(self, stepper: Stepper, time_left: float) -> bool:
        estimate, system = stepper.memory.space_error, stepper.system
        if estimate.settling.any():  # A trial would show the roughness of the start.
            return False
        # On a curved constraint, as for a unit vector, a wall that has shrunk to a jump rests on every grid.
        is_curved = not all(constraint.is_linear for constraint in system.form.limits.constraints)
        if is_curved and self.is_smooth and estimate.dispersions.max() > JUMP:
            return False
        if estimate.share(time_left) > self.tolerance:
            return True
        is_outdated = (estimate.paths > RETRIAL * estimate.tried_reaches).any()
        if is_outdated and estimate.untried_share(time_left) > self.tolerance:
            return True
        # A mask's staircase is of first order.
        doubt = DOUBT_ON_VOLUMES if system.space.keeps_tails and not system.material else DOUBT
        is_cheap = (
            system.fields * system.space.points * trial_factor(system) ** system.grid.ndim <= CHEAP_TRIAL
        )
        least = max(doubt * self.tolerance, RETRIAL * estimate.tried_share)
        return is_cheap and estimate.untried_share(time_left) > least

    def _sufficient_shape(self, stepper: Stepper) -> Shape:
        estimate = stepper.memory.space_error
        excess = estimate.share(0.0) / (AIM * self.tolerance)
        if stepper.system.space.keeps_tails or stepper.system.form.limits.bounds:
            factor = math.sqrt(excess)
        else:
            factor = max(1 + math.log(excess) / SPECTRAL_GAIN * (0.5 + estimate.dispersions.max()), 1.25)
        return scaled_shape(stepper, min(factor, LARGEST_FACTOR), self.given.shape)

    def _next_grid(self, stepper: Stepper, present: Shape) -> TooCoarse:
        system, history, memory = stepper.system, stepper.history, stepper.memory
        shape = tuple(memory.space_error.sufficient.tolist())
        fault = (
            f"{named(present)} points are too few: by t = {self.clock.time(memory.t):.6g} the error in space "
            f"had passed {self.tolerance:.2g} of the motion"
        )
        if cause := ill_posed(system, history.state().values, history.reading):
            raise DivergedError(f"{fault}, and no grid would do. {cause.what} {cause.cure} {_KEEP}.")
        if system.grid.method is None and memory.course.attempts == SPECTRAL_ATTEMPTS:
            return TooCoarse(self.given.shape, _RIPPLES)
        if any(own > MOST_REFINEMENT * points for own, points in zip(shape, self.given.shape, strict=True)):
            raise DivergedError(
                f"{fault}. It needs at least {named(shape)}, which is over {MOST_REFINEMENT} times the given "
                f"points, so a field may have a jump that no grid can hold. Give such a grid.shape. {_KEEP}."
            )
        finer, what = replace(system.grid, shape=shape), f"a grid of shape {named(shape)}"
        cells = round(system.space.cells * finer.size / system.grid.size)
        needed = memory_bytes(system.model, finer, self.method, cells)
        try:
            machine.check_fit(needed, what)
            self.device.check_fit(needed, finer.size, what)
        except InputError as error:
            raise DivergedError(f"{fault}, and {error}. {_KEEP}.") from None
        memory.course.refinement = memory.course.refinement or fault
        return TooCoarse(shape)

    def warning(self, stepper: Stepper, shape: Shape) -> str:
        """Of a run on this ``shape``, or ""."""
        estimate = stepper.memory.space_error
        if shape != self.given.shape:
            return (
                f"{stepper.memory.course.refinement}, so the run started again on {named(shape)}. The result "
                f"is on the given points. {_KEEP}"
            )
        if self._refines(stepper) or estimate.worst <= self.tolerance:  # Such a run has said why it ended.
            return ""
        return (
            f"{TOO_COARSE}: the error in space is estimated at {estimate.worst:.2g} of the motion, and "
            f"grid.tolerance is {self.tolerance:.2g}; a grid.shape of {estimate.sufficient.tolist()} "
            "should do"
        )


def _crawls_on_ripples(stepper: Stepper) -> bool:
    """Whether a rough start is still rough after many steps, of which many have failed."""
    tally, is_rough = stepper.tally, bool(stepper.memory.space_error.settling.any())
    return is_rough and CRAWL_STEPS <= tally.steps < tally.rejections / CRAWL_FAILURES
