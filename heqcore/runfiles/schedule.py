"""The times at which a run records its output."""

import functools
import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from heqcore.errors import InputError
from heqcore.expressions import number
from heqcore.runfiles.schema import EveryBlock, parse_block
from heqcore.runfiles.spacing import is_spaced, read_spacing, spaced_labels, spaced_values
from heqcore.schemes import step_time
from heqcore.schemes.clock import FROM_ZERO, ROUND_OFF, Clock
from heqcore.stores.shared_axes import without_round_off

MAX_TIMES = 1_000_000
_FEWEST_DEFAULT_TIMES = 150
_TOO_MANY = f"this asks for too many times; the limit is {MAX_TIMES:,}"

Request = list[float] | dict[str, Any]


class _Listed(list[float]):
    """Sorted times, and the ``labels`` of those that have a spacing's round-off."""

    def __init__(self, times: Iterable[float], labels: Mapping[float, float]) -> None:
        super().__init__(sorted(times))
        self.labels = labels


def labels_of(request: Request) -> Mapping[float, float]:
    """The times that are recorded in place of those with a spacing's round-off."""
    if isinstance(request, dict) and is_spaced(request):
        return spaced_labels(request)
    return request.labels if isinstance(request, _Listed) else {}


def resolve_request(value: Any, t_end: float, key: str, clock: Clock = FROM_ZERO) -> Request:
    """What the run file asks for at ``key``: sorted times, ``{every: interval}``, or a spacing.

    Stores are recognised by a hash of this, so round-off stays in it until ``requested_times``.
    """
    if is_spaced(value):
        return _spacing(value, t_end, key, clock)
    if isinstance(value, Mapping):
        every = parse_block(EveryBlock, value, key).every
        intervals = clock.elapsed(t_end) * (1 - ROUND_OFF) / every
        if intervals > MAX_TIMES - 1:
            raise InputError(f"{_TOO_MANY}, with the start and the end among them", key)
        return {"every": every}
    if not isinstance(value, list | tuple | range) and getattr(value, "ndim", 0) != 1:
        raise InputError("expected a list of times, such as [0, 0.5, 1], or {every: 0.5}", key)
    if len(value[: MAX_TIMES + 1]) > MAX_TIMES:
        raise InputError(_TOO_MANY, key)
    times: set[float] = set()
    labels: dict[float, float] = {}
    for index, item in enumerate(value):
        if is_spaced(item):
            spacing = _spacing(item, t_end, f"{key}.{index}", clock)
            times.update(spaced_values(spacing))
            labels |= spaced_labels(spacing)
        else:
            times.add(_time(item, t_end, f"{key}.{index}", clock))
        if len(times) > MAX_TIMES:
            raise InputError(_TOO_MANY, key)
    return _Listed(times, labels)


def _spacing(value: Mapping[str, Any], t_end: float, key: str, clock: Clock) -> dict[str, Any]:
    if t_end == clock.start and "t_end" in str(value):
        return {"linspace": [t_end, t_end, 1.0]}
    spacing = read_spacing(value, key, MAX_TIMES, {"t_start": clock.start, "t_end": t_end})
    for extreme in (min, max):
        _time(extreme(spaced_values(spacing)), t_end, key, clock)
    return spacing


def _time(value: Any, t_end: float, key: str, clock: Clock) -> float:
    try:
        time = number(value)
    except InputError as error:
        raise InputError(str(error), key) from None
    if not clock.earliest(clock.start) <= time <= clock.latest(t_end):
        span = f"from {clock.start:.15g} to t_end = {t_end:.15g}"
        raise InputError(f"{time:.15g} is outside the run, {span}", key)
    return time + 0.0


def requested_times(request: Request, t_end: float, clock: Clock = FROM_ZERO) -> np.ndarray:
    """The times to record. Those that differ only by round-off are one, and at the end that is ``t_end``."""
    labels = labels_of(request)
    if not isinstance(request, list):
        if "every" in request:
            return _multiples(request["every"], 1, t_end, clock, rounded=True)
        request = spaced_values(request)
    request = sorted(labels.get(time, time) for time in request)
    times: list[float] = []
    for time in (clock.start if time <= clock.latest(clock.start) else time for time in request):
        if time >= clock.earliest(t_end):
            return np.array([*times, t_end])
        if times and time <= clock.latest(times[-1]):
            # Of 0.3 and 0.30000000000000004, a user would select by the first.
            times[-1] = min(times[-1], time, key=lambda label: len(repr(label)))
        else:
            times.append(time)
    return np.array(times, float)


def ending_at(times: np.ndarray, end: float, clock: Clock) -> np.ndarray:
    """The times of a run that stops at ``end``. One that is ``end`` but for round-off stands for it."""
    times = times[times <= clock.latest(end)]
    return times if len(times) and times[-1] >= clock.earliest(end) else np.append(times, end)


def default_times(t_end: float, dt: float | None, clock: Clock = FROM_ZERO) -> np.ndarray:
    """A few hundred times from the start to ``t_end``, on steps where ``dt`` is fixed.

    The interval is 1 or 5 times a power of ten where that is a whole number of steps, and otherwise
    a power of two of steps. So the runs of a sweep over dt share their times where they can, and a
    longer run's times are among a shorter run's.
    """
    if (duration := clock.elapsed(t_end)) == 0:
        return np.array([t_end])
    if dt is None:
        return _multiples(without_round_off(duration / 200), 1, t_end, clock)
    longest = duration / _FEWEST_DEFAULT_TIMES
    if longest <= dt:
        return _multiples(dt, 1, t_end, clock)
    decade = 10.0 ** math.floor(math.log10(longest) + ROUND_OFF)
    steps = decade * (5 if 5 * decade <= longest * (1 + ROUND_OFF) else 1) / dt
    if math.isclose(steps, round(steps), rel_tol=ROUND_OFF):
        return _multiples(dt, round(steps), t_end, clock)
    return _multiples(dt, 2 ** math.floor(math.log2(longest / dt)), t_end, clock)


def _multiples(dt: float, stride: int, t_end: float, clock: Clock, rounded: bool = False) -> np.ndarray:
    return _shared_multiples(dt, stride, t_end, clock, rounded).copy()


@functools.lru_cache(maxsize=16)  # The runs of a sweep ask for the same ones again and again.
def _shared_multiples(dt: float, stride: int, t_end: float, clock: Clock, rounded: bool) -> np.ndarray:
    """Far from 0, several of them may round to one time."""
    steps = (step_time(n, dt) for n in itertools.count(0, stride))
    times, last = map(clock.time, map(without_round_off, steps) if rounded else steps), clock.earliest(t_end)
    return np.unique([clock.start, *itertools.takewhile(lambda time: time < last, times), t_end])


def last_whole_step(t_end: float, dt: float | None, clock: Clock) -> float:
    """The last time at which a run to ``t_end`` is in the same state as any longer one with this ``dt``."""
    if dt is None:
        return t_end
    steps = clock.elapsed(t_end) / dt
    if math.isclose(steps, round(steps), rel_tol=ROUND_OFF):
        return t_end
    return min(clock.time(step_time(math.floor(steps), dt)), t_end)
