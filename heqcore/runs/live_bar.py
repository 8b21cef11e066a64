"""A progress bar that moves, on a terminal or in a notebook."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress, ProgressColumn

_REDRAW_SECONDS = 0.25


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
