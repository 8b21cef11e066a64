"""The commands that turn a result into a picture, a movie or another program's file."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from heqcore.errors import HeqWarning, InputError
from heqcore.urls import shown

if TYPE_CHECKING:
    import xarray as xr

Result = Annotated[Path, typer.Argument(metavar="RESULT", help="The .zarr store of a run or a sweep.")]
Output = Annotated[
    Path,
    typer.Option("--output", "-o", metavar="FILE", help="The file to write; its extension sets the format."),
]
Choices = Annotated[
    list[str] | None,
    typer.Option(
        "--select",
        "-s",
        metavar="KEY=VALUE",
        help="Keep only this part, as in scheme=icn, snapshot=10 or z=0.5. May be repeated.",
    ),
]
Fields = Annotated[
    str | None,
    typer.Option(metavar="NAME,...", help="Show only these fields, which may be derived ones."),
]
Series = Annotated[
    str | None, typer.Option(metavar="NAME,...", help="Show only these series, such as energy,mean_phi.")
]
ColourMap = Annotated[
    str | None, typer.Option(metavar="NAME", help="A matplotlib colour map, such as viridis.")
]
Limits = Annotated[
    tuple[float, float] | None, typer.Option(metavar="LOW HIGH", help="The ends of the fields' scale.")
]
TimeScale = Annotated[str | None, typer.Option(metavar="SCALE", help="Of time: linear, log or symlog.")]
SeriesScale = Annotated[
    str | None, typer.Option(metavar="SCALE", help="Of the series: linear, log or symlog.")
]


def plot(
    result: Result,
    output: Output,
    select: Choices = None,
    field: Fields = None,
    series: Series = None,
    cmap: ColourMap = None,
    limits: Limits = None,
    xscale: TimeScale = None,
    yscale: SeriesScale = None,
) -> None:
    """Draw a run's snapshots and series, or what suits a sweep, finished or not, as .png, .pdf or .svg."""
    from heqcore import plots

    part, uncut = _open(result, select, latest_of=_names(field) or [])
    figure = plots.overview(
        part,
        field=_names(field),
        series=_names(series),
        cmap=cmap,
        limits=limits,
        xscale=xscale,
        yscale=yscale,
        scale_of=uncut,
    )
    plots.save(figure, output)
    typer.echo(f"Wrote {shown(output)}")


def movie(
    result: Result,
    output: Output,
    select: Choices = None,
    field: Fields = None,
    fps: Annotated[int, typer.Option(help="Frames a second.")] = 10,
    cmap: ColourMap = None,
    limits: Limits = None,
) -> None:
    """Animate a run's snapshots as .gif or .mp4."""
    from heqcore import plots

    run, uncut = _open(result, select)
    plots.movie(run, output, field=_names(field), fps=fps, cmap=cmap, limits=limits, scale_of=uncut)
    if run.sizes.get("snapshot", 1) <= 2 and "partial" not in run.attrs:
        typer.echo("Note: for more frames, run with output.snapshots: {every: INTERVAL}.", err=True)
    typer.echo(f"Wrote {shown(output)}")


def export(
    result: Result,
    output: Output,
    select: Choices = None,
    pfhub: Annotated[bool, typer.Option("--pfhub", help="Write only time,free_energy to the .csv.")] = False,
    zyx: Annotated[bool, typer.Option("--zyx", help="Put x last in the .nc, as ParaView expects.")] = False,
) -> None:
    """Write the time series (.csv), everything (.nc), or snapshots for ParaView (.pvd, .vti, .vtk)."""
    from heqcore import exports

    part, _ = _open(result, select)
    exports.export(part, output, pfhub=pfhub, zyx=zyx)
    if output.suffix.lower() == ".nc" and not zyx and len({"x", "y", "z"} & set(part.dims)) > 1:
        typer.echo("Note: ParaView and other viewers swap this file's axes; for them, add --zyx.", err=True)
    typer.echo(f"Wrote {shown(output)}")


def _names(text: str | None) -> list[str] | None:
    return [name.strip() for name in text.split(",")] if text else None


def _open(
    path: Path, choices: list[str] | None, latest_of: list[str] | None = None
) -> tuple["xr.Dataset", "xr.Dataset"]:
    """The chosen part of a result, and the same runs and times over the whole box.

    With ``latest_of``, an unfinished run also has its latest state, unless that lacks one of these fields.
    """
    from heqcore.analysis.selection import partial_note, select, warnings_note
    from heqcore.runs import open_result
    from heqcore.stores import Store
    from heqcore.stores.partial import with_latest_state

    if path.suffix.lower() in (".yaml", ".yml", ".json") and path.is_file():
        raise InputError(
            f"{path} is not a heqcore result; give the store that `heq run` or `heq sweep` writes from it, "
            f"by default {path.with_suffix('.zarr')}"
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* is partial: ", HeqWarning)  # The note below says so.
        whole = open_result(path)
    if latest_of is not None and set(latest_of) <= set(newer := with_latest_state(whole, Store(path))):
        whole = newer
    result = select(whole, choices or [])
    if partial := partial_note(result):
        typer.echo(f"Note: this result is partial: {partial.rstrip('.')}.", err=True)
    if diverged := int((result["status"] == "diverged").sum()):
        runs = "the run" if result["status"].size == 1 else f"{diverged} of the runs"
        typer.echo(f"Note: {runs} diverged; only what came before is included.", err=True)
    if note := warnings_note(result):
        typer.echo(f"Note: {note}.", err=True)
    return result, select(whole, choices or [], cut=False)
