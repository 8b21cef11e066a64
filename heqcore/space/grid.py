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
GEOMETRIES = ("cartesian", "cylindrical", "spherical")
DEFAULT_TOLERANCE, LEAST_TOLERANCE = 0.05, 1e-6


class _Default(str):
    """Told from the same word, if that is given, by its identity."""


_USUAL_BOUNDARY = _Default("periodic")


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

    ``geometry`` is ``cartesian``; ``cylindrical``, where x is the radius and any y the axis; or
    ``spherical``, where x is the radius. If ``boundary`` is left out, a radius is ``no_flux``, and any other
    axis ``periodic``.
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
    geometry: str = "cartesian"

    def __init__(
        self,
        shape: int | Sequence[int] | None = None,
        length: float | str | Sequence[float | str] | None = None,
        origin: float | str | Sequence[float | str] = 0.0,
        boundary: str | Sequence[str] = _USUAL_BOUNDARY,
        dealias: bool = False,
        method: str | None = None,
        mask: Any = None,
        tolerance: float | None = None,
        refine: bool | None = None,
        geometry: str = "cartesian",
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
        geometry = _word("geometry", "cartesian" if geometry is None else geometry, GEOMETRIES)
        if (curved := geometry != "cartesian") and boundary is _USUAL_BOUNDARY:
            boundary = ["no_flux", "periodic", "periodic"][:ndim]
        if (curved or mask is not None) and (dealias or method == "spectral"):
            key, what = "dealias" if dealias else "method", f"{geometry} grid" if curved else "mask"
            raise InputError(f"a {what} needs finite volumes, so leave out {key}", f"grid.{key}")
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
            method="finite_volume" if curved else method,
            mask=mask.copy() if isinstance(mask, np.ndarray | dict) else mask,
            tolerance=tolerance,
            refine=None if refine is None else bool(refine),
            geometry=geometry,
        )
        if curved:
            self._check_radius()

    def _check_radius(self) -> None:
        if self.ndim > 3 - self.power:
            axes = "the radius x and perhaps the axis y" if self.power == 1 else "the radius x"
            raise InputError(f"a {self.geometry} grid has only {axes}, not {self.ndim} axes", "grid.geometry")
        if self.origin[0] < 0:
            raise InputError(f"x is the radius, so its origin cannot be {self.origin[0]:g}", "grid.origin")
        if self.boundary[0] == "periodic":
            choice = "[no_flux, periodic]" if self.ndim > 1 else "no_flux"
            fault = f"x is the radius, which cannot be periodic; give {choice}, or leave out boundary"
            raise InputError(fault, "grid.boundary")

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
        shown = (f"{key}={v!r}" for key, v in vars(self).items() if key == "method" or _is_given(key, v))
        return f"Grid({', '.join(shown)})"

    def to_spec(self) -> dict[str, Any]:
        """The run file's ``grid`` block."""
        given = {key: value for key, value in vars(self).items() if _is_given(key, value)}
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
    def power(self) -> int:
        """That of x to which an area is in proportion."""
        return GEOMETRIES.index(self.geometry)

    @property
    def volume(self) -> float:
        """Of the whole body. A cylinder with no y axis has the height 1."""
        return math.prod(self.length) * (1, 2 * math.pi, 4 * math.pi)[self.power] * self._mean_power

    @property
    def cell_volume(self) -> float:
        """In the mean over the cells."""
        return self.volume / self.size

    @property
    def _mean_power(self) -> float:
        return _mean_of_power(self.origin[0] + self.length[0] / 2, self.length[0], self.power)

    @property
    def weights(self) -> np.ndarray:
        """Each cell's volume over ``cell_volume``, shaped to broadcast against a field."""
        return _mean_of_power(self.mesh()["x"], self.spacing[0], self.power) / self._mean_power

    def weight_at(self, x: np.ndarray) -> np.ndarray:
        """The same for a thin layer at this position."""
        return x**self.power / self._mean_power

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Over the body, which lacks the points that are NaN. The grid's axes are the last of ``values``."""
        axes = tuple(range(-self.ndim, 0))
        if not self.power:
            return np.nanmean(values, axes)
        return np.nansum(self.weights * values, axes) / (self.weights * ~np.isnan(values)).sum(axes)

    def axis_attrs(self, axis: int) -> dict[str, Any]:
        """What a result's coordinate records of it."""
        curved = {"geometry": self.geometry} if self.power and axis == 0 else {}
        return {"boundary": self.boundary[axis], "length": self.length[axis], **curved}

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


def _mean_of_power(centre: Any, width: float, power: int) -> Any:
    """Of x to the power 0, 1 or 2 over an interval."""
    return centre**power + (width**2 / 12 if power == 2 else 0)


def _is_given(key: str, value: Any) -> bool:
    return value is not None and not (key == "geometry" and value == "cartesian")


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
