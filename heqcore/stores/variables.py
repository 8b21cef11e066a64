"""The names in a result, and what they mean."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from heqcore.errors import InputError
from heqcore.versions import FIRST_RELEASE, Origin

SERIES = {"energy": "free energy", "modified_energy": "modified energy", "step_size": "step size"}
# The long name of a driven run's work, by which it is known whatever its name.
WORK = "work put in so far"
# This attribute of the snapshots' times marks the states of a model that depends on t.
TIMED_MODEL = "model_depends_on_t"
STOPPED_AT = "time at which the run was stopped"
CPU_SECONDS = "processor time (s)"
# The numbers of a run that give way to a user's own names, and that older runs lack.
LATER_NUMBERS = {
    "cpu_seconds": CPU_SECONDS,
    "space_error": "estimated error in space, as a share of the motion",
}
COMPUTED_ON = "grid on which the run was computed"
# The long name of a sweep's variable that has the attributes of each run's own result, as JSON.
RECORD = "the run's own attributes"
# The attribute that marks the last values of a variable in a sweep with stops. It holds that one's name.
FINAL_OF = "final_of"
# The attribute that marks a user's series or derived field. It holds the text.
EXPRESSION = "expression"
# What a sweep's result has for each run besides a run's own variables.
EXTRA_VARIABLES = {"run_key": "name in the run store", "warnings": "warnings"}
# The attribute that marks the coordinate of a family's members. It holds the family's name.
FAMILY = "family"
# The attribute by which a family names the variable with the numbers of its grains, and that one the family.
GRAINS, GRAINS_OF = "grains", "grains_of"
TALLIES = {
    "max_energy_rise": (float, "largest rise of the free energy in a step"),
    "max_modified_energy_rise": (float, "largest rise of the scheme's energy in a step"),
    "energy_law_residual": (float, "largest defect of the discrete energy law"),
    "max_drift": (float, "largest drift of an auxiliary variable"),
    "steps": (int, "accepted steps"),
    "iterations": (int, "solver iterations"),
    "rejections": (int, "rejected steps"),
    "transforms": (int, "transforms"),
}
# A run's origin: attributes of its result, entries of its manifest, and variables of a sweep's output.
ORIGIN = {"release": "release that began the run", "numerics_revision": "revision of its numerics"}
_FIXED = {
    **SERIES,
    **{name: label for name, (_, label) in TALLIES.items()},
    "wall_seconds": "wall time (s)",
    "status": "status",
    "message": "why the run ended early",
    "time": "time",
    "snapshot": "time",
    **{axis: axis for axis in "xyz"},
}


def long_names(field_names: Sequence[str]) -> dict[str, str]:
    """The ``long_name`` of the variables and coordinates that every result with these fields has."""
    means = {f"mean_{name}": f"mean of {name}" for name in field_names}
    return {**{name: name for name in field_names}, **means, **_FIXED}


def giving_way(name: str, taken: Iterable[str]) -> str:
    """A built-in ``name``, or if the user has taken it, one that no field or swept key can have."""
    return f"heqcore-{name}" if name.lower() in map(str.lower, taken) else name


def origin_entries(origin: Origin) -> dict[str, Any]:
    return dict(zip(ORIGIN, origin, strict=True))


def read_origin(entries: Mapping[Any, Any]) -> Origin:
    release, revision = (entries.get(name, first) for name, first in zip(ORIGIN, FIRST_RELEASE, strict=True))
    return Origin(str(release), int(revision))


def check_output_names(field_names: Sequence[str], blocks: Mapping[str, Iterable[str]]) -> None:
    """Likewise for the unknowns, the series and the derived fields, whose names come by their key."""
    taken = {name.lower() for name in (*long_names(field_names), *EXTRA_VARIABLES, "restart")}
    for block, names in blocks.items():
        for name in names:
            if name.lower() in taken:
                fault = f"the result already uses the name {name.lower()!r}; choose another"
                raise InputError(fault, f"{block}.{name}")
            taken.add(name.lower())


def check_field_names(field_names: Sequence[str]) -> None:
    """Refuse a field that a result could not hold under its own name."""
    taken = {*_FIXED, "restart", *(f"mean_{name}".lower() for name in field_names)}
    for name in field_names:
        # A variable is a folder in the store, and some file systems ignore case.
        if name.lower() in taken:
            raise InputError(
                f"a field cannot be named {name!r}, since results already use the name {name.lower()!r}",
                f"model.fields.{name}",
            )
        taken.add(name.lower())
