"""What a sweep says on stderr while it goes on."""

import re
import sys
from time import monotonic

_FIRST_PAUSE_SECONDS = 120
_LONGEST_PAUSE_SECONDS = 3600


class Notices:
    """Says a thing at once, and repeats it ever less often, so it may be told whenever it is true."""

    def __init__(self) -> None:
        # For each kind of message, when it was last shown and the pause before the next time.
        self._shown: dict[str, tuple[float, float]] = {}

    def tell(self, text: str) -> None:
        # Messages that differ only in their numbers, such as those of jobs, are of one kind.
        kind = re.sub(r"\d[\d.,]*", "", text)
        last, pause = self._shown.get(kind, (monotonic(), 0))
        if monotonic() >= last + pause:
            self._shown[kind] = monotonic(), min(2 * pause or _FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS)
            show_notice(text)


def show_notice(text: str) -> None:
    if sys.stderr is not None:
        print(f"Note: {one_line(text)}", file=sys.stderr, flush=True)


def one_line(text: str) -> str:
    """Words from files and other programs must not steer the terminal."""
    return " ".join("".join(letter if letter.isprintable() else " " for letter in text).split())
