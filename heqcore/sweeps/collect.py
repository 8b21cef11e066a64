"""The runs of a sweep collected into one zarr store."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from heqcore.errors import InputError
from heqcore.stores import Store, StoreState
from heqcore.stores.gather import Gathering
from heqcore.stores.json_layout import PackedRun
from heqcore.stores.manifest import seal, size_and_checksum
from heqcore.stores.sweep_output import CHECKSUM_FILE, CHECKSUM_GROUP, MARK
from heqcore.stores.zarr_layout import GROUP, metadata_files
from heqcore.sweeps.chunks import ChunkedArray
from heqcore.sweeps.plan import Plan
from heqcore.sweeps.store import RunStore
from heqcore.versions import FORMAT_VERSION


def check_output(path: Path) -> None:
    """Refuse a path that holds anything but an earlier result of a sweep."""
    if path.exists() and not Store(path).is_sweep() and not (path.is_dir() and not any(path.iterdir())):
        raise InputError(
            f"{path} exists and is not the result of a sweep, so it is left as it is; choose another path"
        )


def collect(plan: Plan, store: RunStore, states: Mapping[str, StoreState], output: Path) -> None:
    """Replace ``output`` with the sweep's result, whole or not at all."""
    target, runs = Store(output), plan.runs
    with target.writing(wait=True):
        check_output(output)
        # Listing a folder makes a network file system forget that the new runs were absent.
        store.entries()
        with target.replacing() as folder:
            gathering = Gathering(
                plan.layout,
                states,
                lambda key: PackedRun(store.path(key)) if states[key].finished else None,
                lambda name, *description: ChunkedArray(folder / name, *description),
                lambda key: {"time": runs[key].spec.times, "snapshot": runs[key].spec.snapshots},
            )
            _finish(folder, gathering.arrays, gathering.fill())


def _finish(folder: Path, arrays: Mapping[str, ChunkedArray], attrs: dict[str, Any]) -> None:
    """Write the last chunks, the metadata, and the checksums of all."""
    files: dict[str, tuple[int, int]] = {}
    for array in arrays.values():
        array.flush()
        files |= array.checksums
    nodes = {name: array.metadata for name, array in arrays.items()} | {CHECKSUM_GROUP: GROUP}
    (folder / CHECKSUM_GROUP).mkdir()
    for name, data in (*metadata_files(nodes, attrs), (MARK, b"")):
        (folder / name).write_bytes(data)
        files[name] = size_and_checksum(data)
    (folder / CHECKSUM_FILE).write_bytes(seal({"format_version": FORMAT_VERSION, "files": files}))
