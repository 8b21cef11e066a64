"""When a run writes a checkpoint: by the clock, and before it stops for a signal or a request."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from time import perf_counter

from heqcore.errors import HeqError
from heqcore.runs.restart import RestartableRun

# A run that is over sooner than the first figure never writes a preview.
FIRST_PREVIEW_SECONDS, PREVIEW_SECONDS = 0.2, 1.0
# Slurm and PBS end a job with SIGTERM. LSF sends SIGUSR2 at the run limit, and SGE sends SIGUSR2 before a
# kill and SIGUSR1 at a soft limit or before a stop. Both send SIGXCPU at a CPU limit.
QUEUE_SIGNALS = tuple(
    getattr(signal, name) for name in ("SIGTERM", "SIGUSR1", "SIGUSR2", "SIGXCPU") if hasattr(signal, name)
)


def fatal_queue_signals() -> list[int]:
    """Those that would kill this process now. A program that handles one has another use for it."""
    return [number for number in QUEUE_SIGNALS if signal.getsignal(number) == signal.SIG_DFL]


class StoppedError(HeqError):
    """The run was asked to stop, and wrote a checkpoint first."""


class Checkpointer:
    """The observer that writes checkpoints: by wall time, and before a stop."""

    def __init__(self, run: RestartableRun, stop: threading.Event | None, seconds: float | None) -> None:
        self.run = run
        self.stop = stop
        self.seconds = seconds
        self.signal: int | None = None
        self.due = perf_counter() + self.interval(0.0)
        self._shown = perf_counter()
        self._show_after = 0.0 if run.draft.preview_file.exists() else FIRST_PREVIEW_SECONDS

    def show(self) -> float:
        """An observer that keeps readers up to date, more often than checkpoints could."""
        if (began := perf_counter()) >= self._shown + self._show_after:
            self.run.show()
            self._shown = perf_counter()
            self._show_after = max(PREVIEW_SECONDS, 200 * (self._shown - began))
        return self._shown + self._show_after - perf_counter()

    def interval(self, cost: float) -> float:
        """By default a kill loses a twentieth of the run or five minutes, and checkpoints take 1%."""
        if self.seconds is not None:
            return self.seconds
        return max(2, min(self.run.recording.wall_seconds / 20, 300), 100 * cost)

    def __call__(self) -> float:
        stopping = self._stopping()
        if (began := perf_counter()) >= self.due or stopping:
            self.run.save()
            self.run.draft.write_latest(self.run.integrator.t, self.run.integrator.present_fields())
            self.run.show()
            self.due = perf_counter() + self.interval(perf_counter() - began)
        if stopping:
            self.heed_stop()
        return min(self.due - perf_counter(), 0.05)

    def _stopping(self) -> bool:
        return self.signal is not None or (self.stop is not None and self.stop.is_set())

    def heed_stop(self) -> float:
        """An observer that stops the run if asked, and leaves the last checkpoint as it is."""
        if self.signal == signal.SIGINT:
            raise KeyboardInterrupt
        if self._stopping():
            raise StoppedError(
                f"stopped at t = {self.run.integrator.t:g}; the same command resumes from there"
            )
        return 0.05

    @contextlib.contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Let the step end and a checkpoint be written. Ctrl-C waits for that for three seconds at most."""
        in_main = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGTERM, signal.SIGINT, *fatal_queue_signals()) if in_main else ()
        before = {
            n: signal.getsignal(n) for n in numbers if signal.getsignal(n) not in (signal.SIG_IGN, None)
        }
        impatience = threading.Timer(3, signal.raise_signal, [signal.SIGINT])

        def note(number: int, frame: object) -> None:
            if number == signal.SIGINT:
                if self.signal == number:
                    raise KeyboardInterrupt
                impatience.start()
            self.signal = signal.SIGINT if self.signal == signal.SIGINT else number

        for number in before:
            signal.signal(number, note)
        try:
            yield
        finally:
            impatience.cancel()
            for number, handler in before.items():
                signal.signal(number, handler)
        if self.signal == signal.SIGINT:
            raise KeyboardInterrupt
