"""The run file of one run, from a run's result or a sweep's."""

import contextlib
import json
from typing import TYPE_CHECKING, Any

from heqcore.errors import InputError
from heqcore.stores.variables import RECORD
from heqcore.sweeps.plan import make_plan

if TYPE_CHECKING:
    import xarray as xr


def run_file(result: "xr.Dataset") -> dict[str, Any]:
    """The mapping that repeats one run when given to ``run``, with the defaults filled in.

    ``result`` is a run, or one that was selected from a sweep, also after sweeps were concatenated or merged.
    Of an input that was an array or a function, only a hash is kept.
    """
    if not hasattr(result, "data_vars"):
        raise InputError(f"expected a whole result, which is an xarray Dataset, not {type(result).__name__}")
    if "run_key" not in result or not (result.attrs.get("kind") == "sweep" or _records(result)):
        if "sweep" in (own := json.loads(result.attrs.get("run_file", "{}"))) or not own:
            raise InputError("this Dataset has lost the record of its run; select from the whole result")
        return own
    keys = _texts(result["run_key"])
    if not keys:
        raise InputError("the sweep has no run with these values: their status is not_run")
    if len(keys) > 1:
        choices = ", ".join(f"{dim}=0" for dim in result["run_key"].dims)
        raise InputError(f"this result holds {len(keys):,} runs; select one, as in result.isel({choices})")
    if records := _records(result):
        return json.loads(json.loads(records.pop())["run_file"])
    # Format 1 kept only the sweep's file, which names its runs again.
    with contextlib.suppress(InputError, KeyError):
        run = make_plan(json.loads(result.attrs["run_file"])).runs[keys.pop()]
        return json.loads(json.dumps(run.spec.run_file()))
    raise InputError("this run has no record of its own; the command that made its sweep adds that")


def _records(result: "xr.Dataset") -> set[str]:
    found = [each for each in result.data_vars.values() if each.attrs.get("long_name") == RECORD]
    return set().union(*map(_texts, found))


def _texts(values: "xr.DataArray") -> set[str]:
    """Where sweeps were joined, a cell that none of them has is NaN."""
    return {text for text in values.values.ravel().tolist() if isinstance(text, str) and text}
