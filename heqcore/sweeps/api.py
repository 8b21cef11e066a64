"""``sweep``, and the steps of it that the command line and the workflow take one by one."""

import atexit
import contextlib
import os
import shutil
import signal
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from heqcore.clusters import choose_pool
from heqcore.clusters.notices import show_notice
from heqcore.clusters.pool import Pool
from heqcore.errors import HeqError, HeqWarning, InputError, foremost
from heqcore.runs import StoppedError
from heqcore.runs.interrupts import fatal_queue_signals
from heqcore.stores import StoreState
from heqcore.stores.locks import check_locking, present
from heqcore.stores.remote import Remote, store_at
from heqcore.stores.state import outdated_note
from heqcore.stores.sweep_records import presence_file
from heqcore.sweeps.collect import check_output, collect
from heqcore.sweeps.dispatch import dispatch
from heqcore.sweeps.plan import Run, Source, make_plan
from heqcore.sweeps.store import RunStore
from heqcore.urls import refuse_url, url_of

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

PathLike = str | os.PathLike[str]
# A larger result, or a larger variable of one, stays on disk until it is used.
_LOADED_BYTES = 200_000_000


def sweep(
    spec: Source,
    client: "Client | None" = None,
    *,
    output: PathLike | None = None,
    store: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: PathLike | None = None,
    device: str = "auto",
    overrides: Mapping[str, Any] | None = None,
    recompute: bool = False,
    progress: bool | None = None,
    recompute_outdated: bool = False,
) -> "xr.Dataset":
    """Run a sweep file, given by its path or as a mapping, and return one Dataset of all its runs.

    The runs go to local ``workers`` (by default one for each core), or to a dask ``client``, the
    ``scheduler`` at an address, or the batch queue that a ``cluster`` file describes. With the ``device``
    ``cuda``, there is a local worker for each GPU.

    With ``output`` or ``store``, the runs are kept as with ``heq sweep``, and only those that are missing
    are computed; with neither, nothing is left on disk. ``output`` may be a URL. With ``recompute_outdated``,
    the runs of an earlier revision of the numerics count as missing. A run that fails gets the status
    ``failed`` and a warning, and the rest go on.

    Fields that stay on disk are read lazily, and raise an error if they have been replaced or deleted since.
    """
    pool = choose_pool(client, workers, scheduler, cluster, device)
    with contextlib.ExitStack() as cleanup:
        if output is None:
            # Other machines are far likelier to see the current folder than the temporary one.
            scratch = Path(
                tempfile.mkdtemp(prefix=".heq-", dir=None if pool.local else Path.cwd())
            ).absolute()
            cleanup.callback(shutil.rmtree, scratch, ignore_errors=True)
            path, store = scratch / "sweep.zarr", store or scratch / "runs"
        else:
            path = Path(output).expanduser()
        sweeps = Sweeps(
            [spec], None if output is None else path, store, pool, overrides, recompute, recompute_outdated
        )
        sweeps.finish(progress)
        if note := sweeps.outdated_note():
            show_notice(note)
        if output is None:
            collect(sweeps.plans[0], sweeps.store, sweeps.states, path)
        result = store_at(path).open()
        keys = result["run_key"].variable.load(scheduler="synchronous").values
        if set(keys.flat) - {""} != sweeps.runs.keys():
            raise HeqError(f"another command replaced {path} as this sweep ended; give each its own path")
        loaded = output is None and result.nbytes < _LOADED_BYTES
        for variable in (result.variables[name] for name in result.variables if name not in result.dims):
            if loaded or ("x" not in variable.dims and variable.nbytes < _LOADED_BYTES):
                variable.load(scheduler="synchronous")
        if not loaded:
            atexit.register(cleanup.pop_all().close)
    for message in filter(None, (sweeps.failures(), sweeps.doubts())):
        warnings.warn(message, HeqWarning, stacklevel=2)
    return result


def compute(
    specs: Sequence[Source],
    store: PathLike,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: PathLike | None = None,
    device: str = "auto",
    recompute_outdated: bool = False,
) -> None:
    """Compute the missing runs of several sweeps on one pool, and collect none. Raise if any fails."""
    pool = choose_pool(None, workers, scheduler, cluster, device)
    sweeps = Sweeps(specs, None, store, pool, recompute_outdated=recompute_outdated)
    sweeps.finish()
    if note := sweeps.outdated_note():
        show_notice(note)
    if failures := sweeps.failures():
        raise HeqError(failures)


def run_keys(spec: Source, overrides: Mapping[str, Any] | None = None) -> list[str]:
    """The names of a sweep's runs. They change with the run file and its inputs, and never with heqcore."""
    return list(make_plan(spec, overrides).runs)


class Sweeps:
    """Sweeps that share a run store and a pool. Making this checks all the input and writes nothing.

    ``runs`` and ``states`` go by key, and ``missing`` has the longest run first.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        output: Path | None,
        store: PathLike | None,
        pool: Pool,
        overrides: Mapping[str, Any] | None = None,
        recompute: bool = False,
        recompute_outdated: bool = False,
    ) -> None:
        self.recompute_outdated = recompute_outdated
        self.output, self.pool, self.recompute = output, pool, recompute
        self.plans = [make_plan(source, overrides) for source in sources]
        self.remote = Remote(url) if output and (url := url_of(output)) else None
        if self.remote:
            if not self.remote.is_sweep() and self.remote.sizes():
                raise InputError(
                    f"{self.remote} is not the result of a sweep, so it is left as it is; choose another URL"
                )
            self.store = _choose_store(None, store or RunStore.beside(Path(self.remote.name)).folder)
            self.output = self.store.folder / "uploads" / f"{self.remote.digest}.zarr"
        else:
            self.store = _choose_store(output, store)
        self.runs: dict[str, Run] = {}
        for plan in self.plans:
            prefix = f"{plan.document.path}: " if len(self.plans) > 1 else ""
            self.runs |= {key: replace(run, label=prefix + run.label) for key, run in plan.runs.items()}
        self.states = {
            key: StoreState("missing") if recompute else self.store.state(key) for key in self.runs
        }
        self.missing = [
            self.runs[key]
            for key, state in self.states.items()
            if not state.finished or (recompute_outdated and state.outdated)
        ]
        if self.missing:
            check_locking(self.store.folder)
            pool.check_device()
            max(self.missing, key=lambda run: run.memory_bytes).spec.check_memory(pool.memory_limit())
        for run in {run.spec.inputs_key: run for run in self.missing}.values():
            run.spec.check_initial()
        self.missing.sort(key=lambda run: -run.cost)

    def finish(self, progress: bool | None = None, checkpoint_seconds: float | None = None) -> None:
        """Compute the missing runs, and then write the output if there is one."""
        with _stopping_on_signals(), contextlib.ExitStack() as at_work:
            self.store.create()
            if self.output:
                at_work.enter_context(present(presence_file(self.store.folder, self.output)))
            for plan in self.plans:
                self.store.register(plan, self.output, pending=self.output is not None)
            if self.recompute:
                for key in self.store.entries().keys() & self.runs.keys():
                    self.store.remove(key)
            if self.missing:
                # Continuing a run of the same sweep would make results depend on which finishes first.
                relatives = {} if self.recompute else self.store.relatives(apart_from=self.runs)
                threads = self.pool.threads(len(self.runs))

                def options(run: Run) -> dict[str, Any]:
                    return {
                        "threads": threads,
                        "device": self.pool.device,
                        "checkpoint_seconds": checkpoint_seconds,
                        "recompute_outdated": self.recompute_outdated,
                        "earlier": relatives.get(run.spec.family, []),
                    }

                self.states |= dispatch(self.missing, self.store, self.pool, options, progress)
            if self.output:
                collect(self.plans[0], self.store, self.states, self.output, self.remote)
                self.store.register(self.plans[0], self.output, pending=False)

    def output_bytes(self) -> int:
        """About the size of the output, if the runs have their times and points in common."""
        specs = [run.spec for run in self.plans[0].cells.values()]
        series = sum(8 * spec.contents.n_series * len(spec.times) + 200 for spec in specs)
        return series + sum(len(spec.snapshots) * spec.snapshot_bytes() for spec in specs)

    def remarks(self) -> list[str]:
        """A line for each failure, then each divergence, then one for all the runs with warnings."""
        states = [(self.runs[key].label, state) for key, state in self.states.items()]
        lines = [f"{label}: failed: {state.message}" for label, state in states if state.state == "failed"]
        lines += [f"{label}: {state.message}" for label, state in states if state.state == "diverged"]
        return [*lines, f"Warning: {doubts}"] if (doubts := self.doubts()) else lines

    def outdated_note(self) -> str:
        """How many runs are kept from an earlier revision of the numerics, or ""."""
        return "" if self.recompute_outdated else outdated_note(self.states.values())

    def doubts(self) -> str:
        warned = {key: state.warnings for key, state in self.states.items() if state.warnings}
        if not warned:
            return ""
        key, first = foremost(warned)
        count = f"Runs with warnings: {len(warned):,} (see the variable 'warnings')"
        return f"{count}, first {self.runs[key].label}: {first}"

    def failures(self) -> str:
        count = sum(state.state == "failed" for state in self.states.values())
        return (
            f"{count:,} of {len(self.runs):,} runs failed; the first is {self.remarks()[0]}" if count else ""
        )


def _choose_store(output: Path | None, folder: PathLike | None) -> RunStore:
    if folder is not None:
        refuse_url(folder)
        store = RunStore.at(folder)
    elif output is not None:
        store = RunStore.beside(output)
    else:
        raise InputError("a sweep needs an output or a run store")
    if output is not None:
        check_output(output)
        check_locking(output.resolve().parent)
        if store.folder.is_relative_to(output.resolve()):
            raise InputError(f"the run store {store.folder} must lie outside the output, which is replaced")
    for path in (store.folder, *store.folder.parents, *(output.parents if output else ())):
        if path.is_file():
            raise InputError(f"{path} is a file, where a folder is needed; choose another path")
    return store


@contextlib.contextmanager
def _stopping_on_signals() -> Iterator[None]:
    """Unwind when a queue ends this command, so that workers write checkpoints and jobs are cancelled."""
    numbers = fatal_queue_signals() if threading.current_thread() is threading.main_thread() else []

    def handle_all(handler: Any) -> None:
        for number in numbers:
            signal.signal(number, handler)

    def stop(number: int, frame: object) -> None:
        handle_all(signal.SIG_IGN)
        raise StoppedError(f"stopped by {signal.Signals(number).name}; the same command resumes")

    handle_all(stop)
    try:
        yield
    finally:
        handle_all(signal.SIG_DFL)
