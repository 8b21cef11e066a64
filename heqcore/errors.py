"""The errors and warnings that heqcore raises on purpose."""

from collections.abc import Mapping, Sequence

# How the warning begins that a summary puts before all others
TOO_COARSE = "the grid may be too coarse"


class HeqError(Exception):
    """A failure whose message is complete, so that a command prints it with no traceback."""


class InputError(HeqError, ValueError):
    """The input is wrong or ambiguous. ``key`` is the dotted run-file key at fault, where known."""

    def __init__(self, message: str, key: str | None = None) -> None:
        super().__init__(message)
        self.key = key


class DivergedError(HeqError):
    """A step blew up, left the free energy's domain or could not be solved.

    The message gives the time, the cause and a hint.
    """


class DeviceError(HeqError):
    """A GPU ran out of memory or was lost during a run."""


class HeqWarning(UserWarning):
    """The run goes on, but its result may mislead."""


def foremost(warnings: Mapping[str, Sequence[str]]) -> tuple[str, str]:
    """Of some runs' warnings, the one that a summary shows, with its run."""
    pairs = ((run, text) for run, texts in warnings.items() for text in texts)
    return min(pairs, key=lambda pair: not pair[1].startswith(TOO_COARSE))
