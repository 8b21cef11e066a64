"""The pointwise part of a quadratized model, and its derivatives."""

import functools
import itertools
from dataclasses import dataclass

import sympy

from heqcore.models.channels import (
    MU,
    POSITIONS,
    TIME,
    Channel,
    Mean,
    Shared,
    WallMeasure,
    all_symbols,
    arrays_in,
    channels_in,
    gradient_of,
    means_behind,
    partial,
    symbols_in,
    wall_measures_in,
)
from heqcore.models.companions import Companion
from heqcore.models.divergences import Feed
from heqcore.models.elimination import Elimination
from heqcore.models.feedback import Feedback, Unknown, symbols_of
from heqcore.models.limits import Limits
from heqcore.models.wall_fluxes import Reservoir

# Each such mean takes the memory of a dozen states.
MAX_PENALISED = 8


@dataclass(frozen=True)
class Form:
    """The free energy is ½(Φ, LΦ) + ∫ ``remainder``, and the modified energy ½(Φ, LΦ) + ∫ ``density``.

    ``density`` is quadratic in the ``variables``: the channels, then the auxiliary fields with their
    ``definitions``. With a ``scalar`` auxiliary variable there are none, and it stands for the whole
    remainder. ``radicand`` is what the offset A must keep positive, if anything. ``mobilities`` are
    those of the ``varying`` fields, and ``cross_mobilities`` the entries of a matrix between two of them.

    The time, the ``means`` and the ``eliminated`` fields appear only in the definitions. So ``density`` stays
    a fixed quadratic, and the energy laws hold as the paper proves them.
    """

    channels: tuple[Channel, ...]
    variables: tuple[sympy.Symbol, ...]
    definitions: tuple[sympy.Expr, ...]
    remainder: sympy.Expr
    density: sympy.Expr
    radicand: sympy.Expr | None
    scalar: bool
    varying: tuple[int, ...]
    mobilities: tuple[sympy.Expr, ...]
    cross_mobilities: tuple[tuple[int, int, sympy.Expr], ...]
    sources: tuple[tuple[int, sympy.Expr], ...]
    """Each with its field; likewise the temperatures of the ``noises``."""
    noises: tuple[tuple[int, sympy.Expr], ...]
    means: tuple[Mean, ...]
    equilibria: tuple[int, ...]
    """The equilibrium fields that reach across the grid."""
    eliminated: tuple[int, ...]
    """Those that each point determines alone."""
    companions: tuple[Companion, ...]
    background: sympy.Expr
    """The terms of the free energy that depend on the time and on no field. They are in neither energy."""
    reservoirs: tuple[Reservoir, ...]
    """Their fields are among those of the ``sources``, which include any inflow that is pointwise."""
    feeds: tuple[Feed, ...]
    """The terms of the sources, as they are evaluated. The ``sources`` are their sums by the product rule."""
    balanced: frozenset[int]
    """The fields whose source only moves them about."""
    unknowns: tuple[Unknown, ...] = ()
    """Those that follow from the fields alone. Like the means, they appear only in the definitions."""
    feedback: Feedback | None = None
    """With this, all ``drives`` are evaluated after μ. Their late terms are not in the ``sources``."""
    limits: Limits = Limits()  # noqa: RUF009
    tied: frozenset[int] = frozenset()
    """The fields that L couples to another one that moves."""

    def __hash__(self) -> int:
        return hash(self.remainder)  # Taken at every kernel call; SymPy keeps this one.

    @functools.cached_property
    def expressions(self) -> tuple[sympy.Expr, ...]:
        energies = self.remainder, self.density, self.background, *self.definitions
        drives = [expression for _, expression in (*self.sources, *self.noises)]
        drives += [expression for feed in self.feeds for expression in (feed.value, feed.factor)]
        drives += [expression for reservoir in self.reservoirs for expression in reservoir.expressions]
        drives += [*(u.gap for u in self.unknowns), *(self.feedback.expressions if self.feedback else ())]
        drives += self.limits.expressions if self.limits.can_stray else []
        return *energies, *self.mobility_entries.values(), *drives, *(mean.density for mean in self.means)

    @functools.cached_property
    def axes(self) -> tuple[int, ...]:
        """The axes whose coordinate appears."""
        symbols = all_symbols(*self.expressions)
        return tuple(axis for axis, x in enumerate(POSITIONS) if x in symbols)

    @functools.cached_property
    def arrays(self) -> tuple[sympy.Symbol, ...]:
        return tuple(arrays_in(*self.expressions))

    @functools.cached_property
    def wall_measures(self) -> list[WallMeasure]:
        return wall_measures_in(*self.expressions)

    @functools.cached_property
    def coordinates(self) -> tuple[sympy.Symbol, ...]:
        """What is fixed at each point, in the order of the rows of its ``positions``."""
        return *(POSITIONS[axis] for axis in self.axes), *self.arrays, *(m.symbol for m in self.wall_measures)

    @functools.cached_property
    def timed(self) -> bool:
        return TIME in all_symbols(*self.expressions)

    @functools.cached_property
    def uniforms(self) -> tuple[sympy.Symbol, ...]:
        """What changes in time, and is the same at all points."""
        return *symbols_of(self.means, self.unknowns), *[TIME] * self.timed

    @functools.cached_property
    def energy_uniforms(self) -> frozenset[sympy.Symbol]:
        """Those on which the remainder depends."""
        densities = (mean.density for mean in means_behind(self.means, self.remainder))
        return all_symbols(self.remainder, *densities) & set(self.uniforms)

    @functools.cached_property
    def driven(self) -> bool:
        """Whether anything does work."""
        return bool(self.sources or self.noises or self.working_uniforms or self.background != 0)

    @functools.cached_property
    def working_uniforms(self) -> list[sympy.Symbol]:
        """The unknowns and the time, as far as the energy has them. Their change does work."""
        return [symbol for symbol in self.uniforms[len(self.means) :] if symbol in self.energy_uniforms]

    @functools.cached_property
    def responses(self) -> list[Channel]:
        """The channels of μ and of the rates."""
        late = self.feedback.expressions if self.feedback else []
        return [channel for channel in channels_in(*self.drives, *late) if channel.field >= MU]

    @functools.cached_property
    def drives(self) -> list[sympy.Expr]:
        """What is evaluated beside μ: the feeds in order, their factors, and the reservoirs' needs."""
        needed = [feed.factor for feed in self.feeds if feed.factor != 1]
        for reservoir in self.reservoirs:
            exchange = (entry[-1] for entry in (*reservoir.conductances, *reservoir.potentials))
            needed += exchange if reservoir.potentials else [reservoir.loss]
        return [*(feed.pull for feed in self.feeds), *dict.fromkeys(needed)]

    @functools.cached_property
    def elimination(self) -> Elimination:
        return Elimination(self.remainder, [Channel(field).symbol for field in self.eliminated])

    @functools.cached_property
    def eliminated_rows(self) -> list[int]:
        """Among the channels."""
        return [self.channels.index(Channel(field)) for field in self.eliminated]

    @functools.cached_property
    def transformed(self) -> list[tuple[int, Channel]]:
        """The other channels with their rows. These follow from the fields' coefficients."""
        return [(row, c) for row, c in enumerate(self.channels) if c.field not in self.eliminated]

    def terms_of(self, channel: Channel) -> list[tuple[Channel, float]]:
        """The weighted channels whose sum is in this one's row."""
        return [(channel, 1.0), *((c.channel, c.weight) for c in self.companions if c.leader == channel)]

    @functools.cached_property
    def mobility_entries(self) -> dict[tuple[int, int], sympy.Expr]:
        """The mobility between each pair of varying fields that has one."""
        entries = {(field, field): m for field, m in zip(self.varying, self.mobilities, strict=True)}
        return entries | {pair: m for i, j, m in self.cross_mobilities for pair in ((i, j), (j, i))}

    @functools.cached_property
    def mobility_channels(self) -> list[Channel]:
        return channels_in(*self.mobility_entries.values())

    @functools.cached_property
    def may_be_indefinite(self) -> bool:
        """Whether the matrix of mobilities must be watched. A projected one is singular by design."""
        varies = not all(entry.is_number for entry in self.mobility_entries.values())
        return bool(self.cross_mobilities) and varies and not self.limits.constraints

    def mobility_pairs(self, fields: tuple[int, ...]) -> list[tuple[int, int]]:
        """The upper triangle of those entries, between these ``fields``."""
        return [(i, j) for i, j in self.mobility_entries if i <= j and i in fields]

    @functools.cached_property
    def _moving(self) -> list[sympy.Symbol]:
        """What a change of the energy comes from."""
        return [v for v in (*self.variables, *self.uniforms) if v not in self.elimination.unknowns]

    @functools.cached_property
    def jacobian(self) -> list[dict[sympy.Symbol, sympy.Expr]]:
        """For each definition, its derivatives that are not 0."""
        return [gradient_of(definition, self._moving) for definition in self.definitions]

    @functools.cached_property
    def auxiliary_scales(self) -> list[sympy.Expr]:
        """What each one's drift counts against. The gap from a wall's moving value is 0 at rest."""
        return [
            sympy.sqrt(g**2 + sympy.Add(*((slope * v) ** 2 for v, slope in row.items() if v != TIME)))
            if isinstance(g, Shared) and TIME in row
            else g
            for g, row in zip(self.definitions, self.jacobian, strict=True)
        ]

    @functools.cached_property
    def auxiliary_energies(self) -> list[sympy.Expr]:
        """The size of each one's terms in the density, which sets their round-off."""
        own = sum(
            sympy.Abs(curvature, evaluate=not self.limits.constraints) * c.symbol**2
            for c, curvature in zip(self.channels, self.curvatures, strict=True)
        )
        # One that is not squared is an energy already, whose terms may cancel.
        return [own if self.gradient.get(q) == 1 else q**2 for q in self.variables[len(self.channels) :]]

    @functools.cached_property
    def mean_jacobian(self) -> list[dict[sympy.Symbol, sympy.Expr]]:
        """Likewise for the density of each mean."""
        return [gradient_of(mean.density, self._moving) for mean in self.means]

    @functools.cached_property
    def gradient(self) -> dict[sympy.Symbol, sympy.Expr]:
        return gradient_of(self.remainder if self.scalar else self.density, self._moving)

    @functools.cached_property
    def forces(self) -> list[sympy.Expr]:
        """The remainder's derivative in each channel."""
        return [partial(self.remainder, channel.symbol) for channel in self.channels]

    def pulls(self, channel: Channel) -> bool:
        """Whether the energy has it. Others serve only a mobility or a source."""
        parts = self.remainder, self.density, *self.definitions, *(mean.density for mean in self.means)
        return any(channel.symbol in symbols_in(part) for part in parts)

    @functools.cached_property
    def pulled(self) -> list[Channel]:
        """The channels whose forces make up μ. One with no force is needed only to clear its field's row."""
        firsts = {channel.field: channel for _, channel in reversed(self.transformed)}
        return [c for _, c in self.transformed if c == firsts[c.field] or self.pulls(c)]

    def curvature(self, left: Channel, right: Channel) -> sympy.Expr:
        """The remainder's second derivative."""
        return self.elimination.curvature(left.symbol, right.symbol)

    def frozen_curvature(self, left: Channel, right: Channel) -> sympy.Expr:
        """The same for a linear scheme, which freezes the derivatives of the definitions."""
        products = (row.get(left.symbol, 0) * row.get(right.symbol, 0) for row in self.jacobian)
        return partial(partial(self.density, left.symbol), right.symbol) + sum(products)

    @functools.cached_property
    def curvatures(self) -> list[sympy.Expr]:
        return [self.curvature(channel, channel) for channel in self.channels]

    @functools.cached_property
    def frozen_curvatures(self) -> list[sympy.Expr]:
        return [self.frozen_curvature(channel, channel) for channel in self.channels]

    @functools.cached_property
    def coupled_channels(self) -> frozenset[Channel]:
        """Those with a mixed second derivative, here or in L, which can cancel any of their own curvature."""
        pairs = zip(self.forces, self.channels, strict=True)
        return frozenset(c for force, c in pairs if set(channels_in(force)) - {c} or c.field in self.tied)

    @functools.cached_property
    def couplings(self) -> list[tuple[Channel, Channel]]:
        """The pairs with a mixed second derivative in which one is of the ``equilibria``."""
        return [
            (left, right)
            for left, right in itertools.combinations(self.channels if self.equilibria else (), 2)
            if {left.field, right.field} & set(self.equilibria) and self.curvature(left, right) != 0
        ]

    @functools.cached_property
    def cross_terms(self) -> dict[tuple[Channel, Channel], sympy.Expr]:
        """The mixed second derivatives that are not 0, among the fields that move."""
        held = {*self.equilibria, *self.eliminated}
        pairs = (
            (left, right)
            for left, force in zip(self.channels, self.forces, strict=True)
            for right in channels_in(force)
            if left < right and held.isdisjoint((left.field, right.field))
        )
        return {pair: entry for pair in pairs if (entry := self.curvature(*pair)) != 0}

    @functools.cached_property
    def sinks(self) -> dict[Channel, sympy.Expr]:
        """The rate at which a source damps its own field through each even derivative, for |k| = 1."""
        return {
            channel: -((-1) ** (channel.derivative.order // 2)) * partial(source, channel.symbol)
            for field, source in self.sources
            for channel in channels_in(source)
            if channel.field == field and not channel.derivative.odd_axes
        }

    @functools.cached_property
    def fed_fields(self) -> list[int]:
        """Those whose source depends on another field."""
        return [field for field, s in self.sources if any(c.field != field for c in channels_in(s))]

    @functools.cached_property
    def penalised(self) -> list[int]:
        """The outermost means in which the remainder is curved, if they are few."""
        inner = all_symbols(*(mean.density for mean in self.means))
        curved = [
            index
            for index, (symbol, density, _) in enumerate(self.means)
            if symbol not in inner and channels_in(density)
            if partial(partial(self.remainder, symbol), symbol) != 0
        ]
        return curved if len(curved) <= MAX_PENALISED else []

    @functools.cached_property
    def spreads(self) -> dict[str, list[sympy.Expr]]:
        """What tunes the solver by its least, mean and largest value, by its name in a ``Reading``."""
        means = [self.means[index].symbol for index in self.penalised]
        return {
            "curvatures": self.curvatures,
            "frozen_curvatures": self.frozen_curvatures,
            "mobilities": list(self.mobilities),
            "couplings": [self.curvature(*pair) for pair in self.couplings],
            "frozen_couplings": [self.frozen_curvature(*pair) for pair in self.couplings],
            "sinks": list(self.sinks.values()),
            "conductances": [
                c
                for r in self.reservoirs
                if any(mu != 0 for _, mu in r.potentials)
                for i, j, c in r.conductances
                if i == j
            ],
            "penalties": [partial(partial(self.remainder, a), b) for a in means for b in means],
        }
