"""A start from an earlier run's state, which may go on from that run's time or begin the model's anew."""

import functools
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from heqcore.datafiles.data_file import DataFile
from heqcore.errors import InputError
from heqcore.models import GradientFlow, model_from_spec
from heqcore.models.flow import with_walls
from heqcore.runfiles.document import Document
from heqcore.runfiles.initial import Source
from heqcore.space import Grid
from heqcore.stores.variables import TIMED_MODEL


def depends_on_time(model: GradientFlow, grid: Grid) -> bool:
    return model.derive_on(grid).energy.form.timed


def refuse_ambiguous_start(
    initial: Any, sources: Mapping[str, Source], grid: Grid, document: Document
) -> None:
    """For a run whose model depends on t, and which gives no ``t_start``. ``initial`` is as written."""
    for t in filter(None, _stored_times(initial, sources, grid, document)):
        with document.locating("time"):
            raise InputError(
                f"the initial state is from t = {t:.15g} of an earlier run, and both models depend on t; "
                f"set t_start to {t:.15g} to go on from there, or to 0 to begin the model's time anew",
                "time.t_start",
            )


def _stored_times(
    initial: Any, sources: Mapping[str, Source], grid: Grid, document: Document
) -> Iterator[float | None]:
    for name, source in sources.items():
        with document.locating(f"initial.{name}"):
            if not isinstance(source, DataFile):
                by_name = isinstance(initial, Mapping) and not hasattr(initial, "data_vars")
                yield _time_of(initial.get(name) if by_name else initial)
            elif source.is_netcdf or (source.path.is_dir() and not source.slices):
                yield _time_in_file(source, grid, source.path.stat().st_mtime_ns)


@functools.lru_cache(maxsize=256)
def _time_in_file(source: DataFile, grid: Grid, version: int) -> float | None:
    """The runs of a sweep ask again and again."""
    return _time_of(source.read(grid))


def _time_of(state: Any) -> float | None:
    """The time of a Dataset or a DataArray that is the state of a model which depends on t."""
    if (snapshot := getattr(state, "coords", {}).get("snapshot")) is None:
        return None
    if snapshot.attrs.get(TIMED_MODEL) or _is_timed(state.attrs.get("run_file")):
        return float(np.ravel(snapshot)[-1])
    return None


def _is_timed(run_file: str | None) -> bool:
    """The results of earlier releases tell only by their run file."""
    if run_file is None:
        return False
    blocks = json.loads(run_file)
    grid = Grid(**blocks["grid"])
    return depends_on_time(with_walls(model_from_spec(blocks["model"]), blocks.get("walls", {}), grid), grid)
