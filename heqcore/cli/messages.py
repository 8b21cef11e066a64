"""Wording that several commands share."""

from collections.abc import Iterable

import typer

_MOST_LINES = 40


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def size(count: float) -> str:
    for unit in ("kB", "MB", "GB", "TB"):  # noqa: B007
        count /= 1000
        if count < 999.5:
            break
    return f"{count:.3g} {unit}"


def say(line: str) -> None:
    """Print a line, unless it is empty."""
    if line:
        typer.echo(line)


def list_runs(lines: Iterable[str], err: bool = False, everything: bool = False) -> None:
    """Print an indented line for each run, or for the first few of very many."""
    lines = list(lines)
    shown = lines if everything else lines[:_MOST_LINES]
    for line in shown:
        # Labels and messages come from files, and must not steer the terminal.
        typer.echo("  " + "".join(letter if letter.isprintable() else " " for letter in line), err=err)
    if len(shown) < len(lines):
        typer.echo(f"  and {len(lines) - len(shown):,} more", err=err)
