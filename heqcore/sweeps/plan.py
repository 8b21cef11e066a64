"""A sweep file, checked: its dimensions, and the run in each cell."""

import functools
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from heqcore.errors import InputError
from heqcore.runfiles import Document, RunSpec, read_document, resolve
from heqcore.runfiles.schedule import labels_of
from heqcore.stores.contents import Contents
from heqcore.stores.sweep_layout import Coordinate, Layout, Outline
from heqcore.stores.variables import EXTRA_VARIABLES, check_output_names, long_names
from heqcore.sweeps import expansion
from heqcore.sweeps.dimensions import arrange, dimension_names, label
from heqcore.sweeps.shared_file import shared_run_file

Source = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Run:
    key: str
    label: str
    spec: RunSpec
    cost: float
    memory_bytes: int


@dataclass(frozen=True)
class Plan:
    """``cells`` gives the run at each index into the dimensions. In a union, some indices have none."""

    document: Document
    products: list[expansion.Product]
    coordinates: list[Coordinate]
    cells: dict[tuple[int, ...], Run]

    @functools.cached_property
    def runs(self) -> dict[str, Run]:
        return {run.key: run for run in self.cells.values()}

    @functools.cached_property
    def layout(self) -> Layout:
        specs = {key: run.spec for key, run in self.runs.items()}
        resolved = [spec.run_file() for spec in specs.values()]
        run_file = shared_run_file(self.document, self.products, resolved)
        spaced = expansion.spacing_labels(self.products)
        rounded = any(key.startswith(("time.", "output.")) for key, _ in spaced)
        requests = (request for spec in specs.values() for request in spec.output.values())
        return Layout(
            self.coordinates,
            {index: run.key for index, run in self.cells.items()},
            {key: Outline(spec.contents, spec.grid) for key, spec in specs.items()},
            any("times" in spec.output for spec in specs.values()),
            json.dumps(run_file, default=_plain),
            rounded or any(map(labels_of, requests)),
        )


def _plain(value: Any) -> Any:
    """What JSON can hold of a value that was swept from Python."""
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, type | np.dtype):
        return np.dtype(value).name
    if isinstance(value, range) or (hasattr(value, "__array__") and np.ndim(value) < 2):
        return np.asarray(value).tolist()
    return str(value) if isinstance(value, Path) else f"<{type(value).__name__}>"


def make_plan(source: Source, overrides: Mapping[str, Any] | None = None) -> Plan:
    """Expand a sweep and check each of its runs, with neither compiling nor building a field."""
    document = read_document(source).override(overrides or {})
    products = expansion.read_products(document)
    for key in overrides or {}:
        if all(expansion.within(key, expansion.keys_of(product)) for product in products):
            raise document.error("the sweep sets this key, so setting it here would do nothing", key)
    groups = expansion.joined_keys(products)
    keys = [key for group in groups for key in group]

    is_about_grids = any(expansion.within(key, ["grid.shape"]) for key in keys)
    runs, exact_rows = [], []
    sampled = next((group for group in groups if expansion.SAMPLE in group), [])
    points: dict[tuple[Any, ...], int] = {}
    for combination, point, origin in expansion.combinations(document, products):
        try:
            spec = resolve(combination)
            if is_about_grids and spec.method.adaptive and spec.grid.refine is None:
                spec = resolve(combination.override({"grid.refine": False}))
        except InputError as error:
            raise (type(error)(f"{error} (at {origin})", error.key) if origin else error) from None
        # The estimates now, while the model is still in its cache; later it would be derived again.
        runs.append(Run(spec.key, "", spec, spec.cost(), spec.memory_bytes()))
        resolved = spec.run_file()
        exact_rows.append({key: label(key, combination.data, resolved) for key in keys})
        if (
            sampled
        ):  # A repeated row of a table keeps its place, and the designs of a union share a dimension.
            same = (point, *(exact_rows[-1][key] for key in sampled))
            exact_rows[-1][expansion.SAMPLE] = points.setdefault(same, len(points))
    meant = expansion.spacing_labels(products)
    rows = [{key: meant.get((key, value), value) for key, value in row.items()} for row in exact_rows]

    with document.locating():
        taken = _variable_names(Contents.union((run.spec.contents for run in runs), ()))
        names = dict(zip(keys, dimension_names(keys, taken), strict=True))
        coordinates, indices = arrange(rows, groups, names, taken, sort=len(products) > 1)

    cells: dict[tuple[int, ...], Run] = {}
    labelled: dict[tuple[Any, ...], str] = {}
    for run, index, row, exact_row in zip(runs, indices, rows, exact_rows, strict=True):
        words = [f"{names[key]}={value}" for key, value in row.items() if value is not None]
        name = ", ".join(words) or "the run"
        # Of two runs in a union that differ only by a spacing's round-off, the first stands for both.
        cells.setdefault(index, replace(run, label=name))
        if labelled.setdefault(tuple(exact_row.values()), run.key) != run.key:
            raise document.error(f"two different runs have the same labels, {name}", "sweep")
    return Plan(document, products, coordinates, cells)


def _variable_names(contents: Contents) -> list[str]:
    """Those that a swept key cannot have. One run's output must not have the name of another's field."""
    check_output_names(contents.field_names, {"series": contents.series, "derived": contents.derived})
    return [*long_names(contents.field_names), *EXTRA_VARIABLES, *contents.series, *contents.stored_names]
