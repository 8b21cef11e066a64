"""Saying early that a run will take very long.

Adaptive steps can grow by many decades, so such a run gives no forecast in its first tenth.
"""

import logging
import math
from collections.abc import Callable
from time import perf_counter

Notify = Callable[[str], None]

# The pace is first measured up to this many seconds, and again whenever the time spent has doubled.
FIRST_SECONDS = 5.0
LONG_SECONDS = 1800.0
_UNITS = (("years", 365.25 * 86400), ("days", 86400.0), ("hours", 3600.0), ("minutes", 60.0))


def log_notice(message: str) -> None:
    """To standard error, unless the program has set up logging otherwise."""
    logging.getLogger("heqcore").warning("Note: %s", message)


def duration(seconds: float) -> str:
    name, unit = next((entry for entry in _UNITS if seconds >= 2 * entry[1]), _UNITS[-1])
    return f"{float(f'{seconds / unit:.2g}'):,g} {name}"


class Forecast:
    """Follows some work from 0 to ``end``, and speaks up if it will take long, or far longer than it said."""

    def __init__(self, end: float, clock: Callable[[], float] = perf_counter) -> None:
        self._end, self._clock = end, clock
        self._began = self._last_seconds = self._last_position = math.nan
        self._due, self._pace, self._said = 0.0, math.inf, 0.0

    def seconds_left(self, position: float) -> float | None:
        """The time left, if that is news."""
        if position < self._last_position:  # The work has started again.
            self._last_position, self._pace = math.nan, math.inf
        if math.isnan(self._began):
            self._began, self._due = self._clock(), FIRST_SECONDS / 4
        seconds = self._clock() - self._began
        if seconds < self._due or position <= self._last_position:
            return None
        pace, before = (position - self._last_position) / (seconds - self._last_seconds), self._pace
        self._last_seconds, self._last_position, self._pace, self._due = seconds, position, pace, 2 * seconds
        # While the steps are growing fast, or have just collapsed, the present pace says little.
        if not before / 10 < pace < 2 * before:
            return None
        left = (self._end - position) / pace
        if left < max(LONG_SECONDS, 3 * self._said):
            return None
        self._said = left
        return left
