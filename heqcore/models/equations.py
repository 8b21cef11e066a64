"""A model's equations as expressions, read from its texts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import sympy

from heqcore.errors import InputError
from heqcore.models import display
from heqcore.models.channels import TIME, Channel, channel_of, channels_in, symbols_in
from heqcore.models.datum import Datum, from_level, has_factor
from heqcore.models.divergences import Feed, SourceReader, combined, sources_of
from heqcore.models.fields import Field
from heqcore.models.linear import check_bounded, of_field, split_derivatives, stiffness
from heqcore.models.mobility import Kind, check_matrix, diagonalise, in_basis
from heqcore.models.names import Names
from heqcore.models.polynomials import degree, monomials, opened, total
from heqcore.models.reader import Mean
from heqcore.models.wall_reader import ByField, read_patches
from heqcore.models.walled import WallTerms, add_walls
from heqcore.models.walls import Wall
from heqcore.space import IDENTITY, Grid
from heqcore.space.multipliers import MEAN, multiplier_at


class Texts(NamedTuple):
    """A model as it was written."""

    free_energy: str
    fields: tuple[Field, ...]
    names: Names
    matrix: list[list[float | str]] | None
    linear: str | None
    auxiliary: list[str] | None
    walls: tuple[Wall, ...] = ()
    datum: Datum = Datum()


@dataclass(frozen=True, eq=False)
class Equations:
    """φ' = Gμ + source + noise, with an entry for each member of a family. See also ``Form``."""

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

    def printer(self, ndim: int, latex: bool = False) -> display.Printer:
        names = [from_level(name, self.datum.level(name)) for name in self.names]
        labels = self.labels | ({TIME: from_level("t", self.datum.t)} if self.datum.t else {})
        return display.Printer(names, ndim, latex, labels, self.means)

    def uses_own_zero(self, field: int) -> bool:
        """Whether a field with a level also acts on itself as it is, as u does in log(u) or u*(1 - u)."""
        own, level = Channel(field).symbol, self.datum.level(self.names[field])
        terms = sympy.Add.make_args(sympy.Add(self.density, *(mean.density for mean in self.means)))
        parts = *(term for term in terms if degree(term, [own]) > 1), self.sources[field], *self.matrix[field]
        return any(has_factor(part, own, level) for part in parts if own in symbols_in(part))

    def energy_means(self) -> list[Mean]:
        found, symbols = [], symbols_in(self.density)
        for mean in reversed(self.means):
            if mean.symbol in symbols:
                found.append(mean)
                symbols |= symbols_in(mean.density)
        return found

    @property
    def bulk_densities(self) -> list[sympy.Expr]:
        """The density and those of its means, without the terms of any walls."""
        return list(self.walls.bulk) or [self.density, *(mean.density for mean in self.energy_means())]

    def equilibrium_fields(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Those that reach across the grid, and those that each point determines alone."""
        fields = [field for field, kind in enumerate(self.kinds) if kind.equilibrium]
        parts = (self.density, *self.sources, *self.matrix.flat, *(mean.density for mean in self.means))
        reaching = {c.field for c in channels_in(*parts if fields else ()) if c.derivative != IDENTITY}
        reaching |= {c.field for c in channels_in(*(mean.density for mean in self.energy_means()))}
        return tuple(f for f in fields if f in reaching), tuple(f for f in fields if f not in reaching)

    def diagonalised(self, ndim: int) -> tuple["Equations", np.ndarray]:
        """For a constant matrix, the equations of fields ψ with their own mobilities, and V in φ = V ψ."""
        spectral, _ = split_derivatives(self.density)
        stiffnesses = [
            1.0 if kind.equilibrium else abs(stiffness(of_field(spectral, field), ndim))
            for field, kind in enumerate(self.kinds)
        ]
        basis, values = diagonalise(self.matrix.astype(float), self.kinds, stiffnesses)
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
            density=in_basis(self.density, basis),
            matrix=matrix,
            sources=tuple(
                sympy.Add(*(float(weight) * s for weight, s in zip(row, sources, strict=True)))
                for row in inverse
            ),
            feeds=combined(feeds),
            means=tuple(mean._replace(density=in_basis(mean.density, basis)) for mean in self.means),
            linear=self.linear and in_basis(self.linear, basis),
            auxiliary=tuple(in_basis(definition, basis) for definition in self.auxiliary),
        )
        return changed, basis


def read_equations(texts: Texts, ndim: int, grid: Grid | None) -> Equations:
    reader = SourceReader(texts.fields, texts.names, ndim, grid, texts.datum)
    members = [(field, member) for field in texts.fields for member in field.members]
    density = opened(reader.read(texts.free_energy, "free_energy"))
    of_fields = {mean.symbol for mean in reader.means}
    if not (channels_in(density) or of_fields or any(f.name in texts.free_energy for f in texts.fields)):
        raise InputError(f"the free energy {texts.free_energy!r} depends on no field", "model.free_energy")
    background = [
        term
        for term in sympy.Add.make_args(density)
        if TIME in symbols_in(term) and not (channels_in(term) or of_fields & symbols_in(term))
    ]
    density = _without_linear_multipliers(density - sympy.Add(*background), {TIME, *of_fields})

    def setting(word: str) -> list[sympy.Expr]:
        each = ((field, str(getattr(field, word)), f"fields.{field.name}.{word}") for field in texts.fields)
        return [value for arguments in each for value in reader.read_for_members(*arguments)]

    noises, feeds = setting("noise"), reader.read_sources(texts.fields)
    # As a nonlocal operator, a field's own mean is within the reach of the Fourier preconditioner.
    first_modes = {
        symbol: channel._replace(derivative=channel.derivative.multiplied(MEAN)).symbol
        for symbol, inner, extensive in reader.means
        if (channel := channel_of(inner)) and not (extensive or members[channel.field][0].equilibrium)
    }
    feeds = tuple(
        feed if feed.derivative.order else feed._replace(value=feed.value.xreplace(first_modes))
        for feed in feeds
    )
    sources = sources_of(feeds, len(members), ndim)
    kinds = tuple(
        Kind(field.conserved, noise, member * field.equilibrium)
        for (field, member), noise in zip(members, noises, strict=True)
    )
    matrix = np.full((len(members),) * 2, sympy.S.Zero)
    names = tuple(member for _, member in members)
    if texts.matrix is None:
        np.fill_diagonal(matrix, setting("mobility"))
    else:
        matrix[...] = [[reader.read(str(entry), "mobility_matrix") for entry in row] for row in texts.matrix]
        check_matrix(matrix, names, kinds)
    linear = None if texts.linear is None else opened(reader.read(texts.linear, "linear"))
    auxiliary = tuple(reader.read(text, "auxiliary") for text in texts.auxiliary or ())
    patches = [patch for wall in texts.walls for patch in read_patches(wall, texts.fields, reader, ndim)]
    patches = [patch._replace(values=_from_levels(patch.values, names, texts.datum)) for patch in patches]
    equations = Equations(
        *(names, kinds, density, sympy.Add(*background), matrix, sources, feeds, tuple(reader.means)),
        *(linear, auxiliary, reader.arrays, texts.datum, reader.offsets),
    )
    _check(equations, texts, [field for field, _ in members], ndim)
    return add_walls(equations, patches, ndim, grid) if patches else equations


def _from_levels(values: ByField, names: Sequence[str], datum: Datum) -> ByField:
    return {field: value - (datum.level(names[field]) or 0) for field, value in values.items()}


def _without_linear_multipliers(density: sympy.Expr, uniforms: set[sympy.Symbol]) -> sympy.Expr:
    """A term m·invlap(u) counts only by its mean, and would cost a pair of transforms."""
    terms = []
    for term in sympy.Add.make_args(density):
        if degree(term) > 2 or not any(channel.derivative.multiplier for channel in channels_in(term)):
            terms.append(term)
            continue
        for monomial, value in monomials(term).items():
            channels = channels_in(monomial)
            if degree(monomial) == 1 and symbols_in(monomial) - uniforms == {channels[0].symbol}:
                field, derivative = channels[0]
                local = Channel(field, derivative._replace(multiplier="")).symbol
                factor = float(multiplier_at(derivative.multiplier, [0.0]))
                monomial = monomial.xreplace({channels[0].symbol: factor * local})
            terms.append(total({monomial: value}))
    return sympy.Add(*terms)


def _check(equations: Equations, texts: Texts, settings: Sequence[Field], ndim: int) -> None:
    everywhere = channels_in(equations.density, *(mean.density for mean in equations.energy_means()))
    # A mean or a nonlocal term may be what bounds a field.
    unsure = {c.field for c in everywhere if c.derivative.multiplier}
    unsure |= {c.field for c in channels_in(*(mean.density for mean in equations.energy_means()))}
    moving = [f for f, kind in enumerate(equations.kinds) if not kind.equilibrium and f not in unsure]
    check_bounded(equations.density, moving, ndim, equations.printer(ndim))
    for index, (name, field, kind) in enumerate(zip(equations.names, settings, equations.kinds, strict=True)):
        key, mobility = f"model.fields.{field.name}", equations.matrix[index, index]
        if field.equilibrium:
            if all(channel.field != index for channel in everywhere):
                fault = (
                    f"the equilibrium of {name} has no solution, since the free energy does not depend on it"
                )
                raise InputError(fault, f"{key}.equilibrium")
            continue
        if mobility.is_nonpositive and not mobility.is_zero:
            text = field.mobility if texts.matrix is None else texts.matrix[index][index]
            fault = f"the mobility {text} of {name} is negative, so the energy would rise"
            raise InputError(fault, f"{key}.mobility" if texts.matrix is None else "model.mobility_matrix")
        if kind.noise != 0 and (fault := _fault_of_noise(equations, index)):
            raise InputError(fault, f"{key}.noise")


def _fault_of_noise(equations: Equations, field: int) -> str:
    kind, name, mobility = equations.kinds[field], equations.names[field], equations.matrix[field, field]
    if channels_in(kind.noise) or symbols_in(kind.noise) & {mean.symbol for mean in equations.means}:
        return "noise is kT, which may depend on the parameters, the position and t, but on no field"
    if kind.noise.is_negative:
        return "noise is kT, and must not be negative"
    if mobility.is_zero:
        return f"thermal noise is in proportion to the mobility, and that of {name} is 0"
    # These would need a drift term, to keep the Gibbs distribution.
    derivatives = [
        c.derivative for c in channels_in(mobility) if c.field == field and c.derivative != IDENTITY
    ]
    if any(kind.conserved is True or not derivative.odd_axes for derivative in derivatives):
        return f"noise cannot be combined with a mobility that depends on this derivative of {name}"
    return ""
