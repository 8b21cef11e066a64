"""Taking a run from step to step: its start, and its changes of grid and of stepper."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from heqcore import kernels, machine
from heqcore.diagnostics.posedness import Cause, mobility_jump
from heqcore.discrete.confinement import check_start
from heqcore.discrete.observables import SnapshotProbe, StateProbe
from heqcore.discrete.state import State
from heqcore.discrete.system import System
from heqcore.errors import DivergedError, InputError
from heqcore.kernels import HOST, Device
from heqcore.models import GradientFlow
from heqcore.models.datum import Datum
from heqcore.models.flow import about, condensation_of, condensed
from heqcore.models.observables import Formulas
from heqcore.models.packing import Packing, pack
from heqcore.models.polynomials import degree
from heqcore.schemes import checkpoint
from heqcore.schemes.adaptive import AdaptiveSteps
from heqcore.schemes.clock import FROM_ZERO, Clock
from heqcore.schemes.costs import memory_bytes, splits
from heqcore.schemes.exponential import ExponentialSteps, check_exponential
from heqcore.schemes.fixed import STIFF_STABILISER, FixedSteps
from heqcore.schemes.fixed_grids import FixedGrids, fixed_shapes
from heqcore.schemes.grids import CoarseGrids, OtherGrid, coarse_shapes
from heqcore.schemes.growth_limit import Revival
from heqcore.schemes.inputs import Formulated, Inputs
from heqcore.schemes.instant import InstantProbe
from heqcore.schemes.light_steps import LightSteps
from heqcore.schemes.limits import check_limits
from heqcore.schemes.memory import Course, Tally
from heqcore.schemes.method import Method
from heqcore.schemes.moving import move
from heqcore.schemes.polycrystal import Crowded, Polycrystal
from heqcore.schemes.refining import Judge, TooCoarse
from heqcore.schemes.start import choose_datum, discretise
from heqcore.schemes.stepper import Stepper
from heqcore.solvers.interface import StepFailure
from heqcore.space import Grid
from heqcore.space.material import Material
from heqcore.space.refinement import finer_grid


class StartedAgain(Exception):
    """The run is back at its start, on a finer grid or with more members. Its output so far is void."""


class Driver:
    """Steps ``model`` on ``grid`` from ``fields``, an array with the fields along its first axis.

    If the grid names no method, a flow that a spectral grid cannot hold goes on with finite volumes.
    An equilibrium field may be given as NaN. ``seed`` is that of the noise, and ``arrays`` has the values of
    the array parameters. The ``material`` is needed for a mask that is in a file or has parameters. For
    ``formulas``, see ``Inputs``. A run may have to start again, so it keeps its ``fields`` unless it can
    ``rebuild`` them. The families in ``grains`` keep theirs apart, and may have their numbers there.

    All times that it takes and gives are the model's, which begin at the start of the ``clock``.
    """

    def __init__(
        self,
        model: GradientFlow,
        grid: Grid,
        method: Method,
        fields: np.ndarray,
        device: Device = HOST,
        seed: int = 0,
        arrays: Mapping[str, np.ndarray] | None = None,
        material: Material | None = None,
        clock: Clock = FROM_ZERO,
        formulas: Formulated | None = None,
        rebuild: Callable[[], np.ndarray] | None = None,
        grains: Mapping[str, np.ndarray | None] | None = None,
    ) -> None:
        self.clock, self._t = clock, clock.start
        self.threads, self.device = device.threads, device.name
        material = material or Material.of(grid)
        grid = replace(grid, method="finite_volume") if material else grid
        check_method(model, grid, method)
        self._model, self._method, self._device, self._seed = model, method, device, seed
        self._given = Inputs(grid, np.reshape(fields, (-1, *grid.shape)), arrays or {}, material, formulas)
        self._rebuild, self._judge = rebuild, Judge(grid, self._given.is_smooth, method, device, clock)
        self._packing = Packing(model, model)
        self._polycrystals = [
            Polycrystal(name, model, self._given, numbers) for name, numbers in (grains or {}).items()
        ]
        self._state_probes: dict[Formulas, StateProbe] = {}
        self._snapshot_probes: dict[tuple[Formulas, str, tuple[int, ...]], SnapshotProbe | InstantProbe] = {}
        self.lacks_memory = False
        """Whether the last step failed only for want of memory on this machine."""
        with np.errstate(all="ignore"):
            self._datum = choose_datum(model, grid, fields, clock.start, arrays, material)
            self._pack()
            self._start(grid.shape)
            if model.derive_on(grid).equations.limits.expressions:
                check_start(self._system, self._system.space.from_box(self._shifted(self._given.fields, -1)))
        if rebuild:
            self._given = self._inputs = replace(self._given, fields=np.empty(0))
        self._compiled_before = kernels.compile_seconds()

    def _pack(self) -> None:
        """Compute only the members that each polycrystal needs."""
        old, given = self._packing, self._given
        self._packing = new = pack(
            old.whole, given.grid, {each.name: each.count for each in self._polycrystals}
        )
        if new.model != self._model:
            fields = new.take(old.spread(given.fields)) if given.fields.size else given.fields
            formulas = given.formulas and [
                None if at is None else given.formulas[at] for at in (old.places[row] for row in new.rows)
            ]
            self._model, self._given = new.model, replace(given, fields=fields, formulas=formulas)
        self._set_datum(self._datum)

    def _set_datum(self, datum: Datum) -> None:
        self._datum, self._levels = datum, np.array(list(map(datum.level, self._model.members)))
        self._snapshot_probes.clear()

    def _shifted(self, fields: np.ndarray, sign: int) -> np.ndarray:
        """From the solver's fields to the model's, or with a negative ``sign`` back."""
        if not self._datum.levels:
            return fields
        return fields + sign * self._levels.reshape(-1, *[1] * (fields.ndim - 1))

    @property
    def _grid(self) -> Grid:
        """The one that decides the result: the given one, or a finer."""
        return self._inputs.grid

    @property
    def _is_refined(self) -> bool:
        return self._grid.shape != self._given.grid.shape

    @property
    def _volumes(self) -> Grid:
        return replace(self._grid, method="finite_volume", dealias=False)

    def _check_room_to_fall_back(self, cause: Cause) -> None:
        needed = sum(memory_bytes(self._model, grid, self._method) for grid in (self._grid, self._volumes))
        what = f"the change to finite volumes that this flow needs at t = {self.t:.6g}"
        cure = "Use a machine with more memory, or set grid.method to finite_volume"
        machine.check_fit(needed, what, hint=f". {cause.what} {cure}")
        self._device.check_fit(needed, self._grid.size, what, f". {cause.what} {cure}")

    def _set_shape(self, shape: tuple[int, ...]) -> None:
        if self._rebuild and not self._given.fields.size:
            self._given = replace(self._given, fields=self._packing.take(self._rebuild()))
        given = self._given
        if shape == given.grid.shape:
            self._inputs = given
            return
        system = self._system
        is_bounded = bool(system.edges or system.varying)
        self._inputs = given.on(finer_grid(given.grid, shape), system.whole.conserves, is_bounded)

    def _start(self, shape: tuple[int, ...], fallback: str = "") -> None:
        """With the warning of a ``fallback``, it is on finite volumes throughout."""
        self._t = self.clock.start
        self._set_shape(shape)
        for polycrystal in self._polycrystals:
            polycrystal.start(self._grid)
        self._use(self._started(fallen_back=bool(fallback)))
        if self._stepper.may_give_way and (
            cause := self._stepper.obstacle() or mobility_jump(self._system, self._values)
        ):
            self._check_room_to_fall_back(cause)
            self._use(self._started(fallen_back=True))
            fallback = _fallback_warning(self.t, cause)
        self._course.fallback = fallback
        self._initial_background = self._system.background(self._stepper.history.state())

    def _started(self, fallen_back: bool, method: Method | None = None) -> Stepper:
        """A stepper at the start of the run, by default with the run's own ``method``."""
        model, method = about(self._model, self._datum), method or self._method
        grid = self._volumes if fallen_back else self._grid
        fields = self._shifted(self._inputs.fields, -1)
        model = model if self._polycrystals else condensed(model, grid)
        if condensation := condensation_of(model):
            fields = fields[condensation.rows[: len(model.members)]]
        system, fields, overdamping = discretise(
            model, grid, method, fields, self._device, self._inputs.arrays, self._inputs.material
        )
        stepper: Stepper
        if method.exponential:
            stepper = ExponentialSteps(system, method, self._seed)
        elif method.adaptive or overdamping <= STIFF_STABILISER:
            stepper = self._stepper_for(system)
        else:
            stepper = FixedSteps(system, method, overdamping, self._seed)
        stepper.start(fields)
        stepper.may_give_way = _may_fall_back(system) and not method.exponential
        return stepper

    def _stepper_for(self, system: System) -> Stepper:
        """One that may move between grids."""
        given = replace(system.grid, shape=self._grid.shape)
        if not self._method.adaptive:
            shapes = [] if self._polycrystals else fixed_shapes(system, given, self._method)
            fixed = FixedGrids(system, [given.shape, *shapes], self._device, self._method) if shapes else None
            return FixedSteps(system, self._method, seed=self._seed, grids=fixed)
        if not splits(system.model, given, self._method):
            return AdaptiveSteps(system, self._method, False, None)
        shapes = [] if self._polycrystals else coarse_shapes(system, given, self._method)
        grids = CoarseGrids(system, [given.shape, *shapes], self._device) if shapes else None
        return AdaptiveSteps(system, self._method, True, grids)

    def _use(self, stepper: Stepper) -> None:
        self._stepper = stepper
        self._state_probes.clear()

    @property
    def _course(self) -> Course:
        return self._stepper.memory.course

    def _on_base_grid(self, state: State) -> tuple[System, State]:
        grids = self._stepper.grids
        system, state = (grids.given, grids.on_given_grid(state)) if grids else (self._system, state)
        return system.whole, system.in_whole(state)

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
        return self._stepper.memory.t if t == self.t else self.clock.elapsed(float(t))

    @property
    def adaptive(self) -> bool:
        return self._method.adaptive

    @property
    def tally(self) -> Tally:
        return self._stepper.tally

    @property
    def compile_seconds(self) -> float:
        """The time spent since construction on compiling kernels, which happens at their first use."""
        return kernels.compile_seconds() - self._compiled_before

    def step(self, t_end: float) -> None:
        """Take one step, never past ``t_end``. After DivergedError, the last good state is still in place.

        Raises StartedAgain if the grid has turned out too coarse, or the members in use too few.
        """
        with np.errstate(all="ignore"):
            try:
                self._step(t_end)
            except Revival:
                self._repeat_thoroughly(t_end)
            memory, end = self._stepper.memory, self.clock.elapsed(float(t_end))
            if memory.space_error.is_due(memory.history.count, memory.t, end):
                self._judge_space(end - memory.t)

    def conclude(self, rests_until: float | None = None) -> None:
        """Judge the grid once more, for a run that ends early. Raises what ``step`` does.

        One that has come to rest may only be pinned, so it is judged as if it stayed until the given time.
        """
        memory = self._stepper.memory
        rest = 0.0 if rests_until is None else self.clock.elapsed(rests_until) - memory.t
        with np.errstate(all="ignore"):
            self._judge_space(0.0, rest)

    def _judge_space(self, time_left: float, rest: float = 0.0) -> None:
        try:
            return self._judge(self._stepper, self._inputs, time_left, rest)
        except TooCoarse as verdict:
            shape, cause = verdict.shape, verdict.cause
        tally, course, start = self.tally, self._course, self.clock.start
        fallback = course.fallback.replace(f"t = {course.fallback_time:.6g} ", f"t = {start:.6g} ")
        self._start(shape, _fallback_warning(start, cause) if cause else fallback)
        self._course.refinement, self._course.attempts = course.refinement, course.attempts + 1
        self.tally.iterations, self.tally.transforms = tally.iterations, tally.transforms
        raise StartedAgain

    def _step(self, t_end: float) -> None:
        end = self.clock.elapsed(float(t_end))
        try:
            for polycrystal in self._polycrystals:
                polycrystal.keep_apart(self._stepper, self.t)
        except Crowded:
            self._pack()
            self._start(self._given.grid.shape)
            raise StartedAgain from None
        try:
            if self._stepper.memory.t < end:  # Two of the model's times may be one to the solver.
                self._step_of_some_kind(end)
        except DivergedError:
            if not (self._stepper.may_give_way and self._fall_back(end)):
                raise
        self._t = float(
            t_end if self._stepper.memory.t >= end else min(self.clock.time(self._stepper.memory.t), t_end)
        )

    def _step_of_some_kind(self, end: float) -> None:
        if not (self.space == "spectral" and self._may_take_light_steps):
            return self._step_on_some_grid(end)
        light = self._stepper.memory.light
        if light.in_use != isinstance(self._stepper, ExponentialSteps):
            self._set_shape(self._grid.shape)
            move(
                self._stepper,
                stepper := self._started(False, light.method(self._method) if light.in_use else None),
            )
            self._use(stepper)
        try:
            self._step_on_some_grid(end)
        except DivergedError:
            if not light.in_use:
                raise
            self._stepper.memory.light.give_up(self.tally.transforms)
            return self._step_of_some_kind(end)
        stepper, tally = self._stepper, self.tally
        stepper.memory.light.count(
            stepper.memory.t, tally.step_size, stepper.failures, stepper.stiffness, tally.transforms
        )

    @functools.cached_property
    def _may_take_light_steps(self) -> bool:
        """They are for coefficients of a gradient's direction, and no cure at the edge of a domain."""
        model, grid, method = self._model, self._given.grid, self._method
        if method != Method(tolerance=method.tolerance, max_dt=method.max_dt):
            return False
        form = self._system.form
        slopes = [channel.symbol for channel in form.channels if channel.derivative.order]
        if degree(form.remainder, slopes) < np.inf or self._system.edges or self._stepper.ill_posed_start:
            return False
        try:
            check_method(model, grid, Method("etdrk4"))
        except InputError:
            return False
        return not _may_fall_back(self._system)

    def _step_on_some_grid(self, end: float) -> None:
        while True:
            transforms = self._system.space.transforms
            before, share = transforms.count, self._system.grid.size / self._given.grid.size
            try:
                return self._stepper.step(end)
            except OtherGrid as other:
                shape = other.shape
            finally:
                # A step on a coarse grid may have less than one, so they are rounded up and down in turn.
                turn = self.tally.steps % 16 / 16 if share < 1 and not self.adaptive else 0.5
                self.tally.transforms += int(share * (transforms.count - before) + turn)
            move(self._stepper, stepper := self._stepper_for(self._system.on_shape(shape, self._device)))
            self._use(stepper)

    def _repeat_thoroughly(self, t_end: float) -> None:
        """Up to the step beyond the present time. The output so far stands: what was let go was too faint."""
        t, tally, course = self.t, self.tally, self._course
        self._start(self._grid.shape, self._course.fallback * (self._course.fallback_time == -np.inf))
        self._course.refinement, self._course.attempts = course.refinement, course.attempts
        assert isinstance(self._stepper, AdaptiveSteps)
        self._stepper.memory.scales.thorough = True
        vars(self.tally).update(vars(tally))
        while self.t <= t:
            self._step(t_end)

    def _fall_back(self, end: float) -> bool:
        """Take the step that failed with finite volumes, and keep to them, if that cures it."""
        spectral = self._stepper
        if not spectral.last_cause.spatial:
            return False
        try:
            self._check_room_to_fall_back(spectral.last_cause)
        except InputError as error:
            self.lacks_memory = True
            raise DivergedError(str(error)) from None
        try:
            self._set_shape(self._grid.shape)
            move(spectral, stepper := self._started(fallen_back=True))
            stepper.step(end)
        except (DivergedError, InputError, StepFailure):
            return False
        self._use(stepper)
        self._course.fallback, self._course.fallback_time = (
            _fallback_warning(self.t, spectral.last_cause),
            self.t,
        )
        return True

    def state(self, copy: bool = True) -> dict[str, np.ndarray]:
        """All that ``restore`` needs to go on bit for bit, on the same kind of processor.

        With no ``copy``, the arrays are the solver's own, and change with its next step.
        """
        levels = {checkpoint.LEVELS: self._levels} if self._datum.levels else {}
        grains = {name: array for each in self._polycrystals for name, array in each.state().items()}
        return checkpoint.solver_arrays(self._stepper, copy) | levels | grains

    def can_restore(self, state: Mapping[str, np.ndarray]) -> bool:
        has_grains = all(polycrystal.count_in(state) for polycrystal in self._polycrystals)
        return has_grains and not checkpoint.mixes_fields_otherwise(self._system, checkpoint.renamed(state))

    def restore(self, state: Mapping[str, np.ndarray], t: float | None = None) -> None:
        """Go on from a ``state``. Its time ``t`` may have digits that the solver's count lacks."""
        state = checkpoint.renamed(state)
        if any(each.count != each.count_in(state) for each in self._polycrystals):
            for each in self._polycrystals:
                each.count = each.count_in(state)
            self._pack()
            self._start(self._given.grid.shape)
        fallen_back = bool(str(state.get("course.fallback", "")))
        levels = state.get(checkpoint.LEVELS, np.zeros_like(self._levels))
        shape, base = (
            tuple(map(int, state.get(f"course.{name}", self._given.grid.shape))) for name in ("shape", "base")
        )
        try:
            with np.errstate(all="ignore"):
                if (fallen_back, base) != (bool(self._course.fallback), self._grid.shape) or (
                    levels != self._levels
                ).any():
                    names = (member.partition("[")[0] for member in self._model.members)
                    by_name = {name: r for name, r in zip(names, levels.tolist(), strict=True) if r}
                    self._set_datum(self._datum._replace(levels=tuple(by_name.items())))
                    self._set_shape(base)
                    self._use(self._started(fallen_back))
                    self._initial_background = self._system.background(self._stepper.history.state())
                if "forces" in state and not self._method.exponential:  # Its last step was a light one.
                    self._set_shape(base)
                    light = LightSteps(longest=float(state["light.longest"]))
                    self._use(self._started(False, light.method(self._method)))
                if shape != self._system.grid.shape:
                    self._use(self._stepper_for(self._system.on_shape(shape, self._device)))
                checkpoint.restore_solver(self._stepper, state)
        except StepFailure as failure:
            raise InputError(
                f"the checkpoint of an earlier revision cannot be resumed, since {failure}. "
                "Start again with --recompute-outdated (recompute_outdated=True in Python)"
            ) from None
        for polycrystal in self._polycrystals:
            polycrystal.restore(state, self._grid)
        self._t = self.clock.time(self._stepper.memory.t) if t is None else t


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
    check_limits(model, grid, method)
    check_exponential(model, grid, method)
    form, tableau = model.derive_on(grid).energy.form, method.tableau
    if form.noises and method.adaptive:
        raise InputError("noise needs a dt, since a random force has no error to control", "time.dt")
    if form.equilibria and tableau and np.linalg.matrix_rank(tableau.a, 1e-8) < tableau.stages:
        raise InputError(
            "a tableau with an explicit stage cannot be combined with an equilibrium field that has "
            "derivatives; use a gauss, radau, CN or BDF scheme",
            "time.scheme",
        )
