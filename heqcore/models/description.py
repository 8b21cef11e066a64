"""What was derived from a free energy, as labelled lines of text or LaTeX."""

from collections.abc import Iterator

import sympy

from heqcore.models.channels import Channel, partial
from heqcore.models.derivation import Derivation
from heqcore.models.display import Printer
from heqcore.models.equations import Equations

# Of a longer family, only the first members are shown.
SHOWN_MEMBERS = 2


def describe(derivation: Derivation, latex: bool) -> list[tuple[str, str]]:
    """The energy, the dynamics, the chemical potentials and the quadratization."""
    equations, energy, basis = derivation.equations, derivation.energy, derivation.basis
    show = equations.printer(equations.ndim, latex)
    density = show(equations.density + equations.background)
    lines = [("free energy", show.either(f"F = ∫ {density}", rf"F = \int {density}"))]
    for field, name in enumerate(equations.names):
        if int(name.partition("[")[2].rstrip("]") or 1) <= SHOWN_MEMBERS:
            lines += _of_field(equations, field, show)
    lines += [(f"unknown {unknown.name}", f"{show(unknown.gap)} = 0") for unknown in equations.unknowns]
    lines += [("constraint", f"{show(constraint.gap)} = 0") for constraint in equations.limits.constraints]
    if basis is not None:
        originals, names = show.names, [f"psi_{index + 1}" for index in range(len(basis))]
        show = Printer(names, equations.ndim, latex, equations.labels, energy.form.means)
        for name, row in zip(originals, basis, strict=True):
            mixed = sum(float(weight) * Channel(field).symbol for field, weight in enumerate(row))
            lines.append(("change of variables", f"{name} = {show(mixed)}"))
    form = energy.form
    lines.append(("linear part", show(energy.linear_density)))
    for variable, definition in zip(form.variables[len(form.channels) :], form.definitions, strict=True):
        lines.append(("auxiliary variable", f"{show(variable)} = {show(definition)}"))
    return [*lines, ("quadratized rest", show(form.density))]


def _of_field(equations: Equations, field: int, show: Printer) -> Iterator[tuple[str, str]]:
    potentials = [show.either(f"mu_{name}", rf"\mu_{{{name}}}") for name in show.names]
    name, kind, terms = show.names[field], equations.kinds[field], []
    for entry, potential in zip(equations.matrix[field], potentials, strict=True):
        if entry != 0:
            m = f"({show(sympy.Add(entry))})"
            if kind.conserved is True:
                terms.append(
                    show.either(f"+ div({m} grad {potential})", rf"+ \nabla\cdot({m}\nabla {potential})")
                )
            elif kind.conserved:
                terms.append(f"- {m} ({potential} - " + show.either("lambda)", r"\lambda)"))
            else:
                terms.append(f"- {m} {potential}")
    for feed in (feed for feed in equations.feeds if feed.field == field):
        factor, value = f"({show(feed.factor)}) " * (feed.factor != 1), show(feed.value)
        value = f"({value})" if show.latex or not feed.derivative.order else value
        terms.append(f"+ {factor}{show.applied(feed.derivative, value)}")
    if not kind.noise.is_zero:
        terms.append(show.either("+ noise", r"+ \text{noise}") + f"(kT = {show(kind.noise)})")
    rate = show.either(f"d{name}/dt", rf"\partial_t {name}")
    if kind.equilibrium:
        yield "equilibrium", f"{potentials[field]} = 0"
    else:
        yield "dynamics", f"{rate} = {' '.join(terms).removeprefix('+ ') or 0}"
    for _, low, high in (bound for bound in equations.limits.bounds if bound.field == field):
        sides = "" if low is None else show(low), name, "" if high is None else show(high)
        yield "bounds", show.either(" ≤ ", r" \le ").join(filter(None, sides))
    variation = show.variation(equations.density, field)
    weighted = equations.density
    for mean in equations.energy_means():  # The outer ones come first.
        weight, word = partial(weighted, mean.symbol), "integral" if mean.extensive else "mean"
        label = show.either(f"{word}({show(weight)})", rf"\mathrm{{{word}}}({show(weight)})")
        weighted += sympy.Symbol(label) * mean.density
        if (inner := show.variation(mean.density, field)) != "0":
            variation += f" + {label} ({inner})"
    yield "chemical potential", f"{potentials[field]} = {variation}"
