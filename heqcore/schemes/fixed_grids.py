"""Fixed steps on a coarser grid, for as long as that changes the result by less than their solves do.

The shortest waves that such a grid has must stay empty, which each step checks. Sparse harmonics could
pass them by, so whenever the fields have moved a little, their forces are compared with a finer grid's too.
The waves that it lacks must be ones in which the scheme damps any round-off, so that a step which is
unstable on the given grid still shows that.
"""

import math

import numpy as np

from heqcore.discrete.coarse_grids import compliances_beyond, largest_curvatures, waves_beyond
from heqcore.discrete.state import State
from heqcore.discrete.system import System
from heqcore.kernels import Device, cached_method
from heqcore.schemes.grids import LEAST_GAIN, LEAST_POINTS, ROOM, CoarseGrids, OtherGrid, Shape, scaled_shapes
from heqcore.schemes.memory import FixedMemory
from heqcore.schemes.method import Method
from heqcore.schemes.step import Step
from heqcore.space import Grid

# A coarse grid has about one of these shares of the points along each axis.
SIDE_SHARES = (3 / 4, 5 / 8, 1 / 2, 3 / 8, 1 / 4, 1 / 8)
# Its waves beyond this share of the shortest must be empty.
FILLED = 7 / 8
# A run moves to it if they hold this share of what they may, so that it is not soon left again.
ENTRY = 0.03
# The first search is after so many steps, and the next when their number has grown by the second figure.
FIRST_LOOK, LOOK_FACTOR = 8, 1.25
# The forces are compared whenever a field has moved by this share of its fluctuation.
MOTION = 0.1


def fixed_shapes(system: System, grid: Grid, method: Method) -> list[Shape]:
    """Ever coarser than ``grid``, for a polynomial energy with constant coefficients and mobilities."""
    form = system.form
    varies = form.coordinates or form.driven or system.has_flux or system.has_dependents
    is_coupled = form.limits.expressions or form.equilibria or form.tied or form.scalar
    if varies or is_coupled or system.condensation or not system.derivation.polynomial:
        return []
    if grid.size < LEAST_POINTS or system.space.name != "spectral" or grid.dealias:
        return []
    if method.tableau and not method.tableau.energy_stable:
        return []
    return [shape for shape in scaled_shapes(grid, SIDE_SHARES) if shape != grid.shape]


class FixedGrids(CoarseGrids):
    def __init__(self, system: System, shapes: list[Shape], device: Device, method: Method) -> None:
        super().__init__(system, shapes, device)
        self._formula, self._dt = method.formula, method.dt or 0.0
        self._sweeps = 0 if method.predictor == 1 else method.predictor_sweeps
        self.is_coarse = self._shape != shapes[0]

    @cached_method
    def _filled(self, shape: Shape) -> Shape:
        sides = zip(shape, self._shapes[0], self._shape, strict=True)
        return tuple(own if points == given else round(FILLED * points) for points, given, own in sides)

    def _is_empty(self, state: State, shape: Shape, allowed: list[float]) -> bool:
        waves = waves_beyond(self._system, state, self._filled(shape)).tolist()
        return all(wave <= most for wave, most in zip(waves, allowed, strict=True))

    @cached_method
    def _compliances(self, shape: Shape) -> np.ndarray:
        return compliances_beyond(self.given, shape)

    def _damps(self, state: State, shape: Shape) -> bool:
        """Whether L outweighs the pointwise terms in the waves that this grid lacks.

        An extrapolation magnifies them, and each sweep of the predictor shrinks that again. CN does not damp
        stiff waves, so with no sweeps its explicit curvature must not be positive.
        """
        curvatures, explicit = largest_curvatures(self._system, state)
        share, formula = (self._compliances(shape) @ curvatures).max(), self._formula
        if not formula or not share < 1:
            return bool(share < 1)
        if not (formula.backward or self._sweeps) and explicit.max() > 0:
            return False
        return bool(sum(map(abs, formula.extrapolation)) * share ** (1 + self._sweeps) < 1)

    def before_step(self, memory: FixedMemory, tolerance: float) -> None:
        history, best = memory.history, None
        if history.count <= max(memory.course.next_look, FIRST_LOOK):
            return
        memory.course.next_look = round(LOOK_FACTOR * history.count)
        allowed = [ENTRY * ROOM * tolerance * size for size in history.reading.fluctuations.tolist()]
        for shape in self._shapes:
            if LEAST_GAIN * math.prod(shape) > math.prod(self._shape):
                continue
            if not (self._is_empty(history.state(), shape, allowed) and self._damps(history.state(), shape)):
                break
            best = shape
        if best:
            memory.compared_at, memory.compared_paths[:] = memory.t, -math.inf
            raise OtherGrid(best)

    def after_step(self, memory: FixedMemory, tolerance: float, step: Step) -> None:
        """It is solved on this grid, and not yet kept."""
        if not self.is_coarse:
            return
        state, fluctuations = memory.history.state(-1), step.reading.fluctuations
        allowed = [ROOM * tolerance * size for size in fluctuations.tolist()]
        holds = self._is_empty(state, self._shape, allowed)
        paths = memory.space_error.paths + step.changes
        if holds and (paths - memory.compared_paths > MOTION * fluctuations).any():
            missed, _ = self._finer_forces.missed(
                state, step.reading, memory.t + self._dt - memory.compared_at
            )
            holds = bool((missed <= allowed).all()) and self._damps(state, self._shape)
            memory.compared_at, memory.compared_paths[:] = memory.t, paths
        if not holds:
            self.leave(memory)

    def leave(self, memory: FixedMemory) -> None:
        memory.compared_at, memory.compared_paths[:] = memory.t, -math.inf
        self._leave(memory, self._shapes[self._shapes.index(self._shape) - 1])
