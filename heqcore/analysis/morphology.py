"""The shape of a pattern: its phase fraction and roughness, its droplets and grains, and their interfaces.

If a swept key has the name of a variable of ``domains``, such as radius, the variable is domain_radius.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from heqcore.analysis.families import member_dim
from heqcore.analysis.fields import Data, apply, grains_of, measurable, named, over_runs, select_field
from heqcore.analysis.layout import Layout, State, space_axes
from heqcore.analysis.partition import Partition
from heqcore.analysis.phases import Phases, check_assumed_phases, distinct
from heqcore.errors import InputError

_UNIT_BALLS = (1, 2, np.pi, 4 * np.pi / 3)


def phase_fraction(
    data: Data, *, field: str | None = None, phases: tuple[float, float] | None = None, method: str = "count"
) -> xr.DataArray:
    """The share of the volume in the second of two ``phases``, which are given by the field's value.

    ``count`` is the share of points nearer to the second value than to the first. ``lever`` is the
    mean of (φ − a)/(b − a), which is smooth in time, and constant for a conserved field. It needs
    only the mean, so it also takes a series such as ``result.mean_phi``.

    Without ``phases`` they are −1 and 1. Unless ``data`` is a result of a built-in model that has those,
    each run's values are held against them: other phases are an error, and a doubt is a warning.
    """
    first, second = distinct((-1.0, 1.0) if phases is None else phases)
    if method not in ("count", "lever"):
        raise InputError(f"unknown method {method!r}; use count or lever")
    values = select_field(data, field)
    if method == "count":
        share = over_runs(lambda state: state.mean((state.material - first) / (second - first) > 0.5), values)
    else:
        mean = over_runs(lambda state: state.mean(state.material), values) if space_axes(values) else values
        share = (mean - first) / (second - first)
    if phases is None:
        share = share + check_assumed_phases(data, values, "phase_fraction", method)
    return named(share, "phase_fraction", "phase fraction")


def roughness(data: Data, *, field: str | None = None) -> xr.DataArray:
    """The root-mean-square distance of a surface from its mean height."""

    def spread(state: State) -> float:
        return np.sqrt(state.mean((state.material - state.mean(state.material)) ** 2))

    return named(over_runs(spread, select_field(data, field)), "roughness", "roughness")


def interface_area(data: Data, *, field: str | None = None, phases: Phases | None = None) -> xr.DataArray:
    """The area of the surface halfway between the two ``phases``: a length in a plane, and a count on a line.

    For a family it is that of all the boundaries of its grains, each counted once. Walls and the edge of a
    mask are no interface. ``phases`` are as in ``domains``.
    """
    values = select_field(data, field)
    area, zero = _measure(data, values, phases, "interface_area", Partition.interface_area, float)
    return named(area + zero, "interface_area", "interface area")


def domains(data: Data, *, field: str | None = None, phases: Phases | None = None) -> xr.Dataset:
    """The connected domains of the second of two ``phases``, or a family's grains, in each state.

    The result has their ``number``, and along ``domain`` from the largest down, padded with NaN, each one's
    ``volume``, the ``radius`` of a ball of that volume, and for a family its ``member``. A family that
    keeps its grains apart also has each one's ``grain``, the number that it has for the whole run. It is
    computed at once, a few states at a time.

    Domains join across periodic edges, but not across walls or the outside of a mask. Without ``phases`` they
    are −1 and 1, or 0 and 1 for a family, and each run's values are held against them.
    """
    values = select_field(data, field)
    family = member_dim(values)
    numbers = values[family].values if family else np.ones(1)

    def table(partition: Partition) -> dict[str, np.ndarray]:
        (volumes, members, grains), grid = partition.domains(), partition.grid
        # Along an axis with one point, a domain is a prism.
        sides = list(zip(grid.shape, grid.length, strict=True))[grid.power > 0 :]
        flat = [length for size, length in sides if size == 1]
        ndim = max(grid.ndim + grid.power - len(flat), 1)
        radii = (volumes / np.prod(flat) / _UNIT_BALLS[ndim]) ** (1 / ndim)
        return {"volume": volumes, "radius": radii, "member": numbers[members - 1], "grain": grains}

    tables, zero = _measure(data, values, phases, "domains", table, object)
    tables = xr.Dataset({"the tables": tables, "the check": zero}).compute()["the tables"]
    found = {at: entry for at, entry in np.ndenumerate(tables.values) if isinstance(entry, dict)}
    most = max((len(entry["volume"]) for entry in found.values()), default=0)
    number = np.full(tables.shape, np.nan)
    labels = {"volume": "volume", "radius": "equivalent radius"} | ({"member": "member"} if family else {})
    labels |= {} if grains_of(data, values) is None else {"grain": "number of the grain"}
    columns = {name: np.full((*tables.shape, most), np.nan) for name in labels}
    for at, entry in found.items():
        number[at] = count = len(entry["volume"])
        for name, column in columns.items():
            column[at][:count] = entry[name]

    # A swept key may have any of these names, as the radius of a droplet well might.
    taken = [str(name) for name in (*tables.dims, *tables.coords)]
    dim = "domain_index" if "domain" in taken else "domain"
    variables = {"number": (tables.dims, number, {"long_name": "number of domains"})} | {
        name: ((*tables.dims, dim), column, {"long_name": labels[name]}) for name, column in columns.items()
    }
    coords = {**tables.coords, dim: np.arange(1, most + 1)}
    return xr.Dataset(
        {f"domain_{name}" if name in taken else name: entry for name, entry in variables.items()}, coords
    )


def _measure(
    data: Data,
    values: xr.DataArray,
    phases: Phases | None,
    caller: str,
    function: Callable[[Partition], Any],
    dtype: type,
) -> tuple[xr.DataArray, xr.DataArray]:
    """``function`` of each state, and zeros whose computation checks the phases that were assumed."""
    layout, family = Layout(values), member_dim(values)
    layout.warn_of_lost_edges()
    wells = distinct(phases if phases is not None else (0, 1) if family else (-1, 1))

    def one(block: np.ndarray, code: int, grains: np.ndarray | None = None) -> Any:
        if family:  # In a sweep, the members that only other runs have are NaN. They hold no grain.
            absent = np.isnan(block).all(axis=tuple(range(1, block.ndim)), keepdims=True)
            block = np.where(absent & ~np.isnan(block).all(axis=0), wells[0], block)
        state = measurable(layout, block, code, str(values.name or "the field"))
        numbered = None if grains is None else layout.unpack(grains, code)
        grains = None if numbered is None else numbered.values
        return np.nan if state is None else function(Partition(state, wells, grains))

    core = [family, *layout.axes] if family else layout.axes
    grains = [] if (found := grains_of(data, values)) is None else [found]
    measured = apply(
        one, [values, layout.codes(), *grains], [core, [], *[layout.axes] * len(grains)], dtype=dtype
    )
    if phases is not None:
        return measured, xr.DataArray(0.0)
    return measured, check_assumed_phases(data, values, caller, family=family)
