"""The solver as a run sees it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from heqcore import kernels, machine
from heqcore.diagnostics.posedness import Cause, immobile_jump, mobility_jump
from heqcore.diagnostics.steadiness import is_incubating, stays_the_same
from heqcore.discrete.observables import SnapshotProbe, StateProbe
from heqcore.discrete.state import Reading, State
from heqcore.discrete.stiffness import equilibrium_stiffnesses
from heqcore.discrete.system import System
from heqcore.errors import DivergedError, InputError
from heqcore.models import GradientFlow
from heqcore.models.channels import partial
from heqcore.models.observables import Formulas
from heqcore.schemes import checkpoint
from heqcore.schemes.adaptive import AdaptiveSteps
from heqcore.schemes.checkpoint import FALLBACK, FALLBACK_TIME
from heqcore.schemes.coarse_steps import CoarseSteps
from heqcore.schemes.costs import memory_bytes, splits
from heqcore.schemes.fixed import FixedSteps
from heqcore.schemes.method import Method
from heqcore.schemes.stepper import Stepper, Tally
from heqcore.schemes.warnings import find_warnings
from heqcore.solvers.equilibrium import Equilibrium
from heqcore.solvers.iteration import StepFailure
from heqcore.space import Grid
from heqcore.space.material import Material


class Sample(NamedTuple):
    """The solution at one time. ``fields`` is overwritten by the next sample."""

    fields: np.ndarray
    energy: float
    modified_energy: float
    means: np.ndarray
    work: float
    series: list[float]


class Integrator:
    """Steps ``model`` on ``grid`` from ``fields``, an array with the fields along its first axis.

    If the grid names no method, a flow that a spectral grid cannot hold goes on with finite volumes.
    An equilibrium field may be given as NaN. ``seed`` is that of the noise, and ``arrays`` has the values of
    the array parameters. The ``material`` is needed for a mask that is in a file or has parameters.
    """

    def __init__(
        self,
        model: GradientFlow,
        grid: Grid,
        method: Method,
        fields: np.ndarray,
        threads: int = 1,
        seed: int = 0,
        arrays: Mapping[str, np.ndarray] | None = None,
        material: Material | None = None,
    ) -> None:
        self._material = material or Material.of(grid)
        grid = replace(grid, method="finite_volume") if self._material else grid
        check_method(model, grid, method)
        self._seed, self._arrays = seed, arrays
        self._model, self._grid, self._method, self._threads = model, grid, method, threads
        self._initial: np.ndarray | None = fields
        self._fallback = ""
        """Why and when the run fell back on finite volumes, if it did."""
        self._fallback_time = -math.inf
        """Up to this time, such a run was spectral."""
        self._state_probes: dict[Formulas, StateProbe] = {}
        self._snapshot_probes: dict[tuple[Formulas, str], SnapshotProbe] = {}
        with np.errstate(all="ignore"):
            self._stepper = self._make_stepper(fallen_back=False)
            if not self._stepper.may_give_way:
                self._initial = None
            elif cause := self._stepper.obstacle() or mobility_jump(self._system, self._values):
                self._stepper, self._fallback = self._make_stepper(True), _fallback_warning(0.0, cause)
            self._initial_background = self._system.background(self._stepper.history.state())
        self._fields = np.empty((len(model.members), self._system.space.cells))
        self._compiled_before = kernels.compile_seconds()

    def _make_stepper(self, fallen_back: bool) -> Stepper:
        fields, method = self._initial, self._method
        assert fields is not None
        volumes = replace(self._grid, method="finite_volume", dealias=False)
        grid = volumes if fallen_back else self._grid
        system, fields, overdamping = _discretise(
            self._model, grid, method, fields, self._threads, self._arrays, self._material
        )
        stepper: Stepper
        if not method.adaptive:
            stepper = FixedSteps(system, fields, method, overdamping, self._seed)
        else:
            stepper = (CoarseSteps if splits(self._model, grid, method) else AdaptiveSteps)(
                system, fields, method
            )
        if grid.method is None and (system.edges or system.varying or system.form.equilibria):
            both = sum(memory_bytes(self._model, each, method) for each in (grid, volumes))
            stepper.may_give_way = both < machine.memory_limit()
        return stepper

    @property
    def _system(self) -> System:
        return self._stepper.system

    @property
    def _values(self) -> np.ndarray:
        return self._stepper.history.state().values

    @property
    def space(self) -> str:
        """The ``grid.method`` now in use."""
        return self._system.space.name

    @property
    def t(self) -> float:
        return self._stepper.t

    @property
    def adaptive(self) -> bool:
        return self._method.adaptive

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
            try:
                self._stepper.step(float(t_end))
            except DivergedError:
                if not (self._stepper.may_give_way and self._fall_back(float(t_end))):
                    raise

    def _fall_back(self, t_end: float) -> bool:
        """Take the step that failed with finite volumes, and keep to them, if that cures it."""
        spectral, _ = self._stepper, self.tally
        if not spectral.last_cause.spatial:
            return False
        try:
            stepper = self._make_stepper(fallen_back=True)
            stepper.take_over(spectral)
            stepper.step(t_end)
        except (DivergedError, InputError, StepFailure):
            return False
        self._stepper, self._fallback = stepper, _fallback_warning(spectral.t, spectral.last_cause)
        self._fallback_time = spectral.t
        self._state_probes.clear()
        return True

    def sample(
        self, t: float, fields: bool = True, series: Formulas | None = None, copy: bool = True
    ) -> Sample:
        """The solution at a time within the last step, with or without its ``fields`` and ``series``.

        It does not change the steps to come. With no ``copy``, the fields may be the solver's own.
        """
        with np.errstate(all="ignore"):
            state, reading = self._stepper.state_at(float(t))
        values = self._system.model_fields(state, self._fields, copy) if fields else self._fields[:0]
        energy, modified_energy, work = self._totals(state, reading)
        numbers = self._measure(series, state, (t, energy, modified_energy, work)) if series else []
        return Sample(values, energy, modified_energy, self._system.means(state, reading), work, numbers)

    def present_fields(self) -> np.ndarray:
        """At the end of the last whole step, until the next. Looking is not part of the run's work."""
        _ = self.tally
        fields = self._system.model_fields(self._stepper.history.state(), self._fields, copy=False)
        self._system.space.transforms = 0
        return fields

    def _totals(self, state: State, reading: Reading) -> tuple[float, float, float]:
        background = self._system.background(state)
        energies = float(reading.energy) + background, float(reading.modified_energy) + background
        return *energies, float(state.work) + background - self._initial_background

    def measure(self, formulas: Formulas, t: float) -> list[float]:
        """The number that each formula comes to at a time within the last step."""
        with np.errstate(all="ignore"):
            state, reading = self._stepper.state_at(t)
        return self._measure(
            formulas, state, (t, *self._totals(state, reading)) if formulas.uses_totals else (t,)
        )

    def _measure(self, formulas: Formulas, state: State, given: Sequence[float]) -> list[float]:
        if (probe := self._state_probes.get(formulas)) is None:
            probe = self._state_probes[formulas] = StateProbe(formulas, self._system)
        return probe(state, given)

    def on_snapshot(
        self, formulas: Formulas, fields: np.ndarray, given: Sequence[float], pointwise: bool
    ) -> np.ndarray:
        """Fields or numbers from a snapshot of this run. ``given`` are its time, and any totals."""
        method = "spectral" if given[0] <= self._fallback_time else self.space
        if (formulas, method) not in self._snapshot_probes:
            self._snapshot_probes[formulas, method] = SnapshotProbe(formulas, self._system, method, pointwise)
        return self._snapshot_probes[formulas, method](fields, given)

    def moving_fields(self) -> np.ndarray:
        """A row of cells for each of the solver's fields as it is now, but for those in equilibrium."""
        system, transforms = self._system, self._system.space.transforms
        fields = system.on_cells(self._stepper.history.state())
        system.space.transforms = transforms
        following = [*system.form.equilibria, *system.form.eliminated]
        return np.delete(fields, following, axis=0) if 0 < len(following) < len(fields) else fields

    def stays_at_rest(self, t: float, t_end: float) -> bool:
        """Whether fields that are at rest from ``t`` on have nothing ahead that would rouse them."""
        system, history = self._system, self._stepper.history
        with np.errstate(all="ignore"):
            # Fields that have not moved from the start hold no mode that could grow.
            if t and is_incubating(system, history.reading, t, t_end):
                return False
            return stays_the_same(system, self._stepper.switches, history.state(), t, t_end)

    def state(self, copy: bool = True) -> dict[str, np.ndarray]:
        """All that ``restore`` needs to go on bit for bit, on the same kind of processor.

        With no ``copy``, the arrays are the solver's own, and change with its next step.
        """
        _ = self.tally
        fallback = {FALLBACK: np.array(self._fallback), FALLBACK_TIME: np.array(self._fallback_time)}
        return checkpoint.solver_arrays(self._stepper, self._method, copy) | fallback

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        fallback = str(state.get(FALLBACK, ""))
        if bool(fallback) != bool(self._fallback):
            with np.errstate(all="ignore"):
                self._stepper = self._make_stepper(bool(fallback))
        self._fallback, self._system.space.transforms = fallback, 0
        self._fallback_time = float(state.get(FALLBACK_TIME, -math.inf))
        self._state_probes.clear()
        checkpoint.restore_solver(self._stepper, self._method, state)

    def warnings(self) -> list[str]:
        """Reasons to doubt the run so far."""
        _ = self.tally
        with np.errstate(all="ignore"):
            self._system.observe(self._stepper.history.state(), eliminate=False)
            found = find_warnings(self._stepper, self._method)
        self._system.space.transforms = 0  # Looking is not part of the run's work.
        return [self._fallback, *found] if self._fallback else found


def _fallback_warning(t: float, cause: Cause) -> str:
    return (
        f"a spectral grid cannot hold this flow, so from t = {t:.6g} the run uses finite volumes, which are "
        f"of second order in space. {cause.what} Set grid.method to finite_volume to use them throughout, "
        "without this warning"
    )


class Start(NamedTuple):
    """What can be told of a run before its first step."""

    energy: float
    overdamping: float
    """A linear scheme's stabiliser over the energy's curvature in the bulk."""
    immobile_jump: bool


def examine_start(
    model: GradientFlow,
    grid: Grid,
    method: Method,
    fields: np.ndarray,
    arrays: Mapping[str, np.ndarray] | None = None,
) -> Start:
    """This takes the memory of one state, and not that of a solver."""
    with np.errstate(all="ignore"):
        system, fields, overdamping = _discretise(model, grid, method, fields, 1, arrays, None)
        state = system.allocate()
        reading = system.start(fields, state)
        return Start(float(reading.energy), overdamping, bool(immobile_jump(system, state.values)))


def check_method(model: GradientFlow, grid: Grid, method: Method) -> None:
    """Refuse a scheme that cannot work with this model."""
    form, tableau = model.derive_on(grid).energy.form, method.tableau
    if form.noises and method.adaptive:
        raise InputError("noise needs a dt, since a random force has no error to control", "time.dt")
    if form.equilibria and tableau and np.linalg.matrix_rank(tableau.a, 1e-8) < tableau.stages:
        raise InputError(
            "a tableau with an explicit stage cannot be combined with an equilibrium field that has "
            "derivatives; use a gauss, radau, CN or BDF scheme",
            "time.scheme",
        )


def _discretise(
    model: GradientFlow,
    grid: Grid,
    method: Method,
    fields: np.ndarray,
    threads: int,
    arrays: Mapping[str, np.ndarray] | None,
    material: Material | None,
) -> tuple[System, np.ndarray, float]:
    """The model on the grid, quadratized for the scheme.

    With it come the fields as rows of cells, with their equilibrium solved, and the stabiliser over the
    bulk's curvature.
    """
    kind = "lumped" if splits(model, grid, method) else "convex"
    kind = "exact" if method.tableau and method.tableau.keeps_quadratic_invariants else kind
    kind = "scalar" if method.auxiliary == "sav" else kind
    system = System(model, grid, model.derive_on(grid, kind), threads, arrays, material)
    fields = system.space.from_box(np.reshape(fields, (system.fields, *grid.shape)))
    if system.form.equilibria:
        fields = Equilibrium(system).initial_fields(fields)
    if method.tableau or system.derivation.energy.wells:
        return system, fields, 1.0
    # A linear scheme is explicit in a root's curvature, and needs at least as much in L to take large
    # steps. A well is about twice as curved as the hump beside it. Powers of two let runs share kernels.
    state, form = system.allocate(), system.form
    reading = system.start(fields, state)
    least, _, largest = reading.curvatures
    if form.wall_measures and form.radicand is not None:  # The walls' stiffest terms are not under the root.
        entries = (partial(partial(form.radicand, c.symbol), c.symbol) for c in form.channels)
        least, largest = np.transpose(
            [(e.min(), e.max()) for e in (system.evaluate(state.values, entry) for entry in entries)]
        )
    curvatures = 2.0 ** np.ceil(np.log2(np.maximum(largest, -2 * least)))
    lent = curvatures.copy()
    for field, stiffness in zip(
        form.equilibria, equilibrium_stiffnesses(system, reading.curvatures[1]), strict=True
    ):
        own, sign = np.array([channel.field == field for channel in form.channels]), np.copysign(1, stiffness)
        lent[own], curvatures[own] = sign * np.maximum(sign * reading.curvatures[:, own], 0).max(axis=0), 0
    derivation = model.derive_on(grid, kind, dict(zip(form.channels, lent.tolist(), strict=True)))
    borrowed = (
        0.0 if derivation.energy.stabiliser == system.derivation.energy.stabiliser else curvatures.max()
    )
    overdamping = borrowed / (system.bulk_curvature(state, reading) or np.inf)
    return System(model, grid, derivation, threads, arrays, material), fields, overdamping
