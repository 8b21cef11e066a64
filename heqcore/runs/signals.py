"""The signals with which batch queues end a job."""

import signal

# Slurm and PBS end a job with SIGTERM. LSF sends SIGUSR2 at the run limit, and SGE sends SIGUSR2 before a
# kill and SIGUSR1 at a soft limit or before a stop. Both send SIGXCPU at a CPU limit.
QUEUE_SIGNALS = tuple(
    getattr(signal, name) for name in ("SIGTERM", "SIGUSR1", "SIGUSR2", "SIGXCPU") if hasattr(signal, name)
)


def fatal_queue_signals() -> list[int]:
    """Those that would kill this process now. A program that handles one has another use for it."""
    return [number for number in QUEUE_SIGNALS if signal.getsignal(number) == signal.SIG_DFL]
