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

from heqcore.models.channels import POSITIONS, TIME, Shared, symbols_in
from heqcore.models.form import Form
from heqcore.space import Grid

# The values of the argument of exp, tanh and their like that outline its rise
_LEVELS = np.array([-25.0, -9, -3, -1, 0, 1, 3, 9, 25])
_PULSES = (sympy.exp, sympy.tanh, sympy.cosh, sympy.erf, sympy.atan)
_STEPS = (sympy.floor, sympy.ceiling)
# Uneven, so that no period can hide between them
_SAMPLES = np.sort(np.append(np.arange(255) * (5**0.5 - 1) / 2 % 1, 1.0))


class _Marker(NamedTuple):
    """A function of the time whose value changes only at a landmark."""

    function: Callable[[np.ndarray], Any]
    sharp: bool


class Switches:
    """A *landmark* is a switch, or a point on the outline of a pulse."""

    def __init__(self, form: Form, grid: Grid) -> None:
        sides = [np.linspace(low, low + size, 3) for low, size in zip(grid.origin, grid.length, strict=True)]
        self._places = [dict(zip(POSITIONS, place, strict=False)) for place in itertools.product(*sides)]
        self._markers: dict[Any, _Marker] = {}  # Inner ones come first.
        self._seen: set[sympy.Basic] = set()
        self.moving = False
        self._search(form.remainder)
        self.energy_jumps = self.moving
        """Whether the energy has a switch whose time differs from point to point. No step ends on that."""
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
            self._mark(
                expression.args[0], np.floor if isinstance(expression, _STEPS) else np.sign, True, True
            )
        elif isinstance(expression, _PULSES):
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
        arguments = {argument}
        if symbols_in(argument) != {TIME}:
            self.moving, sharp = self.moving or jumps, False
            own = sympy.Add(*(term for term in sympy.Add.make_args(argument) if symbols_in(term) <= {TIME}))
            arguments = {own, *(argument.xreplace(place) for place in self._places)}
        for each in sorted((each for each in arguments if symbols_in(each) == {TIME}), key=str):
            function = functools.partial(_classified, _as_function(each), classify)
            self._markers.setdefault((each, classify, sharp), _Marker(function, sharp))

    def first(self, start: float, end: float, smooth: bool = False) -> float | None:
        """The first switch after ``start`` and up to ``end``; with ``smooth``, the first landmark."""
        if not (self.sharp or smooth) or not start < end:
            return None
        while True:
            # Up to an inner landmark, the outer functions are plain enough to sample.
            until, wanted = end, False
            for marker in self._markers.values():
                if (found := _first_change(marker.function, start, until)) is not None:
                    wanted = marker.sharp or smooth or (wanted and found == until)
                    until = found
            if wanted:
                return until
            if until >= end:
                return None
            start = until


@functools.lru_cache(maxsize=256)
def _as_function(expression: sympy.Expr) -> Callable[[np.ndarray], Any]:
    return sympy.lambdify(TIME, expression.replace(Shared, lambda inner: inner), ["numpy", "scipy"])


def _classified(function: Callable[..., Any], classify: Callable[..., Any], times: np.ndarray) -> Any:
    return classify(np.nan_to_num(np.broadcast_to(function(times), times.shape)))


def _first_change(function: Callable[[np.ndarray], Any], start: float, end: float) -> float | None:
    """The first float after ``start`` at which the value differs from that at ``start``."""
    found = None
    for _ in range(12):  # Each round narrows the interval about 200-fold.
        times = np.append(start + (end - start) * _SAMPLES[:-1], end)
        values = function(times)
        if not (changed := values != values[0]).any():
            break
        start, end = float(times[changed.argmax() - 1]), float(times[changed.argmax()])
        found = end
        if np.nextafter(start, end) >= end:
            break
    return found
