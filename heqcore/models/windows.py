"""Terms that act only while a field is within a window, as a reaction does between two temperatures."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import sympy

from heqcore.models.channels import TIME, all_symbols, channel_of, channels_in, is_late, partial, symbols_in
from heqcore.models.elimination import WhereLess
from heqcore.models.form import Form
from heqcore.models.switches import PULSES
from heqcore.models.wall_energy import ANY_VALUE


class Marker(NamedTuple):
    zero: sympy.Expr
    """It is 0 at an edge of a window, or at its centre."""
    exponent: sympy.Expr | None
    """A smooth window cannot hide in a step that changes this only a little."""


class Windows(NamedTuple):
    markers: tuple[Marker, ...]
    terms: tuple[sympy.Expr, ...]
    """The parts of the sources, mobilities and forces that have a marker."""
    energy_jumps: bool
    """Whether the energy may jump as a field passes an edge."""


@functools.lru_cache(maxsize=64)
def windows_of(form: Form) -> Windows | None:
    terms = []
    # A window of a field shows whatever μ and the rates are.
    late = dict.fromkeys(filter(is_late, all_symbols(*form.drives)), sympy.Float(ANY_VALUE))
    for expression in (
        *(drive.xreplace(late) for drive in form.drives),
        *form.mobility_entries.values(),
        *form.forces,
    ):
        terms.append(sympy.Add(*(term for term in sympy.Add.make_args(expression) if _markers(term))))
    markers = tuple(dict.fromkeys(marker for term in terms for marker in _markers(term)))
    if not markers:
        return None
    jumps = form.remainder.atoms(sympy.Rel, sympy.sign, sympy.Heaviside, sympy.floor, sympy.ceiling)
    return Windows(markers, tuple(term for term in terms if term != 0), any(map(_moves, jumps)))


@functools.lru_cache(maxsize=2**14)
def _markers(expression: sympy.Basic) -> tuple[Marker, ...]:
    if isinstance(expression, WhereLess):  # It only guards against round-off.
        return ()
    inner = (marker for part in expression.args for marker in _markers(part))
    return tuple(
        dict.fromkeys([*inner, *(marker for marker in _own_markers(expression) if _moves(marker.zero))])
    )


def _own_markers(expression: Any) -> Iterator[Marker]:
    exponent, pole = None, expression.is_Pow and expression.exp.is_number and expression.exp.is_negative
    if expression.is_Relational:
        arguments = [expression.lhs - expression.rhs]
    elif isinstance(expression, sympy.Max | sympy.Min):
        arguments = [first - second for first, second in itertools.combinations(expression.args, 2)]
    elif isinstance(expression, sympy.floor | sympy.ceiling):
        arguments = [sympy.sin(sympy.pi * expression.args[0])]
    elif isinstance(expression, sympy.Abs | sympy.sign | sympy.Heaviside):
        arguments = [expression.args[0]]
    elif isinstance(expression, PULSES):
        arguments = [exponent := expression.args[0]]
    elif expression.is_Pow and not expression.exp.is_number:
        arguments, exponent = [expression.exp], expression.exp * sympy.log(expression.base)
    elif pole:
        arguments, exponent = [expression.base], expression.exp * sympy.log(expression.base**2) / 2
    else:
        return
    for argument in filter(_moves, arguments):
        # An argument may come near to 0 and turn back. Only so does a pole make a window.
        turns = [
            partial(argument, symbol) for symbol in sorted(filter(_varies, symbols_in(argument)), key=str)
        ]
        yield from (Marker(zero, exponent) for zero in (turns if pole else [argument, *turns]))


def _varies(symbol: sympy.Symbol) -> bool:
    return symbol == TIME or channel_of(symbol) is not None or symbol.name.startswith(("mean", "unknown"))


def _moves(expression: sympy.Expr) -> bool:
    """Whether it changes with the fields' values, or with both the time and the place.

    Steps end on the switches of the time alone. A derivative changes its sign wherever a field is level.
    """
    symbols = symbols_in(expression)
    derived = any(channel.derivative.order for channel in channels_in(expression))
    return any(map(_varies, symbols)) and symbols != {TIME} and not derived
