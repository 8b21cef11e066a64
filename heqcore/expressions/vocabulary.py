"""The operators and functions that an expression may use, with their NumPy meaning."""

import difflib
import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np


def _erf(value: Any) -> Any:
    from scipy.special import erf

    return erf(value)


def _as_number(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: test(*values).astype(float)


COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
OPERATORS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "<": _as_number(np.less),
    "<=": _as_number(np.less_equal),
    ">": _as_number(np.greater),
    ">=": _as_number(np.greater_equal),
    "==": _as_number(np.equal),
    "!=": _as_number(np.not_equal),
    "and": _as_number(np.logical_and),
    "or": _as_number(np.logical_or),
    "not": _as_number(np.logical_not),
    "negate": np.negative,
}

_OF_ONE = "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp log log2 log10 sqrt abs sign floor"
# Each name has its number of arguments (None for two or more) and its meaning.
FUNCTIONS: dict[str, tuple[int | None, Callable[..., Any]]] = {
    **{name: (1, getattr(np, name)) for name in _OF_ONE.split()},
    "ceil": (1, np.ceil),
    "sech": (1, lambda value: 1 / np.cosh(value)),
    "erf": (1, _erf),
    "atan2": (2, np.atan2),
    "hypot": (2, np.hypot),
    "mod": (2, np.mod),
    "min": (None, lambda *values: functools.reduce(np.minimum, values)),
    "max": (None, lambda *values: functools.reduce(np.maximum, values)),
    "where": (3, np.where),
}
FUNCTION_ALIASES = {
    "ln": "log",
    "minimum": "min",
    "maximum": "max",
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
}
RANDOM = ("rand", "randn")
RESERVED = frozenset({*FUNCTIONS, *FUNCTION_ALIASES, "pi", "π", "rand", "and", "or", "not"})


def nearest(word: object, known: Iterable[str]) -> str:
    """The end of a message about an unknown ``word``: the closest known one, or else all of them."""
    choices = sorted(known)
    by_lower_case = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(word)[:100].lower(), by_lower_case, n=1, cutoff=0.5)
    if close:
        return f"did you mean {by_lower_case[close[0]]!r}?"
    return f"the choices are {', '.join(choices)}"
