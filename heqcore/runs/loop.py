"""The one time loop."""

import math
from collections.abc import Callable, Sequence
from time import perf_counter

from heqcore.errors import DivergedError
from heqcore.runs.record import Recording
from heqcore.schemes import Integrator

# Called between steps, and between the outputs of one step.
# It returns the seconds for which it need not be called again.
Observer = Callable[[], float]


def advance(
    integrator: Integrator,
    recording: Recording,
    t_end: float,
    observers: Sequence[Observer] = (),
    pause_at: float | None = None,
) -> str:
    """Step to ``t_end``, or to the step at ``pause_at``. Return why the run diverged, or else ""."""
    until = t_end if pause_at is None else pause_at
    began = perf_counter() - integrator.compile_seconds - recording.wall_seconds
    wake, alarms = 0.0, [0.0] * len(observers)
    try:
        due = recording.due(t_end)
        while due <= integrator.t or integrator.t < until:
            if (now := perf_counter()) >= wake:
                recording.wall_seconds = now - integrator.compile_seconds - began
                alarms = [
                    now + observer() if now >= alarm else alarm
                    for observer, alarm in zip(observers, alarms, strict=True)
                ]
                wake = min(alarms, default=math.inf)
            if due <= integrator.t:
                recording.record(integrator, t_end)
                due = recording.due(t_end)
            else:
                integrator.step(t_end)
    except DivergedError as error:
        return str(error)
    finally:
        recording.wall_seconds = perf_counter() - integrator.compile_seconds - began
    return ""
