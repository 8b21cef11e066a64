"""The checkpoint format: the name of every array, where the solver keeps it, and how older files are read.

The names are a promise to users, and the solver's attributes are not. So after renaming or moving an
attribute, change only its path here. To save something new, give it a name here and list it under
"Migrations". To change the meaning of an array, give it a new name, and compute that from the old one
in ``_migrate``.
"""

import dataclasses
import math
from collections.abc import Mapping
from operator import attrgetter
from typing import Any

import numpy as np

from heqcore.schemes.coarse_steps import CoarseSteps
from heqcore.schemes.method import Method
from heqcore.schemes.stepper import Stepper
from heqcore.versions import FIRST_RELEASE, FORMAT_VERSION, Origin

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
    return {name: to_array(attrgetter(path)(stepper)) for name, path in _paths(stepper, method).items()}


def restore_solver(stepper: Stepper, method: Method, arrays: Mapping[str, np.ndarray]) -> None:
    """The reverse. Arrays are filled in place, since kernels are bound to them."""
    system, paths = stepper.system, _paths(stepper, method)
    if isinstance(stepper, CoarseSteps):
        stepper.forget_grids()
    if unlumped := _LUMPED_VALUES in paths and _LUMPED_VALUES not in arrays:
        paths = {name: path for name, path in paths.items() if name not in _OF_THE_LUMP}
    for name, path in paths.items():
        if name not in arrays and (name.startswith(_MAY_START_AFRESH) or name.endswith(_FOR_NEW_MODELS)):
            continue
        if isinstance(present := attrgetter(path)(stepper), np.ndarray):
            present[...] = arrays[name]
        else:
            owner, _, attribute = path.rpartition(".")
            setattr(attrgetter(owner)(stepper) if owner else stepper, attribute, arrays[name].item())
    system.operators.hold_shortest_waves(system.gradient_curvatures)
    if unlumped:
        _lump(stepper, arrays[_VALUES_IN_0_6 if _VALUES_IN_0_6 in arrays else _VALUES])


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

# Older files may lack the solver's arrays that begin so. They keep the values of a new run.
_MAY_START_AFRESH = (
    "tally.total_",
    "history.previous_reading.",
    "watch.",
    "engine.choice.",
    "engine.has_",
    "coarse.",
    "scales.",
    "growth.",
    "system.round_off",
    "system.peak_sizes",
)
# Those that end so matter only to models that earlier releases did not have.
_FOR_NEW_MODELS = (
    ".work",
    ".time",
    "couplings",
    ".sinks",
    ".conductances",
    ".penalties",
    ".contrast",
    "by_balance",
)


_OF_THE_LUMP = (_LUMPED_VALUES, "system.offset", "system.margin")
_VALUES_IN_0_6 = "history.stack.values_with_root"


def _lump(stepper: Stepper, values: np.ndarray) -> None:
    """Take the fields from the ``values`` of a release before 0.7, and define the auxiliary variable."""
    system, history = stepper.system, stepper.history
    history.stack.values[:, : system.fields] = values[:, : system.fields]
    system.make_room(history.stack, system.read(history.state()))
    history.previous_reading, history.reading = (
        system.define_auxiliaries(history.state(back)) for back in (1, 0)
    )


def _migrate(arrays: Arrays) -> Arrays:
    """The arrays of any earlier release, as this one would have written them."""
    absent_in_0_1 = {"pending": math.inf, **FIRST_RELEASE._asdict()}
    unwatched: dict[str, Any] = {"extent": "", "series_keys": [], "derived_keys": [], "stop_key": ""}
    unwatched["named_times"] = False
    absent = absent_in_0_1 | unwatched | {f"{_SOLVER}system.gradient_curvatures": 0.0}
    return {name: np.array(value) for name, value in absent.items()} | arrays
