"""The checkpoint format, and how older files are read.

The solver's arrays have the names that they have in its ``Memory``. So whoever renames or moves an attribute
there raises the revision, and adds the old name to ``_RENAMED``.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from heqcore.discrete.regridding import modes_to_cells
from heqcore.discrete.system import System
from heqcore.schemes.stepper import Stepper
from heqcore.versions import FIRST_RELEASE, FORMAT_VERSION, NUMERICS_REVISION, Origin

Arrays = dict[str, np.ndarray]

# The value from which the solver counts each field. Absent, it is 0.
LEVELS = "levels"
# The ``dtype`` of the snapshots of format 1, which are float64 and not compressed.
RAW = "raw"
# Of the numerics that took the last step. Absent, it is 7 or less.
_REVISION = "revision"


def solver_arrays(stepper: Stepper, copy: bool) -> Arrays:
    on_host = {name: stepper.system.device.download(array) for name, array in stepper.memory.arrays().items()}
    arrays = {name: array.copy() if copy else array for name, array in on_host.items()}
    return arrays | {_REVISION: np.array(NUMERICS_REVISION)}


def restore_solver(stepper: Stepper, arrays: Mapping[str, np.ndarray]) -> None:
    """The reverse, from ``renamed`` arrays.

    Raises StepFailure if an earlier revision's fields have no equilibrium in this one.
    """
    if arrays.get(_REVISION) == NUMERICS_REVISION:
        _load(stepper, {name: arrays[name] for name in stepper.memory.arrays()})
    else:
        _restore_earlier(stepper, arrays)


def _load(stepper: Stepper, arrays: Mapping[str, np.ndarray]) -> None:
    stepper.memory.load(arrays)
    stepper.system.operators.hold_shortest_waves(stepper.system.constants.gradient_curvatures)


# ---- The file: the run's own arrays, and the solver's and the stop's under these prefixes. ----

_SOLVER = "integrator."
_STOP = "stop."


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """The ``solver``'s arrays at time ``t``, and the output up to then.

    Snapshots stay in their own files, as ``dtype``; ``checksums`` has one for each snapshot and field,
    derived ones last. If the last step's output is not all recorded, ``pending`` is the time from which it
    is missing.
    A user's series are the last columns of ``series``. The keys say what these, the derived fields and the
    stop mean, and ``stop`` is the state of the search for that. ``extent`` is the run's hash of that name.
    """

    t: float
    t_end: float
    wall_seconds: float
    cpu_seconds: float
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
    dtype: str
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

# The starts of the names up to revision 8, and what they are now.
_RENAMED = {
    "system.": "constants.",
    "engine.choice.choice": "experience.family",
    "engine.choice.costs": "experience.costs",
    "engine.guesser.": "guess.",
    "engine.": "guess.",
    "peaks": "scales.peaks",
    "understatement": "amplifications",
    "history.stack.lumped_values": "history.stack.values",
    "fallback": "course.fallback",
}
# Only spectral runs had this array then.
_IF_SPECTRAL = "guess.solver.contraction"
_COEFFICIENTS = {"history.stack.coefficients", "guess.last_slopes.coefficients"}
# The constants that belong to one choice of channels and auxiliary variables.
_OF_THE_FORM = ("constants.offset", "constants.margin", "constants.gradient_curvatures")
# A stored state serves if this revision finds its channels, and its energies, to these shares.
_SAME_CHANNELS, _SAME_ENERGY = 1e-5, 1e-9


def renamed(arrays: Mapping[str, np.ndarray]) -> Arrays:
    """The solver's arrays of any revision, under their present names."""

    def present(name: str) -> str:
        old = next((start for start in _RENAMED if name.startswith(start)), "")
        return _RENAMED.get(old, "") + name.removeprefix(old)

    return {present(name): array for name, array in arrays.items()}


def mixes_fields_otherwise(system: System, arrays: Mapping[str, np.ndarray]) -> bool:
    """Whether an earlier revision held other combinations of the fields, which it did not record."""
    if system.derivation.basis is None or arrays.get(_REVISION) == NUMERICS_REVISION:
        return False
    return not np.allclose(arrays["constants.mobilities"], system.constants.mobilities, rtol=1e-9, atol=0)


def _restore_earlier(stepper: Stepper, stored: Mapping[str, np.ndarray]) -> None:
    """Take all that fits, so an array that is new keeps the value of a new run.

    The model may now have other channels, auxiliary variables or walls, or be on finite volumes. Then only
    the fields and their slopes keep their meaning, and the rest of the state is made anew from them.
    """
    system, history, arrays, own = stepper.system, stepper.history, dict(stored), stepper.memory.arrays()
    if moved := _IF_SPECTRAL in arrays and system.space.name != "spectral":
        arrays |= {name: modes_to_cells(system, stored[name]) for name in _COEFFICIENTS & stored.keys()}
    known = own.keys() & arrays.keys()
    if system.condensation:
        rows = system.condensation.rows
        per_field = {
            name
            for name in known
            if (arrays[name].shape, own[name].shape) == ((len(rows),), (system.fields,))
        }
        arrays |= {name: arrays[name][rows[: system.fields]] for name in per_field}
        arrays |= {name: arrays[name][..., rows[: system.fields], :] for name in _COEFFICIENTS & known}
    # A number may since have become one for each field.
    fitting = {name: arrays[name] for name in known if arrays[name].shape in (own[name].shape, ())}
    constants = {name: own[name].copy() for name in _OF_THE_FORM}
    guesses = system.device.download(history.state().values)[system.form.eliminated_rows]
    _load(stepper, fitting)
    if "space_error.paths" not in arrays:
        stepper.memory.course.keeps_grid = True
        stepper.memory.space_error.begin_at(stepper.memory.t, history.reading)

    has_values = "history.stack.values" in fitting
    if has_values and not moved and fitting.keys() == known and _serves(stepper):
        return
    _load(stepper, constants)
    for state in map(history.state, range(history.depth)):
        system.fill_values(state)
        for row, guess in zip(() if has_values else system.form.eliminated_rows, guesses, strict=False):
            system.device.write(state.values[row], guess)
    stepper.renew()
    if stepper.memory.guess:
        stepper.memory.guess.has_last_values = False


def _serves(stepper: Stepper) -> bool:
    """Whether the present state is what this revision would make of its fields."""
    system, history, trial = stepper.system, stepper.history, stepper.spare
    trial.copy_from(history.state(), system.device)
    now, then = system.read(trial), history.reading
    gaps = np.array([now.energy - then.energy, now.modified_energy - then.modified_energy])
    system.fill_values(trial)
    made, stored = (system.device.download(state.values) for state in (trial, history.state()))
    same = abs(made - stored).max(axis=1) <= _SAME_CHANNELS * abs(made).max(axis=1)
    return bool(same.all() and (abs(gaps) <= _SAME_ENERGY * now.energy_scale).all())


def _migrate(arrays: Arrays) -> Arrays:
    """The run's own arrays of any earlier release, as this one would have written them."""
    absent_in_0_1 = {"pending": math.inf, **FIRST_RELEASE._asdict()}
    unwatched: dict[str, Any] = {"extent": "", "series_keys": [], "derived_keys": [], "stop_key": ""}
    unwatched |= {"named_times": False, "cpu_seconds": math.nan, "dtype": RAW}
    return {name: np.array(value) for name, value in (absent_in_0_1 | unwatched).items()} | arrays
