"""Whether a run has come to rest for good.

A small rate proves nothing: it is small too before noise has grown, and on a plateau of coarsening. So the
fields count as steady only if they are not gathering speed, and if at that speed they would not move
noticeably in all the time that is left, and if no disturbance of them would grow.

Only the fields are judged, so matter may still flow through them.
"""

import itertools
import math
from collections.abc import Iterator, Mapping

import numpy as np
import sympy

from heqcore.diagnostics.stability import Linearisation, may_grow
from heqcore.discrete.state import Reading, State
from heqcore.discrete.system import System
from heqcore.models.channels import TIME, symbols_in
from heqcore.models.switches import Switches
from heqcore.solvers.equilibrium import Settler

# What is still to come may be this share of the range that a field has covered. If the motion is only
# round-off, which does not add up, it may seem to be the second figure.
TOLERANCE, ROUND_OFF_TOLERANCE = 1e-6, 1e-3
# Speeds are measured over a window of steps, in which the time grows by at least this factor.
WINDOW = 1.1
# A change below this share of the fields' size is the round-off of one number; the second figure, of a solve.
ROUND_OFF, SOLVER_ROUND_OFF = 1e-15, 1e-12
SEARCH_ITERATIONS = 100
SAMPLED_TIMES, MOST_LANDMARKS = 24, 200


class Steadiness:
    """Follows the fields, which come as a row of cells for each, from the end of one window to the next."""

    def __init__(self, fields: np.ndarray) -> None:
        self._mark = fields.copy()
        self._extremes = np.array([fields.min(axis=1), fields.max(axis=1)])
        self._times, self._changes = np.zeros(3), np.zeros((2, len(fields)))
        """The ends of the last two windows, and each field's largest change in them, latest first."""

    @property
    def due(self) -> float:
        """The time after which the next window may end."""
        return WINDOW * float(self._times[0])

    def end_window(self, t: float, fields: np.ndarray) -> None:
        self._mark -= fields
        self._times = np.append(t, self._times[:-1])
        self._changes = np.vstack(
            [np.maximum(self._mark.max(axis=1), -self._mark.min(axis=1)), self._changes[:-1]]
        )
        lows, highs = self._extremes
        self._extremes[:] = np.minimum(lows, fields.min(axis=1)), np.maximum(highs, fields.max(axis=1))
        self._mark[...] = fields

    def since(self, t_end: float, sizes: np.ndarray) -> float:
        """The time from which the last windows show the fields to be at rest, or infinity.

        Each field's round-off is in proportion to its entry in ``sizes``, if that is more than it has been.
        """
        (end, start, earlier), changes = self._times.tolist(), self._changes
        if end == 0:
            return math.inf
        size, ranges = np.maximum(sizes, np.abs(self._extremes).max(axis=0)), np.ptp(self._extremes, axis=0)
        to_come = changes[0] * max((t_end - end) / (end - start), 1.0) - ROUND_OFF * size
        slow = to_come <= TOLERANCE * ranges
        if start == 0:  # With no speed to compare with, only fields that have not moved at all will do.
            return 0.0 if (slow & (changes[0] <= ROUND_OFF * size)).all() else math.inf
        slowing = changes[0] / (end - start) <= changes[1] / (start - earlier)
        spent = (changes[0] <= SOLVER_ROUND_OFF * size) & (to_come <= ROUND_OFF_TOLERANCE * ranges)
        return end if (spent | (slow & slowing)).all() else math.inf

    def state(self) -> dict[str, np.ndarray]:
        return {"mark": self._mark, "ends": self._times, "extremes": self._extremes, "motion": self._changes}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        for name, array in self.state().items():
            array[...] = state[name]


def is_stable(
    system: System, state: State, reading: Reading, t: float, t_end: float, settle: Settler
) -> bool:
    """Whether no disturbance would grow by a factor e in the time that is left."""
    if t >= t_end or not may_grow(system, reading, t_end - t):
        return True
    ranges = np.maximum(reading.fluctuations, np.abs(system.constants.peak_sizes - reading.sizes))
    flow = Linearisation(system, state, reading, t, ranges, np.ones(system.fields, bool), settle)
    return not flow.fastest_growth(t_end - t, SEARCH_ITERATIONS).rate


def stays_the_same(system: System, switches: Switches | None, state: State, t: float, t_end: float) -> bool:
    """Whether the model has stopped changing in time: no switch or pulse lies ahead, and nothing drifts."""
    if switches is None or t >= t_end:
        return True
    if switches.first(t * (1 - 1e-9), t_end * (1 - 1e-9)) is not None:
        return False
    form, first = system.form, max(t, 1e-9 * t_end)
    ahead = [*np.geomspace(first, t_end, SAMPLED_TIMES), *np.linspace(t, t_end, SAMPLED_TIMES)]
    ahead += itertools.islice(_landmarks(switches, t, t_end), MOST_LANDMARKS)
    behind = [
        *np.linspace(0, t, SAMPLED_TIMES),
        *itertools.islice(_landmarks(switches, 0, t), MOST_LANDMARKS),
    ]
    given = frozenset([TIME, *form.coordinates])
    acting = (expression for expression in form.expressions if expression is not form.background)
    parts = dict.fromkeys(part for expression in acting for part in _coefficients(expression, given))

    def at(part: sympy.Expr, time: float) -> np.ndarray:
        system.uniforms[-1] = time
        return system.evaluate(state.values, part)

    present = system.uniforms[-1]
    try:
        for part in parts:
            now = at(part, t)
            drift, past = (max(np.abs(at(part, time) - now).max() for time in s) for s in (ahead, behind))
            if not drift <= TOLERANCE * past:
                return False
        return True
    finally:
        system.uniforms[-1] = present


def _landmarks(switches: Switches, start: float, end: float) -> Iterator[float]:
    while (found := switches.first(start, end, smooth=True)) is not None:
        yield (start := found * (1 + 1e-12))


def _coefficients(expression: sympy.Basic, given: frozenset[sympy.Symbol]) -> Iterator[sympy.Expr]:
    """The largest parts that depend on the time and on no field."""
    if TIME not in symbols_in(expression):
        return
    if symbols_in(expression) <= given and isinstance(expression, sympy.Expr):
        yield expression
    elif symbols_in(expression) <= given and isinstance(expression, sympy.logic.boolalg.Boolean):
        yield sympy.Piecewise((1, expression), (0, True))
    else:
        for part in expression.args:
            yield from _coefficients(part, given)
