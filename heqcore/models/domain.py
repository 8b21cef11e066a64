"""The edges of a free energy's domain."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import sympy

from heqcore.models.channels import channels_in, partial
from heqcore.space import IDENTITY


class Edge(NamedTuple):
    """``room``, an expression of the fields and the position, must not pass through 0."""

    room: sympy.Expr
    fields: tuple[int, ...]
    normal: tuple[sympy.Expr, ...]
    """The room's derivative in each of those fields."""


@functools.lru_cache(maxsize=256)
def edges_of(density: sympy.Expr) -> tuple[Edge, ...]:
    """Those of its logarithms, roots and poles. Edges of one field come first."""
    edges = []
    for room in sorted(set(_rooms(density)), key=str):
        channels = channels_in(room)
        guarded = room.is_nonnegative or room.has(sympy.Piecewise, sympy.Max, sympy.Min)
        if channels and not guarded and all(channel.derivative == IDENTITY for channel in channels):
            normal = tuple(partial(room, channel.symbol) for channel in channels)
            edges.append(Edge(room, tuple(channel.field for channel in channels), normal))
    return tuple(sorted(edges, key=lambda edge: len(edge.fields)))


def _rooms(expression: sympy.Expr) -> Iterator[sympy.Expr]:
    if isinstance(expression, sympy.Piecewise):  # A branch may never be taken near its edge.
        return
    if expression.is_Pow and not (expression.exp.is_Integer and expression.exp > 0):
        yield expression.base
    elif isinstance(expression, sympy.log):
        yield expression.args[0]
    elif isinstance(expression, sympy.asin | sympy.acos | sympy.atanh):
        yield from (1 - expression.args[0], 1 + expression.args[0])
    for argument in expression.args:
        yield from _rooms(argument)
