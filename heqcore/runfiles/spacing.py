"""Lists of numbers given by their spacing: NumPy's ``arange``, ``linspace`` and ``geomspace``."""

import decimal
import functools
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from heqcore.errors import InputError
from heqcore.expressions import evaluate, number

FORMS = {
    "range": "[stop], [start, stop] or [start, stop, step]",
    "linspace": "[first, last, count]",
    "geomspace": "[first, last, count]",
}


def is_spaced(value: Any) -> bool:
    return isinstance(value, Mapping) and any(key in FORMS for key in value)


def read_spacing(
    value: Mapping[str, Any], key: str, limit: int, names: Mapping[str, float] | None = None
) -> dict[str, list[float]]:
    """The same mapping with plain numbers, checked to stand for 1 to ``limit`` values.

    Its entries may be expressions of these ``names``.
    """
    if len(value) > 1:
        raise InputError(f"give only one of {', '.join(map(str, value))}", key)
    ((form, given),) = value.items()
    key, given = f"{key}.{form}", [given] if form == "range" and np.isscalar(given) else given
    listed = isinstance(given, list | tuple) or getattr(given, "ndim", 0) == 1
    if not listed or len(given) not in ((1, 2, 3) if form == "range" else (3,)):
        raise InputError(f"expected {FORMS[form]}", key)
    try:
        numbers = [
            number(evaluate(item, names) if names and isinstance(item, str) else item) + 0.0 for item in given
        ]
    except InputError as error:
        raise InputError(str(error), key) from None
    if form == "range":
        numbers = [0.0, *numbers, 1.0] if len(numbers) == 1 else [*numbers, 1.0][:3]
        if numbers[2] == 0:
            raise InputError("the step must not be 0", key)
        if not (count := (numbers[1] - numbers[0]) / numbers[2]) > 0:
            raise InputError("this range is empty; it runs from its start to just before its stop", key)
    elif not (count := numbers[2]).is_integer() or count < 1:
        raise InputError(f"expected {FORMS[form]}, and {count:g} is not a count", key)
    elif form == "geomspace" and np.sign(numbers[0]) * np.sign(numbers[1]) <= 0:
        raise InputError("the first and the last value must have the same sign, and neither may be 0", key)
    if count > limit:
        raise InputError(f"this asks for too many values; the limit is {limit:,}", key)
    return {form: numbers}


def spaced_values(spacing: Mapping[str, Any]) -> list[float]:
    """With NumPy's round-off, which must stay: stored runs are found by hashes of these."""
    ((form, (start, stop, third)),) = spacing.items()
    if form == "range":
        return np.arange(start, stop, third).tolist()
    return getattr(np, form)(start, stop, int(third)).tolist()


def spaced_labels(spacing: Mapping[str, Any]) -> Mapping[float, float]:
    """The decimal that is meant, for each value that misses it by round-off: 0.3 for 0.30000000000000004."""
    ((form, numbers),) = spacing.items()
    return _labels(form, *numbers)


@functools.lru_cache(maxsize=16)  # Every run of a sweep asks for those of its times.
def _labels(form: str, *numbers: float) -> Mapping[float, float]:
    values = spaced_values({form: numbers})
    start, stop, third = (Decimal(repr(number)) for number in numbers)
    last = max(len(values) - 1, 1)
    with decimal.localcontext(decimal.Context(prec=40)):
        if form == "range":
            exact = [start + index * third for index in range(len(values))]
        elif form == "linspace":
            exact = [(start * (last - index) + stop * index) / last for index in range(len(values))]
        else:
            ratio = (stop / start) ** (Decimal(1) / last)
            exact = [start * ratio**index for index in range(len(values))]
    # A value that no short decimal equals, such as a third, stays as NumPy gives it.
    short, close = decimal.Context(prec=15).plus, decimal.Context(prec=30).plus
    pairs = zip(values, exact, strict=True)
    meant = ((value, float(own) + 0.0) for value, own in pairs if short(own) == close(own))
    return {value: label for value, label in meant if label != value}
