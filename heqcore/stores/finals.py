"""The last row and the last snapshot of a sweep's runs, which a sweep with stops keeps off its axes."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from heqcore.stores.variables import FINAL_OF

if TYPE_CHECKING:
    import xarray as xr

TIME_DIMS = ("time", "snapshot")


def stored_finals(result: "xr.Dataset") -> dict[Hashable, Hashable]:
    """For each variable or axis whose last values are kept apart, the name of the variable that has them."""
    return {each.attrs[FINAL_OF]: name for name, each in result.variables.items() if FINAL_OF in each.attrs}


def is_at(times: np.ndarray, t: np.ndarray | float) -> np.ndarray:
    """Whether these are the same but for round-off."""
    return np.isclose(times, t, rtol=1e-14, atol=0)


def with_own_end(run: "xr.Dataset") -> "xr.Dataset":
    """One run of a sweep, whose axes end where it did, as they would if it had been run alone."""
    if not (finals := stored_finals(run)):
        return run
    ended = run.drop_vars(list(finals.values()))
    for dim in TIME_DIMS:
        if dim not in run.dims or dim not in finals or np.isnan(end := run[finals[dim]].values.item()):
            continue
        times = run[dim].values
        ended = ended.reindex({dim: [*times[(times < end) & ~is_at(times, end)], end]})
        ended[dim].attrs = run[dim].attrs
        for name, values in ended.data_vars.items():
            if dim in values.dims and name in finals:
                ended[name] = values.where(ended[dim] < end, run[finals[name]]).assign_attrs(values.attrs)
    return ended
