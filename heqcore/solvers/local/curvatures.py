"""The coefficients of a ``Linearisation`` that come from the energy, in each cell at one stage."""

from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
import sympy

from heqcore.discrete.arrays import PerField, PerStage
from heqcore.kernels import Axes, Device, Kernel, Number, Operation, Row, finite_or, larger, smaller
from heqcore.models.channels import without_walls
from heqcore.models.form import Form
from heqcore.models.point import PerUniform, Point
from heqcore.solvers.local.terms import Linearisation, Part, hold_of

# What stands for the curvature at the very edge of a root's domain
INFINITELY_STIFF = 1e280
# A wall's term counts in the unit from this many times the cell's own stiffness. Lesser jumps between
# neighbours' units would gain nothing, and can make a coarse grid's matrix indefinite.
STIFF_WALL = 8.0
# The unit in the bulk, if that in an interface is about 1
BULK_SHARE = 0.15

FieldCells = Annotated[np.ndarray, Axes("field", "point")]


def _convex(
    entries: dict[tuple[Part, Part], Any], varying: list[tuple[Part, Part]], signs: dict[int, Any]
) -> None:
    """Cut off what is negative among the ``varying`` entries, and what makes a pair of them indefinite.

    The exact matrix took more iterations in every trial. On a coarse grid it is often indefinite.
    An equilibrium field may be at a maximum, and has its sign among the ``signs``.
    """
    for left, right in sorted(varying, key=lambda pair: pair[0] != pair[1]):
        entry = entries[left, right]
        if left == right:
            sign = signs.get(left.field, 1.0)
            entries[left, right] = sign * larger(
                smaller(INFINITELY_STIFF, finite_or(sign * entry, np.inf)), 0.0
            )
        elif left < right:
            bound = abs(entries.get((left, left), 0.0)) ** 0.5 * abs(entries.get((right, right), 0.0)) ** 0.5
            entries[left, right] = larger(smaller(finite_or(entry, 0.0), bound), -bound)


def _stiffness(terms: list[tuple[int, Any]], wave_square: Any) -> Any:
    return sum(coefficient * wave_square**order for order, coefficient in terms)


@Kernel
def evaluate_curvatures(
    out: Annotated[np.ndarray, Axes("curvature", "point")],
    units: FieldCells,
    mass_units: FieldCells | None,
    overshoots: FieldCells | None,
    holds: FieldCells | None,
    base: Annotated[np.ndarray, Axes("variable", "block", "point")],
    slopes: Annotated[np.ndarray, Axes("stage", "channel", "block", "point")] | None,
    positions: Annotated[np.ndarray, Axes("coordinate", "block", "point")],
    *,
    form: Form,
    offset: Number,
    uniforms: PerUniform,
    signs: Annotated[np.ndarray, Axes("equilibrium")],
    weights: PerStage,
    linearisation: Linearisation,
    bulk: Number,
    spacing: Number,
    rates: PerField,
    leaks: PerField,
) -> None:
    """The curvatures that vary, at base + weights·slopes, and the ``units`` in which each u₀ is counted.

    Where a logarithm makes a field very stiff, its change is small and rough, and that of μ is smooth. So the
    unit is the inverse of the stiffness, and the unknown is in effect the entropy variable. The masses have
    the same units unless a field is factored. For ``overshoots``, see ``ShortWaves``. The ``rates`` are Δt
    times the tableau's size and any constant mobility, and the ``leaks`` what ripples add to them.
    """
    if slopes is not None:
        base = base[: slopes.shape[1]] + (weights[:, None, None] * slopes).sum(axis=0)
    blocks = [
        Point(form, positions[:, block], offset, uniforms).at(base[:, block])
        for block in range(base.shape[1])
    ]
    for at in blocks:
        at.known |= {hold_of(field): hold for field, hold in enumerate(() if holds is None else holds)}
    varying = [
        (left, right) for left, right, _ in linearisation.curvatures[: linearisation.varying_curvatures]
    ]

    def evaluated(change: Callable[[sympy.Expr], sympy.Expr]) -> dict[tuple[Part, Part], Any]:
        expressions = {(left, right): change(entry) for left, right, entry in linearisation.curvatures}
        found = {
            pair: blocks[0](entry) if entry.is_number else sum(at(entry) for at in blocks) / len(blocks)
            for pair, entry in expressions.items()
        }
        _convex(found, varying, dict(zip(form.equilibria, signs, strict=True)))
        return found

    entries = evaluated(lambda entry: entry)
    in_bulk = evaluated(without_walls) if form.wall_measures else entries
    for row, slope in enumerate(() if form.feedback else linearisation.source_slopes):
        mean = sum(at(slope) for at in blocks) / len(blocks)
        out[len(varying) + len(linearisation.factored) + row] = finite_or(mean, 0.0)
    out[: len(varying)] = [entries[pair] for pair in varying]

    for field, conserved in enumerate(linearisation.conserved):
        own, with_walls = (
            [
                (left.order, abs(c))
                for (left, right), c in each.items()
                if left == right and left.field == field
            ]
            for each in (in_bulk, entries)
        )
        stiffness = _stiffness(own, spacing**-2)
        if form.wall_measures:
            stiffness = larger(stiffness, _stiffness(with_walls, spacing**-2) / STIFF_WALL)
        rate = rates[field]
        if field in form.varying:
            rate = rate * larger(0.0, blocks[0](form.mobility_entries[field, field]))
        units[field] = 1.0 if field in form.equilibria else 1 / (bulk + stiffness)
        if mass_units is not None:
            mass_units[field] = units[field]
        if mass_units is not None and field in linearisation.factored:
            # Where nothing moves, σ is far above the shortest wave's stiffness, and needs no other value.
            shifts = (c ** (1 / (order + 1)) * rate ** (-order / (order + 1)) for order, c in own if order)
            shift = smaller(1e6 / units[field], larger(1e-12 * bulk, *shifts))
            out[len(varying) + linearisation.factored.index(field)] = shift
            mass_units[field] = 1 / (shift + _stiffness(own, 0.0))
        if overshoots is not None:
            of_differences, exact = (
                1 + felt * square ** int(conserved) * _stiffness(own, square)
                for felt, square in ((rate, 4 * spacing**-2), (rate + leaks[field], np.pi**2 * spacing**-2))
            )
            overshoots[field] = finite_or(1 - of_differences / exact, 0.0)


@Kernel
def _profile(units: Row, beta: Row, *, least: Number, scale: Number) -> None:
    units[...] = BULK_SHARE + scale * (beta - least)


def bind_profile(units: np.ndarray, beta: np.ndarray, device: Device) -> Operation:
    """Make the ``units`` follow β, which peaks in an interface.

    So do the softest modes of (Δ + β)², which move the interface. In these units a coarse grid holds them.
    """

    def follow() -> None:
        least, largest = (float(device.reduce(extreme, beta)) for extreme in (np.minimum, np.maximum))
        scale = 1 / ((largest - least + abs(least) / 2) or 1.0)
        _profile(units, beta, least=least, scale=scale, device=device)

    return follow
