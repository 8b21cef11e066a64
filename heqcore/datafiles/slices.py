"""The numbered images of a stack, in a folder or matched by a pattern, in the order of their numbers."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from heqcore.datafiles.reading import Warn
from heqcore.errors import InputError

IMAGE_SUFFIXES = (".png", ".tif", ".tiff")
_NUMBER = re.compile(r"\d+(?:\.\d+)?")


def list_slices(path: Path) -> tuple[Path, ...]:
    """There are none if the path is a result's folder, or is neither a folder nor a pattern."""
    if path.is_dir():
        is_result = path.suffix == ".zarr" or (path / "zarr.json").exists()
        found = [] if is_result else list(path.iterdir())
    else:
        found = list(path.parent.glob(path.name)) if re.search(r"[*?[]", path.name) else []
    images = [file for file in found if file.suffix.lower() in IMAGE_SUFFIXES and file.name[0] != "."]
    if found and not images and not path.is_dir():
        raise InputError(f"{path.name} matches no PNG or TIFF image, and a pattern is only for those")
    return tuple(sorted(images, key=lambda file: (_numbers(file), file.name)))


def check_numbering(files: Sequence[Path], warn: Warn) -> None:
    kinds = {_NUMBER.sub("*", file.stem) + file.suffix: file for file in files}
    if len({kind.lower() for kind in kinds}) > 1:
        first, second = list(kinds.values())[:2]
        pattern = max(kinds, key=lambda kind: sum(file.match(kind) for file in files))
        raise InputError(
            f"{first.name} and {second.name} differ in more than their numbers, so they may not be slices of "
            f"one stack; name the slices by a pattern, such as {pattern}"
        )
    numbers = np.array(list(map(_numbers, files)))
    steps = np.diff(numbers, axis=0)[:, np.ptp(numbers, axis=0) > 0]
    if steps.shape[1] > 1:
        warn(f"several numbers change in the names, as in {files[0].name}; the first decides the order")
    elif len(steps) and not (steps.size and steps.all()):
        at = int(steps.argmin()) if steps.size else 0
        raise InputError(f"{files[at].name} and {files[at + 1].name} have the same number")
    elif steps.size and steps.max() > 1.5 * steps.min():
        at = int(steps.argmax())
        warn(f"a slice may be missing between {files[at].name} and {files[at + 1].name}")


def _numbers(file: Path) -> list[float]:
    return list(map(float, _NUMBER.findall(file.stem)))
