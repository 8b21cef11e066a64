"""The times at which a model changes abruptly, so that a step must end there.

They are found from its expressions: where a test on t changes its outcome, or a whole part steps on. The
rise and fall of a smooth pulse are marked in the same way, so that an adaptive step cannot pass over it.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import sympy

from heqcore.models.channels import TIME, partial, symbols_in, unshared
from heqcore.models.form import Form

# The values of the argument of exp, tanh and their like that outline its rise
_LEVELS = np.array([-25.0, -9, -3, -1, 0, 1, 3, 9, 25])
# A switch whose time depends on the position counts at each of up to this many distinct places. Beyond that,
# and for a pulse, a few places stand for all.
MAX_PLACES, FEW_PLACES = 1024, 7
# A point of an outline within this share of a search is its start itself, where t² only rounds to 0.
AT_START = 1e-20
PULSES = (sympy.exp, sympy.tanh, sympy.cosh, sympy.erf, sympy.atan)
_STEPS = (sympy.floor, sympy.ceiling)
# Uneven, so that no period can hide between them
_SAMPLES = np.sort(np.append(np.arange(63) * (5**0.5 - 1) / 2 % 1, 1.0))


class _Marker(NamedTuple):
    """A function of the time whose value changes only at a landmark."""

    function: Callable[[np.ndarray], Any]
    sharp: bool


class Switches:
    """A *landmark* is a switch, or a point on the outline of a pulse."""

    def __init__(self, form: Form, positions: np.ndarray) -> None:
        """``positions`` has a row for each of the form's coordinates."""
        self._coordinates = dict(zip(form.coordinates, positions, strict=True))
        self._markers: dict[Any, _Marker] = {}  # Inner ones come first.
        self._seen: set[sympy.Basic] = set()
        self.moving = False
        self._search(form.remainder)
        self.energy_jumps = self.moving
        """Whether the energy has a switch that steps cannot end on, since too many times belong to it."""
        for expression in form.expressions:
            self._search(expression)
        self.sharp = any(marker.sharp for marker in self._markers.values())

    def _search(self, expression: Any) -> None:
        if TIME not in symbols_in(expression) or expression in self._seen:
            return
        self._seen.add(expression)
        for part in expression.args:
            self._search(part)
        if expression.is_Relational:
            self._mark(expression.lhs - expression.rhs, np.sign, sharp=True, jumps=True)
        elif isinstance(expression, sympy.Max | sympy.Min):
            for first, second in itertools.combinations(expression.args, 2):
                self._mark(first - second, np.sign, sharp=True)
        elif isinstance(expression, (*_STEPS, sympy.sign, sympy.Heaviside)):
            classify = np.floor if isinstance(expression, _STEPS) else np.sign
            self._mark(expression.args[0], classify, sharp=True, jumps=True)
        elif isinstance(expression, PULSES):
            self._mark(expression.args[0], _LEVELS.searchsorted)
        elif isinstance(expression, sympy.sin | sympy.cos):  # Its peaks, to which a test may be near
            self._mark(expression.args[0] / np.pi + 0.5 * isinstance(expression, sympy.sin), np.floor)
        elif expression.is_Pow and not expression.base.is_Atom:  # The centre of a pulse
            self._mark(expression.base, np.sign)

    def _mark(
        self, argument: sympy.Expr, classify: Callable[[Any], Any], sharp: bool = False, jumps: bool = False
    ) -> None:
        if TIME not in symbols_in(argument):
            return
        if sharp:  # Between two turning points, a test changes at most once.
            self._mark(partial(argument, TIME), np.sign)
        if not symbols_in(argument) <= {TIME, *self._coordinates}:
            self.moving |= jumps
            argument, sharp = _terms_of(argument, {TIME, *self._coordinates}), False
        symbols = [symbol for symbol in self._coordinates if symbol in symbols_in(argument)]
        places = np.unique([self._coordinates[s] for s in symbols], axis=1) if symbols else np.zeros((0, 1))
        if sharp and places.shape[1] > MAX_PLACES:
            self.moving, sharp = self.moving or jumps, False
        variants = {argument: places}
        if symbols and not sharp:  # A few places stand for all, and so does the part that has none.
            chosen = np.linspace(0, places.shape[1] - 1, FEW_PLACES).round().astype(int)
            variants[argument] = places[:, np.union1d(chosen, [places.argmin(axis=1), places.argmax(axis=1)])]
            variants[_terms_of(argument, {TIME})] = places[:, :1]
        for variant, at in variants.items():
            if TIME in symbols_in(variant):
                function = functools.partial(_classified, _as_function(variant, tuple(symbols)), at, classify)
                self._markers.setdefault((variant, classify, sharp), _Marker(function, sharp))

    def first(self, start: float, end: float, smooth: bool = False) -> float | None:
        """The first switch after ``start`` and up to ``end``; with ``smooth``, the first landmark."""
        if not (self.sharp or smooth) or not start < end:
            return None
        while True:
            # Up to an inner landmark, the outer functions are plain enough to sample.
            until, wanted = end, False
            for marker in self._markers.values():
                found = _first_change(marker.function, start, until)
                if found is not None and not marker.sharp and found - start < AT_START * (until - start):
                    found = _first_change(marker.function, found, until)
                if found is not None:
                    wanted = marker.sharp or smooth or (wanted and found == until)
                    until = found
            if wanted:
                return until
            if until >= end:
                return None
            start = until


def _terms_of(expression: sympy.Expr, symbols: set[sympy.Symbol]) -> sympy.Expr:
    """The sum of those that have no other symbols."""
    return sympy.Add(*(term for term in sympy.Add.make_args(expression) if symbols_in(term) <= symbols))


@functools.lru_cache(maxsize=256)
def _as_function(expression: sympy.Expr, symbols: tuple[sympy.Symbol, ...]) -> Callable[..., Any]:
    return sympy.lambdify((TIME, *symbols), unshared(expression), ["numpy", "scipy"])


def _classified(
    function: Callable[..., Any], places: np.ndarray, classify: Callable[..., Any], times: np.ndarray
) -> Any:
    """With a row for each time, and a column for each place."""
    values = function(*np.broadcast_arrays(times[:, None], *places[:, None]))
    return classify(np.nan_to_num(np.broadcast_to(values, (len(times), places.shape[1]))))


def _first_change(function: Callable[[np.ndarray], Any], start: float, end: float) -> float | None:
    """The first float after ``start`` at which the value differs from that at ``start``."""
    found = None
    for _ in range(16):  # Each round narrows the interval about 50-fold.
        times = np.append(start + (end - start) * _SAMPLES[:-1], end)
        values = function(times)
        if not (changed := (values != values[0]).any(axis=1)).any():
            break
        start, end = float(times[changed.argmax() - 1]), float(times[changed.argmax()])
        found = end
        if np.nextafter(start, end) >= end:
            break
    return found
