"""A sweep file, checked: its dimensions, and the run in each cell."""

import functools
import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from heqcore.runfiles import Document, RunSpec, read_document, resolve
from heqcore.runfiles.schedule import labels_of
from heqcore.stores.contents import Contents
from heqcore.stores.sweep_layout import Coordinate, Layout, Outline
from heqcore.stores.variables import EXTRA_VARIABLES, check_output_names, long_names
from heqcore.sweeps.dimensions import coordinates_of, dimension_names, label
from heqcore.sweeps.expansion import combinations, joined_keys, read_products, spacing_labels
from heqcore.sweeps.shared_file import shared_run_file

Source = str | os.PathLike[str] | Mapping[str, Any]

MAX_CELLS = 10_000_000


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
    coordinates: list[Coordinate]
    cells: dict[tuple[int, ...], Run]

    @property
    def dimensions(self) -> list[Coordinate]:
        return [coordinate for coordinate in self.coordinates if coordinate.name == coordinate.dim]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(dimension.labels) for dimension in self.dimensions)

    @property
    def runs(self) -> dict[str, Run]:
        return {run.key: run for run in self.cells.values()}

    @property
    def field_names(self) -> list[str]:
        names = (name for run in self.cells.values() for name in run.spec.contents.field_names)
        return list(dict.fromkeys(names))

    @functools.cached_property
    def layout(self) -> Layout:
        specs = {key: run.spec for key, run in self.runs.items()}
        products = read_products(self.document)
        run_file = shared_run_file(self.document.data, products, [spec.run_file() for spec in specs.values()])
        rounded = any(key.startswith(("time.", "output.")) for key, _ in spacing_labels(products))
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
    if isinstance(value, range) or (hasattr(value, "__array__") and np.ndim(value) < 2):
        return np.asarray(value).tolist()
    return str(value) if isinstance(value, Path) else f"<{type(value).__name__}>"


def make_plan(source: Source, overrides: Mapping[str, Any] | None = None) -> Plan:
    """Expand a sweep and check each of its runs, with neither compiling nor building a field."""
    document = read_document(source).override(overrides or {})
    products = read_products(document)
    groups = joined_keys(products)
    keys = [key for group in groups for key in group]
    for key in overrides or {}:
        swept = ([own for factor in product for own in factor.keys] for product in products)
        if all(any(f"{key}.".startswith(f"{own}.") for own in each) for each in swept):
            raise document.error("the sweep sets this key, so setting it here would do nothing", key)
    specs, rows, exact_rows, estimates = [], [], [], []
    meant = spacing_labels(products)
    for combination in combinations(document, products):
        specs.append(spec := resolve(combination))
        # Now, while the model is still in its cache; later it would be derived again.
        estimates.append((spec.cost(), spec.memory_bytes()))
        resolved = spec.run_file()
        exact = {key: label(key, combination.data, resolved) for key in keys}
        rows.append({key: meant.get((key, value), value) for key, value in exact.items()})
        exact_rows.append(tuple(exact.values()))
    with document.locating():
        taken = _variable_names(Contents.union((spec.contents for spec in specs), ()))
    names = dict(zip(keys, dimension_names(keys, taken), strict=True))
    plan, positions = Plan(document, [], {}), []
    for group in groups:
        column, own = [tuple(row[key] for key in group) for row in rows], [names[key] for key in group]
        coordinates, distinct = coordinates_of(
            group, own, column, len(products) > 1, [*taken, *names.values()]
        )
        plan.coordinates.extend(coordinates)
        position = {labels: index for index, labels in enumerate(distinct)}
        positions.append([position[labels] for labels in column])
    if math.prod(plan.shape) > MAX_CELLS:
        raise document.error(
            f"the result would have a cell for each of {math.prod(plan.shape):,} combinations, and the limit "
            f"is {MAX_CELLS:,}; split the union into several files",
            "sweep",
        )
    labelled: dict[tuple[Any, ...], str] = {}
    for spec, row, exact_row, estimate, *index in zip(
        specs, rows, exact_rows, estimates, *positions, strict=True
    ):
        words = [f"{names[key]}={value}" for key, value in row.items() if value is not None]
        run = Run(spec.key, ", ".join(words) or "the run", spec, *estimate)
        # Of two runs in a union that differ only by a spacing's round-off, the first stands for both.
        plan.cells.setdefault(tuple(index), run)
        if labelled.setdefault(exact_row, run.key) != run.key:
            raise document.error(f"two different runs have the same labels, {run.label}", "sweep")
    return plan


def _variable_names(contents: Contents) -> list[str]:
    """Those that a swept key cannot have. One run's output must not have the name of another's field."""
    check_output_names(contents.field_names, {"series": contents.series, "derived": contents.derived})
    return [*long_names(contents.field_names), *EXTRA_VARIABLES, *contents.series, *contents.derived]
