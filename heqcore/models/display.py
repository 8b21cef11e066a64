"""What was derived from a free energy, as text or LaTeX."""

from collections.abc import Sequence

import numpy as np
import sympy

from heqcore.models.channels import Channel, channels_in, partial
from heqcore.models.polynomials import total
from heqcore.models.quadratize import Quadratized
from heqcore.space import AXES, Derivative


class Printer:
    """Writes expressions of channels with the fields' own names."""

    def __init__(self, names: Sequence[str], ndim: int, latex: bool) -> None:
        self.latex = latex
        self.ndim = ndim
        self.names = [sympy.latex(sympy.Symbol(name)) if latex else name for name in names]

    def either(self, text: str, latex: str) -> str:
        return latex if self.latex else text

    def applied(self, derivative: Derivative, text: str) -> str:
        for axis, order in zip(AXES, derivative.orders, strict=True):
            for _ in range(order):
                text = self.either(f"d{axis}({text})", rf"\partial_{axis} {text}")
        for _ in range(derivative.laplacians):
            text = self.either(f"lap({text})", rf"\Delta {text}")
        return text

    def __call__(self, expression: sympy.Expr) -> str:
        labels = {}
        for field, name in enumerate(self.names):
            first, *others = (Channel(field, Derivative().along(axis)).symbol for axis in range(self.ndim))
            squared = sympy.Symbol(f"gradient_{field}")
            merged = expression.subs(first**2, squared - sum(other**2 for other in others))
            for candidate in (merged, sympy.expand(merged)) if expression.has(first) else ():
                if not candidate.has(first, *others):
                    expression = candidate
                    labels[squared] = self.either(f"grad2({name})", rf"{{|\nabla {name}|^2}}")
                    break
        for channel in channels_in(expression):
            label = self.applied(channel.derivative, self.names[channel.field])
            labels[channel.symbol] = f"({label})" if self.latex and channel.derivative.order else label
        rounded = {
            n: sympy.Integer(round(n)) if n % 1 == 0 and abs(n) < 1e6 else sympy.Float(n, 6)
            for n in expression.atoms(sympy.Float)
        }
        expression = expression.xreplace(rounded)
        if self.latex:
            return sympy.latex(expression, symbol_names=labels)
        named = expression.xreplace({symbol: sympy.Symbol(label) for symbol, label in labels.items()})
        return sympy.sstr(named, full_prec=False).replace("**", "^")

    def variation(self, density: sympy.Expr, field: int) -> str:
        """δ/δφ of the density's integral: each channel's derivative, moved back by parts."""
        factors = {c.derivative: partial(density, c.symbol) for c in channels_in(density) if c.field == field}
        # The divergence of a constant times the gradient reads better as a Laplacian.
        gradient = [Channel(field, Derivative().along(axis)) for axis in range(self.ndim)]
        ratios = {factors.get(channel.derivative, 0) / channel.symbol for channel in gradient}
        if len(ratios) == 1 and (ratio := ratios.pop()).is_number:
            factors = {derivative: factor for derivative, factor in factors.items() if derivative.order != 1}
            laplacian = Channel(field, Derivative().laplacian()).symbol
            factors = {Derivative(): factors.pop(Derivative(), 0) - ratio * laplacian, **factors}
        terms = []
        for derivative, factor in factors.items():
            text = rf"\left[{self(factor)}\right]" if self.latex and derivative.order else self(factor)
            if factor != 0:
                terms.append(f"{'-' if derivative.order % 2 else '+'} {self.applied(derivative, text)}")
        return " ".join(terms).removeprefix("+ ") or "0"


def plain(expression: sympy.Expr, names: Sequence[str], ndim: int) -> str:
    return Printer(names, ndim, latex=False)(expression)


def equations(
    show: Printer,
    density: sympy.Expr,
    conserved: Sequence[bool],
    mobility: np.ndarray,
    energy: Quadratized,
    basis: np.ndarray | None,
) -> list[tuple[str, str]]:
    """Labelled lines for the energy, the dynamics, the chemical potentials and the quadratization."""
    lines = [("free energy", show.either(f"F = ∫ {show(density)}", rf"F = \int {show(density)}"))]
    potentials = [show.either(f"mu_{name}", rf"\mu_{{{name}}}") for name in show.names]
    for field, name in enumerate(show.names):
        terms = []
        for entry, potential in zip(mobility[field], potentials, strict=True):
            if entry != 0:
                m = f"({show(sympy.Add(entry))})"
                if conserved[field]:
                    terms.append(
                        show.either(f"+ div({m} grad {potential})", rf"+ \nabla\cdot({m}\nabla {potential})")
                    )
                else:
                    terms.append(f"- {m} {potential}")
        rate = show.either(f"d{name}/dt", rf"\partial_t {name}")
        lines.append(("dynamics", f"{rate} = {' '.join(terms).removeprefix('+ ') or 0}"))
        lines.append(("chemical potential", f"{potentials[field]} = {show.variation(density, field)}"))
    if basis is not None:
        originals = show.names
        show = Printer([f"psi_{index + 1}" for index in range(len(basis))], show.ndim, show.latex)
        for name, row in zip(originals, basis, strict=True):
            mixed = sum(float(weight) * Channel(field).symbol for field, weight in enumerate(row))
            lines.append(("change of variables", f"{name} = {show(mixed)}"))
    form = energy.form
    lines.append(("linear part", show(total(energy.spectral) + total(energy.stabiliser))))
    for variable, definition in zip(form.variables[len(form.channels) :], form.definitions, strict=True):
        lines.append(("auxiliary variable", f"{show(variable)} = {show(definition)}"))
    return [*lines, ("quadratized rest", show(form.density))]
