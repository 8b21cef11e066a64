"""What every block of a run file is made of."""

import numbers
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator
from pydantic import WithJsonSchema as Published

from heqcore.errors import InputError
from heqcore.expressions import number


def _whole(value: Any) -> int:
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return int(value)
    if not (result := number(value)).is_integer():
        raise InputError(f"expected a whole number, not {result}")
    return int(result)


NUMBER_SCHEMA = {"type": ["number", "string"]}
WHOLE_SCHEMA = {"type": ["integer", "string"]}
Number = Annotated[float, BeforeValidator(number), Published(NUMBER_SCHEMA)]
Whole = Annotated[int, BeforeValidator(_whole), Published(WHOLE_SCHEMA)]


def entry(description: str, default: Any = None, **limits: Any) -> Any:
    return Field(default, description=description, **limits)


class Block(BaseModel):
    """A mapping with known keys. A key with no value counts as left out."""

    model_config = ConfigDict(extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _drop_empty(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        known = cls.model_fields
        return {key: value for key, value in data.items() if value is not None or key not in known}
