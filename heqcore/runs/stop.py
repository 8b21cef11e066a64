"""The test that ends a run early, and the search for the time at which it first holds."""

import bisect
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from heqcore.diagnostics.steadiness import Steadiness
from heqcore.models.channels import TIME, symbols_in
from heqcore.models.observables import UNDEFINED, StopTest
from heqcore.schemes import Integrator

# A stop is located to this share of its step.
PRECISION = 1e-9
# Where a comparison comes close to its threshold, an adaptive step is searched in this many parts.
PARTS = 8
MOST_CROSSINGS = 20


class _Point(NamedTuple):
    """The gap between the two sides of each comparison at one time, and its sign."""

    t: float
    gaps: list[float]
    signs: list[int]


class Stop:
    """Checks each step. ``at`` is the first time at which the test holds, or NaN while there is none."""

    def __init__(self, test: StopTest, integrator: Integrator, t_end: float) -> None:
        self._test, self._integrator, self._t_end = test, integrator, t_end
        self.awaits_rest = test.awaits_rest
        self._steadiness = Steadiness(integrator.moving_fields()) if test.awaits_rest else None
        self._steady_since = math.inf
        self._start = integrator.clock.start
        self._last: _Point | None = None
        """Where the search has got to. It is not known at the ``_start`` of a run or a restart."""
        self._changes = [0.0] * len(test.comparisons)
        """Of each gap in the last step."""
        self._undefined_at = self.at = math.nan

    def check(self) -> bool:
        """Search what the integrator has covered since the last call. Returns whether the run is to stop."""
        if not math.isnan(self.at):
            return True
        t, start = self._integrator.t, self._last
        if start is None:
            start = self._last = self._point(self._start)
            if self._holds(start):
                self.at = start.t
                return True
        if t <= start.t:
            return False
        if self._steadiness and (elapsed := self._integrator.clock.elapsed(t)) > self._steadiness.due:
            self._steadiness.end_window(elapsed, self._integrator.moving_fields())
            self._judge_rest()
        end = self._last = self._point(t)
        close = self._integrator.adaptive and self._comes_close(start, end)
        if close or start.signs != end.signs or self._steady_since <= t:
            self.at = self._search(start, end, PARTS if close else 1)
        return not math.isnan(self.at)

    @property
    def is_at_rest(self) -> bool:
        return self._steady_since <= self._integrator.t

    def _point(self, t: float) -> _Point:
        gaps = self._integrator.measure(self._test.gaps, t) if self._test.comparisons else []
        signs = [(gap > 0) - (gap < 0) if gap == gap else UNDEFINED for gap in gaps]
        if UNDEFINED in signs and math.isnan(self._undefined_at):
            self._undefined_at = t
        return _Point(t, gaps, signs)

    def warnings(self) -> list[str]:
        if math.isnan(t := self._undefined_at):
            return []
        return [f"a comparison in the stop is undefined at t = {t:.6g}, and counts as false while it is"]

    def _holds(self, point: _Point) -> bool:
        return self._test.holds(point.signs, self._steady_since <= point.t)

    def _judge_rest(self) -> None:
        assert self._steadiness
        clock = self._integrator.clock
        since = clock.time(
            self._steadiness.since(clock.elapsed(self._t_end), self._integrator.round_off_sizes())
        )
        t = min(since, self._integrator.t)  # It may be later by round-off.
        at_rest = since < math.inf and self._integrator.stays_at_rest(t, self._t_end)
        self._steady_since = min(self._steady_since, t) if at_rest else math.inf

    def _comes_close(self, start: _Point, end: _Point) -> bool:
        """Whether a gap is so small, for its pace, that it may have closed and opened within the step."""
        before, self._changes = self._changes, [abs(b - a) for a, b in zip(start.gaps, end.gaps, strict=True)]
        gaps = zip(start.gaps, end.gaps, before, self._changes, strict=True)
        return any(min(abs(a), abs(b)) < max(earlier, change) for a, b, earlier, change in gaps)

    def _search(self, start: _Point, end: _Point, parts: int) -> float:
        if self._holds(start):
            return start.t
        precision = max(PRECISION * (end.t - start.t), 8 * math.ulp(max(abs(start.t), abs(end.t))))
        inner = np.setdiff1d(np.linspace(start.t, end.t, parts + 1), [start.t, end.t])
        points = [start, *map(self._point, inner.tolist()), end]
        for gap in range(len(start.gaps) if len(points) > 2 else 0):
            self._add_closest(points, gap, precision)
        for point in points[1:]:
            if (found := self._first_between(start, point, precision)) is not None:
                return found
            start = point
        return end.t if self._holds(end) else math.nan

    def _add_closest(self, points: list[_Point], gap: int, precision: float) -> None:
        """A gap may turn back just beyond 0. So it is followed to its turn, by parabolas."""
        for _ in range(MOST_CROSSINGS):
            sizes = [abs(point.gaps[gap]) for point in points]
            if len({point.signs[gap] for point in points}) > 1 or not math.isfinite(sum(sizes)):
                return
            first = min(max(sizes.index(min(sizes)) - 1, 0), len(points) - 3)
            (t0, t1, t2), (g0, g1, g2) = (p.t for p in points[first : first + 3]), sizes[first : first + 3]
            slope = (g1 - g0) / (t1 - t0)
            bend = ((g2 - g1) / (t2 - t1) - slope) / (t2 - t0)
            turn = (t0 + t1 - slope / bend) / 2 if bend > 0 else t0
            if min(turn - t0, t2 - turn, abs(turn - t1)) < precision:
                return
            bisect.insort(points, self._point(turn), key=lambda point: point.t)
            # The next parabola is far better than this one.
            if min(abs(point.gaps[gap]) for point in points) > max(g0, g1, g2) - min(g0, g1, g2):
                return

    def _first_between(self, low: _Point, high: _Point, precision: float) -> float | None:
        """The test can change only where a gap changes its sign, so each such time is tried in turn."""
        comparisons = self._test.comparisons
        for _ in range(MOST_CROSSINGS):
            flipped = _flipped(low, high)
            lone = len(flipped) == 1 and comparisons[flipped[0]].rel_op != "=="
            if not flipped or (lone and not self._holds(high)):
                break
            before, low = self._crossing(low, high, precision)
            crossed = _flipped(before, low)
            met = [
                0 if comparisons[k].rel_op == "==" and sign * before.signs[k] == -1 else sign
                for k, sign in enumerate(low.signs)
            ]
            if self._holds(low._replace(signs=met)):
                # So t > 5 stops at 5, and not a hair later.
                by_clock = all(symbols_in(self._test.gaps.expressions[k]) == {TIME} for k in crossed)
                plain = [0.0, *(float(f"{low.t:.{digits}g}") for digits in range(1, 18))]
                return next((t for t in plain if by_clock and before.t <= t <= low.t), low.t)
        return None

    def _crossing(self, low: _Point, high: _Point, precision: float) -> tuple[_Point, _Point]:
        """Two times on either side of the first change of sign, by the secant rule with bisection."""
        newest, widths = (low, high), (math.inf, math.inf)
        while (width := high.t - low.t) > precision:
            k = _flipped(low, high)[0]
            (t0, g0), (t1, g1) = ((point.t, point.gaps[k]) for point in newest)
            t = t1 - g1 * (t1 - t0) / (g1 - g0) if g1 != g0 else math.nan
            if not low.t <= t <= high.t or width > widths[0] / 2:
                t = low.t + width / 2
            point = self._point(min(max(t, low.t + precision / 2), high.t - precision / 2))
            low, high = (low, point) if _flipped(low, point) else (point, high)
            newest, widths = (newest[1], point), (widths[1], width)
        return low, high

    def state(self) -> dict[str, np.ndarray]:
        checked = self.at if not math.isnan(self.at) else self._last.t if self._last else self._start
        own = {
            "at": self.at,
            "checked": checked,
            "changes": self._changes,
            "steady_since": self._steady_since,
            "undefined_at": self._undefined_at,
        }
        rest = self._steadiness.state() if self._steadiness else {}
        return {name: np.array(value, float) for name, value in (own | rest).items()}

    def restore(self, state: Mapping[str, np.ndarray], same: bool) -> None:
        """Go on from a run with the ``same`` test, or with one that holds wherever this one does."""
        self._start, self._changes = float(state["checked"]), state["changes"].tolist()
        self._undefined_at = float(state["undefined_at"])
        if self._steadiness:  # The run may now be on a finer grid.
            self._steadiness = Steadiness(state["mark"])
            self._steadiness.restore(state)
        if same:
            self.at, self._steady_since = float(state["at"]), float(state["steady_since"])
        elif self._steadiness:
            self._judge_rest()


def _flipped(first: _Point, second: _Point) -> list[int]:
    return [k for k, (a, b) in enumerate(zip(first.signs, second.signs, strict=True)) if a != b]
