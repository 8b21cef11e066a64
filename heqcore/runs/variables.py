"""The names in a result, and what they mean."""

import functools
import importlib.metadata
import platform
from collections.abc import Sequence
from pathlib import Path

from heqcore.errors import InputError

FORMAT_VERSION = 1

SERIES = {"energy": "free energy", "modified_energy": "modified energy", "step_size": "step size"}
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
    """The ``long_name`` of every variable and coordinate that a result with these fields can have."""
    means = {f"mean_{name}": f"mean of {name}" for name in field_names}
    return {**{name: name for name in field_names}, **means, **_FIXED}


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


@functools.cache
def package_versions() -> dict[str, str]:
    """The versions of Python and of the packages that a result's numbers depend on."""
    versions = {"python": platform.python_version()}
    for package in ("heqcore", "numpy", "scipy", "sympy", "llvmlite", "ducc0", "xarray", "zarr"):
        try:
            versions[package] = importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            continue
    return versions


def check_format(version: object, path: Path) -> None:
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version}, but this release of heqcore reads formats up to "
            f"{FORMAT_VERSION}; upgrade to a newer heqcore"
        )
