"""Steps on a coarser grid, for as long as the solution leaves the shorter waves empty.

Each such step is checked on a finer grid: the forces in its new state must not differ there by as much as the
solver's own error. If they do, the step is taken again on more points. So the grid that was asked for still
decides the result.
"""

import functools
import math

import numpy as np

from heqcore.discrete.coarse_grids import FinerForces, softest_beyond, waves_beyond
from heqcore.discrete.regridding import copy_modes
from heqcore.discrete.state import State
from heqcore.discrete.system import System
from heqcore.kernels import Device, cached_method
from heqcore.schemes.accuracy import SOLVER_SHARE
from heqcore.schemes.memory import AdaptiveMemory, Memory
from heqcore.schemes.method import Method
from heqcore.schemes.step import Step
from heqcore.solvers.local.memory import may_solve_locally
from heqcore.solvers.split.scope import may_split_on
from heqcore.space import Grid

Shape = tuple[int, ...]

# With fewer points, to set up another grid takes longer than its steps save.
LEAST_POINTS = 50_000
# A coarse grid has about one of these shares of the points along each axis, and at most the second figure's
# share of all points. With more, it would save little beside the check.
SIDE_SHARES, LARGEST_SHARE = (5 / 8, 1 / 2, 3 / 8, 5 / 16, 1 / 4, 3 / 16, 1 / 8), {2: 0.42, 3: 0.15}
# A run moves only to a grid with this many times fewer points. The check has the second figure's more a side.
LEAST_GAIN, FINER = 1.25, 1.4
# A grid is tried if the waves that it lacks hold at most this share of the error that a solve may have.
ROOM = 0.5
# These transform fast.
_SIDES = np.unique(np.outer([4, 5, 6, 7], 2 ** np.arange(2, 24)))


class OtherGrid(Exception):
    """The step is to be taken on a grid of this ``shape``."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape


def scaled_shapes(grid: Grid, shares: tuple[float, ...]) -> list[Shape]:
    shapes = (
        tuple(min(points, int(_SIDES[np.abs(_SIDES - share * points).argmin()])) for points in grid.shape)
        for share in shares
    )
    return list(dict.fromkeys(shapes))


def coarse_shapes(system: System, grid: Grid, method: Method) -> list[Shape]:
    """Ever coarser than ``grid``, for a run with the split solver whose model is simple enough to check."""
    assert method.tableau
    is_simple = not (
        system.form.coordinates
        or system.form.limits.bounds
        or may_solve_locally(system.model, grid, method.tableau.a)
    )
    if grid.size < LEAST_POINTS or not (is_simple and system.derivation.polynomial):
        return []
    largest = LARGEST_SHARE[grid.ndim] * grid.size
    return [
        shape
        for shape in scaled_shapes(grid, SIDE_SHARES)
        if math.prod(shape) <= largest and may_split_on(shape)
    ]


class CoarseGrids:
    """It raises ``OtherGrid`` where a run should move. ``tolerance`` is always that of a solve."""

    def __init__(self, system: System, shapes: list[Shape], device: Device) -> None:
        """For a stepper with this ``system``. The first of the ``shapes`` is the given grid's."""
        self._system, self._shapes, self._device, self._shape = system, shapes, device, system.grid.shape

    @functools.cached_property
    def given(self) -> System:
        """The model on the grid that was asked for."""
        is_given = self._shape == self._shapes[0]
        return self._system if is_given else self._system.on_shape(self._shapes[0], self._device)

    @functools.cached_property
    def _lifted(self) -> State:
        return self.given.allocate(slopes=True)

    def on_given_grid(self, state: State) -> State:
        """The same channels there, until the next call."""
        if self.given is self._system:
            return state
        copy_modes(self.given, self._lifted.coefficients, self._system, state.coefficients)
        self.given.fill_values(self._lifted)
        return self._lifted

    @cached_method
    def _softest(self, shape: Shape) -> np.ndarray:
        return softest_beyond(self.given, shape)

    def _keeps_growth(self, shape: Shape, memory: AdaptiveMemory) -> bool:
        """Waves that may grow must be kept, however small they are."""
        if memory.growth.seeds or memory.growth.incubates:
            return False
        return bool((self._softest(shape) + memory.history.reading.curvatures[0] > 0).all())

    def choose(self, memory: AdaptiveMemory, tolerance: float) -> None:
        """Before a step. It looks for a coarser grid ever less often."""
        history, best = memory.history, None
        if self._shape != self._shapes[0] and not self._keeps_growth(self._shape, memory):
            self._leave(memory, self._shapes[0])
        if history.count < memory.course.next_look:
            return
        memory.course.next_look = history.count + 1 + history.count // 16
        allowed = ROOM * tolerance * np.array(memory.scales.of(history.reading))
        for shape in (
            each for each in self._shapes if LEAST_GAIN * math.prod(each) <= math.prod(self._shape)
        ):
            holds = (waves_beyond(self._system, history.state(), shape) < allowed).all()
            if not (holds and self._keeps_growth(shape, memory)):
                break
            best = shape
        if best:
            raise OtherGrid(best)

    @functools.cached_property
    def _finer_shape(self) -> Shape:
        finer = (int(_SIDES[FINER * points <= _SIDES][0]) for points in self._shape)
        return tuple(map(min, finer, self._shapes[0]))

    @functools.cached_property
    def _finer_forces(self) -> FinerForces:
        return FinerForces(self._system, self._system.on_shape(self._finer_shape, self._device))

    def check(self, memory: AdaptiveMemory, tolerance: float, step: Step, dt: float) -> None:
        """After a step that is solved and accurate on this grid, and not yet kept."""
        if self._shape == self._shapes[0]:
            return
        whole, undamped = self._finer_forces.missed(memory.history.state(-1), step.reading, dt)
        allowed = tolerance * np.array(memory.scales.of(memory.history.reading))
        # As in a solve, an error must also stay below the motion, unless the step damps it.
        lags = (undamped / allowed).max() > SOLVER_SHARE * (step.changes / allowed).max()
        if lags or not (whole <= allowed).all():
            self._leave(memory, self._shapes[self._shapes.index(self._shape) - 1])

    def _leave(self, memory: Memory, finer: Shape) -> None:
        memory.course.next_look = memory.history.count * 3 // 2 + 4
        raise OtherGrid(finer)
