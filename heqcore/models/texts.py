"""From a model as it was written to its equations."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import sympy
from scipy.linalg import null_space

from heqcore.errors import InputError
from heqcore.models.channels import (
    MU,
    TIME,
    Channel,
    Mean,
    channel_of,
    channels_in,
    is_late,
    orders_of,
    symbols_in,
)
from heqcore.models.curved import in_curved_body
from heqcore.models.datum import Datum
from heqcore.models.divergences import Feed, SourceReader, early_and_late, sources_of
from heqcore.models.equations import Equations
from heqcore.models.feedback import find_feedback, inflow_symbol, symbols_of
from heqcore.models.fields import Field, members_of
from heqcore.models.limits import read_limits
from heqcore.models.linear import check_bounded
from heqcore.models.mobility import Kind, check_matrix, is_constant
from heqcore.models.names import Names
from heqcore.models.polynomials import degree, monomials, opened, total
from heqcore.models.projection import along_constraints
from heqcore.models.reader import Reader
from heqcore.models.walled import add_walls
from heqcore.models.walls import Patch, read_patches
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
    constraints: Sequence[str] = ()
    walls: Mapping[str, Mapping[str, Any]] = {}
    datum: Datum = Datum()


def read_equations(texts: Texts, ndim: int, grid: Grid | None) -> Equations:
    reader = SourceReader(texts.fields, texts.names, ndim, grid, texts.datum)
    members = members_of(texts.fields)
    names = tuple(members)

    def setting(word: str) -> list[sympy.Expr]:
        each = ((field, str(getattr(field, word)), f"fields.{field.name}.{word}") for field in texts.fields)
        return [value for arguments in each for value in reader.read_for_members(*arguments)]

    density, background = _read_energy(texts, reader)
    _check_fractions(texts.names, reader)
    kinds = tuple(
        Kind(field.conserved, noise, member * field.equilibrium)
        for (member, field), noise in zip(members.items(), setting("noise"), strict=True)
    )
    feeds = reader.read_sources(texts.fields)
    feeds = _with_first_modes(feeds, reader.means, kinds)
    sources = sources_of(early_and_late(feeds)[0], len(names), ndim)
    matrix = np.full((len(names),) * 2, sympy.S.Zero)
    if texts.matrix is None:
        np.fill_diagonal(matrix, setting("mobility"))
    else:
        matrix[...] = [[reader.read(str(entry), "mobility_matrix") for entry in row] for row in texts.matrix]
        check_matrix(matrix, names, kinds)
    linear = None if texts.linear is None else opened(reader.read(texts.linear, "linear"))
    auxiliary = tuple(reader.read(text, "auxiliary") for text in texts.auxiliary or ())
    patches = []
    for wall, given in texts.walls.items():
        for patch in read_patches(wall, given, members, reader, ndim):
            values = {f: value - (texts.datum.level(names[f]) or 0) for f, value in patch.values.items()}
            patches.append(patch._replace(values=values))
    unknowns = reader.read_unknowns()
    equations = Equations(
        ndim=ndim,
        grid=grid,
        names=names,
        kinds=kinds,
        density=density,
        background=background,
        matrix=matrix,
        sources=sources,
        feeds=feeds,
        means=tuple(reader.means),
        linear=linear,
        auxiliary=auxiliary,
        labels=reader.arrays,
        datum=texts.datum,
        offsets=reader.offsets,
        unknowns=unknowns,
        limits=read_limits(texts.constraints, texts.fields, reader, texts.datum),
    )
    _check_early(equations, texts, patches)
    _check(equations, texts)
    equations = in_curved_body(equations, grid) if grid and grid.power else equations
    equations = along_constraints(equations, lambda bulk: add_walls(bulk, patches) if patches else bulk)
    return _with_feedback(equations, feeds)


def _with_feedback(equations: Equations, given: Sequence[Feed]) -> Equations:
    """With its late means apart. The sources were ``given`` as these feeds, before any walls changed them."""
    drives: dict[int, dict[str, sympy.Expr]] = {}
    for field, member in enumerate(equations.names):
        name, own = member.partition("[")[0], (feed for feed in given if feed.field == field)
        drives[field] = {f"model.fields.{name}.source": sympy.Tuple(*(f.value * f.factor for f in own))}
        for patch in equations.walls.patches:
            for word, settings in (
                ("flux", patch.fluxes),
                ("potential", patch.potentials),
                ("value", patch.values),
            ):
                drives[field] |= {f"walls.{patch.wall}.{word}": settings[field]} if field in settings else {}
    inflows = {inflow_symbol(field): inflow for field, inflow in equations.walls.inflows.items()}
    means = [mean._replace(density=inflows.get(mean.symbol, mean.density)) for mean in equations.means]
    feedback = find_feedback(means, equations.unknowns, drives, equations.names)
    early = tuple(mean for mean in equations.means if not is_late(mean.symbol))
    return replace(equations, means=early, feedback=feedback) if feedback else equations


def _check_early(equations: Equations, texts: Texts, patches: Sequence[Patch]) -> None:
    """μ cannot stand in what it follows from."""
    parts = {"model.linear": [equations.linear or 0], "model.auxiliary": list(equations.auxiliary)}
    for index, field in enumerate(members_of(texts.fields).values()):
        key = f"model.fields.{field.name}"
        parts.setdefault(f"{key}.noise", []).append(equations.kinds[index].noise)
        parts.setdefault("model.mobility_matrix" if texts.matrix else f"{key}.mobility", []).extend(
            equations.matrix[index]
        )
    smooth = orders_of(*equations.bulk_densities)
    for patch in patches:
        parts[f"walls.{patch.wall}.energy"] = [patch.energy]
        parts[f"walls.{patch.wall}.value"] = [
            value for f, value in patch.values.items() if f in smooth or equations.kinds[f].noise != 0
        ]
    for key, expressions in parts.items():
        _refuse_late(sympy.Tuple(*expressions), key)


def _refuse_late(expression: sympy.Expr, key: str) -> None:
    if is_late(expression):
        raise InputError(
            "this cannot use mu, rate, inflow, or an unknown whose equation has one of them, since they "
            "follow from it; they may stand in a source, a wall's flux or potential, an unknown or an output",
            key,
        )


def _read_energy(texts: Texts, reader: Reader) -> tuple[sympy.Expr, sympy.Expr]:
    """The density, and apart from it the terms that depend on the time and on no field."""
    density = opened(reader.read(texts.free_energy, "free_energy"))
    _refuse_late(density, "model.free_energy")
    means = reader.uniforms - {TIME}
    if not (channels_in(density) or reader.means or any(f.name in texts.free_energy for f in texts.fields)):
        raise InputError(f"the free energy {texts.free_energy!r} depends on no field", "model.free_energy")
    timed = (term for term in sympy.Add.make_args(density) if TIME in symbols_in(term))
    background = sympy.Add(*(term for term in timed if not (channels_in(term) or means & symbols_in(term))))
    return _without_linear_multipliers(density - background, reader.uniforms), background


def _check_fractions(names: Names, reader: Reader) -> None:
    """Of several fields or arrays, the sum may well be 1 without that showing."""
    for name, text in names.totals.items():
        try:
            whole = reader.read(text, f"definitions.{name}")
        except InputError:  # It has the index of a sum.
            continue
        if monomials(whole, sympy.S.NegativeOne) and len(symbols_in(whole)) == len(channels_in(whole)) <= 1:
            raise InputError("the fractions must add up to 1", f"model.definitions.{name}.fractions")


def _with_first_modes(
    feeds: Sequence[Feed], means: Sequence[Mean], kinds: Sequence[Kind]
) -> tuple[Feed, ...]:
    """As a nonlocal operator, a field's own mean is within the reach of the Fourier preconditioner."""
    modes = {
        symbol: channel._replace(derivative=channel.derivative.multiplied(MEAN)).symbol
        for symbol, inner, extensive in means
        if (channel := channel_of(inner))
        and not (extensive or channel.field >= MU or kinds[channel.field].equilibrium)
    }
    return tuple(f if f.derivative.order else f._replace(value=f.value.xreplace(modes)) for f in feeds)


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


def _check(equations: Equations, texts: Texts) -> None:
    averaged = channels_in(*(mean.density for mean in equations.energy_means()))
    everywhere, ndim = channels_in(equations.density) + averaged, equations.ndim
    # A mean or a nonlocal term may be what bounds a field.
    unsure = {c.field for c in everywhere if c.derivative.multiplier} | {c.field for c in averaged}
    # So may its limits; and along what a singular matrix cannot move, the energy may be anything.
    unsure |= set(equations.limits.fields)
    if texts.matrix is not None and is_constant(equations.matrix):
        unsure |= set(np.flatnonzero(abs(null_space(equations.matrix.astype(float))).sum(axis=1) > 1e-9))
    moving = [f for f, kind in enumerate(equations.kinds) if not kind.equilibrium and f not in unsure]
    check_bounded(equations.density, moving, ndim, equations.printer(ndim))
    for index, (name, field) in enumerate(members_of(texts.fields).items()):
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
        if field.bounds and mobility.is_zero:
            raise InputError(f"a bound pushes through the mobility, and that of {name} is 0", f"{key}.bounds")
        if equations.kinds[index].noise != 0 and (fault := _fault_of_noise(equations, index)):
            raise InputError(fault, f"{key}.noise")


def _fault_of_noise(equations: Equations, field: int) -> str:
    kind, name, mobility = equations.kinds[field], equations.names[field], equations.matrix[field, field]
    if channels_in(kind.noise) or symbols_in(kind.noise) & {*symbols_of(equations.means, equations.unknowns)}:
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
