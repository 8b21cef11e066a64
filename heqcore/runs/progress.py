"""Telling the user how a run is getting on: a bar with the time left, and a notice if that is long."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from heqcore.runs.forecast import Forecast, Notify, duration, log_notice
from heqcore.runs.live_bar import is_wanted, live_bar
from heqcore.runs.loop import Observer
from heqcore.schemes import Integrator

Report = Callable[[float], None]


@contextmanager
def progress_bar(
    t_end: float, show: bool | None = None, label: str = "", t_start: float = 0.0
) -> Iterator[Report | None]:
    """A function to call with the time reached, or None if no bar is shown.

    By default there is a bar only on a terminal and in a notebook.
    """
    if not is_wanted(show):
        yield None
        return
    from rich import progress

    with live_bar(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TextColumn("t = {task.fields[t]:.6g} of {task.fields[t_end]:g}"),
        progress.TimeElapsedColumn(),
        progress.TextColumn("left:"),
        progress.TimeRemainingColumn(),
    ) as (bar, redraw):
        task = bar.add_task(label, total=t_end - t_start, start=False, t=t_start, t_end=t_end)

        def report(time: float) -> None:
            # Starting at the first report keeps compilation and an earlier command's work out of the rate.
            if not bar.tasks[0].started:
                bar.reset(task, completed=time - t_start)  # type: ignore[arg-type]
            bar.update(task, completed=time - t_start, t=time)
            redraw()

        yield report


def reporting(
    integrator: Integrator, t_end: float, report: Report | None, notify: Notify = log_notice
) -> Observer:
    """Passes the integrator's time to ``report`` ten times a second, and a long wait to ``notify``."""
    forecast = Forecast(t_end)

    def observer() -> float:
        if report:
            report(integrator.t)
        if left := forecast.seconds_left(integrator.t):
            notify(
                f"at its present pace this run needs about {duration(left)} more: it is at t = "
                f"{integrator.t:.6g} of {t_end:g}, with steps of {integrator.tally.step_size:.2g}"
            )
        return 0.1

    return observer
