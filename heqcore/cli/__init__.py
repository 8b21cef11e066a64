"""The ``heq`` command. Each command imports what it needs when it runs, so that help is quick."""

import sys
import warnings
from typing import Annotated, Any

import typer

import heqcore
from heqcore.cli import compute, init, look, stores
from heqcore.errors import HeqError, HeqWarning, InputError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"heqcore {heqcore.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Energy-stable solvers for gradient flows.

    Exit status: 0 done, 1 failed, 2 bad input, 3 the run diverged.
    """


def schema() -> None:
    """Print the JSON Schema of run and sweep files, for editors."""
    from heqcore.runfiles.schema import json_schema

    typer.echo(json_schema())


for _command in (
    init.init,
    compute.run,
    compute.sweep,
    stores.status,
    stores.clean,
    look.plot,
    look.movie,
    look.export,
    schema,
):
    app.command()(_command)


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and turn its errors into a message and an exit status."""
    show_others = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, HeqWarning):
            typer.echo(f"Warning: {message}", err=True)
        else:
            show_others(message, category, *place, **more)

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            app(arguments, prog_name="heq")
        except (HeqError, OSError, MemoryError) as error:
            typer.echo(f"Error: {str(error) or 'out of memory'}", err=True)
            sys.exit(2 if isinstance(error, InputError) else 1)
