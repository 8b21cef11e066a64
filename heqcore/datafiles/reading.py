"""What a reader is asked for: which array of a file, at which time, and how large it may be."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from heqcore.errors import InputError
from heqcore.expressions import nearest, number
from heqcore.machine import check_fit
from heqcore.space import Grid

# Takes a reason to doubt that an input is read as it was meant.
Warn = Callable[[str], None]
Shape = tuple[int, ...]

RESAMPLE = "; to put it on this grid, add resample: true"
# A value as it is stored, as a float, and in the work arrays that resample it.
_BYTES_PER_VALUE = 48


def is_time(name: object) -> bool:
    """A capital T is no time, since it is as often a temperature."""
    return name == "t" or str(name).lower() in ("snapshot", "time", "times", "sim_time")


def sides(shape: Sequence[int]) -> list[int]:
    """MATLAB, tables and images have a fixed number of axes, so those of length one do not count."""
    return [size for size in shape if size != 1]


@dataclass
class Reading:
    """One reading of a file. With no ``grid``, only memory limits the size.

    ``unused`` holds the user's choices that no reader has acted on so far.
    """

    path: Path
    name: str
    grid: Grid | None
    warn: Warn
    variable: str | None = None
    snapshot: float | None = None
    select: dict[str, float | str] = field(default_factory=dict)
    labels: bool = False
    count: int | None = None
    resample: bool = False

    def __post_init__(self) -> None:
        self.unused = {key for key in ("variable", "snapshot") if getattr(self, key) is not None}

    @property
    def shape(self) -> Shape:
        """The shape that is wanted, with a family's members first."""
        shape = self.grid.shape if self.grid else ()
        return (self.count, *shape) if self.count and shape else shape

    @property
    def wanted(self) -> str:
        return self.variable or self.name

    @property
    def ndim(self) -> int:
        """How many axes one field has."""
        return max(len(sides(self.grid.shape)), 1) if self.grid else 1

    @property
    def masked(self) -> bool:
        return self.grid is not None and self.grid.mask is not None

    def fits(self, shape: Sequence[int]) -> bool:
        return sides(shape) == sides(self.shape)

    def has_extra_axis(self, shape: Sequence[int]) -> bool:
        return self.grid is not None and len(sides(shape)) > len(sides(self.shape))

    def check_size(self, found: Sequence[int]) -> None:
        """Refuse an array by the shape that its header gives."""
        found = tuple(map(int, found))
        if self.grid and not self.resample and math.prod(found) > math.prod(self.shape):
            family = f", and the family has count: {self.count}" if self.count else ""
            hint = RESAMPLE if len(sides(found)) == len(sides(self.shape)) else ""
            raise InputError(f"its shape is {found}, but the grid's is {self.grid.shape}{family}{hint}")
        self.check_memory(found, _BYTES_PER_VALUE if self.resample else 16)

    def check_memory(self, found: Sequence[int], bytes_per_value: int) -> None:
        check_fit(bytes_per_value * math.prod(map(int, found)), f"its array of shape {tuple(found)}")

    def choose(self, names: Collection[str], candidates: Collection[str]) -> str:
        """The variable asked for; or else the one named as the field, or the only candidate."""
        self.unused.discard("variable")
        if (wanted := self.wanted) in names:
            return wanted
        if self.variable is None and len(candidates) == 1:
            return next(iter(candidates))
        if not names:
            raise InputError("it holds no array")
        raise InputError(f"it has no variable {wanted!r}; set 'variable' ({nearest(wanted, names)})")

    def choose_members(self, names: Collection[str], candidates: Collection[str]) -> list[str]:
        """As ``choose``, in a format that holds a family as eta[1], eta[2] and so on."""
        members: list[str] = []
        while self.count and (member := f"{self.wanted}[{len(members) + 1}]") in names:
            self.unused.discard("variable")
            members.append(member)
        return members or [self.choose(names, candidates)]

    def choose_time(self, times: np.ndarray, is_result: bool = False) -> int:
        """The index of the snapshot asked for, or else of the latest."""
        self.unused.discard("snapshot")
        if self.snapshot is None:
            index = len(times) - 1 if is_result else int(np.nanargmax(times))
            if len(times) > 1 and not is_result:
                self.warn(f"the last of its times, t = {times[index]:g}, is taken; set 'snapshot' to choose")
            return index
        index = int(np.nanargmin(np.abs(times.astype(float) - self.snapshot)))
        if not math.isclose(times[index], self.snapshot, rel_tol=1e-6 if times.itemsize <= 4 else 1e-9):
            closest = f"the nearest is {times[index]:.10g}"
            raise InputError(f"it has no snapshot at t = {self.snapshot:.10g}; {closest}")
        return index

    def choose_index(self, key: str, size: int) -> int | None:
        """The place along an axis with no labels, if ``select`` gives one."""
        if key not in self.select:
            return None
        index = number(self.select.pop(key))
        if not (index.is_integer() and -size <= index < size):
            raise InputError(f"it has no {key} {index:g}; they are counted from 0 to {size - 1}")
        return int(index) % size

    def refuse_unused(self) -> None:
        for key in sorted(self.unused):
            raise InputError(f"it has no {key}s to choose from")
        for key in self.select:
            raise InputError(f"it has no {key!r} to select by")
