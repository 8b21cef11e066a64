"""A user's function, which sees the state at each output time and may stop the run."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from heqcore.errors import InputError
from heqcore.runfiles import RunSpec
from heqcore.runs.record import Witness
from heqcore.runs.summary import field_coordinates

if TYPE_CHECKING:
    import xarray as xr

Callback = Callable[["xr.Dataset"], Any]


def witness_for(callback: Callback | None, spec: RunSpec) -> Witness | None:
    if callback is None:
        return None
    if not callable(callback):
        raise InputError(f"callback must be a function of the state, not a {type(callback).__name__}")
    import xarray as xr

    contents, coordinates = spec.contents, xr.Coordinates(field_coordinates(spec))

    def witness(t: float, row: np.ndarray, fields: np.ndarray) -> bool:
        variables = contents.label_fields(fields[None].copy(), ("time", *spec.grid.axes))
        variables |= contents.label_series(row[None])
        state = {name: (dims[1:], values[0], attrs) for name, (dims, values, attrs) in variables.items()}
        answer = callback(xr.Dataset(state, coordinates).assign_coords(time=t))
        # Whatever else a function happens to return, such as the lines that it drew, is no wish to stop.
        is_truth = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.dtype(bool)
        if is_truth and np.size(answer) != 1:
            raise InputError("the callback returned many truth values; reduce them with any() or all()")
        return is_truth and bool(answer)

    return witness
