"""A model's parameters and definitions, which may use each other in any order."""

import contextlib
import graphlib
import hashlib
import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from heqcore.errors import InputError
from heqcore.expressions import RESERVED, check_names, evaluate, names_in, number
from heqcore.expressions.syntax import read
from heqcore.models.calphad import gibbs_energy
from heqcore.models.channels import OPERATORS
from heqcore.space import AXES

RESPONSES = ("mu", "rate", "inflow")
_FILE_NAME = re.compile(r"\.(np[yz]|mat|nc4?|csv|tsv|txt|dat|zarr|h5|hdf5?|png|tiff?|vt[ik])$", re.IGNORECASE)


@contextlib.contextmanager
def under_key(key: str) -> Iterator[None]:
    """Give this key to an InputError that has none."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error), error.key or key) from None


def read_parameter(name: str, value: Any, block: str) -> float:
    try:
        return number(value)
    except InputError as error:
        raise InputError(f"{name}: {error}", f"{block}.{name}") from None


def _is_array(value: Any) -> bool:
    return isinstance(value, Mapping | os.PathLike | list | tuple) or callable(value) or bool(np.ndim(value))


class Names:
    """Each parameter is one of the ``numbers``, the ``arrays``, or the ``formulas`` that vary."""

    def __init__(
        self, fields: Sequence[str], parameters: Any, definitions: Any, unknowns: Any = None
    ) -> None:
        blocks = {
            "parameters": parameters or {},
            "definitions": definitions or {},
            "unknowns": unknowns or {},
        }
        for block, given in blocks.items():
            if not isinstance(given, Mapping):
                raise InputError(f"{block} must map names to values, as in {{'a': 1}}", f"model.{block}")
        _check_spelling({"fields": fields, **blocks})
        self.given = {name: _read_value(name, value) for name, value in blocks["parameters"].items()}
        """The parameters as a run file has them."""
        self.definitions: dict[str, str] = {}
        self.totals: dict[str, str] = {}
        """The sum of the fractions that each definition from a database was given."""
        self._keys: dict[str, str] = {}
        for name, text in blocks["definitions"].items():
            if isinstance(text, Mapping):
                taken = [*fields, *self.given, *blocks["definitions"], *blocks["unknowns"], *self.definitions]
                parts, keys, self.totals[name] = gibbs_energy(name, text, taken, self.given)
                self.definitions, self._keys = self.definitions | parts, self._keys | keys
            elif isinstance(text, str):
                self.definitions[name] = text
            else:
                self.definitions[name] = repr(read_parameter(name, text, "model.definitions"))
        self.unknowns = {name: str(text) for name, text in blocks["unknowns"].items()}
        """The equation of each."""
        self.arrays = {name: v for name, v in self.given.items() if not isinstance(v, str | float)}
        self.numbers = {name: value for name, value in self.given.items() if isinstance(value, float)}
        self.formulas: dict[str, str] = {}
        """Each comes after those that it uses."""
        texts = {name: text for name, text in self.given.items() if isinstance(text, str)}
        for name in _in_order(texts, "parameters"):
            with under_key(self.key(name)):
                self._add_formula(name, texts[name], [*fields, *self.definitions, *self.unknowns])
        ordered = _in_order(self.definitions, "definitions")
        self.texts = self.formulas | {name: self.definitions[name] for name in ordered}
        """Likewise, and followed by the definitions."""

    def _add_formula(self, name: str, text: str, of_fields: Collection[str]) -> None:
        for other in sorted(names_in(text) & set(of_fields)):
            raise InputError(
                f"a parameter cannot use the field, definition or unknown {other}; make {name} a definition"
            )
        check_names(text, [*self.given, *AXES, "t"])
        if not names_in(text) <= self.numbers.keys():
            self.formulas[name] = text
        elif np.isfinite(value := float(evaluate(text, self.numbers))):
            self.numbers[name] = value
        else:
            raise InputError(f"{name} = {text} comes to {value}, and must be a finite number")

    def key(self, name: str) -> str:
        block = "definitions" if name in self.definitions else "parameters"
        return self._keys.get(name, f"model.{block}.{name}")

    def late_unknowns(self) -> set[str]:
        """Those whose equations lead to μ, a rate or an inflow."""
        late, texts = set[str](), self.definitions | self.unknowns
        for name, text in self.unknowns.items():
            with under_key(f"model.unknowns.{name}"):
                read(text)
        while fresh := {
            name
            for name in texts.keys() - late
            for node in read(texts[name]).walk()
            if node.text in (RESPONSES if node.kind == "call" else late)
        }:
            late |= fresh
        return late & self.unknowns.keys()

    def behind(self, names: Iterable[str]) -> set[str]:
        """The parameters among ``names``, and all that they depend on."""
        found, fresh = set(), set(names) & self.given.keys()
        while fresh:
            found |= fresh
            texts = (self.given[name] for name in fresh if isinstance(self.given[name], str))
            fresh = {other for text in texts for other in names_in(text) if other in self.given} - found
        return found

    def values(
        self, names: Collection[str], coordinates: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
    ) -> dict[str, Any]:
        """Those of ``names`` that are parameters, at the ``coordinates`` of space and time."""
        needed, known = self.behind(names), {**coordinates, **self.numbers, **arrays}
        for name in filter(needed.__contains__, self.formulas):
            with under_key(self.key(name)):
                known[name] = evaluate(self.formulas[name], known)
        return {name: known[name] for name in names if name in self.given}

    def fingerprints(self) -> dict[str, Any]:
        """The parameters as given, with each array of numbers as a hash."""
        digests = {
            name: hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
            for name, value in self.arrays.items()
            if hasattr(value, "__array__")
        }
        return self.given | digests


def _read_value(name: str, value: Any) -> Any:
    if isinstance(value, str):
        if _FILE_NAME.search(value):
            raise InputError(f"to read a file, write {{file: {value}}}", f"model.parameters.{name}")
        with under_key(f"model.parameters.{name}"):
            return value if (constant := read(value).constant) is None else constant
    if isinstance(value, np.ndarray) and value.ndim:
        return value.copy()  # A model cannot be changed.
    return value if _is_array(value) else read_parameter(name, value, "model.parameters")


def _in_order(texts: Mapping[str, str], block: str) -> list[str]:
    uses = {}
    for name, text in texts.items():
        with under_key(f"model.{block}.{name}"):
            uses[name] = sorted(names_in(text) & texts.keys())
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        path = " uses ".join(cycle if len(cycle) < 9 else [*cycle[:4], "...", *cycle[-2:]])
        raise InputError(f"these {block} form a cycle: {path}", f"model.{block}.{cycle[0]}") from None


def _check_spelling(blocks: Mapping[str, Iterable[Any]]) -> None:
    kinds: dict[str, str] = {}
    for block, names in blocks.items():
        for name in names:
            key, kind = f"model.{block}.{name}", block.removesuffix("s")
            if not (isinstance(name, str) and name.isidentifier()):
                raise InputError(f"{name!r} is not a name; use letters, digits and underscores", key)
            if name in RESERVED or name in AXES or name in OPERATORS:
                raise InputError(
                    f"the name {name!r} already has a meaning in expressions; choose another", key
                )
            if kinds.setdefault(name, kind) != kind:
                raise InputError(
                    f"{name!r} is both a {kinds[name]} and {'an' if kind[0] == 'u' else 'a'} {kind}", key
                )
