"""Cut an array into parts that are small enough to copy."""

import math
from collections.abc import Iterator

import numpy as np


def slabs(shape: tuple[int, ...], items: int) -> Iterator[tuple[slice, ...]]:
    """Regions of at most ``items`` values, which follow each other in C order and cover the array."""
    if not math.prod(shape):
        return
    whole = next(axis for axis in range(len(shape) + 1) if math.prod(shape[axis:]) <= items)
    if whole == 0:
        yield (slice(None),) * len(shape)
        return
    step = items // math.prod(shape[whole:])
    for outer in np.ndindex(shape[: whole - 1]):
        for start in range(0, shape[whole - 1], step):
            stop = min(start + step, shape[whole - 1])
            yield (*(slice(at, at + 1) for at in outer), slice(start, stop))
