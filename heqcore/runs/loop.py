"""The one time loop."""

import math
from collections.abc import Callable, Sequence
from time import perf_counter

from heqcore.errors import DivergedError
from heqcore.runs.record import Recording
from heqcore.runs.stop import Stop
from heqcore.schemes import Integrator

# Called between steps, and between the outputs of one step.
# It returns the seconds for which it need not be called again.
Observer = Callable[[], float]


def advance(
    integrator: Integrator,
    recording: Recording,
    stop: Stop | None,
    observers: Sequence[Observer] = (),
    pause_at: float = math.inf,
) -> str:
    """Step to the end, or to the step at ``pause_at``. Return why the run diverged, or else ""."""
    began = perf_counter() - integrator.compile_seconds - recording.wall_seconds
    wake, alarms = 0.0, [0.0] * len(observers)
    try:
        if stop and stop.check():
            recording.end_at(stop.at)
        due = recording.due()
        while due <= integrator.t or integrator.t < min(pause_at, recording.end):
            if (now := perf_counter()) >= wake:
                recording.wall_seconds = now - integrator.compile_seconds - began
                alarms = [
                    now + observer() if now >= alarm else alarm
                    for observer, alarm in zip(observers, alarms, strict=True)
                ]
                wake = min(alarms, default=math.inf)
            if due <= integrator.t:
                recording.record(integrator)
            else:
                integrator.step(recording.t_end)
                if not (stop and stop.check()):
                    continue
                recording.end_at(stop.at)
            due = recording.due()
    except DivergedError as error:
        return str(error)
    finally:
        recording.wall_seconds = perf_counter() - integrator.compile_seconds - began
    return ""
