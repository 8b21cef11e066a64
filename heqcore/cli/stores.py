"""The commands that look after stores: ``heq status`` and ``heq clean``."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from heqcore.cli.messages import list_runs, plural, say, size

if TYPE_CHECKING:
    from heqcore.stores import StoreState

# The last two are rare, so they are counted only when there are any.
_STATES = ("done", "running", "diverged", "failed", "missing", "interrupted", "damaged")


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
    from heqcore.sweeps.status import DamagedOutput, survey

    found = survey(path, output, store)
    runs = [(label, state) for label, state in found if not isinstance(state, DamagedOutput)]
    damage = [f"{label}: {state.message}" for label, state in found if isinstance(state, DamagedOutput)]
    if runs or not damage:
        _show_runs(runs, everything)
    if damage:
        typer.echo("The output is damaged; the same heq sweep writes it again.")
        list_runs(damage, everything=everything)


def _show_runs(runs: list[tuple[str, "StoreState"]], everything: bool) -> None:
    from heqcore.stores.state import outdated_note

    counts = Counter("done" if state.state == "completed" else state.state for _, state in runs)
    shown = [state for index, state in enumerate(_STATES) if index < 5 or counts[state]]
    typer.echo(f"{plural(len(runs), 'run')}: " + ", ".join(f"{counts[state]} {state}" for state in shown))
    lines = []
    for label, state in sorted(runs, key=lambda run: run[1].state == "missing"):
        if everything or state.state != "completed" or len(runs) == 1:
            reached = (
                f" at t = {state.t:g} of {state.t_end:g}"
                if (state.t or state.stopped) and state.t_end is not None
                else ""
            )
            text = f"{state.state}{', stopped' * state.stopped}{reached}" + (
                f": {state.message}" if state.message else ""
            )
            lines.append(f"{label}: {state.message if state.state == 'diverged' else text}")
    list_runs(lines, everything=everything)
    say(outdated_note(state for _, state in runs))


def clean(
    path: Annotated[Path, typer.Argument(metavar="PATH", help="A run store, or a sweep's result.")],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show what would be removed.")] = False,
) -> None:
    """Remove from a run store the runs that no sweep uses any more."""
    from heqcore.sweeps import remove_unused

    sizes = remove_unused(path, dry_run)
    list_runs(sizes)
    verb = "Would remove" if dry_run else "Removed"
    typer.echo(f"{verb} {plural(len(sizes), 'unused run')}, {size(sum(sizes.values()))}.")
