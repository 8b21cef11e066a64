"""A model, ready for the solver."""

import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy

from heqcore.models.channels import Channel, Mean, channels_in, partial
from heqcore.models.closures import closures_of
from heqcore.models.equations import Equations
from heqcore.models.feedback import Feedback, inflow_symbol
from heqcore.models.mobility import in_basis, is_constant
from heqcore.models.polynomials import degree
from heqcore.models.quadratize import Quadratized, quadratize
from heqcore.space import Grid
from heqcore.space.derivative import Closure


@dataclass(frozen=True)
class Derivation:
    """A model on some number of axes, in fields ψ that each have their own mobility; φ = ``basis`` ψ.

    The equation of a field among the form's ``equilibria`` is Gμ = 0, with G = −1. An eliminated one has
    no equation here, and the mobility 0.
    """

    energy: Quadratized
    mobilities: tuple[sympy.Expr, ...]
    basis: np.ndarray | None
    polynomial: bool
    equations: Equations
    """Of the model's own fields."""

    @functools.cached_property
    def free_fields(self) -> dict[int, bool]:
        """The equilibrium fields whose mean only a wall could fix, and whether anything may pull on it."""
        form, found = self.energy.form, {}
        walled = self.equations.walls.bulk
        bulk = walled[0] if walled else form.remainder + self.energy.linear_density
        parts = bulk, *(mean.density for mean in form.means)
        for field in form.equilibria:
            own = (c for c in channels_in(*parts) if c.field == field and not c.derivative.order)
            pulls = [partial(part, channel.symbol) for channel in own for part in parts]
            averaged = channels_in(*(m.density for m in form.means if m.symbol in form.energy_uniforms))
            held = any(c.field in (*form.equilibria, *form.eliminated) for c in channels_in(*pulls))
            if not held and Channel(field) not in averaged:
                found[field] = bool(pulls or self.equations.walls.names)
        return found

    def closures(self, grid: Grid, channels: Iterable[Channel]) -> dict[Any, Closure]:
        return closures_of(self.equations, grid, channels, mixed=self.basis is not None)

    @functools.cached_property
    def groups(self) -> np.ndarray:
        """A number for each field. Those with different ones do not act on each other."""
        equations, groups = self.equations, np.arange(len(self.mobilities))
        if self.basis is not None or equations.means or equations.feedback:
            return 0 * groups
        links: list[tuple[sympy.Expr, tuple[int, ...]]]
        links = [(term, ()) for term in sympy.Add.make_args(equations.density)]
        links += [(sympy.S.Zero, tuple(self.energy.form.tied))] if equations.condensed else []
        links += [(constraint.gap, ()) for constraint in equations.limits.constraints]
        links += [(source, (field,)) for field, source in enumerate(equations.sources)]
        links += [(entry, pair) for pair, entry in np.ndenumerate(equations.matrix) if entry != 0]
        for expression, fields in links:
            joined = groups[[*fields, *(channel.field for channel in channels_in(expression))]]
            groups[np.isin(groups, joined)] = joined.min(initial=len(groups))
        return groups

    def without_auxiliaries(self) -> "Derivation":
        """The flow of the true energy."""
        form = self.energy.form
        channels = form.variables[: len(form.channels)]
        true = replace(
            form, variables=channels, definitions=(), density=form.remainder, radicand=None, scalar=False
        )
        return replace(self, energy=replace(self.energy, form=true))

    def watched(self) -> "Derivation":
        """The flow of the true energy, with every field's inflow among its late means."""
        true, equations = self.without_auxiliaries(), self.equations
        feedback = true.energy.form.feedback or Feedback()
        means = (Mean(inflow_symbol(f), inflow, True) for f, inflow in equations.walls.inflows.items())
        added = Feedback(tuple(mean for mean in means if mean.symbol not in feedback.symbols))
        if (basis := self.basis) is not None:
            added = added.changed(lambda density: in_basis(density, basis))
        form = replace(true.energy.form, feedback=feedback._replace(means=feedback.means + added.means))
        return replace(true, energy=replace(true.energy, form=form))

    def at_rest(self) -> "Derivation":
        """The equations of the equilibrium fields alone, for the true energy, with the others held still."""
        form = self.without_auxiliaries().energy.form
        still = replace(
            form,
            varying=(),
            mobilities=(),
            cross_mobilities=(),
            sources=(),
            noises=(),
            reservoirs=(),
            feeds=(),
            feedback=None,
        )
        mobilities = tuple(
            sympy.Integer(int(field in form.equilibria)) for field in range(len(self.mobilities))
        )
        return replace(self, energy=replace(self.energy, form=still), mobilities=mobilities)


def derive(
    equations: Equations, given_matrix: bool, kind: str, curvatures: Mapping[Channel, float]
) -> Derivation:
    """See ``quadratize`` for the last two arguments."""
    changed, basis = equations, None
    keeps_fields = equations.walls.reservoirs or equations.limits.bounds
    if given_matrix and is_constant(equations.matrix) and not keeps_fields:
        changed, basis = equations.diagonalised()
    energy = quadratize(changed, kind, curvatures)
    form = energy.form
    mobilities = tuple(
        sympy.Integer(int(field in form.equilibria)) if changed.kinds[field].equilibrium else mobility
        for field, mobility in enumerate(changed.matrix.diagonal())
    )
    polynomial = degree(changed.density) < math.inf and not form.eliminated
    return Derivation(energy, mobilities, basis, polynomial, equations)
