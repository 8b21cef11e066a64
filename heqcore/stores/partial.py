"""A run or a sweep that is not finished, as a Dataset of what there is so far. Nothing is written."""

import functools
import uuid
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from heqcore.stores.gather import Gathering, StoredRun, outer_index
from heqcore.stores.json_layout import PackedRun
from heqcore.stores.locks import anyone_present
from heqcore.stores.manifest import read_json
from heqcore.stores.preview import Preview
from heqcore.stores.state import StoreState
from heqcore.stores.store import Store
from heqcore.stores.sweep_layout import Layout
from heqcore.stores.sweep_records import KEY, failure_file, presence_file, record_file, run_path, run_store_of
from heqcore.stores.variables import read_origin

if TYPE_CHECKING:
    import xarray as xr

PARTIAL = "partial"


def partial_run(preview: Preview, running: bool) -> "xr.Dataset":
    result, status = preview.result, "running" if running else "interrupted"
    sizes = {"snapshot": len(preview.checksums), "row": result.contents.n_stored}
    nan = np.dtype(result.contents.dtype).type(np.nan)
    frames = _InMemory(sizes | dict(zip(result.field_dims[1:], result.shape, strict=True)), 2, nan, {})
    for index, row in np.ndindex(*sizes.values()):
        frames.put((index, row), functools.partial(preview.row, row, index))
    variables = result.variables | {"status": ((), np.array(status, object), result.variables["status"][2])}
    attrs = result.attrs | {PARTIAL: f"{status}, at t = {preview.t:.6g} of {preview.t_end:g}"}
    return replace(result, variables=variables, attrs=attrs).to_dataset(frames.values())


def with_latest_state(run: "xr.Dataset", store: Store) -> "xr.Dataset":
    """An unfinished run with its last checkpoint's fields as one more snapshot, and no derived fields."""
    import xarray as xr

    previews = store.previews() if PARTIAL in run.attrs and run.attrs["kind"] == "run" else []
    if not previews or (latest := previews[0].draft.latest()) is None:
        return run
    (t, rows), contents = latest, previews[0].result.contents
    if t <= run["snapshot"].values.max(initial=-np.inf) or rows.shape[1:] != previews[0].result.shape:
        return run
    fields = run[list(contents.field_names)]
    last = xr.Dataset(
        {name: (field.dims, rows[contents.rows(str(name))][None]) for name, field in fields.items()},
        {**fields.drop_vars("snapshot").coords, "snapshot": [t]},
    )
    return run.drop_dims("snapshot").assign(xr.concat([fields, last], "snapshot", data_vars="all"))


class PendingSweep:
    """A sweep whose output is still to be written."""

    def __init__(self, output: Path, folder: Path, layout: Layout) -> None:
        self._folder, self._layout = folder, layout
        self.keys = layout.outlines.keys()
        self.running = anyone_present(presence_file(folder, output))

    @classmethod
    def into(cls, output: Path) -> "PendingSweep | None":
        if (folder := run_store_of(output)) is None:
            return None
        try:
            layout = Layout.from_json(read_json(record_file(folder, output))["layout"])
        except (KeyError, TypeError, ValueError, IndexError):  # It is finished, or its record is damaged.
            return None
        return cls(output, folder, layout) if all(map(KEY.fullmatch, layout.outlines)) else None

    def _find(self, key: str) -> tuple[StoreState, StoredRun | None]:
        store = Store(run_path(self._folder, key))
        # In this order, a run that finishes meanwhile is found in one place or the other.
        running, previews, stored = store.is_running(), store.previews(), store.examine(verify=False)
        if stored.finished:
            return stored, PackedRun(store.path)
        if not running and (failure := read_json(failure_file(self._folder, key))):
            return StoreState("failed", message=str(failure.get("message"))), None
        if not previews:
            return StoreState("not_run"), None
        origin = read_origin(previews[0].attrs)._asdict()
        return StoreState("running" if running else "interrupted", **origin), previews[0]

    def to_dataset(self) -> "xr.Dataset":
        import xarray as xr

        found = {key: self._find(key) for key in self.keys}
        states = {key: state for key, (state, _) in found.items()}
        gathering = Gathering(
            self._layout,
            states,
            lambda key: found[key][1],
            lambda _, *description: _InMemory(*description),
            {},
        )
        attrs, counts = gathering.fill(), Counter(state.state for state in states.values())
        status = "running" if self.running or counts["running"] else "interrupted"
        done = counts["completed"] + counts["diverged"]
        attrs[PARTIAL] = f"{status}, with {done:,} of {len(states):,} runs finished"
        joined = attrs.pop("coordinates", "").split()
        variables = {name: (tuple(a.sizes), a.values(), a.attrs) for name, a in gathering.arrays.items()}
        return xr.Dataset(variables, attrs=attrs).set_coords(joined)


class _InMemory:
    """An array that is set piece by piece. Snapshots are read only when they are used."""

    def __init__(self, sizes: dict[str, int], leading: int, fill: Any, attrs: dict[str, Any]) -> None:
        self.sizes, self.attrs, self._leading = sizes, attrs, leading
        self.shape = tuple(sizes.values())
        self.dtype = np.dtype(object if isinstance(fill, str) else type(fill))
        self._pieces: dict[tuple[int, ...], tuple[Callable[[], np.ndarray], tuple[np.ndarray, ...]]] = {}
        lazy = "x" in sizes and leading > 0 and all(self.shape)
        self._values = None if lazy else np.full(self.shape, fill, self.dtype)

    def put(self, index: tuple[int, ...], values: Any, places: tuple[np.ndarray, ...] = ()) -> None:
        if self._values is None:
            self._pieces[index] = values, places
        else:
            where: tuple[Any, ...] = (*index, *outer_index(places))
            self._values[where] = np.asarray(values() if callable(values) else values)[()]

    def values(self) -> Any:
        if self._values is not None:
            return self._values
        import dask.array

        chunks, name = (1,) * self._leading + self.shape[self._leading :], f"heq-{uuid.uuid4().hex}"
        meta = np.empty((0,) * len(chunks), self.dtype)
        return dask.array.from_array(self, chunks, name, getitem=_InMemory._read_chunk, meta=meta)

    def _read_chunk(self, region: tuple[slice, ...]) -> np.ndarray:
        """Given a ``getitem`` of our own, dask asks only for whole chunks. Each is one piece."""
        chunk = np.full([part.stop - part.start for part in region], np.nan, self.dtype)
        if piece := self._pieces.get(tuple(part.start for part in region[: self._leading])):
            read, places = piece
            chunk[(0,) * self._leading][np.ix_(*places)] = read()
        return chunk
