"""Formulas as data: a small grammar, read by our own parser, so that no text can run code."""

from heqcore.expressions.numeric import check_names, evaluate, number
from heqcore.expressions.syntax import canonical, names_in
from heqcore.expressions.vocabulary import RESERVED, nearest

__all__ = ["RESERVED", "canonical", "check_names", "evaluate", "names_in", "nearest", "number"]
