"""From the ``sweep`` key to one document for each combination."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from heqcore.errors import InputError
from heqcore.runs import Document

MAX_RUNS = 100_000

# One mapping of the sweep: for each dotted key, its place in the file and its values.
Product = dict[str, tuple[str, Sequence[Any]]]


def read_products(document: Document) -> list[Product]:
    """The mappings whose union is the sweep, checked for their form and their number of runs."""
    given = document.data.get("sweep")
    with document.locating("sweep"):
        if given is None:
            raise InputError("this key is missing; add one such as {time.dt: [0.1, 0.05]}, or use `heq run`")
        if isinstance(given, list | tuple) and given:
            products = [_product(member, f"sweep.{index}") for index, member in enumerate(given)]
        else:
            products = [_product(given, "sweep")]
        count = sum(math.prod(_length(values) for _, values in product.values()) for product in products)
        if count > MAX_RUNS:
            shown = f"{count:,}" if count < 10**15 else "too many"
            raise InputError(f"this sweep has {shown} runs; the limit is {MAX_RUNS:,}")
    return products


def _product(member: Any, place: str) -> Product:
    if not isinstance(member, Mapping):
        raise InputError("expected a mapping such as {time.dt: [0.1, 0.05]}, or a list of them", place)
    product: Product = {}
    for key, values in member.items():
        where = f"{place}.{key}"
        if not isinstance(key, str) or key.partition(".")[0] in ("", "sweep"):
            raise InputError("expected a key of the run file, such as time.dt", where)
        if isinstance(values, Mapping):
            raise InputError("expected a list of values; write a nested key with dots, as in time.dt", where)
        if getattr(values, "ndim", 0) > 0:
            values = list(np.asarray(values))
        if not isinstance(values, list | tuple | range):
            raise InputError("expected a list of values; put even a single one in [brackets]", where)
        if not values:
            raise InputError("this list of values is empty", where)
        product[key] = (where, values)
    return product


def _length(values: Sequence[Any]) -> int:
    try:
        return len(values)
    except OverflowError:
        return 2**63


def combinations(document: Document, products: list[Product]) -> Iterator[Document]:
    """Each run's document. An error in a swept value points to that value's line."""
    base = document.override({"sweep": None})
    for product in products:
        for indices in itertools.product(*(range(len(values)) for _, values in product.values())):
            # A block is set before the keys inside it, which would otherwise be lost.
            chosen = sorted(zip(product, indices, strict=True), key=lambda pair: pair[0].count("."))
            yield base.override(
                {key: product[key][1][index] for key, index in chosen},
                {key: f"{product[key][0]}.{index}" for key, index in chosen},
            )
