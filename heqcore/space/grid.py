"""A uniform grid on a box."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import FrozenInstanceError, dataclass
from typing import Any, NoReturn

import numpy as np

from heqcore.errors import InputError
from heqcore.expressions import number

AXES = ("x", "y", "z")
BOUNDARIES = ("periodic", "no_flux")
METHODS = ("spectral", "finite_volume")
DEFAULT_TOLERANCE, LEAST_TOLERANCE = 0.05, 1e-6


@dataclass(init=False, eq=False, repr=False)
class Grid:
    """A box with one to three axes, in the order x, y, z.

    With h = length/shape, a ``periodic`` axis has the points origin + j h, and a ``no_flux`` axis
    the cell centres origin + (j + 1/2) h. ``length``, ``origin`` and ``boundary`` take one value for
    all axes or one for each. ``dealias`` keeps only the lower half of the wavenumbers on each axis,
    which makes cubic terms free of aliasing. ``method`` is ``spectral`` or ``finite_volume``. Left out,
    it is spectral wherever that works, and finite volumes otherwise.

    ``mask`` is the part of the box that is material: a test of the position such as ``"x^2 + y^2 < 100"``,
    an array of true and false, a function of the coordinates, or ``{"file": path}``.

    ``tolerance`` is the error in space that a run may have, as a share of its motion; 0.05 if left out. With
    ``refine``, the default for adaptive steps, the solver works on more points where it needs them for that.
    If ``shape`` is left out, the solver chooses it, and ``length`` gives the number of axes.
    """

    shape: tuple[int, ...]
    length: tuple[float, ...]
    origin: tuple[float, ...]
    boundary: tuple[str, ...]
    dealias: bool
    method: str | None = None
    mask: Any = None
    tolerance: float | None = None
    refine: bool | None = None

    def __init__(
        self,
        shape: int | Sequence[int] | None = None,
        length: float | str | Sequence[float | str] | None = None,
        origin: float | str | Sequence[float | str] = 0.0,
        boundary: str | Sequence[str] = "periodic",
        dealias: bool = False,
        method: str | None = None,
        mask: Any = None,
        tolerance: float | None = None,
        refine: bool | None = None,
    ) -> None:
        if length is None:
            raise InputError("a grid needs its length", "grid.length")
        key, counted = ("length", length) if shape is None else ("shape", shape)
        ndim = len(counted) if _is_list(counted) else 1  # type: ignore[arg-type]
        if not 1 <= ndim <= len(AXES):
            raise InputError(f"a grid has one to three axes, but {key} has {ndim}", f"grid.{key}")
        for name, value in (("length", length), ("origin", origin), ("boundary", boundary)):
            if _is_list(value) and len(value) != ndim:  # type: ignore[arg-type]
                raise InputError(f"{name} has {len(value)} entries, but {key} has {ndim}", f"grid.{name}")  # type: ignore[arg-type]
        sizes = () if shape is None else _numbers("shape", shape, ndim)
        for at, size in enumerate(sizes):
            if size < 1 or not size.is_integer():
                raise InputError(f"shape must hold positive whole numbers, not {shape}", f"grid.shape.{at}")
        if min(lengths := _numbers("length", length, ndim)) <= 0:
            raise InputError(f"length must be positive, not {length}", "grid.length")
        if isinstance(dealias, str) and dealias.lower() not in ("true", "yes", "on", "1"):
            raise InputError(f"dealias must be True or False, not the text {dealias!r}", "grid.dealias")
        method = None if method is None else _word("method", method, METHODS)
        if dealias and method == "finite_volume":
            raise InputError("dealias is for spectral grids, and finite volumes need none", "grid.dealias")
        if mask is not None and (dealias or method == "spectral"):
            key = "dealias" if dealias else "method"
            raise InputError(f"a mask needs finite volumes, so leave out {key}", f"grid.{key}")
        tolerance = None if tolerance is None else _numbers("tolerance", tolerance, 1)[0]
        if tolerance is not None and not LEAST_TOLERANCE <= tolerance < 1:
            fault = f"tolerance is a share of the motion: give one from {LEAST_TOLERANCE:g} to below 1"
            raise InputError(fault, "grid.tolerance")
        if refine not in (None, True, False):
            raise InputError(f"refine must be True or False, not {refine!r}", "grid.refine")
        # The order of these goes into the names of runs.
        vars(self).update(
            shape=tuple(map(int, sizes)) or None,
            length=lengths,
            origin=_numbers("origin", origin, ndim),
            boundary=tuple(_word("boundary", b, BOUNDARIES) for b in _per_axis(boundary, ndim)),
            dealias=bool(dealias),
            method=method,
            mask=mask.copy() if isinstance(mask, np.ndarray | dict) else mask,
            tolerance=tolerance,
            refine=None if refine is None else bool(refine),
        )

    def __setattr__(self, name: str, value: Any = None) -> NoReturn:
        cure = f"make a new one, as in {self!r}"
        raise FrozenInstanceError(f"cannot change {name}: a grid cannot be changed once it is made; {cure}")

    __delattr__ = __setattr__

    @property
    def _plain(self) -> tuple[Any, ...]:
        return tuple(value for key, value in vars(self).items() if key != "mask")

    def _identity(self) -> tuple[Any, ...]:
        plain, mask = self._plain, self.mask
        if hasattr(mask, "__array__") or isinstance(mask, list | tuple):
            return *plain, hashlib.sha256(np.asarray(mask, float).tobytes()).hexdigest()
        return *plain, repr(mask)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._plain)

    def __repr__(self) -> str:
        shown = (f"{key}={v!r}" for key, v in vars(self).items() if key == "method" or v is not None)
        return f"Grid({', '.join(shown)})"

    def to_spec(self) -> dict[str, Any]:
        """The run file's ``grid`` block."""
        given = {key: value for key, value in vars(self).items() if value is not None}
        return {key: list(value) if isinstance(value, tuple) else value for key, value in given.items()}

    @property
    def ndim(self) -> int:
        return len(self.length)

    @property
    def axes(self) -> tuple[str, ...]:
        return AXES[: self.ndim]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple(length / size for length, size in zip(self.length, self.shape, strict=True))

    @property
    def volume(self) -> float:
        return math.prod(self.length)

    @property
    def cell_volume(self) -> float:
        return self.volume / self.size

    def coordinates(self) -> dict[str, np.ndarray]:
        """The points of each axis, by its name."""
        return {
            axis: origin + (np.arange(size) + (0.5 if boundary == "no_flux" else 0.0)) * spacing
            for axis, size, origin, spacing, boundary in zip(
                self.axes, self.shape, self.origin, self.spacing, self.boundary, strict=True
            )
        }

    def mesh(self) -> dict[str, np.ndarray]:
        """The coordinates, shaped to broadcast against a field."""
        points = np.meshgrid(*self.coordinates().values(), indexing="ij", sparse=True)
        return dict(zip(self.axes, points, strict=True))


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or np.ndim(value) > 0


def _per_axis(value: Any, ndim: int) -> list[Any]:
    return list(value) if _is_list(value) else [value] * ndim


def _numbers(name: str, value: Any, ndim: int) -> tuple[float, ...]:
    try:
        return tuple(map(number, _per_axis(value, ndim)))
    except InputError as error:
        raise InputError(str(error), f"grid.{name}") from None


def _word(key: str, word: Any, known: tuple[str, ...]) -> str:
    name = str(word).strip().lower().replace("-", "_").replace(" ", "_")
    if name not in known:
        raise InputError(f"unknown {key} {word!r}; use {' or '.join(known)}", f"grid.{key}")
    return name
