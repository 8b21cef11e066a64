"""The solver as a run sees it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from heqcore import kernels
from heqcore.diagnostics.posedness import immobile_jump
from heqcore.discrete.system import System
from heqcore.models import GradientFlow
from heqcore.schemes import checkpoint
from heqcore.schemes.adaptive import AdaptiveSteps
from heqcore.schemes.fixed import FixedSteps
from heqcore.schemes.method import Method
from heqcore.schemes.stepper import Tally
from heqcore.schemes.warnings import find_warnings
from heqcore.space import Grid


class Sample(NamedTuple):
    """The solution at one time. ``fields`` is overwritten by the next sample."""

    fields: np.ndarray
    energy: float
    modified_energy: float
    means: np.ndarray


class Integrator:
    """Steps ``model`` on ``grid`` from ``fields``, an array with the fields along its first axis."""

    def __init__(
        self, model: GradientFlow, grid: Grid, method: Method, fields: np.ndarray, threads: int = 1
    ) -> None:
        with np.errstate(all="ignore"):
            self._system, overdamping = _discretise(model, grid, method, fields, threads)
            self._stepper = (
                AdaptiveSteps(self._system, fields, method)
                if method.adaptive
                else FixedSteps(self._system, fields, method, overdamping)
            )
        self._method = method
        self._fields = np.empty((len(model.field_names), grid.size))
        self._compiled_before = kernels.compile_seconds()

    @property
    def t(self) -> float:
        return self._stepper.t

    @property
    def tally(self) -> Tally:
        tally, space = self._stepper.tally, self._system.space
        tally.transforms += space.transforms
        space.transforms = 0
        return tally

    @property
    def compile_seconds(self) -> float:
        """The time spent since construction on compiling kernels, which happens at their first use."""
        return kernels.compile_seconds() - self._compiled_before

    def step(self, t_end: float) -> None:
        """Take one step, never past ``t_end``. After DivergedError, the last good state is still in place."""
        with np.errstate(all="ignore"):
            self._stepper.step(float(t_end))

    def sample(self, t: float) -> Sample:
        """The solution at a time within the last step. It does not change the steps to come."""
        with np.errstate(all="ignore"):
            state, reading = self._stepper.state_at(float(t))
        fields = self._system.model_fields(state, self._fields)
        means = self._system.in_model_basis(reading.means)
        return Sample(fields, float(reading.energy), float(reading.modified_energy), means)

    def state(self) -> dict[str, np.ndarray]:
        """All that ``restore`` needs to go on bit for bit, on the same kind of processor."""
        _ = self.tally
        return checkpoint.solver_arrays(self._stepper, self._method)

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        self._system.space.transforms = 0
        checkpoint.restore_solver(self._stepper, self._method, state)

    def warnings(self) -> list[str]:
        """Reasons to doubt the run so far."""
        _ = self.tally
        with np.errstate(all="ignore"):
            found = find_warnings(self._stepper, self._method)
        self._system.space.transforms = 0  # Looking is not part of the run's work.
        return found


class Start(NamedTuple):
    """What can be told of a run before its first step."""

    energy: float
    overdamping: float
    """A linear scheme's stabiliser over the energy's curvature in the bulk."""
    immobile_jump: bool


def examine_start(model: GradientFlow, grid: Grid, method: Method, fields: np.ndarray) -> Start:
    """This takes the memory of one state, and not that of a solver."""
    with np.errstate(all="ignore"):
        system, overdamping = _discretise(model, grid, method, fields, 1)
        state = system.allocate()
        reading = system.start(fields, state)
        return Start(float(reading.energy), overdamping, bool(immobile_jump(system, state.values)))


def _discretise(
    model: GradientFlow, grid: Grid, method: Method, fields: np.ndarray, threads: int
) -> tuple[System, float]:
    """The model on the grid, quadratized for the scheme, and its stabiliser over the bulk's curvature."""
    kind = "exact" if method.tableau and method.tableau.keeps_quadratic_invariants else "convex"
    kind = "scalar" if method.auxiliary == "sav" else kind
    system = System(model, grid, model.derive(grid.ndim, kind), threads)
    if method.tableau or system.derivation.energy.wells:
        return system, 1.0
    # A linear scheme is explicit in a root's curvature, and needs at least as much in L to take large
    # steps. A well is about twice as curved as the hump beside it. Powers of two let runs share kernels.
    state = system.allocate()
    reading = system.start(fields, state)
    least, _, largest = reading.curvatures
    curvatures = 2.0 ** np.ceil(np.log2(np.maximum(largest, -2 * least)))
    derivation = model.derive(
        grid.ndim, kind, dict(zip(system.form.channels, curvatures.tolist(), strict=True))
    )
    borrowed = (
        0.0 if derivation.energy.stabiliser == system.derivation.energy.stabiliser else curvatures.max()
    )
    return System(model, grid, derivation, threads), borrowed / (
        system.bulk_curvature(state, reading) or np.inf
    )
