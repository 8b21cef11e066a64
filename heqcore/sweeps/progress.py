"""A sweep's progress bar."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from time import monotonic

from heqcore.runs.progress import is_wanted, live_bar


class Meter:
    """How much of the missing runs' estimated cost is done."""

    def __init__(self, costs: Mapping[str, float]) -> None:
        self.costs, self.total = costs, sum(costs.values()) or 1.0
        self.finished = 0
        self._fractions: dict[str, float] = {}
        self._done = 0.0
        self._start: tuple[float, float] | None = None

    def note(self, key: str, fraction: float) -> None:
        before = self._fractions.get(key, 0.0)
        self._fractions[key] = max(fraction, before)
        self._done += self.costs[key] * max(fraction - before, 0.0)
        # Counting from the first report keeps the start, and time in a queue, out of the rate.
        self._start = self._start or (monotonic(), self._done)

    def finish(self, key: str) -> None:
        self.note(key, 1.0)
        self.finished += 1

    @property
    def fraction(self) -> float:
        return self._done / self.total

    def seconds_left(self) -> float | None:
        if self._start is None or self._done <= self._start[1]:
            return None
        return (
            max(self.total - self._done, 0.0) * (monotonic() - self._start[0]) / (self._done - self._start[1])
        )


@contextmanager
def sweep_bar(meter: Meter, show: bool | None) -> Iterator[Callable[[], None]]:
    """A function that brings the bar up to date."""
    if not is_wanted(show):
        yield lambda: None
        return
    from rich import progress

    columns = progress.BarColumn(), progress.TimeElapsedColumn(), progress.TextColumn("{task.description}")
    with live_bar(*columns) as (bar, redraw):
        task = bar.add_task("", total=1.0)

        def update() -> None:
            seconds = meter.seconds_left()
            left = "-:--:--" if seconds is None else timedelta(seconds=round(min(seconds, 1e9)))
            text = f"{meter.finished:,} of {len(meter.costs):,} runs, left: {left}"
            bar.update(task, completed=meter.fraction, description=text)
            redraw()

        yield update
        update()
