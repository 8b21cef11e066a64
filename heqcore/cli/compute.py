"""The commands that compute: ``heq run`` and ``heq sweep``."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from heqcore.cli.messages import list_runs, plural, say, size
from heqcore.errors import InputError
from heqcore.urls import shown, url_of

if TYPE_CHECKING:
    from heqcore.runfiles import RunSpec
    from heqcore.sweeps.api import Sweeps

FAILED, DIVERGED, INTERRUPTED = 1, 3, 130

Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in time.dt=0.01. May be repeated."),
]
Recompute = Annotated[bool, typer.Option("--recompute", help="Start afresh, whatever is already done.")]
RecomputeOutdated = Annotated[
    bool,
    typer.Option(
        "--recompute-outdated", help="Compute again only what an earlier revision of the numerics did."
    ),
]
DryRun = Annotated[
    bool, typer.Option("--dry-run", help="Only show what would be computed, and its memory and disk.")
]
Checkpoints = Annotated[
    float | None,
    typer.Option(min=0, metavar="S", help="Wall time between checkpoints. Default: from 2 s up to 5 min."),
]
Device = Annotated[
    str, typer.Option(metavar="NAME", help="cpu, cuda, cuda:N, or auto, which for now is the CPU.")
]
Progress = Annotated[
    bool | None, typer.Option("--progress/--no-progress", help="Show a bar. Default: on a terminal.")
]


def run(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The run file, in YAML or JSON.")],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="OUT.zarr",
            help="The result: a path or a URL. Default: FILE with .zarr.",
        ),
    ] = None,
    settings: Settings = None,
    threads: Annotated[int | None, typer.Option(min=1, metavar="N", help="Default: all cores.")] = None,
    device: Device = "auto",
    recompute: Recompute = False,
    recompute_outdated: RecomputeOutdated = False,
    dry_run: DryRun = False,
    checkpoint_seconds: Checkpoints = None,
    progress: Progress = None,
) -> None:
    """Run one simulation. The same command resumes an interrupted one."""
    from heqcore import runs
    from heqcore.kernels import gpu_index
    from heqcore.machine import available_cores
    from heqcore.runfiles import parse_settings, read_document, resolve
    from heqcore.stores.remote import store_at
    from heqcore.stores.state import outdated_note

    spec = resolve(read_document(file).override(parse_settings(settings or [])))
    on_gpu = gpu_index(device) is not None
    target = output or _default_output(file)
    name = shown(target)
    if dry_run:
        spec.check_memory()
        for doubt in spec.initial_warnings:
            typer.echo(f"Warning: {doubt}", err=True)
        stored = store_at(target).state()
        same = (stored.trajectory, stored.extent) == (spec.trajectory, spec.extent)
        if same and stored.finished and not (recompute or (recompute_outdated and stored.outdated)):
            typer.echo(f"Nothing to compute: {name} holds this run.")
            say(outdated_note([stored]))
            return
        typer.echo(f"Would compute 1 run, to t = {spec.t_end:g}.")
        typer.echo(f"Memory: about {size(spec.memory_bytes())}. Disk: about {size(spec.disk_bytes())}.")
        if on_gpu:
            _show_gpu_memory([spec])
            typer.echo(f"It fits on {spec.checked_device(device)}.")
        if same and stored.message and not stored.finished:
            typer.echo(f"{name} is {stored.state}: {stored.message}")
        elif stored.finished and stored.trajectory == spec.trajectory and stored.t <= spec.t_end and not same:
            typer.echo(f"{name} holds it to t = {stored.t:g}, which is used as far as it serves.")
        elif stored.state != "missing" and not same:
            typer.echo(f"{name} is in use; see: heq status {name}")
        return
    with _resumable(), runs.progress_bar(spec, progress) as report:
        state = runs.run_to(
            spec,
            target,
            threads=threads or available_cores(),
            device=device,
            progress=report,
            recompute=recompute,
            recompute_outdated=recompute_outdated,
            checkpoint_seconds=checkpoint_seconds,
        )
    say(outdated_note([state]))
    for warning in state.warnings:
        typer.echo(f"Warning: {warning}", err=True)
    if state.state == "diverged":
        typer.echo(f"The run {state.message}\n{name} holds what came before.", err=True)
        raise typer.Exit(DIVERGED)
    if state.stopped:
        typer.echo(f"The stop holds at t = {state.t:g}.")
    typer.echo(f"Wrote {name}" if state.computed else f"Nothing to compute: {name} holds this run.")


def sweep(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="The sweep file; with --store, several.")
    ],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="OUT.zarr",
            help="The result: a path or a URL. Default: FILE with .zarr, or with --store, none: "
            "the runs are only computed.",
        ),
    ] = None,
    store: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder of runs, which sweeps may share. Default: OUT.runs."),
    ] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Local workers. Default: one for each core or GPU.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Use a running dask scheduler.")
    ] = None,
    cluster: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Use the batch queue that this file describes.")
    ] = None,
    device: Device = "auto",
    settings: Settings = None,
    recompute: Recompute = False,
    recompute_outdated: RecomputeOutdated = False,
    dry_run: DryRun = False,
    checkpoint_seconds: Checkpoints = None,
    progress: Progress = None,
) -> None:
    """Run a sweep on dask, computing only the runs that are missing."""
    if len(files) > 1 and (output or not store):
        raise InputError("several sweep files need --store and no -o; collect each with its own command")
    from heqcore.clusters import choose_pool
    from heqcore.runfiles import parse_settings
    from heqcore.sweeps.api import Sweeps

    if not store and not output:
        output = _default_output(files[0])
    with _resumable():
        pool = choose_pool(workers=workers, scheduler=scheduler, cluster=cluster, device=device)
        sweeps = Sweeps(
            files, output, store, pool, parse_settings(settings or []), recompute, recompute_outdated
        )
        if dry_run:
            _show_missing(sweeps)
            return
        typer.echo(f"{plural(len(sweeps.runs), 'run')}, {len(sweeps.missing):,} to compute")
        sweeps.finish(progress, checkpoint_seconds)
    counts = Counter(state.state for state in sweeps.states.values())
    list_runs(sweeps.remarks(), err=True)
    typer.echo(", ".join(f"{count:,} {state}" for state, count in sorted(counts.items())))
    say(sweeps.outdated_note())
    typer.echo(f"Wrote {shown(output)}" if output else f"The runs are in {store}")
    if counts["failed"]:
        raise typer.Exit(FAILED)


def _default_output(file: Path) -> Path:
    return (Path() if url_of(file) else file.parent) / f"{file.stem}.zarr"


def _show_missing(sweeps: "Sweeps") -> None:
    missing = sweeps.missing
    typer.echo(f"Would compute {len(missing):,} of {plural(len(sweeps.runs), 'run')}.")
    list_runs(
        f"{run.label}: memory {size(run.memory_bytes)}, disk {size(run.spec.disk_bytes())}" for run in missing
    )
    say(sweeps.outdated_note())
    memory = max((run.memory_bytes for run in missing), default=0)
    typer.echo(f"Memory: about {size(memory)} for the largest run; a worker computes one at a time.")
    if missing and sweeps.pool.on_gpus:
        _show_gpu_memory([run.spec for run in missing])
    disk = f"Disk: about {size(sum(run.spec.disk_bytes() for run in missing))} in {sweeps.store.folder}"
    typer.echo(
        f"{disk}, and {size(sweeps.output_bytes())} in {sweeps.remote or sweeps.output}."
        if sweeps.output
        else f"{disk}."
    )


def _show_gpu_memory(specs: "list[RunSpec]") -> None:
    from heqcore.kernels.cuda import card_bytes

    needed = max(card_bytes(spec.memory_bytes(), spec.grid.size) for spec in specs)
    typer.echo(f"GPU memory: about {size(needed)}.")


@contextmanager
def _resumable() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        typer.echo("Interrupted. The same command resumes.", err=True)
        raise typer.Exit(INTERRUPTED) from None
