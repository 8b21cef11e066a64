"""A phase's molar Gibbs energy from a CALPHAD database, written out as ordinary definitions.

pycalphad reads the file and builds the energy. From then on a model holds only the formulas, so they are what
names a run, and neither a worker nor a stored result needs the file.

The formula's parts are named G_1, G_2 and so on, after the definition G.
"""

import functools
import importlib.util
import os
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from heqcore.errors import InputError
from heqcore.expressions import names_in, nearest, number
from heqcore.text import decode
from heqcore.urls import file_system, shown, url_errors, url_of

KEYS = ("tdb", "phase", "fractions", "temperature")
PRESSURE = 101325.0
MAX_BYTES = 20_000_000
VACANCY = "VA"
# A longer part of a formula gets a name of its own.
LONG_PART = 200
_SIGNS = {"Add": " + ", "Mul": "*", "And": " and ", "Or": " or "}
_SIGNS |= {"StrictLessThan": " < ", "LessThan": " <= ", "Equality": " == ", "Unequality": " != "}


class GibbsEnergy(NamedTuple):
    definitions: dict[str, str]
    keys: dict[str, str]
    """The place in the run file that each comes from."""
    total: str
    """The sum of the fractions."""


def gibbs_energy(
    name: str, block: Mapping[str, Any], taken: Collection[str], parameters: Collection[str]
) -> GibbsEnergy:
    """The definition ``name``, and those of its parts, whose names are not ``taken``."""
    key = f"model.definitions.{name}"
    _check_keys(block, key)
    prefix = f"{name}_"
    while any(other.startswith(prefix) for other in taken):
        prefix += "_"
    given = {f"{prefix}T": (block["temperature"], f"{key}.temperature")}
    for element, value in block["fractions"].items():
        given[f"{prefix}x_{element.upper()}"] = value, f"{key}.fractions.{element}"
    texts = {part: _text(value, place) for part, (value, place) in given.items()}
    if not names_in(temperature := texts[f"{prefix}T"]) and number(temperature) <= 0:
        raise InputError("the temperature is in kelvin, and must be above 0", f"{key}.temperature")
    elements = tuple(sorted(element.upper() for element in block["fractions"]))
    fixed = frozenset(part for part, text in texts.items() if names_in(text) <= set(parameters))
    try:
        content = _read(block["tdb"])
        *parts, formula = _written_out(content, block["phase"].strip().upper(), elements, prefix, fixed)
    except InputError as error:
        raise InputError(f"{shown(block['tdb'])}: {error}", f"{key}.{error.key or 'tdb'}") from None
    texts = dict(sorted(texts.items()))
    texts |= {f"{prefix}{index + 1}": part for index, part in enumerate(parts)} | {name: formula}
    keys = dict.fromkeys(texts, key) | {part: place for part, (_, place) in given.items()}
    return GibbsEnergy(texts, keys, " + ".join(f"{prefix}x_{element}" for element in elements))


def _check_keys(block: Mapping[str, Any], key: str) -> None:
    for word in (word for word in block if word not in KEYS):
        raise InputError(f"unknown key {word!r}; {nearest(word, KEYS)}", f"{key}.{word}")
    for word in (word for word in KEYS if block.get(word) is None):
        raise InputError(f"a definition from a database needs {', '.join(KEYS)}, but has no {word}", key)
    if not isinstance(block["tdb"], str | os.PathLike):
        raise InputError("expected the path of a file", f"{key}.tdb")
    if not isinstance(block["phase"], str):
        raise InputError("expected the name of a phase, such as FCC_A1", f"{key}.phase")
    fractions = block["fractions"]
    if not (isinstance(fractions, Mapping) and fractions and all(str(e).isidentifier() for e in fractions)):
        raise InputError("expected each element's fraction, as in {ZN: c, AL: 1 - c}", f"{key}.fractions")
    if len({str(element).upper() for element in fractions}) < len(fractions):
        raise InputError("an element is named twice", f"{key}.fractions")


def _text(value: Any, key: str) -> str:
    try:
        names_in(text := value if isinstance(value, str) else repr(number(value)))
    except InputError as error:
        raise InputError(str(error), key) from None
    return text


def _read(path: str | os.PathLike[str]) -> bytes:
    if importlib.util.find_spec("pycalphad") is None:
        raise InputError("reading a CALPHAD database needs an extra; run `pip install 'heqcore[calphad]'`")
    if url := url_of(path):
        with url_errors(url):
            system, inner = file_system(url)
            return system.cat_file(inner)
    try:
        with Path(path).expanduser().open("rb") as file:
            return file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None


@functools.lru_cache(maxsize=8)
def _database(content: bytes) -> Any:
    if len(content) > MAX_BYTES:
        raise InputError(f"it is too large for a database; the limit is {MAX_BYTES:,} bytes")
    import pycalphad

    try:
        with warnings.catch_warnings(action="ignore"):  # These are mostly about other phases.
            database = pycalphad.Database.from_string(decode(content), fmt="tdb")
    except Exception as error:  # pycalphad raises many kinds.
        line = getattr(error, "lineno", None)
        fault = f"see line {line}" if line else f"{type(error).__name__}: {error}"
        raise InputError(f"pycalphad cannot read it as a TDB file; {fault[:200]}") from None
    if not database.phases:
        raise InputError("it has no PHASE, so it is not a TDB file")
    return database


@functools.lru_cache(maxsize=64)
def _written_out(
    content: bytes, phase: str, elements: tuple[str, ...], prefix: str, fixed: frozenset[str]
) -> tuple[str, ...]:
    """The texts of the numbered parts, and last that of the whole. ``fixed`` parts depend on no field."""
    database = _database(content)
    import pycalphad
    import symengine

    if phase not in database.phases:
        raise InputError(f"there is no phase {phase}; {nearest(phase, database.phases)}", "phase")
    fractions = {element: symengine.Symbol(f"{prefix}x_{element}") for element in elements}
    sites = _site_fractions(database.phases[phase], fractions)
    try:
        with warnings.catch_warnings(action="ignore"):
            model = pycalphad.Model(database, sorted({name for _, name in sites}), phase)
    except Exception as error:
        raise InputError(
            f"pycalphad cannot build {phase} of {', '.join(elements)}: {error}", "phase"
        ) from None
    values = {y: sites.get((y.sublattice_index, y.species.name), 0) for y in model.site_fractions}
    values |= {pycalphad.variables.T: symengine.Symbol(f"{prefix}T"), pycalphad.variables.P: PRESSURE}
    for symbol in sorted(model.GM.free_symbols - values.keys(), key=str):
        raise InputError(f"the energy of {phase} uses {symbol}, which no FUNCTION defines")
    # pycalphad cuts y log y off near 0, which would hide the edge that keeps a field positive.
    guards = {
        guarded: guarded.args[0]
        for guarded in model.models["idmix"].atoms(symengine.Piecewise)
        if not {str(symbol) for symbol in guarded.xreplace(values).free_symbols} <= fixed
    }
    writer = _Writer(prefix)
    formula = writer.whole(model.GM.xreplace(guards).xreplace(values))
    return *writer.parts, formula


def _site_fractions(phase: Any, fractions: Mapping[str, Any]) -> dict[tuple[int, str], Any]:
    """By the sublattice and the constituent.

    The ``fractions`` are mole fractions. If they name vacancies, or leave out the only constituent of some
    sublattice, they can only be the site fractions of the sublattice that mixes.
    """
    offered = [{species.name for species in sublattice} for sublattice in phase.constituents or ()]
    for element in sorted(fractions.keys() - set().union(*offered)):
        known = set().union(*offered) - {VACANCY}
        raise InputError(f"{phase.name} has no constituent {element}; {nearest(element, known)}", "fractions")
    held = [own & {*fractions, VACANCY} or (own if len(own) == 1 else set()) for own in offered]
    for own in (own for own, chosen in zip(offered, held, strict=True) if not chosen):
        raise InputError(f"{phase.name} also needs one of {', '.join(sorted(own))}", "fractions")
    if VACANCY not in fractions and sum(own != {VACANCY} for own in held) == 1:
        held = [own - {VACANCY} or own for own in held]  # Thermal vacancies are neglected.
    mixing = [index for index, own in enumerate(held) if len(own) > 1]
    atoms = (s for own in phase.constituents for s in own if s.name in set().union(*held) - {VACANCY})
    if len(mixing) > 1 or any(dict(species.constituents) != {species.name: 1} for species in atoms):
        cause = f"mixes on {len(mixing)} sublattices" if len(mixing) > 1 else "has molecules or ions"
        raise InputError(
            f"{phase.name} {cause}, so its composition does not fix its energy; "
            "tdb takes phases whose elements mix on one sublattice",
            "phase",
        )
    sites: dict[tuple[int, str], Any] = {}
    amounts = dict.fromkeys([*fractions, VACANCY], 0.0)
    for index, (name, *others) in enumerate(held):
        if not others:
            sites[index, name], amounts[name] = 1, amounts.get(name, 0) + phase.sublattices[index]
    if not mixing:
        if len(fractions) > 1:
            raise InputError(
                f"{phase.name} is a compound of one composition, with nothing that mixes", "phase"
            )
        return sites
    (index,) = mixing
    own, size = held[index], phase.sublattices[index]
    amounts.pop(VACANCY)
    apart = sorted(amounts.keys() - own)
    only_sites = not apart and (VACANCY in own or not any(amounts.values()))
    if VACANCY in fractions or amounts.keys() - fractions.keys() or only_sites:
        if own != fractions.keys():
            raise InputError(
                f"give the site fractions of {', '.join(sorted(own))}, "
                f"or the mole fractions of all the elements in {phase.name}",
                "fractions",
            )
        return sites | {(index, name): fractions[name] for name in own}
    if VACANCY in own:  # The atoms in a formula unit
        count = sum(amounts[name] for name in apart) / sum(fractions[name] for name in apart)
    else:
        count = size + sum(amounts.values())
    shares = {name: (count * fractions[name] - amounts[name]) / size for name in sorted(own - {VACANCY})}
    shares |= {VACANCY: 1 - sum(shares.values())} if VACANCY in own else {}
    return sites | {(index, name): share for name, share in shares.items()}


class _Writer:
    """SymEngine's expressions as text, with terms in a fixed order. Long ones go to numbered ``parts``."""

    def __init__(self, prefix: str) -> None:
        self._prefix, self.parts = prefix, list[str]()

    def _named(self, text: str) -> str:
        if text not in self.parts:
            self.parts.append(text)
        return f"{self._prefix}{self.parts.index(text) + 1}"

    def _part(self, expression: Any, bracketed: Collection[str] = ()) -> str:
        """In brackets if it is of one of these kinds."""
        text, kind = self.whole(expression), type(expression).__name__
        if len(text) > LONG_PART or kind == "Piecewise":
            return self._named(text)
        return f"({text})" if kind in bracketed or ("Pow" in bracketed and text[0] == "-") else text

    def whole(self, expression: Any) -> str:
        kind, arguments = type(expression).__name__, expression.args
        if expression.is_Symbol:
            return str(expression)
        if not expression.free_symbols:
            return repr(float(expression.n())).removesuffix(".0")
        if kind in ("Add", "Mul", "And", "Or"):
            parts = [self._part(part, ("Add", "And", "Or")) for part in sorted(arguments, key=str)]
            while len(parts) > 20:
                parts = [*parts[20:], self._named(_SIGNS[kind].join(parts[:20]))]
            return _SIGNS[kind].join(parts)
        if kind == "Pow":
            return "^".join(self._part(part, ("Add", "Mul", "Pow")) for part in arguments)
        if kind in _SIGNS:
            return _SIGNS[kind].join(map(self._part, arguments))
        if kind == "Piecewise":
            return self._choice(list(zip(arguments[::2], arguments[1::2], strict=True)))
        return f"{kind.lower()}({', '.join(map(self._part, arguments))})"

    def _choice(self, branches: list[tuple[Any, Any]]) -> str:
        *branches, (default, _) = branches
        pairs = [f"{self.whole(test)}, {self._part(value)}" for value, test in branches]
        symbols = {str(symbol) for _, test in branches for symbol in test.free_symbols}
        if default == 0 and symbols == {f"{self._prefix}T"}:  # Ranges do not overlap, and may be many.
            return " + ".join(f"where({pair}, 0)" for pair in pairs)
        return "".join(f"where({pair}, " for pair in pairs) + self._part(default) + ")" * len(pairs)
