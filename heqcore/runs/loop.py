"""A run under way, and the one time loop."""

import math
from collections.abc import Callable, Sequence
from time import perf_counter, process_time, thread_time

from heqcore.errors import DivergedError
from heqcore.runfiles import RunSpec
from heqcore.runs.record import Keep, Recording, Witness
from heqcore.runs.stop import Stop
from heqcore.schemes import Integrator, StartedAgain

# Called between steps, and between the outputs of one step.
# It returns the seconds for which it need not be called again.
Observer = Callable[[], float]


class Run:
    """An integrator, with what is recorded of it and the test that stops it."""

    def __init__(self, spec: RunSpec, integrator: Integrator, keep: Keep, witness: Witness | None) -> None:
        self.spec, self.integrator = spec, integrator
        self._keep, self._witness = keep, witness
        self._begin()
        self.divergence = ""
        """Why the run diverged, if it has."""

    def _begin(self) -> None:
        spec = self.spec
        self.recording = Recording(spec, spec.times, self._keep, self._witness)
        self.stop = spec.observables.stop and Stop(spec.observables.stop, self.integrator, spec.t_end)

    def start_again(self) -> None:
        """Drop the output so far, since the integrator is back at its start."""
        void = self.recording
        self._begin()
        self.recording.wall_seconds, self.recording.cpu_seconds = void.wall_seconds, void.cpu_seconds

    @property
    def t(self) -> float:
        """The time reached. The integrator may have stepped past a stop."""
        return min(self.integrator.t, self.recording.end)

    def advance(self, observers: Sequence[Observer], pause_at: float = math.inf) -> None:
        """Step to the end, to the step at ``pause_at``, or until the run diverges."""
        while True:
            try:
                return self._advance(observers, pause_at)
            except StartedAgain:
                self.start_again()

    def _advance(self, observers: Sequence[Observer], pause_at: float) -> None:
        integrator, recording, stop = self.integrator, self.recording, self.stop
        note_seconds = self._stopwatch()
        wake, alarms = 0.0, [0.0] * len(observers)
        try:
            if stop and stop.check():
                recording.end_at(stop.at)
            due = recording.due()
            while due <= integrator.t or integrator.t < min(pause_at, recording.end):
                if (now := perf_counter()) >= wake:
                    note_seconds()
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
                    integrator.conclude(recording.t_end if stop.is_at_rest else None)
                    recording.end_at(stop.at)
                due = recording.due()
        except DivergedError as error:
            self.divergence = str(error)
        finally:
            note_seconds()

    def _stopwatch(self) -> Callable[[], None]:
        """A function that brings the recorded times up to date. They leave out compiling."""
        integrator, recording = self.integrator, self.recording
        # A worker may compute other runs on its other threads.
        processor = thread_time if integrator.threads == 1 else process_time
        last = perf_counter(), processor(), integrator.compile_seconds

        def note() -> None:
            nonlocal last
            now = perf_counter(), processor(), integrator.compile_seconds
            wall, cpu, compiling = (new - old for new, old in zip(now, last, strict=True))
            recording.wall_seconds += wall - compiling
            recording.cpu_seconds += cpu * (1 - compiling / wall) if compiling else cpu
            last = now

        return note
