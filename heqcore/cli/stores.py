"""The commands that look after stores: ``heq status`` and ``heq clean``."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from heqcore.cli.messages import list_runs, plural, say, size
from heqcore.errors import InputError

if TYPE_CHECKING:
    from heqcore.stores import StoreState

_USUAL_STATES = ("done", "running", "diverged", "failed", "missing")
_RARE_STATES = ("interrupted", "damaged")


def status(
    path: Annotated[
        Path, typer.Argument(metavar="PATH", help="A result, finished or not, a run store, or a sweep file.")
    ],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="OUT.zarr", help="With a file: as for heq sweep.")
    ] = None,
    store: Annotated[Path | None, typer.Option(metavar="DIR", help="With a file: as for heq sweep.")] = None,
    everything: Annotated[bool, typer.Option("--all", help="List every run, the done ones too.")] = False,
) -> None:
    """Show which runs are done, running, diverged, failed or missing, and how many are outdated."""
    from heqcore.sweeps.status import survey

    runs, damage = survey(path, output, store)
    if runs or not damage:
        _show_runs(runs, everything)
    if damage:
        typer.echo("The output is damaged; the same heq sweep writes it again.")
        list_runs(damage, everything=everything)


def _show_runs(runs: list[tuple[str, "StoreState"]], everything: bool) -> None:
    from heqcore.stores.state import outdated_note

    counts = Counter("done" if state.state == "completed" else state.state for _, state in runs)
    shown = [*_USUAL_STATES, *(state for state in _RARE_STATES if counts[state])]
    typer.echo(f"{plural(len(runs), 'run')}: " + ", ".join(f"{counts[state]} {state}" for state in shown))
    listed = [run for run in runs if everything or len(runs) == 1 or run[1].state != "completed"]
    listed.sort(key=lambda run: run[1].state == "missing")
    list_runs((f"{label}: {_in_words(state)}" for label, state in listed), everything=everything)
    say(outdated_note(state for _, state in runs))


def _in_words(state: "StoreState") -> str:
    if state.state == "diverged":
        return state.message
    words = f"{state.state}, stopped" if state.stopped else state.state
    if (state.t or state.stopped) and state.t_end is not None:
        words += f" at t = {state.t:g} of {state.t_end:g}"
    return f"{words}: {state.message}" if state.message else words


def clean(
    path: Annotated[Path, typer.Argument(metavar="PATH", help="A run store, or a sweep's result.")],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show what would be removed.")] = False,
) -> None:
    """Remove from a run store the runs that no sweep uses any more."""
    from heqcore.sweeps.store import RunStore

    store = RunStore.at(path) if RunStore.at(path).exists() else RunStore.last_used_by(path)
    if not store or not store.exists():
        raise InputError(f"{path} is neither a run store nor the result of a sweep that has one")
    sizes = store.remove_unused(dry_run)
    list_runs(sizes)
    verb = "Would remove" if dry_run else "Removed"
    typer.echo(f"{verb} {plural(len(sizes), 'unused run')}, {size(sum(sizes.values()))}.")
