"""The keys that say which values to take from a data file, and what they mean."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, ConfigDict, model_validator
from pydantic import WithJsonSchema as Published

from heqcore.errors import InputError
from heqcore.expressions import number
from heqcore.runfiles.block import NUMBER_SCHEMA, Block, Number, entry
from heqcore.urls import url_of


def _selection(given: Any) -> tuple[tuple[str, float | str], ...] | None:
    """Each value as a sweep labels it: a shape [64, 64] is 64x64, and a key that is left out is none."""

    def label(value: Any) -> float | str:
        if isinstance(value, list | tuple):
            return "x".join(f"{number(item):g}" for item in value)
        if value is None or isinstance(value, bool):
            return str(value).lower()
        return value if isinstance(value, str) else number(value)

    if not isinstance(given, Mapping):
        raise InputError("expected a mapping of the form {key: value}, as in {seed: 3}")
    return tuple(sorted((str(key), label(value)) for key, value in given.items())) or None


def _levels(given: Any) -> tuple[float | str, ...]:
    def level(value: Any) -> float | str:
        is_colour = isinstance(value, str) and re.fullmatch(r"#[0-9a-fA-F]{6}", value)
        return value.lower() if is_colour else number(value)

    if not (levels := tuple(map(level, given if isinstance(given, list | tuple | np.ndarray) else [given]))):
        raise InputError("expected a level, or a list of at least one")
    return levels


def _range(given: Any) -> tuple[float, float]:
    if not isinstance(given, list | tuple | np.ndarray) or len(given) != 2:
        raise InputError("expected two numbers, for black and for white, as in [-1, 1]")
    return number(given[0]), number(given[1])


_Selection = Annotated[Any, BeforeValidator(_selection), Published({"type": "object"})]
_Levels = Annotated[Any, BeforeValidator(_levels), Published({"type": ["number", "string", "array"]})]
_PAIR = {"type": "array", "items": NUMBER_SCHEMA, "minItems": 2, "maxItems": 2}
_Range = Annotated[Any, BeforeValidator(_range), Published(_PAIR)]


class FileBlock(Block):
    """An initial field, a parameter or a mask in a file."""

    model_config = ConfigDict(frozen=True)

    # The order of these keys goes into the names of runs.
    file: Path = entry(
        "An array, a table, an image, a stack or an earlier result, relative to this file or at a URL.", ...
    )
    variable: str | None = entry("The array to take. Default: the one named as the field, or the only one.")
    snapshot: Number | None = entry("The time to take from a result or a series. Default: the last.")
    labels: bool = entry("Whether it is a map of a family's grains.", False)
    select: _Selection = entry("One run of a sweep by its labels, or a place along another dimension.")
    resample: bool = entry("Whether values on another grid are taken to this one.", False)
    threshold: Number | None = entry("Stored values above this become 1, and the others 0.")
    level: _Levels = entry(
        "The stored values, or colours such as '#ff0000', that become 1. The others are 0."
    )
    invert: bool | None = entry("Whether 0 and 1, or black and white, change places.")
    range: _Range = entry("The values that 0 and 1, or black and white, become.")

    def to_spec(self) -> dict[str, Any]:
        """The keys that were given, as JSON-able data."""
        given = self.model_dump(exclude_defaults=True) | {"file": url_of(self.file) or str(self.file)}
        if self.select:
            given["select"] = dict(self.select)
        return {key: list(value) if isinstance(value, tuple) else value for key, value in given.items()}

    @model_validator(mode="before")
    @classmethod
    def _refuse_lost_colour(cls, data: Any) -> Any:
        if isinstance(data, Mapping) and data.get("level", 0) is None and "file" in data:
            raise InputError("level has no value; put a colour in quotes, as in '#ff0000'")
        return data

    @model_validator(mode="after")
    def _refuse_conflicts(self) -> "FileBlock":
        if self.threshold is not None and self.level is not None:
            raise InputError("give either threshold or level")
        for key in ("threshold", "level", "invert", "range"):
            if self.labels and getattr(self, key) is not None:
                raise InputError(f"labels are taken as they are stored, so leave out {key}")
        return self
