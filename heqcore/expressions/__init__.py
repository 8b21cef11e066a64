"""Formulas as data: a small grammar, read by our own parser, so that no text can run code."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from heqcore.expressions.numeric import check_names, evaluate, number
from heqcore.expressions.syntax import canonical, names_in
from heqcore.expressions.vocabulary import RESERVED, nearest

if TYPE_CHECKING:
    import sympy

__all__ = ["RESERVED", "canonical", "check_names", "evaluate", "names_in", "nearest", "number", "parse"]


def parse(
    text: str,
    names: Mapping[str, "sympy.Expr"],
    functions: Mapping[str, Callable[..., "sympy.Expr"]] | None = None,
) -> "sympy.Expr":
    """The SymPy form of ``text``, which may use ``names`` and ``functions`` beside the built-in ones.

    Decimals become exact fractions, and ``where`` a Piecewise.
    """
    from heqcore.expressions.symbolic import Translator  # SymPy is slow to load, and numbers do without.

    return Translator(names, functions or {}).translate(text)
