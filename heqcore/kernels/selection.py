"""Choices between values in a kernel. Any argument may also be a plain number."""

import math
from typing import Any

from heqcore.kernels.trace import Value


def where_less(left: Any, right: Any, chosen: Any, otherwise: Any) -> Any:
    """``chosen`` where ``left`` < ``right``, and ``otherwise`` where it is not or either is NaN."""
    traced = next((value for value in (left, right) if isinstance(value, Value)), None)
    if traced is None:
        return chosen if left < right else otherwise
    return traced.trace.select(traced.trace.compare("olt", left, right), chosen, otherwise)


def larger(first: Any, *others: Any) -> Any:
    """The largest. A NaN among the ``others`` is passed over."""
    for other in others:
        first = where_less(first, other, other, first)
    return first


def smaller(first: Any, *others: Any) -> Any:
    """The smallest. A NaN among the ``others`` is passed over."""
    for other in others:
        first = where_less(other, first, other, first)
    return first


def finite_or(value: Any, otherwise: Any) -> Any:
    return where_less(abs(value), math.inf, value, otherwise)
