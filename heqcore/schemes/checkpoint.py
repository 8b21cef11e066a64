"""The checkpoint format: the name of every array, where the solver keeps it, and how older files are read.

The names are a promise to users, and the solver's attributes are not. So after renaming or moving an
attribute, change only its path here. To save something new, give it a name here. To change the meaning of
an array, give it a new name. "Migrations" says what becomes of a file that lacks one.
"""

import dataclasses
import math
from collections.abc import Mapping
from operator import attrgetter
from typing import Any

import numpy as np

from heqcore.discrete.regridding import modes_to_cells
from heqcore.discrete.system import System
from heqcore.schemes.coarse_steps import CoarseSteps
from heqcore.schemes.method import Method
from heqcore.schemes.stepper import Stepper
from heqcore.versions import FIRST_RELEASE, FORMAT_VERSION, NUMERICS_REVISION, Origin

Arrays = dict[str, np.ndarray]


def _group(name: str, path: str, attributes: str) -> dict[str, str]:
    return {f"{name}.{attribute}": f"{path}.{attribute}" for attribute in attributes.split()}


# ---- The solver's arrays: for each name in the file, the path to its attribute from the Stepper. ----

_STATE = "coefficients values scalar work time"
_READING = (
    "energy modified_energy energy_scale drift auxiliary_size least_radicand means fluctuations "
    "curvatures frozen_curvatures mobilities couplings frozen_couplings sinks conductances penalties contrast"
)
_EVERY_RUN = {
    "t": "t",
    **_group("tally", "tally", "steps iterations rejections transforms step_size max_energy_rise"),
    **_group("tally", "tally", "max_modified_energy_rise energy_law_residual max_drift max_relative_drift"),
    **_group("tally", "tally", "total_defect total_gap total_change"),
    **_group("system", "system", "offset margin mobilities peak_sizes round_off gradient_curvatures"),
    "history.count": "history.count",
    **_group("history.stack", "history.stack", _STATE),
    **_group("history.reading", "history.reading", _READING),
    **_group("history.previous_reading", "history.previous_reading", _READING),
    **_group("watch", "watch", "marks steps motion longest_step first_energy strikes"),
    **_group("watch", "watch", "violations crawl_mark"),
    **_group("engine.choice", "engine.solver", "choice costs local_contraction"),
}
_SPECTRAL = {"engine.solver.contraction": "engine.solver.fourier.contraction"}
_RUNGE_KUTTA = {
    **_group("engine", "engine", "last_dt has_last_values"),
    **_group("engine.last_slopes", "engine.last_slopes", _STATE),
    **_group("engine.guesser", "engine.starting_values", "degree misses"),
}
_SPECTRAL_RUNGE_KUTTA = {
    **_group("engine.solver", "engine.solver.fourier", "slope_sizes allowed_tail"),
    "engine.solver.effort": "engine.solver.fourier.last_iterations",
}
_FIXED_STEPS = {"lyapunov": "lyapunov"}
_ADAPTIVE_STEPS = {
    **_group("controller", "controller", "dt last_dt last_error ceiling"),
    "peaks": "scales.peaks",
    **_group("scales", "scales", "thorough expected lows"),
    **_group("growth", "growth", "seeds looked_at rate pace incubated searched_at motion softest"),
    "by_balance": "by_balance",
    "understatement": "error_amplification",
}
# With the split iteration the auxiliary variables are lumped, which gives them another meaning.
_VALUES, _LUMPED_VALUES = "history.stack.values", "history.stack.lumped_values"
_SPLIT_STEPS = {
    _LUMPED_VALUES: _VALUES,
    "coarse.missed": "missed",
    "coarse.room": "room",
    "coarse.tails": "tails",
}


# The warning of a run that has fallen back on finite volumes. Absent or empty, the run has not.
FALLBACK = "fallback"
# The time up to which it was spectral. Absent, it never was.
FALLBACK_TIME = "fallback_time"
# The value from which the solver counts each field. Absent, it is 0.
LEVELS = "levels"
# Of the numerics that took the last step. Absent, it is 7 or less.
_REVISION = "revision"


def _paths(stepper: Stepper, method: Method) -> dict[str, str]:
    paths = _EVERY_RUN | (_ADAPTIVE_STEPS if method.adaptive else _FIXED_STEPS)
    paths |= {} if method.formula else _RUNGE_KUTTA
    if isinstance(stepper, CoarseSteps):
        paths = {name: path for name, path in paths.items() if name != _VALUES} | _SPLIT_STEPS
    if stepper.system.space.name == "spectral":
        paths |= _SPECTRAL | ({} if method.formula else _SPECTRAL_RUNGE_KUTTA)
    return paths


def solver_arrays(stepper: Stepper, method: Method, copy: bool) -> Arrays:
    if isinstance(stepper, CoarseSteps):
        stepper.lift_slopes()
    to_array = np.array if copy else np.asarray
    arrays = {name: to_array(attrgetter(path)(stepper)) for name, path in _paths(stepper, method).items()}
    return arrays | {_REVISION: np.array(NUMERICS_REVISION)}


def restore_solver(stepper: Stepper, method: Method, arrays: Mapping[str, np.ndarray]) -> None:
    """The reverse. Raises StepFailure if an earlier revision's fields have no equilibrium in this one."""
    if isinstance(stepper, CoarseSteps):
        stepper.forget_grids()
    if arrays.get(_REVISION) == NUMERICS_REVISION:
        _fill(stepper, _paths(stepper, method), arrays)
    else:
        _restore_earlier(stepper, _paths(stepper, method), arrays)


def _fill(stepper: Stepper, paths: Mapping[str, str], arrays: Mapping[str, np.ndarray]) -> None:
    """Arrays are filled in place, since kernels are bound to them."""
    for name, path in paths.items():
        if isinstance(present := attrgetter(path)(stepper), np.ndarray):
            present[...] = arrays[name]
        else:
            owner, _, attribute = path.rpartition(".")
            setattr(attrgetter(owner)(stepper) if owner else stepper, attribute, arrays[name].item())
    stepper.system.operators.hold_shortest_waves(stepper.system.gradient_curvatures)


# ---- The file: the run's own arrays, and the solver's and the stop's under these prefixes. ----

_SOLVER = "integrator."
_STOP = "stop."


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """The ``solver``'s arrays at time ``t``, and the output up to then.

    Snapshots stay in their own files; ``checksums`` has one for each snapshot and field, derived ones
    last. If the last step's output is not all recorded, ``pending`` is the time from which it is missing.
    A user's series are the last columns of ``series``. The keys say what these, the derived fields and the
    stop mean, and ``stop`` is the state of the search for that. ``extent`` is the run's hash of that name.
    """

    t: float
    t_end: float
    wall_seconds: float
    times: np.ndarray
    series: np.ndarray
    snapshots: np.ndarray
    checksums: np.ndarray
    pending: float
    release: str
    revision: int
    extent: str
    named_times: bool
    series_keys: np.ndarray
    derived_keys: np.ndarray
    stop_key: str
    solver: Arrays
    stop: Arrays

    @property
    def origin(self) -> Origin:
        return Origin(self.release, self.revision)

    @property
    def energy(self) -> float:
        """At time ``t``."""
        return float(self.solver["history.reading.energy"])

    @property
    def energy_law_residual(self) -> float:
        return float(self.solver["tally.energy_law_residual"])

    def to_arrays(self) -> Arrays:
        own = {"format_version": FORMAT_VERSION} | {name: getattr(self, name) for name in _OWN}
        parts = ((_SOLVER, self.solver), (_STOP, self.stop))
        return {name: np.asarray(value) for name, value in own.items()} | {
            prefix + name: array for prefix, arrays in parts for name, array in arrays.items()
        }

    @classmethod
    def from_arrays(cls, stored: Mapping[str, np.ndarray], solver: bool = True) -> "Checkpoint":
        """With or without the ``solver``'s arrays. Raises KeyError if one of the run's own is missing."""
        arrays = _migrate({n: stored[n] for n in stored if solver or not n.startswith((_SOLVER, _STOP))})
        own: dict[str, Any] = {
            name: arrays[name] if arrays[name].ndim else arrays[name].item() for name in _OWN
        }
        state, stop = (
            {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}
            for prefix in (_SOLVER, _STOP)
        )
        return cls(**own, solver=state, stop=stop)


_OWN = [field.name for field in dataclasses.fields(Checkpoint) if field.name not in ("solver", "stop")]

# ---- Migrations ----

_COEFFICIENTS = {"history.stack.coefficients", "engine.last_slopes.coefficients"}
# The constants that belong to one choice of channels and auxiliary variables.
_OF_THE_FORM = ("system.offset", "system.margin", "system.gradient_curvatures")
# A stored state serves if this revision finds its channels, and its energies, to these shares.
_SAME_CHANNELS, _SAME_ENERGY = 1e-5, 1e-9


def mixes_fields_otherwise(system: System, arrays: Mapping[str, np.ndarray]) -> bool:
    """Whether an earlier revision held other combinations of the fields, which it did not record."""
    if system.derivation.basis is None or arrays.get(_REVISION) == NUMERICS_REVISION:
        return False
    return not np.allclose(arrays["system.mobilities"], system.mobilities, rtol=1e-9, atol=0)


def _restore_earlier(stepper: Stepper, paths: Mapping[str, str], stored: Mapping[str, np.ndarray]) -> None:
    """Take all that fits, so an array that is new keeps the value of a new run.

    The model may now have other channels, auxiliary variables or walls, or be on finite volumes. Then only
    the fields and their slopes keep their meaning, and the rest of the state is made anew from them.
    """
    system, arrays = stepper.system, dict(stored)
    was_spectral = _SPECTRAL.keys() <= arrays.keys()
    if moved := was_spectral and system.space.name != "spectral":
        arrays |= {name: modes_to_cells(system.grid, stored[name]) for name in _COEFFICIENTS & stored.keys()}
    shapes = {name: np.shape(attrgetter(paths[name])(stepper)) for name in paths.keys() & arrays.keys()}
    # A number may since have become one for each field.
    fitting = {name: paths[name] for name, shape in shapes.items() if arrays[name].shape in (shape, ())}
    constants = {name: np.array(attrgetter(paths[name])(stepper)) for name in _OF_THE_FORM}
    guesses = stepper.history.state().values[system.form.eliminated_rows]
    _fill(stepper, fitting, arrays)

    has_values = _VALUES in fitting or _LUMPED_VALUES in fitting
    if has_values and not moved and fitting.keys() == shapes.keys() and _serves(stepper):
        return
    _fill(stepper, {name: paths[name] for name in constants}, constants)
    for state in map(stepper.history.state, range(stepper.history.depth)):
        system.to_values(state.coefficients, state.values)
        if not has_values:
            state.values[system.form.eliminated_rows] = guesses
    stepper.take_over(stepper)
    if "engine.has_last_values" in paths:
        attrgetter("engine")(stepper).has_last_values = False


def _serves(stepper: Stepper) -> bool:
    """Whether the present state is what this revision would make of its fields."""
    system, history, trial = stepper.system, stepper.history, stepper.spare
    trial.copy_from(history.state())
    now, then = system.read(trial), history.reading
    gaps = np.array([now.energy - then.energy, now.modified_energy - then.modified_energy])
    system.to_values(trial.coefficients, trial.values)
    same = abs(trial.values - history.state().values).max(axis=1) <= _SAME_CHANNELS * abs(trial.values).max(1)
    return bool(same.all() and (abs(gaps) <= _SAME_ENERGY * now.energy_scale).all())


def _migrate(arrays: Arrays) -> Arrays:
    """The run's own arrays of any earlier release, as this one would have written them."""
    absent_in_0_1 = {"pending": math.inf, **FIRST_RELEASE._asdict()}
    unwatched: dict[str, Any] = {"extent": "", "series_keys": [], "derived_keys": [], "stop_key": ""}
    unwatched["named_times"] = False
    return {name: np.array(value) for name, value in (absent_in_0_1 | unwatched).items()} | arrays
