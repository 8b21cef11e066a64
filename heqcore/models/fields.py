"""The settings of a model's fields."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from heqcore.errors import InputError
from heqcore.expressions import nearest
from heqcore.models.names import read_parameter

# Compiling takes about a minute at this size.
MAX_FIELDS = 500
_ALWAYS_SHOWN = ("conserved", "mobility")


@dataclass(frozen=True)
class Field:
    """One entry of ``fields``. With a ``count`` it is a family, whose members all have these settings."""

    name: str
    conserved: bool | str = False
    mobility: float | str = 1.0
    count: int | None = None
    equilibrium: bool = False
    source: float | str = 0.0
    noise: float | str = 0.0
    bounds: tuple[float | str | None, ...] | None = None
    """The lower and the upper one. None stands for an open side."""
    merge: bool | None = None

    @property
    def members(self) -> list[str]:
        return [self.name] if self.count is None else [f"{self.name}[{i + 1}]" for i in range(self.count)]

    def to_spec(self) -> dict[str, Any]:
        default, shown = Field(self.name), ("equilibrium",) if self.equilibrium else _ALWAYS_SHOWN
        spec = {key: v for key, v in vars(self).items() if key in shown or v != getattr(default, key)}
        return spec | ({"bounds": list(self.bounds)} if self.bounds else {})


def members_of(fields: Iterable[Field]) -> dict[str, Field]:
    """The settings of each field, one by one, with a family's as ``eta[1]``, ``eta[2]``, ..."""
    return {member: field for field in fields for member in field.members}


def read_fields(fields: Any) -> tuple[Field, ...]:
    if not isinstance(fields, Mapping) or not fields:
        raise InputError(
            "fields must map names to settings, as in {'c': {'conserved': True}}", "model.fields"
        )
    found, total = tuple(_read_field(name, given) for name, given in fields.items()), 0
    for field in found:
        if (total := total + (field.count or 1)) > MAX_FIELDS:
            key = f"model.fields.{field.name}" + ".count" * bool(field.count)
            raise InputError(f"too many fields; the limit is {MAX_FIELDS} in all", key)
    if all(field.equilibrium for field in found):
        raise InputError(
            "every field is in equilibrium, so nothing moves; one must have a rate", "model.fields"
        )
    return found


def _read_field(name: str, given: Any) -> Field:
    key = f"model.fields.{name}"
    if not isinstance(given, Mapping | None):
        raise InputError(f"the field {name} needs settings such as {{'conserved': True, 'mobility': 1}}", key)
    known, settings = [word for word in vars(Field(name)) if word != "name"], {}
    for word, value in (given or {}).items():
        if word not in known:
            raise InputError(
                f"unknown key {word!r} of the field {name}; {nearest(word, known)}", f"{key}.{word}"
            )
        settings[word] = _read_setting(word, value, key)
    field = Field(name, **settings)
    if field.merge is not None and field.count is None:
        raise InputError(f"merge is about the grains of a family, but {name} has no count", f"{key}.merge")
    for word in ("conserved", "mobility", "source", "noise", "bounds") if field.equilibrium else ():
        if getattr(field, word) != getattr(Field(name), word):
            raise InputError(
                f"{name} is in equilibrium, so it has no rate, and takes no {word}", f"{key}.{word}"
            )
    return field


def _read_bounds(given: Any, block: str) -> tuple[float | str | None, ...] | None:
    if given is None:
        return None
    if not isinstance(given, list | tuple | np.ndarray) or np.shape(np.array(given, object)) != (2,):
        fault = f"bounds must be a lower and an upper one, as in [0, 1] or [0, null], not {given!r}"
        raise InputError(fault, f"{block}.bounds")
    sides = [
        None
        if str(side).lower().replace(".", "") in (*open_side, "none")
        else _read_setting("bound", side, block)
        for side, open_side in zip(given, (["-inf"], ["inf", "+inf"]), strict=True)
    ]
    return None if sides == [None, None] else tuple(sides)


def _read_setting(word: str, value: Any, block: str) -> Any:
    if word == "bounds":
        return _read_bounds(value, block)
    if word in ("conserved", "equilibrium", "merge"):
        if word == "conserved" and isinstance(value, str) and value == "mean":
            return value
        if not isinstance(value, bool | np.bool_):
            choices = "true or false" + ", or mean" * (word == "conserved")
            raise InputError(f"{word} must be {choices}, not {value!r}", f"{block}.{word}")
        return bool(value)
    if isinstance(value, str) and word != "count":
        return value
    result = read_parameter(word, value, block)
    if word == "count" and not (result >= 1 and result.is_integer()):
        raise InputError(f"count must be a whole number, 1 or more, not {result:g}", f"{block}.count")
    return int(result) if word == "count" else result
