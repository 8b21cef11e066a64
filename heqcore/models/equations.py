"""A model's equations as expressions."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import sympy

from heqcore.models.channels import TIME, Channel, Mean, channels_in, is_late, means_behind, symbols_in
from heqcore.models.datum import Datum, from_level, has_factor
from heqcore.models.display import Printer
from heqcore.models.divergences import Feed, combined, early_and_late
from heqcore.models.feedback import Feedback, Unknown, inflow_symbol
from heqcore.models.limits import Limits
from heqcore.models.linear import of_field, split_derivatives, stiffness
from heqcore.models.mobility import Kind, diagonalise, in_basis
from heqcore.models.polynomials import Monomials, degree
from heqcore.models.wall_fluxes import Reservoir
from heqcore.models.walls import Patch
from heqcore.space import IDENTITY, Grid


class WallTerms(NamedTuple):
    """What is known of the walls beyond their terms in the density and the sources."""

    patches: tuple[Patch, ...] = ()
    bulk: tuple[sympy.Expr, ...] = ()
    """The density and those of its means, without them."""
    reservoirs: tuple[Reservoir, ...] = ()
    anchors: frozenset[tuple[int, str]] = frozenset()
    """Each field and wall such that the wall's energy fixes the field's constant."""
    doubts: tuple[str, ...] = ()
    inflows: Mapping[int, sympy.Expr] = {}
    """What comes in through them, for each unit of volume and time."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(patch.wall for patch in self.patches))


@dataclass(frozen=True, eq=False)
class Equations:
    """φ' = Gμ + source + noise, with an entry for each member of a family. See also ``Form``."""

    ndim: int
    grid: Grid | None
    """Only if the equations depend on more of it than the number of axes."""
    names: tuple[str, ...]
    kinds: tuple[Kind, ...]
    density: sympy.Expr
    background: sympy.Expr
    matrix: np.ndarray
    """The mobilities between all fields, whichever way they were given."""
    sources: tuple[sympy.Expr, ...]
    """By the product rule. On finite volumes these only serve for estimates, and the ``feeds`` are exact."""
    feeds: tuple[Feed, ...]
    means: tuple[Mean, ...]
    linear: sympy.Expr | None
    auxiliary: tuple[sympy.Expr, ...]
    labels: dict[sympy.Symbol, str]
    """The names of the arrays."""
    datum: Datum
    offsets: Mapping[str, list[float]]
    """Those that the texts subtract from each field."""
    walls: WallTerms = WallTerms()  # noqa: RUF009
    unknowns: tuple[Unknown, ...] = ()
    feedback: Feedback | None = None
    """It has the late means, which are then not among the ``means``. Late terms are in no ``sources``."""
    limits: Limits = Limits()  # noqa: RUF009
    condensed: Monomials | None = None
    """The terms of any equilibrium fields that have left the model. Their indices follow the others'."""

    def printer(self, ndim: int, latex: bool = False) -> Printer:
        names = [from_level(name, self.datum.level(name)) for name in self.names]
        labels = self.labels | ({TIME: from_level("t", self.datum.t)} if self.datum.t else {})
        labels |= {unknown.symbol: unknown.name for unknown in self.unknowns}
        labels |= {inflow_symbol(field): f"inflow({name})" for field, name in enumerate(self.names)}
        late = (mean for mean in (self.feedback.means if self.feedback else ()) if mean.symbol not in labels)
        return Printer(names, ndim, latex, labels, (*self.means, *late))

    def uses_own_zero(self, field: int) -> bool:
        """Whether a field with a level also acts on itself as it is, as u does in log(u) or u*(1 - u)."""
        own, level = Channel(field).symbol, self.datum.level(self.names[field])
        terms = sympy.Add.make_args(sympy.Add(self.density, *(mean.density for mean in self.means)))
        parts = *(term for term in terms if degree(term, [own]) > 1), self.sources[field], *self.matrix[field]
        return any(has_factor(part, own, level) for part in parts if own in symbols_in(part))

    def energy_means(self) -> list[Mean]:
        return means_behind(self.means, self.density)

    @property
    def bulk_densities(self) -> list[sympy.Expr]:
        """The density and those of its means, without the terms of any walls."""
        return list(self.walls.bulk) or [self.density, *(mean.density for mean in self.energy_means())]

    def equilibrium_fields(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Those that reach across the grid, and those that each point determines alone."""
        fields = [field for field, kind in enumerate(self.kinds) if kind.equilibrium]
        parts = (self.density, *self.sources, *self.matrix.flat, *(mean.density for mean in self.means))
        late = early_and_late(self.feeds if fields else ())[1]
        parts += tuple(feed.value if feed.factor == 1 else feed.expanded(self.ndim) for feed in late)
        parts += tuple(self.feedback.expressions if self.feedback else ())
        reaching = {c.field for c in channels_in(*parts if fields else ()) if c.derivative != IDENTITY}
        averaged = means_behind(
            self.means, self.density, *(u.gap for u in self.unknowns if not is_late(u.symbol))
        )
        reaching |= {c.field for c in channels_in(*(mean.density for mean in averaged))}
        return tuple(f for f in fields if f in reaching), tuple(f for f in fields if f not in reaching)

    def diagonalised(self) -> tuple["Equations", np.ndarray]:
        """For a constant matrix, the equations of fields ψ with their own mobilities, and V in φ = V ψ."""
        spectral, _ = split_derivatives(self.density)
        stiffnesses = [
            1.0 if kind.equilibrium else abs(stiffness(of_field(spectral, field), self.ndim))
            for field, kind in enumerate(self.kinds)
        ]
        sums = [list(constraint.normal) for constraint in self.limits.constraints]
        basis, values = diagonalise(self.matrix.astype(float), self.kinds, stiffnesses, sums)
        matrix = np.full(self.matrix.shape, sympy.S.Zero)
        np.fill_diagonal(matrix, [sympy.Float(value) for value in values])
        sources, inverse = [in_basis(source, basis) for source in self.sources], np.linalg.inv(basis)
        feeds = (
            feed._replace(
                field=field, value=weight * in_basis(feed.value, basis), factor=in_basis(feed.factor, basis)
            )
            for feed in self.feeds
            for field, weight in enumerate(inverse[:, feed.field].tolist())
        )
        changed = replace(
            self,
            density=in_basis(self.density, basis, whole=bool(self.limits.constraints)),
            matrix=matrix,
            sources=tuple(
                sympy.Add(*(float(weight) * s for weight, s in zip(row, sources, strict=True)))
                for row in inverse
            ),
            feeds=combined(feeds),
            means=tuple(mean._replace(density=in_basis(mean.density, basis)) for mean in self.means),
            feedback=self.feedback and self.feedback.changed(lambda density: in_basis(density, basis)),
            limits=Limits(tuple(c._replace(gap=in_basis(c.gap, basis)) for c in self.limits.constraints)),
            linear=self.linear and in_basis(self.linear, basis),
            auxiliary=tuple(in_basis(definition, basis) for definition in self.auxiliary),
        )
        return changed, basis
