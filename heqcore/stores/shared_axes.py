"""One axis of time or space for runs that each have their own."""

from typing import Any

import numpy as np

_ROUND_OFF = 1e-13


def without_round_off(value: float) -> float:
    """The short decimal that ``value`` is but for round-off, if there is one."""
    short = float(f"{value:.9g}")
    return short if abs(short - value) <= 1e-14 * abs(value) else value


class SharedAxis:
    """The sorted union of the runs' points. Points that differ only by round-off are one."""

    def __init__(self) -> None:
        self._distinct: dict[bytes, np.ndarray] = {}
        self._starts = self.points = np.empty(0)
        self._kept = np.empty(0, bool)
        self.attrs: dict[str, Any] = {}

    def add(self, points: np.ndarray, attrs: dict[str, Any]) -> None:
        """Take in a run's points. Only the attributes that all runs agree on are kept."""
        agreed = {key: value for key, value in self.attrs.items() if attrs.get(key) == value}
        self.attrs = agreed if self._distinct else attrs
        self._distinct.setdefault(points.tobytes(), points)

    def merge(self, spatial: bool) -> None:
        """Fix the points. A time's round-off is relative to itself, and a position's to the box."""
        points = np.unique(np.concatenate(list(self._distinct.values())))
        scale = np.abs(points).max() if spatial else np.abs(points)
        apart = np.diff(points, prepend=-np.inf) > _ROUND_OFF * scale
        for own in self._distinct.values():  # Far from 0, a run's own points may be as close as that.
            apart[np.searchsorted(points, own[1:][np.diff(own) <= 2 * _ROUND_OFF * np.abs(own[1:])])] = True
        groups = np.cumsum(apart) - 1
        self._starts, self.points = points[apart], points[apart]
        for point, group in zip(points[~apart].tolist(), groups[~apart], strict=True):
            # Of 0.3 and 0.30000000000000004, keep the one that a user would select by.
            self.points[group] = min(float(self.points[group]), point, key=lambda value: len(repr(value)))
        self._kept = np.ones(len(self.points), bool)

    def keep_common(self) -> None:
        """After ``merge``, keep each run's last point, and those that the runs of one start all have."""
        runs = [self._among_all(points) for points in self._distinct.values() if len(points)]
        self._kept[:] = False
        for start in {places[0] for places in runs}:
            alike = [places for places in runs if places[0] == start]
            passed = [np.setdiff1d(np.arange(places[-1]), places) for places in alike]
            self._kept[np.setdiff1d(np.concatenate(alike), np.concatenate(passed))] = True
        self._kept[[places[-1] for places in runs]] = True
        self.points = self.points[self._kept]

    def decimals(self) -> np.ndarray:
        """The points as a user would select them, unless that would make two of them one."""
        points = np.array([without_round_off(point) for point in self.points.tolist()])
        return points if (np.diff(points) > 0).all() else self.points

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Whether each of a run's points is on the axis."""
        return self._kept[self._among_all(points)]

    def places(self, points: np.ndarray) -> np.ndarray:
        """The index of each of a run's points that the axis holds."""
        return (np.cumsum(self._kept) - 1)[self._among_all(points)[self.holds(points)]]

    def _among_all(self, points: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._starts, points, side="right") - 1
