"""A start from an earlier run's state, which may go on from that run's time or begin the model's anew."""

import functools
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from heqcore.datafiles.datasets import read_netcdf
from heqcore.datafiles.formats import READERS
from heqcore.errors import InputError
from heqcore.models import GradientFlow, model_from_spec
from heqcore.models.flow import with_walls
from heqcore.runfiles.data_file import DataFile
from heqcore.runfiles.document import Document
from heqcore.runfiles.sources import Source
from heqcore.space import Grid
from heqcore.stores.variables import TIMED_MODEL


def depends_on_time(model: GradientFlow, grid: Grid) -> bool:
    return model.derive_on(grid).energy.form.timed


def refuse_ambiguous_start(
    initial: Any, sources: Mapping[str, Source], grid: Grid, document: Document
) -> None:
    """For a run whose model depends on t, and which gives no ``t_start``. ``initial`` is as written."""
    by_name = isinstance(initial, Mapping) and not hasattr(initial, "data_vars")
    for name, source in sources.items():
        with document.locating(f"initial.{name}"):
            if t := _stored_time(source, initial.get(name) if by_name else initial, grid):
                raise InputError(
                    f"the initial state is from t = {t:.15g} of an earlier run, and both models depend on t; "
                    f"set t_start to {t:.15g} to go on from there, or to 0 to begin the model's time anew",
                    "time.t_start",
                )


def _stored_time(source: Source, written: Any, grid: Grid) -> float | None:
    if not isinstance(source, DataFile):
        return _time_of(written)
    may_be_result = source.path.is_dir() or READERS.get(source.path.suffix.lower()) is read_netcdf
    if may_be_result and not source.slices:
        return _time_in_file(source, grid, source.path.stat().st_mtime_ns)
    return None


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
