"""Expressions of channels as text or LaTeX."""

import re
from collections.abc import Mapping, Sequence

import sympy
from sympy.printing.str import StrPrinter

from heqcore.expressions.symbolic import Translator, is_high_power
from heqcore.models.channels import (
    MU,
    Channel,
    Mean,
    channels_in,
    partial,
    slope_of,
    symbols_in,
    unshared,
    with_floats,
)
from heqcore.space import AXES, Derivative
from heqcore.space.derivative import INNER_SLOPES
from heqcore.space.multipliers import INVERSE_LAPLACIAN, MEAN, WAVENUMBERS


class _Text(StrPrinter):
    """Tests and choices, as a run file has them."""

    def _print_Piecewise(self, choice: sympy.Piecewise) -> str:
        *branches, (text, _) = ((self._print(value), self._print(test)) for value, test in choice.args)
        for value, test in reversed(branches):
            text = f"({test})" if (value, text) == ("1", "0") else f"where({test}, {value}, {text})"
        return text

    def _print_Max(self, largest: sympy.Max) -> str:
        return f"{type(largest).__name__.lower()}({self.stringify(largest.args, ', ')})"

    _print_Min = _print_Max


def _with_squared_gradient(
    expression: sympy.Expr, slopes: Sequence[sympy.Symbol], squared: sympy.Symbol
) -> sympy.Expr:
    """With ``squared`` for the sum of the squared ``slopes``, if they appear in no other way."""
    (first, *others), terms = slopes, sympy.Add.make_args(expression)
    own = sympy.Add(*(term for term in terms if term.has(*slopes)))
    merged = own.subs(first**2, squared - sum(other**2 for other in others))
    is_low = not any(map(is_high_power, merged.atoms(sympy.Pow)))
    for candidate in (merged, sympy.expand(merged) if is_low else merged) if own.has(first) else ():
        if not candidate.has(*slopes):
            return sympy.Add(candidate, *(term for term in terms if not term.has(*slopes)))
    return expression


class Printer:
    """Writes expressions with the model's own names for its fields, ``arrays`` and ``means``."""

    def __init__(
        self,
        names: Sequence[str],
        ndim: int,
        latex: bool,
        arrays: Mapping[sympy.Symbol, str],
        means: Sequence[Mean],
    ) -> None:
        self.latex = latex
        self.ndim = ndim
        self.names = list(map(self._name, names))
        self._arrays, self._means = arrays, means

    def _name(self, name: str) -> str:
        return sympy.latex(sympy.Symbol(name.replace("[", "_").rstrip("]"))) if self.latex else name

    def _of_field(self, index: int) -> str:
        name, word = self.names[index % MU], ["", "mu", "rate"][index // MU]
        return self.either(f"{word}({name})", rf"\mathrm{{{word}}}({name})") if word else name

    def either(self, text: str, latex: str) -> str:
        return latex if self.latex else text

    def applied(self, derivative: Derivative, text: str) -> str:
        if derivative.multiplier and self.latex and not re.fullmatch(r"[\w\\{}]+", text):
            text = rf"\left({text}\right)"
        if derivative.multiplier == INVERSE_LAPLACIAN:
            text = self.either(f"invlap({text})", rf"\Delta^{{-1}} {text}")
        elif derivative.multiplier == MEAN:
            text = self.either(f"mean({text})", rf"\mathrm{{mean}}\left({text}\right)")
        elif derivative.multiplier in INNER_SLOPES:
            text = f"{derivative.multiplier}({text})"
        elif derivative.multiplier:
            translator = Translator({k: sympy.Symbol(k) for k in WAVENUMBERS}, {})
            symbol = self(with_floats(translator.translate(derivative.multiplier)))
            text = self.either(
                f"convolve({text}, {symbol})", rf"\mathrm{{convolve}}\left({text}, {symbol}\right)"
            )
        for axis, order in zip(AXES, derivative.orders, strict=True):
            for _ in range(order):
                text = self.either(f"d{axis}({text})", rf"\partial_{axis} {text}")
        for _ in range(derivative.laplacians):
            text = self.either(f"lap({text})", rf"\Delta {text}")
        return text

    def __call__(self, expression: sympy.Expr) -> str:
        expression = unshared(expression)
        labels = {symbol: self._name(name) for symbol, name in self._arrays.items()}
        for mean in (mean for mean in self._means if mean.symbol in symbols_in(expression)):
            inner, word = self(mean.density), "integral" if mean.extensive else "mean"
            labels[mean.symbol] = self.either(f"{word}({inner})", rf"\mathrm{{{word}}}\left({inner}\right)")
        for field in sorted({c.field for c in channels_in(expression) if c.derivative.order == 1}):
            name, squared = self._of_field(field), sympy.Symbol(f"gradient_{field}")
            slopes = [slope_of(field, axis) for axis in range(self.ndim)]
            expression = _with_squared_gradient(expression, slopes, squared)
            labels[squared] = self.either(f"grad2({name})", rf"{{|\nabla {name}|^2}}")
        for channel in channels_in(expression):
            label = self.applied(channel.derivative, self._of_field(channel.field))
            labels[channel.symbol] = f"({label})" if self.latex and channel.derivative.order else label
        rounded = {
            n: sympy.Integer(round(n)) if n % 1 == 0 and abs(n) < 1e6 else sympy.Float(n, 6)
            for n in expression.atoms(sympy.Float)
        }
        expression = expression.xreplace(rounded)
        if self.latex:
            return sympy.latex(expression, symbol_names=labels)
        named = expression.xreplace({symbol: sympy.Symbol(label) for symbol, label in labels.items()})
        return _Text({"full_prec": False}).doprint(named).replace("**", "^")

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
