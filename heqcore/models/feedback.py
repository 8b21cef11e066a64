"""What a model takes from its own motion, and the numbers that its equations fix.

μ and the rates are known only once the energy has been evaluated. They are *late*, and so are the inflows,
and every mean and unknown that depends on any of these. The terms that use them are evaluated in a second
pass. An unknown that is not late follows from the fields alone, as a mean does.
"""

import functools
import graphlib
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy

from heqcore.errors import InputError
from heqcore.models.channels import (
    LATE,
    RATE,
    Channel,
    Mean,
    all_symbols,
    channels_in,
    is_late,
    means_behind,
    unshared,
)


class Unknown(NamedTuple):
    """The number at which the ``gap`` between the two sides of its equation is 0."""

    name: str
    symbol: sympy.Symbol
    gap: sympy.Expr


class Feedback(NamedTuple):
    """The late ``means``, with inner ones first, and the late ``unknowns``."""

    means: tuple[Mean, ...] = ()
    unknowns: tuple[Unknown, ...] = ()
    passes: int = 1
    """The longest chain of rates that use each other."""
    by_slopes: bool = True
    """Whether a step's slopes may stand for the rates in sources. Not if an unknown acts through those."""

    @property
    def symbols(self) -> tuple[sympy.Symbol, ...]:
        return symbols_of(self.unknowns, self.means)

    @property
    def expressions(self) -> list[sympy.Expr]:
        return [*(mean.density for mean in self.means), *(unknown.gap for unknown in self.unknowns)]

    def changed(self, change: Callable[[sympy.Expr], sympy.Expr]) -> "Feedback":
        return self._replace(means=tuple(mean._replace(density=change(mean.density)) for mean in self.means))


def symbols_of(*groups: Sequence[Mean | Unknown]) -> tuple[sympy.Symbol, ...]:
    return tuple(each.symbol for group in groups for each in group)


def no_root(unknowns: Sequence[Unknown]) -> str:
    names = " and ".join(unknown.name for unknown in unknowns)
    return f"no value of {names} was found that meets {'their equations' if unknowns[1:] else 'its equation'}"


def inflow_symbol(field: int) -> sympy.Symbol:
    return sympy.Symbol(f"{LATE}inflow_{field}", real=True)


def rates_behind(means: Sequence[Mean], *expressions: sympy.Expr) -> set[int]:
    """The fields whose rates the expressions use, also within ``means``."""
    densities = (mean.density for mean in means_behind(means, *expressions))
    return {c.field - RATE for c in channels_in(*expressions, *densities) if c.field >= RATE}


def find_feedback(
    means: Sequence[Mean],
    unknowns: Sequence[Unknown],
    drives: Mapping[int, Mapping[str, sympy.Expr]],
    names: Sequence[str],
) -> Feedback | None:
    """``drives`` has what is added to each field's rate, by the run-file key that it comes from."""
    late = {mean.symbol: mean for mean in means if is_late(mean.symbol)}
    found = tuple(unknown for unknown in unknowns if is_late(unknown.symbol))
    if not (late or found or any(is_late(e) for given in drives.values() for e in given.values())):
        return None

    def needs(*expressions: sympy.Expr) -> list[sympy.Symbol]:
        rates = (Channel(RATE + field).symbol for field in sorted(rates_behind((), *expressions)))
        return [*rates, *(symbol for symbol in late if symbol in all_symbols(*expressions))]

    uses = {Channel(RATE + field).symbol: needs(*given.values()) for field, given in drives.items()}
    uses |= {symbol: needs(mean.density) for symbol, mean in late.items()}
    try:
        order = list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        labels = {Channel(RATE + f).symbol: f"rate({name})" for f, name in enumerate(names)}
        labels |= {inflow_symbol(f): f"inflow({name})" for f, name in enumerate(names)}
        cycle = [symbol for symbol in error.args[1][:0:-1] if symbol in labels]
        fields = (f for f in drives if {Channel(RATE + f).symbol, inflow_symbol(f)} & set(cycle))
        key = next(k for f in fields for k, e in drives[f].items() if set(needs(e)) & set(error.args[1]))
        path = " uses ".join(labels[symbol] for symbol in (*cycle, cycle[0]))
        raise InputError(
            f"these form a cycle: {path}; solve it for the rate by hand, or give a number as an unknown", key
        ) from None
    depths: dict[sympy.Symbol, int] = {}
    for symbol in order:
        depths[symbol] = (symbol not in late) + max((depths[s] for s in uses.get(symbol, ())), default=0)
    ordered = tuple(late[symbol] for symbol in order if symbol in late)
    watched = rates_behind(ordered, *(unknown.gap for unknown in found))
    by_slopes = all(depths[Channel(RATE + field).symbol] == 1 for field in watched)
    return Feedback(ordered, found, max(depths.values(), default=1), by_slopes)


@functools.lru_cache(maxsize=256)
def on_numbers(
    expressions: tuple[sympy.Expr, ...], symbols: tuple[sympy.Symbol, ...]
) -> Callable[[np.ndarray], np.ndarray]:
    """A function from rows with a number for each symbol, to rows with one for each expression."""
    function = sympy.lambdify(symbols, list(map(unshared, expressions)), ["numpy", "scipy"])
    return lambda rows: np.array([value + np.zeros(len(rows)) for value in function(*rows.T)]).T
