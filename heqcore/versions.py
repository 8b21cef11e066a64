"""What computed a result, and which of its formats can be read."""

import functools
import importlib.metadata
import platform
from pathlib import Path
from typing import NamedTuple

from heqcore.errors import InputError

# Of results, checkpoints and run stores. Adding what an older reader can pass over does not raise it.
FORMAT_VERSION = 2
# Goes up with any change that moves results by more than round-off. docs/upgrading.md says what each revision
# changed, and tests/revisions holds its results.
NUMERICS_REVISION = 9


class Origin(NamedTuple):
    """The release of heqcore that took a run's first steps, and the revision of its numerics."""

    release: str
    revision: int

    @property
    def outdated(self) -> bool:
        return self.revision < NUMERICS_REVISION

    def __str__(self) -> str:
        return f"revision {self.revision} (heqcore {self.release})"


# The origin of whatever records none.
FIRST_RELEASE = Origin("0.1.0", 1)


def this_release() -> Origin:
    return Origin(package_versions().get("heqcore", "unknown"), NUMERICS_REVISION)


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


def check_format(version: object, path: Path | str) -> None:
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version}, but this release of heqcore reads formats up to "
            f"{FORMAT_VERSION}; upgrade to a newer heqcore"
        )
