"""The ``run_file`` of a sweep's result.

An attribute stays as it is when a run is selected, so it must hold nothing that is true of only some runs.
"""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from heqcore.runfiles import Document
from heqcore.runfiles.data_file import whole_name
from heqcore.sweeps.dimensions import look_up
from heqcore.sweeps.expansion import SAMPLE, Product, keys_of, within
from heqcore.urls import url_of

# Here a name with no shared value stays, with null: readers count the names, and a run's key has their order.
_OWN_NAMES = ("initial", "model.parameters", "model.definitions", "output.series", "output.derived")


def shared_run_file(
    document: Document, products: Sequence[Product], resolved: Sequence[Mapping[str, Any]]
) -> dict[str, Any]:
    """What the ``resolved`` files of all runs agree on, with the ``sweep`` that makes them from it."""
    for place in (factor.place for product in products for factor in product if SAMPLE in factor.keys):
        if table := look_up(document.data, key := f"{place}.file"):
            document = document.override({key: url_of(table) or whole_name(Path(table), document.directory)})
    written = document.data
    swept = set().union(*map(keys_of, products))
    shared, sweep = _shared(resolved, written, swept, ""), written["sweep"]
    if len(products) > 1:
        # A mapping of a union that leaves a key out had the file's value, which is now gone.
        sweep = [dict(member) for member in sweep]
        for key in sorted(swept):
            if look_up(shared, key) is None and (value := look_up(written, key)) is not None:
                for member, product in zip(sweep, products, strict=True):
                    if not within(key, keys_of(product)):
                        member[key] = [value]
    return {**shared, "sweep": sweep}


def _shared(values: Sequence[Any], written: Mapping[str, Any], swept: Collection[str], key: str) -> Any:
    """Of the runs' ``values`` of a dotted key. None stands for nothing."""
    first = values[0]
    if all(value == first for value in values):
        return first

    def part(name: Any) -> Any:
        inner = [look_up(value, str(name)) for value in values]
        return _shared(inner, written, swept, f"{key}.{name}".removeprefix("."))

    if all(isinstance(value, Mapping) for value in values):
        parts = {name: part(name) for name in dict.fromkeys(name for value in values for name in value)}
        named = set(first).intersection(*values) if key in _OWN_NAMES else ()
        return {name: value for name, value in parts.items() if value is not None or name in named}
    lists = all(isinstance(value, list | tuple) and len(value) == len(first) for value in values)
    if lists and any(own.startswith(f"{key}.") for own in swept):
        return list(map(part, range(len(first))))
    # What only follows from a swept key, such as a parameter that uses another, is kept as it was written.
    return None if within(key, swept) else look_up(written, key)
