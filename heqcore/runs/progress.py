"""Telling the user how work is getting on: a bar with the time left, and a notice if that is long."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from time import monotonic
from typing import TYPE_CHECKING

from heqcore.runfiles import RunSpec
from heqcore.runs.forecast import Forecast, Notify, duration, log_notice
from heqcore.runs.loop import Observer, Run

if TYPE_CHECKING:
    from rich.progress import Progress, ProgressColumn

Report = Callable[[float], None]
_REDRAW_SECONDS = 0.25
_FORESEEABLE_SHARE = 0.1


def is_wanted(show: bool | None) -> bool:
    """By default there is a bar only on a terminal and in a notebook."""
    if show is None:
        shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
        return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())
    return show


@contextmanager
def live_bar(*columns: "ProgressColumn") -> Iterator[tuple["Progress", Callable[[], None]]]:
    """A bar with no task yet, and a function to call after each change to it."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    bar = Progress(
        *columns,
        console=console,
        redirect_stdout=False,
        refresh_per_second=1 / _REDRAW_SECONDS,
        disable=console.is_jupyter,
    )
    if not console.is_jupyter:
        with bar:
            yield bar, lambda: None
        return
    # rich would need ipywidgets, but every notebook can replace an output.
    from IPython.display import display

    output, due = display(bar.make_tasks_table(bar.tasks), display_id=True), 0.0

    def redraw() -> None:
        nonlocal due
        if monotonic() >= due:
            output.update(bar.make_tasks_table(bar.tasks))
            due = monotonic() + _REDRAW_SECONDS

    try:
        yield bar, redraw
    finally:
        due = 0.0
        redraw()


@contextmanager
def progress_bar(spec: RunSpec, show: bool | None = None) -> Iterator[Report | None]:
    """A function to call with the time reached, or None if no bar is shown."""
    if not is_wanted(show):
        yield None
        return
    from rich import progress

    t_start, t_end = spec.clock.start, spec.t_end
    with live_bar(
        progress.BarColumn(),
        progress.TextColumn("t = {task.fields[t]:.6g} of {task.fields[t_end]:g}"),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[left]}"),
    ) as (bar, redraw):
        task = bar.add_task("", total=t_end - t_start, start=False, t=t_start, t_end=t_end, left="")

        def report(time: float) -> None:
            # Starting at the first report keeps compilation and an earlier command's work out of the rate.
            if not bar.tasks[0].started:
                bar.reset(task, completed=time - t_start)  # type: ignore[arg-type]
            bar.update(task, completed=time - t_start, t=time)
            seconds = bar.tasks[0].time_remaining if _is_foreseeable(spec, time) else None
            bar.update(task, left="" if seconds is None else f"left: {timedelta(seconds=round(seconds))}")
            redraw()

        yield report


def _is_foreseeable(spec: RunSpec, t: float, step_size: float = 0.0) -> bool:
    """Adaptive steps can grow by many decades, so their pace tells the time left only late in a run."""
    method, done = spec.method, spec.clock.elapsed(t)
    is_even = not method.adaptive or step_size >= (method.max_dt or math.inf) / 2
    return is_even or done >= _FORESEEABLE_SHARE * spec.clock.elapsed(spec.t_end)


def reporting(run: Run, report: Report | None, notify: Notify = log_notice) -> Observer:
    """Passes the integrator's time to ``report`` ten times a second, and a long wait to ``notify``."""
    integrator, t_end = run.integrator, run.spec.t_end
    forecast = Forecast(t_end)

    def observer() -> float:
        if report:
            report(integrator.t)
        t, dt = integrator.t, integrator.tally.step_size
        if _is_foreseeable(run.spec, t, dt) and (left := forecast.seconds_left(t)):
            notify(
                f"at its present pace this run needs {'at most' if run.stop else 'about'} {duration(left)} "
                f"more: it is at t = {t:.6g} of {t_end:g}, with steps of {dt:.2g}"
            )
        return 0.1

    return observer
