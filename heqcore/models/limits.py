"""What limits the fields at each point: equations among them, and bounds on each."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import sympy

from heqcore.errors import InputError
from heqcore.expressions.syntax import read
from heqcore.models.channels import POSITIONS, Channel, arrays_in, channels_in, partial, symbols_in, unshared
from heqcore.models.datum import Datum
from heqcore.models.fields import Field, members_of
from heqcore.models.names import under_key
from heqcore.models.reader import Reader
from heqcore.space import IDENTITY


class Bound(NamedTuple):
    """A side that is None is open. The others may depend on the position."""

    field: int
    low: sympy.Expr | None = None
    high: sympy.Expr | None = None


class Constraint(NamedTuple):
    """``gap`` is 0 at every point. Its ``text`` has this ``place`` in the model's list."""

    gap: sympy.Expr
    text: str
    place: int

    @property
    def key(self) -> str:
        return f"model.constraints.{self.place}"

    @property
    def normal(self) -> dict[int, sympy.Expr]:
        """The gap's derivative in each of its fields."""
        return {channel.field: partial(self.gap, channel.symbol) for channel in channels_in(self.gap)}

    @property
    def is_linear(self) -> bool:
        """With constant coefficients."""
        return all(part.is_number for part in self.normal.values())


class Limits(NamedTuple):
    constraints: tuple[Constraint, ...] = ()
    bounds: tuple[Bound, ...] = ()

    @property
    def expressions(self) -> list[sympy.Expr]:
        sides = (side for bound in self.bounds for side in bound[1:] if side is not None)
        bounded = (Channel(bound.field).symbol for bound in self.bounds)
        return [*(constraint.gap for constraint in self.constraints), *bounded, *sides]

    @property
    def fields(self) -> list[int]:
        return [channel.field for channel in channels_in(*self.expressions)]

    @property
    def can_stray(self) -> bool:
        """Whether a sum of states that keep them may break one."""
        return bool(self.bounds) or not all(constraint.is_linear for constraint in self.constraints)

    @property
    def simplices(self) -> list[Constraint]:
        """The linear constraints that have a bounded field, and share no field with another."""
        bounded, fields = {bound.field for bound in self.bounds}, [set(c.normal) for c in self.constraints]
        return [
            constraint
            for constraint, own in zip(self.constraints, fields, strict=True)
            if constraint.is_linear and own & bounded and sum(bool(own & other) for other in fields) == 1
        ]


def read_limits(constraints: Sequence[str], fields: Sequence[Field], reader: Reader, datum: Datum) -> Limits:
    found, members = [], list(members_of(fields).items())
    for index, text in enumerate(constraints):
        with under_key(f"model.constraints.{index}"):
            sides = [reader.read(side, f"constraints.{index}") for side in _sides(text)]
            for left, right in itertools.pairwise(sides):
                found.append(Constraint(unshared(left - right), text, index))
                _check(found[-1], members)
    return Limits(tuple(found), tuple(_read_bounds(fields, reader, datum)))


def _sides(text: str) -> list[str]:
    if "==" not in text or set(read(text).operators) != {"=="}:
        cure = "; give a field's range as its bounds" if set(text) & set("<>≤≥") else ""
        raise InputError(f"a constraint is an equation such as a + b == 1, unlike {text!r}{cure}")
    sides = [""]
    for part in text.strip().split("=="):
        is_open = sum(map(sides[-1].count, "([")) > sum(map(sides[-1].count, ")]"))
        sides += [sides.pop() + "==" + part] if is_open else [part]
    return sides[1:] if len(sides) > 2 else _sides(text.strip()[1:-1])


def _varies_otherwise(expression: sympy.Expr, *allowed: sympy.Symbol) -> bool:
    """Than with the position."""
    return bool(symbols_in(expression) - {*POSITIONS, *arrays_in(expression), *allowed})


def _check(constraint: Constraint, members: list[tuple[str, Field]]) -> None:
    channels, text = channels_in(constraint.gap), constraint.text
    if _varies_otherwise(constraint.gap, *(c.symbol for c in channels if c.derivative == IDENTITY)):
        raise InputError(
            f"a constraint holds at each point, so it cannot use a derivative, a mean or t, as {text} does"
        )
    if not channels:
        raise InputError(f"the constraint {text} depends on no field")
    first, model = members[channels[0].field]
    for name, field in (members[channel.field] for channel in channels):
        if field.equilibrium:
            raise InputError(f"{name} is in equilibrium, so it cannot be in a constraint")
        if field.conserved != model.conserved:
            raise InputError(f"the fields of a constraint must be conserved alike, unlike {first} and {name}")
        if field.conserved and not constraint.is_linear:
            raise InputError(
                f"{name} is conserved, so its constraint must be linear with constant coefficients"
            )


def _read_bounds(fields: Sequence[Field], reader: Reader, datum: Datum) -> Iterator[Bound]:
    members = list(members_of(fields))
    for field in (field for field in fields if field.bounds):
        key = f"fields.{field.name}.bounds"
        ends = [
            [None] * len(field.members) if side is None else reader.read_for_members(field, str(side), key)
            for side in field.bounds or ()
        ]
        for member, *sides in zip(field.members, *ends, strict=True):
            if any(side is not None and _varies_otherwise(side) for side in sides):
                fault = "bounds may depend on the parameters and the position, but not on a field or t"
                raise InputError(fault, f"model.{key}")
            if None not in sides and (sides[1] - sides[0]).is_nonpositive:
                raise InputError(f"the lower bound of {member} must be below the upper one", f"model.{key}")
            shifted = (None if side is None else side - (datum.level(member) or 0) for side in sides)
            yield Bound(members.index(member), *shifted)
