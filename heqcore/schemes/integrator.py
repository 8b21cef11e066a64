"""The solver as a run sees it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from heqcore import kernels, machine
from heqcore.diagnostics.posedness import Cause, mobility_jump
from heqcore.diagnostics.steadiness import is_stable, stays_the_same
from heqcore.discrete.observables import SnapshotProbe, StateProbe
from heqcore.discrete.state import Reading, State
from heqcore.discrete.system import System
from heqcore.errors import DivergedError, InputError
from heqcore.models import GradientFlow
from heqcore.models.datum import Datum
from heqcore.models.flow import about
from heqcore.models.observables import Formulas
from heqcore.schemes import checkpoint
from heqcore.schemes.adaptive import AdaptiveSteps
from heqcore.schemes.checkpoint import FALLBACK, FALLBACK_TIME, LEVELS
from heqcore.schemes.clock import FROM_ZERO, Clock
from heqcore.schemes.coarse_steps import CoarseSteps
from heqcore.schemes.costs import memory_bytes, splits
from heqcore.schemes.fixed import FixedSteps
from heqcore.schemes.growth_limit import Revival
from heqcore.schemes.method import Method
from heqcore.schemes.start import choose_datum, discretise
from heqcore.schemes.stepper import Stepper, Tally
from heqcore.schemes.warnings import find_warnings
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

    All times that it takes and gives are the model's, which begin at the start of the ``clock``.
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
        clock: Clock = FROM_ZERO,
    ) -> None:
        self.clock, self._t = clock, clock.start
        self._material = material or Material.of(grid)
        grid = replace(grid, method="finite_volume") if self._material else grid
        check_method(model, grid, method)
        self._seed, self._arrays = seed, arrays
        self._model, self._grid, self._method, self._threads = model, grid, method, threads
        self._initial: np.ndarray | None = fields
        """Kept for as long as the run may have to start again."""
        self._fallback = ""
        """Why and when the run fell back on finite volumes, if it did."""
        self._fallback_time = -math.inf
        """Up to this time, such a run was spectral."""
        self._state_probes: dict[Formulas, StateProbe] = {}
        self._snapshot_probes: dict[tuple[Formulas, str], SnapshotProbe] = {}
        self.lacks_memory = False
        """Whether the last step failed only for want of memory on this machine."""
        with np.errstate(all="ignore"):
            self._set_datum(choose_datum(model, grid, fields, clock.start, arrays, self._material))
            self._start()
            if not (self._stepper.may_give_way or self._fallback or self._datum.levels or method.adaptive):
                self._initial = None
            self._initial_background = self._system.background(self._stepper.history.state())
        self._fields = np.empty((len(model.members), self._system.space.cells))
        self._compiled_before = kernels.compile_seconds()

    def _set_datum(self, datum: Datum) -> None:
        self._datum, self._levels = datum, np.array(list(map(datum.level, self._model.members)))
        self._snapshot_probes.clear()

    def _shifted(self, fields: np.ndarray, sign: int) -> np.ndarray:
        """From the solver's fields to the model's, or with a negative ``sign`` back."""
        if not self._datum.levels:
            return fields
        return fields + sign * self._levels.reshape(-1, *[1] * (fields.ndim - 1))

    @property
    def _volumes(self) -> Grid:
        return replace(self._grid, method="finite_volume", dealias=False)

    def _check_room_to_fall_back(self, cause: Cause) -> None:
        needed = sum(memory_bytes(self._model, grid, self._method) for grid in (self._grid, self._volumes))
        what = f"the change to finite volumes that this flow needs at t = {self.t:.6g}"
        cure = "Use a machine with more memory, or set grid.method to finite_volume"
        machine.check_fit(needed, what, hint=f". {cause.what} {cure}")

    def _start(self) -> None:
        self._t, self._fallback, self._fallback_time = self.clock.start, "", -math.inf
        self._stepper = self._make_stepper(fallen_back=False)
        if self._stepper.may_give_way and (
            cause := self._stepper.obstacle() or mobility_jump(self._system, self._values)
        ):
            self._check_room_to_fall_back(cause)
            self._stepper, self._fallback = self._make_stepper(True), _fallback_warning(self.t, cause)

    def _make_stepper(self, fallen_back: bool) -> Stepper:
        assert self._initial is not None
        model, method = about(self._model, self._datum), self._method
        grid = self._volumes if fallen_back else self._grid
        fields = self._shifted(np.reshape(self._initial, (-1, *grid.shape)), -1)
        system, fields, overdamping = discretise(
            model, grid, method, fields, self._threads, self._arrays, self._material
        )
        stepper: Stepper
        if not method.adaptive:
            stepper = FixedSteps(system, fields, method, overdamping, self._seed)
        else:
            stepper = (CoarseSteps if splits(model, grid, method) else AdaptiveSteps)(system, fields, method)
        stepper.may_give_way = _may_fall_back(system)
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
        return self._t

    def _elapsed(self, t: float) -> float:
        return self._stepper.t if t == self.t else self.clock.elapsed(float(t))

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
                self._step(t_end)
            except Revival:
                self._repeat_thoroughly(t_end)

    def _step(self, t_end: float) -> None:
        end = self.clock.elapsed(float(t_end))
        try:
            if self._stepper.t < end:  # Two of the model's times may be one to the solver.
                self._stepper.step(end)
        except DivergedError:
            if not (self._stepper.may_give_way and self._fall_back(end)):
                raise
        self._t = float(t_end if self._stepper.t >= end else min(self.clock.time(self._stepper.t), t_end))

    def _repeat_thoroughly(self, t_end: float) -> None:
        """Up to the step beyond the present time. The output so far stands: what was let go was too faint."""
        t, tally = self.t, self.tally
        self._state_probes.clear()
        self._start()
        assert isinstance(self._stepper, AdaptiveSteps)
        self._stepper.scales.thorough, self._stepper.tally = True, tally
        while self.t <= t:
            self._step(t_end)

    def _fall_back(self, end: float) -> bool:
        """Take the step that failed with finite volumes, and keep to them, if that cures it."""
        spectral, _ = self._stepper, self.tally
        if not spectral.last_cause.spatial:
            return False
        try:
            self._check_room_to_fall_back(spectral.last_cause)
        except InputError as error:
            self.lacks_memory = True
            raise DivergedError(str(error)) from None
        try:
            stepper = self._make_stepper(fallen_back=True)
            stepper.take_over(spectral)
            stepper.step(end)
        except (DivergedError, InputError, StepFailure):
            return False
        self._stepper, self._fallback = stepper, _fallback_warning(self.t, spectral.last_cause)
        self._fallback_time = self.t
        self._state_probes.clear()
        return True

    def sample(
        self, t: float, fields: bool = True, series: Formulas | None = None, copy: bool = True
    ) -> Sample:
        """The solution at a time within the last step, with or without its ``fields`` and ``series``.

        It does not change the steps to come. With no ``copy``, the fields may be the solver's own.
        """
        with np.errstate(all="ignore"):
            state, reading = self._stepper.state_at(self._elapsed(t))
        values = self._model_fields(state, copy) if fields else self._fields[:0]
        energy, modified_energy, work = self._totals(state, reading)
        numbers = self._measure(series, state, (t, energy, modified_energy, work)) if series else []
        means = self._shifted(self._system.means(state, reading), 1)
        return Sample(values, energy, modified_energy, means, work, numbers)

    def _model_fields(self, state: State, copy: bool) -> np.ndarray:
        return self._shifted(self._system.model_fields(state, self._fields, copy), 1)

    def present_fields(self) -> np.ndarray:
        """At the end of the last whole step, until the next. Looking is not part of the run's work."""
        _ = self.tally
        fields = self._model_fields(self._stepper.history.state(), copy=False)
        self._system.space.transforms = 0
        return fields

    def _totals(self, state: State, reading: Reading) -> tuple[float, float, float]:
        background = self._system.background(state)
        energies = float(reading.energy) + background, float(reading.modified_energy) + background
        return *energies, float(state.work) + background - self._initial_background

    def measure(self, formulas: Formulas, t: float) -> list[float]:
        """The number that each formula comes to at a time within the last step."""
        with np.errstate(all="ignore"):
            state, reading = self._stepper.state_at(self._elapsed(t))
        return self._measure(
            formulas, state, (t, *self._totals(state, reading)) if formulas.uses_totals else (t,)
        )

    def _measure(self, formulas: Formulas, state: State, given: Sequence[float]) -> list[float]:
        if (probe := self._state_probes.get(formulas)) is None:
            probe = self._state_probes[formulas] = StateProbe(
                formulas.from_levels(self._levels.tolist()), self._system
            )
        return probe(state, given)

    def on_snapshot(
        self, formulas: Formulas, fields: np.ndarray, given: Sequence[float], pointwise: bool
    ) -> np.ndarray:
        """Fields or numbers from a snapshot of this run. ``given`` are its time, and any totals."""
        method = "spectral" if given[0] <= self._fallback_time else self.space
        if (formulas, method) not in self._snapshot_probes:
            moved = formulas.from_levels(self._levels.tolist())
            self._snapshot_probes[formulas, method] = SnapshotProbe(moved, self._system, method, pointwise)
        return self._snapshot_probes[formulas, method](self._shifted(fields, -1), given)

    def moving_fields(self) -> np.ndarray:
        """A row of cells for each of the solver's fields as it is now, but for those in equilibrium."""
        system, transforms = self._system, self._system.space.transforms
        fields = system.on_cells(self._stepper.history.state())
        system.space.transforms = transforms
        return self._moving(fields)

    def _moving(self, fields: np.ndarray) -> np.ndarray:
        following = [*self._system.form.equilibria, *self._system.form.eliminated]
        return np.delete(fields, following, axis=0) if 0 < len(following) < len(fields) else fields

    def stays_at_rest(self, t: float, t_end: float) -> bool:
        """Whether fields that are at rest from ``t`` on have nothing ahead that would rouse them."""
        stepper, system, _ = self._stepper, self._system, self.tally
        state, reading = stepper.history.state(), stepper.history.reading
        t, t_end = self._elapsed(t), self._elapsed(t_end)
        with np.errstate(all="ignore"):
            stays = stays_the_same(system, stepper.switches, state, t, t_end) and is_stable(
                system, state, reading, t, t_end, stepper.settler
            )
        system.space.transforms = 0  # Looking is not part of the run's work.
        return stays

    def round_off_sizes(self) -> np.ndarray:
        """What the round-off of each of the ``moving_fields`` is in proportion to."""
        return self._moving(np.array(self._system.sizes(self._stepper.history.reading)))

    def state(self, copy: bool = True) -> dict[str, np.ndarray]:
        """All that ``restore`` needs to go on bit for bit, on the same kind of processor.

        With no ``copy``, the arrays are the solver's own, and change with its next step.
        """
        _ = self.tally
        fallback = {FALLBACK: np.array(self._fallback), FALLBACK_TIME: np.array(self._fallback_time)}
        levels = {LEVELS: self._levels} if self._datum.levels else {}
        return checkpoint.solver_arrays(self._stepper, self._method, copy) | fallback | levels

    def can_restore(self, state: Mapping[str, np.ndarray]) -> bool:
        return not checkpoint.mixes_fields_otherwise(self._system, state)

    def restore(self, state: Mapping[str, np.ndarray], t: float | None = None) -> None:
        """Go on from a ``state``. Its time ``t`` may have digits that the solver's count lacks."""
        fallback = str(state.get(FALLBACK, ""))
        levels = state.get(LEVELS, np.zeros_like(self._levels))
        if bool(fallback) != bool(self._fallback) or (levels != self._levels).any():
            names = (member.partition("[")[0] for member in self._model.members)
            by_name = {name: r for name, r in zip(names, levels.tolist(), strict=True) if r}
            self._set_datum(self._datum._replace(levels=tuple(by_name.items())))
            with np.errstate(all="ignore"):
                self._stepper = self._make_stepper(bool(fallback))
        self._fallback = fallback
        self._fallback_time = float(state.get(FALLBACK_TIME, -math.inf))
        self._state_probes.clear()
        try:
            with np.errstate(all="ignore"):
                checkpoint.restore_solver(self._stepper, self._method, state)
        except StepFailure as failure:
            raise InputError(
                f"the checkpoint of an earlier revision cannot be resumed, since {failure}. "
                "Start again with --recompute-outdated (recompute_outdated=True in Python)"
            ) from None
        self._system.space.transforms = 0
        self._t = self.clock.time(self._stepper.t) if t is None else t

    def warnings(self) -> list[str]:
        """Reasons to doubt the run so far."""
        _ = self.tally
        with np.errstate(all="ignore"):
            self._system.observe(self._stepper.history.state(), eliminate=False)
            found = find_warnings(self._stepper, self._method)
        self._system.space.transforms = 0  # Looking is not part of the run's work.
        return [self._fallback, *found] if self._fallback else found


def _may_fall_back(system: System) -> bool:
    return system.grid.method is None and bool(system.edges or system.varying or system.form.equilibria)


def _fallback_warning(t: float, cause: Cause) -> str:
    return (
        f"a spectral grid cannot hold this flow, so from t = {t:.6g} the run uses finite volumes, which are "
        f"of second order in space. {cause.what} Set grid.method to finite_volume to use them throughout, "
        "without this warning"
    )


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
