"""The errors and warnings that heqcore raises on purpose."""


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
