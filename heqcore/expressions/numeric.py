"""Expressions as numbers and arrays."""

import math
import numbers
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from heqcore.errors import InputError
from heqcore.expressions.syntax import Node, quoted, read
from heqcore.expressions.vocabulary import FUNCTIONS, OPERATORS, RANDOM, nearest


def number(value: object) -> float:
    """A finite float from a number, or from text such as ``4*pi``."""
    if isinstance(value, str):
        constant = read(value).constant
        if constant is None:
            raise InputError(f"expected a number such as 1e-5 or 4*pi, not {quoted(value)}")
        return constant
    if getattr(value, "shape", None) == ():
        value = np.asarray(value).item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        shown = repr(value) if value is None or isinstance(value, bool) else f"a {type(value).__name__}"
        raise InputError(f"expected a number, not {shown}")
    try:
        result = float(value)
    except OverflowError:
        result = math.inf
    if not math.isfinite(result):
        raise InputError(f"expected a finite number, not {result}")
    return result


def check_names(
    text: str, names: Collection[str], functions: Collection[str] = (), families: Collection[str] = ()
) -> None:
    """Refuse ``text`` unless it reads, and uses only built-in names and those given."""
    for node in read(text).walk():
        word = node.text
        is_function = word in FUNCTIONS or word in functions
        if node.kind == "member" and word not in families:
            hint = nearest(word, families) if families else "only a field with a count takes an index"
            raise InputError(f"{quoted(word)} in {quoted(text)} is not a family of fields; {hint}")
        if node.kind == "name" and word != "pi" and word not in names:
            if is_function:
                hint = f"it is a function, so write {word}(...)"
            elif word in ("x", "y", "z"):
                hint = f"there is no {word} axis here"
            else:
                hint = nearest(word, [*names, "pi"])
            raise InputError(f"unknown name {quoted(word)} in {quoted(text)}; {hint}")
        if node.kind == "call" and not is_function and word not in OPERATORS:
            if word in names:
                hint = f"to multiply, write {word}*(...)"
            elif word in RANDOM:
                hint = "only an initial field can be random"
            else:
                hint = nearest(word, [*FUNCTIONS, *functions])
            raise InputError(f"unknown function {quoted(word)} in {quoted(text)}; {hint}")


def evaluate(
    text: str,
    names: Mapping[str, Any],
    rand: Callable[[], np.ndarray] | None = None,
    randn: Callable[[], np.ndarray] | None = None,
) -> np.ndarray:
    """The value of ``text`` on arrays. Each ``rand()`` or ``randn()`` in it draws once, in reading order.

    An undefined value becomes NaN with no warning, so a branch that ``where`` drops does no harm.
    """
    draws = {name: draw for name, draw in zip(RANDOM, (rand, randn), strict=True) if draw}
    check_names(text, names, draws)

    def value(node: Node) -> Any:
        if node.constant is not None:
            return np.float64(node.constant)
        if node.kind == "name":
            return np.asarray(names[node.text], dtype=float)
        if node.text in draws:
            return draws[node.text]()
        return node.apply(map(value, node.children))

    with np.errstate(all="ignore"):
        return np.asarray(value(read(text)))
