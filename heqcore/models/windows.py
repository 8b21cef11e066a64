"""Terms that act only while a field is within a window, as a reaction does between two temperatures."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import sympy

from heqcore.models.channels import TIME, Shared, channel_of, channels_in, partial, symbols_in
from heqcore.models.form import Form
from heqcore.models.switches import PULSES


class Windows(NamedTuple):
    """Both functions take the form's channels, coordinates and uniforms, and return a list."""

    markers: tuple[sympy.Expr, ...]
    """Each is 0 at an edge of a window, or at its centre."""
    of_markers: Callable[..., Any]
    of_terms: Callable[..., Any]
    """The parts of the sources, mobilities and forces that have a marker."""
    energy_jumps: bool
    """Whether the energy may jump as a field passes an edge."""


@functools.lru_cache(maxsize=64)
def windows_of(form: Form) -> Windows | None:
    terms = []
    for expression in (*form.drives, *form.mobility_entries.values(), *form.forces):
        terms.append(sympy.Add(*(term for term in sympy.Add.make_args(expression) if _markers(term))))
    markers = tuple(dict.fromkeys(marker for term in terms for marker in _markers(term)))
    if not markers:
        return None
    symbols = (*form.variables[: len(form.channels)], *form.coordinates, *form.uniforms)
    functions = (
        sympy.lambdify(symbols, [e.replace(Shared, lambda inner: inner) for e in each], ["numpy", "scipy"])
        for each in (markers, [term for term in terms if term != 0])
    )
    jumps = form.remainder.atoms(sympy.Rel, sympy.sign, sympy.Heaviside, sympy.floor, sympy.ceiling)
    return Windows(markers, next(functions), next(functions), any(map(_moves, jumps)))


@functools.lru_cache(maxsize=2**14)
def _markers(expression: sympy.Basic) -> tuple[sympy.Expr, ...]:
    inner = (marker for part in expression.args for marker in _markers(part))
    return tuple(dict.fromkeys([*inner, *filter(_moves, _own_markers(expression))]))


def _own_markers(expression: Any) -> Iterator[sympy.Expr]:
    if expression.is_Relational:
        arguments = [expression.lhs - expression.rhs]
    elif isinstance(expression, sympy.Max | sympy.Min):
        arguments = [first - second for first, second in itertools.combinations(expression.args, 2)]
    elif isinstance(expression, sympy.floor | sympy.ceiling):
        arguments = [sympy.sin(sympy.pi * expression.args[0])]
    elif isinstance(expression, (*PULSES, sympy.Abs, sympy.sign, sympy.Heaviside)):
        arguments = [expression.args[0]]
    elif expression.is_Pow and not expression.exp.is_number:
        arguments = [expression.exp]
    elif expression.is_Pow and expression.exp.is_negative:
        arguments = [expression.base]
    else:
        return
    for argument in filter(_moves, arguments):
        if not (expression.is_Pow and expression.exp.is_number):  # A pole is no window.
            yield argument
        # An argument may come near to 0 and turn back.
        yield from (
            partial(argument, symbol) for symbol in sorted(filter(_varies, symbols_in(argument)), key=str)
        )


def _varies(symbol: sympy.Symbol) -> bool:
    return symbol == TIME or channel_of(symbol) is not None or symbol.name.startswith("mean")


def _moves(expression: sympy.Expr) -> bool:
    """Whether it changes with the fields' values, or with both the time and the place.

    Steps end on the switches of the time alone. A derivative changes its sign wherever a field is level.
    """
    symbols = symbols_in(expression)
    derived = any(channel.derivative.order for channel in channels_in(expression))
    return any(map(_varies, symbols)) and symbols != {TIME} and not derived
