"""Name the runs of a sweep, and pick among them."""

import json
import shlex
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import xarray as xr

from heqcore.analysis.families import member_dim
from heqcore.analysis.fields import described, field_names, has_mask, model_fields, select_field, with_spacing
from heqcore.analysis.layout import Layout, space_axes
from heqcore.errors import InputError, foremost
from heqcore.expressions import nearest, number
from heqcore.stores.finals import TIME_DIMS, stored_finals, with_own_end

BLOCK_ITEMS = 2**18
UNFINISHED = ("running", "interrupted")
# The statuses of the runs that may have results
STARTED = ("completed", "diverged", *UNFINISHED)


def swept_keys(result: xr.Dataset) -> list[str]:
    return [str(dim) for dim in result["status"].dims]


def joined_keys(result: xr.Dataset) -> dict[str, str]:
    """The keys that were swept together with another, each with the dimension that it lies along."""
    swept = [(key,) for key in swept_keys(result)]
    others = (each for each in result.coords.values() if each.name not in result.dims)
    return {str(each.name): str(each.dims[0]) for each in others if each.dims in swept}


def label(value: object) -> str:
    """A coordinate's value as a person would write it."""
    item = np.asarray(value).item()
    if not isinstance(item, float):
        return str(item)
    # NaN labels the runs of a union that lack the key, such as adaptive ones along dt.
    return "none" if np.isnan(item) else f"{item:.6g}"


def partial_note(result: xr.Dataset) -> str:
    """How far an unfinished run or sweep has come, or "" for a finished one."""
    if note := result.attrs.get("partial"):
        return str(note)
    return " and ".join(status for status in UNFINISHED if (result["status"] == status).any())


def warnings_note(result: xr.Dataset) -> str:
    """The foremost warning of a run or a sweep, or ""."""
    if "warnings" in result:
        texts = [text.split("\n") for text in result["warnings"].values.flat if text]
    else:
        texts = list(filter(None, [json.loads(result.attrs.get("warnings", "[]"))]))
    if not texts:
        return ""
    who = "the run" if result["status"].size == 1 else f"{len(texts):,} of the runs"
    return f"{who} warned; {foremost({str(at): own for at, own in enumerate(texts)})[1].rstrip('.')}"


def each_run(result: xr.Dataset, keys: list[str]) -> Iterator[tuple[str, xr.Dataset]]:
    """Each combination of ``keys`` at which something was run, with a name such as ``dt = 0.1``."""
    started = result["status"].compute().isin(STARTED)
    started = started.any([dim for dim in started.dims if dim not in keys]).transpose(*keys)
    for index in np.argwhere(started.values):
        part = result.isel(dict(zip(keys, index, strict=True)))
        yield ", ".join(f"{key} = {label(part[key])}" for key in keys if label(part[key]) != "none"), part


def narrowed(result: xr.Dataset) -> xr.Dataset:
    """Drop the values of swept keys at which nothing was run, and then the keys with one value left.

    Selecting from a union leaves such values: the steps of the other schemes, for example.
    """
    if isinstance(result, xr.DataArray):
        raise InputError("expected a whole result, not one of its variables; choose those with field=")
    if not isinstance(result, xr.Dataset):
        raise InputError(f"expected a result, which is an xarray Dataset, not {described(result)}")
    asked = result["status"].compute() != "not_run"
    if asked.any():
        result = result.isel({key: asked.any(set(asked.dims) - {key}).values for key in asked.dims})
    result = result.squeeze([key for key in asked.dims if result.sizes[key] == 1])
    return result if swept_keys(result) else with_own_end(result)


def one_run(result: xr.Dataset, purpose: str) -> xr.Dataset:
    """The result as a single run; ``purpose`` names what needs one, for the message if it is not."""
    run = narrowed(result)
    if keys := swept_keys(run):
        first = next((part for _, part in each_run(run, keys)), run.isel(dict.fromkeys(keys, 0)))
        example = " ".join(f"--select {shlex.quote(f'{key}={label(first[key])}')}" for key in keys)
        raise InputError(f"{purpose} holds one run, but this is a sweep; pick one, as in {example}")
    if (status := label(run["status"])) not in STARTED:
        raise InputError(f"that run has no results: its status is {status}")
    return run


def recorded(run: xr.Dataset, names: Sequence[str] | None = None) -> xr.Dataset:
    """A run's fields, or the named ones, at only the snapshots, members and points that it has.

    That leaves out the NaN after a blow-up or a stop, and the NaN that pads a run in a sweep. The NaN outside
    a mask stays.
    """
    run = with_own_end(run)
    wanted = field_names(run) if names is None else [str(select_field(run, name).name) for name in names]
    if not wanted:
        raise InputError("the result holds no snapshots of a field")
    # A derived field may be undefined anywhere, so only the model's own show what exists.
    own = model_fields(run)
    telling = wanted if set(wanted) <= set(own) else own
    fields = with_spacing(run)[list(dict.fromkeys([*telling, *wanted]))]
    fields = fields if "snapshot" in run.dims else fields.expand_dims("snapshot")
    # In a sweep over models, a run is NaN throughout in the fields that only others have.
    for name in telling:
        states = fields[name].transpose("snapshot", ...)
        if (found := _has_values(states)).any():
            break
    else:
        if len(found) and has_mask(run) and Layout(states).is_cut and label(run["status"]) != "diverged":
            raise InputError("this cut misses the material: it lies wholly outside the mask")
        return fields[wanted].isel(snapshot=slice(0))
    layout, first = Layout(states), fields[telling].isel(snapshot=found.argmax()).notnull().compute()
    absent = [each for each in telling if not first[each].any()]
    kept = {"snapshot": found}
    for each in telling:
        if each not in absent and (family := member_dim(fields[each])):
            kept[family] = first[each].any(layout.axes).values
    present = first[name].any(set(first[name].dims) - set(layout.axes)).transpose(*layout.axes)
    for axis, (indices, _) in zip(layout.axes, layout.own_points(present.values), strict=True):
        kept[axis] = np.isin(np.arange(run.sizes[axis]), indices)
    fields = fields.isel({dim: _as_index(mask) for dim, mask in kept.items()})
    return fields[[each for each in wanted if each not in absent]]


def _has_values(states: xr.DataArray) -> np.ndarray:
    """Whether each state has any. They are read a few at a time, or singly if they are large."""
    if dim := member_dim(states):  # A run that has any member has the first.
        states = states.isel({dim: 0})
    step = max(BLOCK_ITEMS * len(states) // max(states.size, 1), 1)
    blocks = (states[start : start + step] for start in range(0, len(states), step))
    return np.array(
        [found for block in blocks for found in block.notnull().any(space_axes(block)).values], bool
    )


def _as_index(mask: np.ndarray) -> slice | np.ndarray:
    """A slice where one will do, since it copies nothing."""
    (places,) = np.nonzero(mask)
    return slice(places[0], places[-1] + 1) if np.ptp(places) < len(places) else places


def select(result: xr.Dataset, choices: Iterable[str], cut: bool = True) -> xr.Dataset:
    """Narrow a result by texts of the form ``key=value``. A repeated key keeps each of its values.

    On x, y and z the nearest point is taken, or without ``cut`` the choice is passed over. Any other value
    must be in the result.
    """
    dims = {str(dim): str(dim) for dim in result.dims} | (joined_keys(result) if "status" in result else {})
    picked: dict[str, list[int]] = {}
    matches: dict[str, np.ndarray] = {}
    for choice in choices:
        name, equals, value = (part.strip() for part in choice.partition("="))
        if not equals:
            raise InputError(f"a selection is written KEY=VALUE, as in dt=0.1, not {choice!r}")
        key = name if name in dims else name.rpartition(".")[2]
        if key not in dims:
            raise InputError(f"the result has no dimension {name!r}; {nearest(key, dims)}")
        if key != dims[key]:  # Its labels may repeat.
            same = np.array([label(each) for each in result[key].values])
            matches[key] = matches.get(key, False) | (same == same[_position(result[key], value)])
        elif cut or key not in space_axes(result):
            picked.setdefault(key, []).append(_position(result[key], value))
    for key, matching in matches.items():
        dim = dims[key]
        picked[dim] = [place for place in picked.get(dim, range(len(matching))) if matching[place]]
        if not picked[dim]:
            raise InputError(f"{key} was swept together with {dim}, and no run has these values of both")
    unique = {key: sorted(set(found)) for key, found in picked.items()}
    finals = stored_finals(result)  # A stop is not among the times that were chosen.
    result = result.drop_vars([finals[dim] for dim in TIME_DIMS if dim in picked and dim in finals])
    return result.isel(
        {key: found if len(found) > 1 or key == "time" else found[0] for key, found in unique.items()}
    )


def _position(coordinate: xr.DataArray, text: str) -> int:
    labels = [label(value) for value in coordinate.values]
    if coordinate.dtype.kind in "fiu" and text != "none":
        wanted = number(text)
        gaps = np.nan_to_num(np.abs(coordinate.values - wanted), nan=np.inf)
        # The slack admits a value copied from a label, which has six digits.
        slack = 5e-6 * abs(wanted) if coordinate.dtype.kind == "f" else 0
        inside = coordinate.min() <= wanted <= coordinate.max()
        if space_axes(coordinate) and coordinate.size > 1 and not inside:
            slack = np.diff(coordinate).max()
        if gaps.min() <= slack or (space_axes(coordinate) and inside):
            return int(gaps.argmin())
    else:
        for plain in (str, lambda word: word.lower().replace(" ", "")):
            if plain(text) in (spelt := [plain(word) for word in labels]):
                return spelt.index(plain(text))
    shown = labels if len(labels) <= 12 else [*labels[:6], "...", *labels[-3:]]
    raise InputError(f"the result has no {coordinate.name} = {text}; it has {', '.join(shown)}")
