"""A sweep file, checked: its dimensions, and the run in each cell."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from heqcore.runs import Document, RunSpec, long_names, read_document, resolve
from heqcore.sweeps.dimensions import Label, dimension_names, in_order, label
from heqcore.sweeps.expansion import combinations, read_products

Source = str | os.PathLike[str] | Mapping[str, Any]

MAX_CELLS = 10_000_000
# What a sweep's result has for each run besides a run's own variables.
EXTRA_VARIABLES = {"run_key": "name in the run store", "warnings": "warnings"}


@dataclass(frozen=True)
class Run:
    key: str
    label: str
    spec: RunSpec
    cost: float
    memory_bytes: int


@dataclass(frozen=True)
class Dimension:
    name: str
    key: str
    labels: list[Label]


@dataclass(frozen=True)
class Plan:
    """``cells`` gives the run at each index into the dimensions. In a union, some indices have none."""

    document: Document
    dimensions: list[Dimension]
    cells: dict[tuple[int, ...], Run]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(dimension.labels) for dimension in self.dimensions)

    @property
    def runs(self) -> dict[str, Run]:
        return {run.key: run for run in self.cells.values()}

    @property
    def field_names(self) -> list[str]:
        return list(dict.fromkeys(name for run in self.cells.values() for name in run.spec.field_names))


def make_plan(source: Source, overrides: Mapping[str, Any] | None = None) -> Plan:
    """Expand a sweep and check each of its runs, with neither compiling nor building a field."""
    document = read_document(source).override(overrides or {})
    products = read_products(document)
    keys = list(dict.fromkeys(key for product in products for key in product))
    for key in overrides or {}:
        if all(any(f"{key}.".startswith(f"{swept}.") for swept in product) for product in products):
            raise document.error("the sweep sets this key, so setting it here would do nothing", key)
    specs, rows, estimates = [], [], []
    for combination in combinations(document, products):
        specs.append(spec := resolve(combination))
        # Now, while the model is still in its cache; later it would be derived again.
        estimates.append((spec.cost(), spec.memory_bytes()))
        resolved = spec.run_file()
        rows.append([label(key, combination.data, resolved) for key in keys])
    fields = {name for spec in specs for name in spec.field_names}
    names = dimension_names(keys, [*long_names(sorted(fields)), *EXTRA_VARIABLES])
    dimensions = [
        Dimension(name, key, in_order(column, sort=len(products) > 1))
        for name, key, column in zip(names, keys, zip(*rows, strict=True), strict=True)
    ]
    plan = Plan(document, dimensions, {})
    if math.prod(plan.shape) > MAX_CELLS:
        raise document.error(
            f"the result would have a cell for each of {math.prod(plan.shape):,} combinations, and the limit "
            f"is {MAX_CELLS:,}; split the union into several files",
            "sweep",
        )
    positions = [{value: index for index, value in enumerate(dimension.labels)} for dimension in dimensions]
    for spec, row, estimate in zip(specs, rows, estimates, strict=True):
        words = [f"{name}={value}" for name, value in zip(names, row, strict=True) if value is not None]
        run = Run(spec.key, ", ".join(words) or "the run", spec, *estimate)
        index = tuple(position[value] for position, value in zip(positions, row, strict=True))
        if plan.cells.setdefault(index, run).key != run.key:
            raise document.error(f"two different runs have the same labels, {run.label}", "sweep")
    return plan
