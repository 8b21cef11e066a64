"""The coefficients of a ``Linearisation`` that come from the energy, in each cell at one stage."""

from typing import Annotated, Any

import numpy as np

from heqcore.discrete.arrays import PerField, PerStage
from heqcore.kernels import Axes, Kernel, Number, finite_or, larger, smaller
from heqcore.models.form import Form, Point
from heqcore.solvers.local.terms import Linearisation, Part

# What stands for the curvature at the very edge of a root's domain
INFINITELY_STIFF = 1e280

FieldCells = Annotated[np.ndarray, Axes("field", "point")]


def _convex(entries: dict[tuple[Part, Part], Any], varying: list[tuple[Part, Part]]) -> None:
    """Cut off what is negative among the ``varying`` entries, and what makes a pair of them indefinite.

    The exact matrix took more iterations in every trial. On a coarse grid it is often indefinite.
    """
    for left, right in sorted(varying, key=lambda pair: pair[0] != pair[1]):
        entry = entries[left, right]
        if left == right:
            entries[left, right] = larger(smaller(INFINITELY_STIFF, finite_or(entry, np.inf)), 0.0)
        elif left < right:
            bound = abs(entries.get((left, left), 0.0)) ** 0.5 * abs(entries.get((right, right), 0.0)) ** 0.5
            entries[left, right] = larger(smaller(finite_or(entry, 0.0), bound), -bound)


@Kernel
def evaluate_curvatures(
    out: Annotated[np.ndarray, Axes("curvature", "point")],
    units: FieldCells,
    overshoots: FieldCells | None,
    base: Annotated[np.ndarray, Axes("variable", "block", "point")],
    slopes: Annotated[np.ndarray, Axes("stage", "channel", "block", "point")] | None,
    positions: Annotated[np.ndarray, Axes("axis", "block", "point")],
    *,
    form: Form,
    offset: Number,
    weights: PerStage,
    linearisation: Linearisation,
    bulk: Number,
    spacing: Number,
    rates: PerField,
) -> None:
    """The curvatures that vary, at base + weights·slopes, and the ``units`` in which each u₀ is counted.

    Where a logarithm makes a field very stiff, its change is small and rough, and that of μ is smooth. So the
    unit is the inverse of the stiffness, and the unknown is in effect the entropy variable. For
    ``overshoots``, see ``ShortWaves``; ``rates`` are Δt times the tableau's size and any constant mobility.
    """
    if slopes is not None:
        base = base[: slopes.shape[1]] + (weights[:, None, None] * slopes).sum(axis=0)
    blocks = [Point(form, positions[:, block], offset).at(base[:, block]) for block in range(base.shape[1])]
    entries = {
        (left, right): blocks[0](entry) if entry.is_number else sum(at(entry) for at in blocks) / len(blocks)
        for left, right, entry in linearisation.curvatures
    }
    varying = list(entries)[: len(out)]
    _convex(entries, varying)
    out[...] = [entries[pair] for pair in varying]

    for field, conserved in enumerate(linearisation.conserved):

        def stiffness(wave_square: Any, field: int = field) -> Any:
            own = ((left, entry) for (left, right), entry in entries.items() if left == right)
            return sum(abs(entry) * wave_square**part.order for part, entry in own if part.field == field)

        units[field] = 1 / (bulk + stiffness(spacing**-2))
        if overshoots is not None:
            mobility = (
                larger(0.0, blocks[0](form.mobility_entries[field, field])) if field in form.varying else 1
            )
            of_differences, exact = (
                1 + rates[field] * mobility * square ** int(conserved) * stiffness(square)
                for square in (4 * spacing**-2, np.pi**2 * spacing**-2)
            )
            overshoots[field] = finite_or(1 - of_differences / exact, 0.0)
