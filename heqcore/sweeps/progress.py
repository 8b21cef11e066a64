"""Telling the user how a sweep is getting on: a bar, and notices of what it waits for."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from time import monotonic

from heqcore.clusters.notices import Notices, show_notice
from heqcore.runs.forecast import Forecast, duration
from heqcore.runs.progress import is_wanted, live_bar
from heqcore.sweeps.plan import Run

# A run reports after each step, once a second at most.
_NO_NEWS_SECONDS = 120
# A worker that dask has dropped may keep its run's lock for a moment, to write a checkpoint.
_LOCKED_SECONDS = 5
_MOST_RUN_NOTICES = 4


class Progress:
    """Of the runs that go into ``folder``. ``fraction`` is the share of their estimated cost that is done."""

    def __init__(self, runs: Sequence[Run], folder: Path) -> None:
        self.runs, self.folder = {run.key: run for run in runs}, folder
        self.fraction, self.finished = 0.0, 0
        self.last_news = monotonic()
        self._cost = sum(run.cost for run in runs) or 1.0
        self._fractions = dict.fromkeys(self.runs, 0.0)
        self._locked_since: dict[str, float] = {}
        self._run_notices: set[str] = set()
        self._notices, self._forecast = Notices(), Forecast(1.0)

    def advance(self, key: str, fraction: float) -> None:
        gain = max(fraction - self._fractions[key], 0.0)
        self._fractions[key] += gain
        self.fraction += gain * self.runs[key].cost / self._cost

    def finish(self, key: str) -> None:
        self.advance(key, 1.0)
        self.finished += 1

    def pass_on(self, key: str, notice: str) -> None:
        """Show the first few of the runs' notices."""
        text = f"{self.runs[key].label}: {notice}"
        if text not in self._run_notices and len(self._run_notices) <= _MOST_RUN_NOTICES:
            self._run_notices.add(text)
            within = len(self._run_notices) <= _MOST_RUN_NOTICES
            show_notice(text if within else "further notices of runs are not shown")

    def note_lock(self, key: str, locked: bool) -> None:
        now = monotonic()
        if not locked:
            self._locked_since.pop(key, None)
        elif now >= self._locked_since.setdefault(key, now) + _LOCKED_SECONDS:
            self._notices.tell(
                f"waiting for {len(self._locked_since):,} of the runs, which another command or a stopped "
                f"worker holds; `heq status {self.folder}` lists them"
            )

    def tell_of_delays(self, expects_news: bool) -> None:
        if not expects_news:
            self.last_news = monotonic()
        elif (seconds := monotonic() - self.last_news) > _NO_NEWS_SECONDS:
            self._notices.tell(
                f"no run has finished a step for {seconds / 60:.0f} min; unless a step takes that long, "
                "the workers are stopped, gone or busy with other work"
            )
        # A single run speaks for itself, but many short ones may add up to a long wait.
        if self.finished and (left := self._forecast.seconds_left(self.fraction)):
            show_notice(
                f"at its present pace this sweep needs about {duration(left)} more: "
                f"{self.finished:,} of {len(self.runs):,} runs are done"
            )

    @contextmanager
    def bar(self, show: bool | None) -> Iterator[Callable[[], None]]:
        """A function that brings the bar up to date."""
        if not is_wanted(show):
            yield lambda: None
            return
        from rich.progress import BarColumn, TextColumn, TimeElapsedColumn, TimeRemainingColumn

        columns = BarColumn(), TimeElapsedColumn(), TextColumn("{task.description}"), TimeRemainingColumn()
        with live_bar(*columns) as (bar, redraw):
            # Runs end in bursts, so the time left needs a far longer view than rich's 30 s.
            bar.speed_estimate_period = math.inf
            task = bar.add_task("", total=1.0)

            def update() -> None:
                text = f"{self.finished:,} of {len(self.runs):,} runs, left:"
                bar.update(task, completed=round(self.fraction, 9), description=text)
                redraw()

            yield update
            update()
