"""The edges of a free energy's domain.

A conserved field may start exactly on an edge where the energy has a limit. Those points move 1e-12 of the
way to the field's mean.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import sympy

from heqcore.models.channels import Channel, channels_in, partial, symbols_in
from heqcore.models.form import Form
from heqcore.space import IDENTITY


class Edge(NamedTuple):
    """``room``, an expression of the fields and the position, must not pass through 0."""

    room: sympy.Expr
    fields: tuple[int, ...]
    normal: tuple[sympy.Expr, ...]
    """The room's derivative in each of those fields."""


@functools.lru_cache(maxsize=256)
def edges_of(form: Form) -> tuple[Edge, ...]:
    """Of its logarithms, roots and poles, where only the fields can move them. Those of one come first."""
    edges, moving = [], {*form.uniforms, *form.elimination.unknowns}
    for room in unguarded_rooms(form.remainder):
        channels = channels_in(room)
        if (
            channels
            and moving.isdisjoint(symbols_in(room))
            and all(c.derivative == IDENTITY for c in channels)
        ):
            normal = tuple(partial(room, channel.symbol) for channel in channels)
            edges.append(Edge(room, tuple(channel.field for channel in channels), normal))
    return tuple(sorted(edges, key=lambda edge: len(edge.fields)))


@functools.lru_cache(maxsize=256)
def rooms_of_eliminated(form: Form) -> tuple[sympy.Expr, ...]:
    fields = set(map(Channel, form.eliminated))
    return tuple(room for room in unguarded_rooms(form.remainder) if fields & set(channels_in(room)))


@functools.lru_cache(maxsize=256)
def needs_tails(form: Form) -> bool:
    """Whether a logarithm, a root or a pole anywhere in the model may tell the least number from 0."""
    terms = form.remainder, *form.drives, *form.mobility_entries.values(), *(m.density for m in form.means)
    return any(channels_in(room) and not room.is_positive for term in terms for room in _rooms(term))


def unguarded_rooms(density: sympy.Expr) -> Iterator[sympy.Expr]:
    for room in sorted(set(_rooms(density)), key=str):
        if not (room.is_nonnegative or room.has(sympy.Piecewise, sympy.Max, sympy.Min)):
            yield room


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
