"""From the ``sweep`` key to one document for each combination."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from heqcore.errors import InputError
from heqcore.runfiles import Document
from heqcore.runfiles.spacing import FORMS, is_spaced, read_spacing, spaced_labels, spaced_values
from heqcore.sweeps.designs import read_design

MAX_RUNS = 100_000
# The key of a design. It is swept together with the design's keys, counts its points, and sets nothing.
SAMPLE = "sample"


class Factor(NamedTuple):
    """A dotted key, or several that are swept together, with its ``place`` in the file and its values.

    ``labels`` has what to call the values of a spacing that have round-off, and ``origins`` where each point
    of a design came from.
    """

    keys: tuple[str, ...]
    place: str
    values: Sequence[Any]
    labels: Mapping[float, float]
    origins: Sequence[str] = ()

    def settings(self, index: int) -> list[tuple[str, Any, str]]:
        """Each key with its value and the place of that."""
        if self.origins:
            pairs = zip(self.keys[1:], self.values[index], strict=True)
            return [(key, value, f"{self.place}.ranges.{key}") for key, value in pairs]
        if len(self.keys) == 1:
            return [(self.keys[0], self.values[index], f"{self.place}.{index}")]
        joined = enumerate(zip(self.keys, self.values[index], strict=True))
        return [(key, value, f"{self.place}.{index}.{at}") for at, (key, value) in joined]


class Combination(NamedTuple):
    """One run's document. If it is a point of a design, it has that point's index and origin."""

    document: Document
    point: int | None = None
    origin: str = ""


# One mapping of the sweep
Product = list[Factor]


def read_products(document: Document) -> list[Product]:
    """The mappings whose union is the sweep, checked for their form and their number of runs."""
    given = document.data.get("sweep")
    with document.locating("sweep"):
        if given is None:
            raise InputError("this key is missing; add one such as {time.dt: [0.1, 0.05]}, or use `heq run`")
        if isinstance(given, list | tuple) and given:
            products = [_product(member, f"sweep.{at}", document) for at, member in enumerate(given)]
        else:
            products = [_product(given, "sweep", document)]
        count = sum(math.prod(_length(factor.values) for factor in product) for product in products)
        if count > MAX_RUNS:
            shown = f"{count:,}" if count < 10**15 else "too many"
            raise InputError(f"this sweep has {shown} runs; the limit is {MAX_RUNS:,}")
    return products


def _product(member: Any, place: str, document: Document) -> Product:
    if not isinstance(member, Mapping):
        raise InputError("expected a mapping such as {time.dt: [0.1, 0.05]}, or a list of them", place)
    product: Product = []
    seen: set[str] = set()
    for written, values in member.items():
        where = f"{place}.{written}"
        keys = tuple(key.strip() for key in written.split(",")) if isinstance(written, str) else ("",)
        design = read_design(values, where, document, MAX_RUNS) if keys == (SAMPLE,) else None
        for key in design.keys if design else keys:
            if key.partition(".")[0] in ("", "sweep", SAMPLE):
                raise InputError("expected a key of the run file, such as time.dt", where)
            if key in seen:
                raise InputError(f"{key} is swept twice in one mapping", where)
            seen.add(key)
        if design:
            product.append(Factor((SAMPLE, *design.keys), where, design.rows, {}, design.origins))
            continue
        values, labels = _spaced(values, where) if is_spaced(values) else (_listed(values, where), {})
        product.append(Factor(keys, where, _rows(values, keys, where) if len(keys) > 1 else values, labels))
    return product


def _spaced(given: Mapping[str, Any], where: str) -> tuple[Sequence[Any], Mapping[float, float]]:
    spaced = np.array(spaced_values(spacing := read_spacing(given, where, MAX_RUNS)))
    # Sizes and seeds are whole, and NumPy's geomspace misses 64 by round-off.
    if np.allclose(spaced, spaced.round(), rtol=1e-14, atol=0) and np.abs(spaced).max() < 2**53:
        return spaced.round().astype(int).tolist(), {}
    return spaced.tolist(), spaced_labels(spacing)


def _listed(values: Any, where: str) -> Sequence[Any]:
    if isinstance(values, Mapping):
        forms = ", ".join(FORMS)
        raise InputError(
            f"expected a list of values, or one of {forms}; write a nested key with dots, as in time.dt",
            where,
        )
    if getattr(values, "ndim", 0) > 0:
        values = list(np.asarray(values))
    if not isinstance(values, list | tuple | range):
        raise InputError("expected a list of values; put even a single one in [brackets]", where)
    if not values:
        raise InputError("this list of values is empty", where)
    return values


def _rows(values: Sequence[Any], keys: tuple[str, ...], where: str) -> Sequence[Any]:
    for index, row in enumerate(values):
        if not (isinstance(row, list | tuple) or getattr(row, "ndim", 0) > 0) or len(row) != len(keys):
            fault = f"each run takes a list of {len(keys)} values, as in [[{', '.join(keys)}], ...]"
            raise InputError(fault, f"{where}.{index}")
    return values


def _length(values: Sequence[Any]) -> int:
    try:
        return len(values)
    except OverflowError:
        return 2**63


def keys_of(product: Product) -> set[str]:
    return {key for factor in product for key in factor.keys}


def within(key: str, keys: Collection[str]) -> bool:
    """Whether a dotted key is one of ``keys``, or lies inside one."""
    return any(f"{key}.".startswith(f"{own}.") for own in keys)


def joined_keys(products: list[Product]) -> list[list[str]]:
    """The keys of each dimension. Those that any mapping sweeps together share one."""
    groups: list[list[str]] = []
    for factor in itertools.chain(*products):
        sharing = [group for group in groups if set(group) & set(factor.keys)]
        merged = list(dict.fromkeys(itertools.chain(*sharing, factor.keys)))
        merged.sort(key=lambda key: key != SAMPLE)
        place = groups.index(sharing[0]) if sharing else len(groups)
        groups = [group for group in groups if group not in sharing]
        groups.insert(place, merged)
    return groups


def spacing_labels(products: list[Product]) -> dict[tuple[str, Any], Any]:
    """What to call each key's values that have round-off. An expression's label is a text."""
    return {
        (factor.keys[0], kind(value)): kind(label)
        for factor in itertools.chain(*products)
        for value, label in factor.labels.items()
        for kind in (float, repr)
    }


def combinations(document: Document, products: list[Product]) -> Iterator[Combination]:
    """Each run. An error in a swept value points to that value's line."""
    base = document.override({"sweep": None})
    for product in products:
        for indices in itertools.product(*(range(len(factor.values)) for factor in product)):
            settings = itertools.chain(*map(Factor.settings, product, indices))
            # A block is set before the keys inside it, which would otherwise be lost.
            chosen = sorted(settings, key=lambda setting: setting[0].count("."))
            run = base.override({key: value for key, value, _ in chosen}, {key: at for key, _, at in chosen})
            points = (
                (at, each.origins[at]) for each, at in zip(product, indices, strict=True) if each.origins
            )
            yield Combination(run, *next(points, ()))
