"""Any model's equations as a user would write them down: terms for the modes, and formulas for the points.

This follows heqcore's internal names, to read a model's SymPy expressions.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy.printing.numpy import NumPyPrinter

from benchmarks.cases import RunFile
from heqcore.kernels import HOST, Evaluator
from heqcore.models.channels import Channel, Shared, channels_in
from heqcore.models.linear import pair_of
from heqcore.models.polynomials import degree, monomials
from heqcore.runfiles import read_document, resolve
from heqcore.space import IDENTITY

DEVICE = HOST.flushing()


class Outcome(NamedTuple):
    fields: np.ndarray
    work: float
    """In steps, or for differences in evaluations of the rate."""
    seconds: float


class Method(NamedTuple):
    """``run`` takes an effort, which its work is about in proportion to, and a stabiliser."""

    run: Callable[[float, float], Outcome]
    order: int
    least_effort: float
    stabilisers: tuple[float, ...] = (0.0,)
    in_numpy: Callable[[float, float, float], Outcome] | None = None
    """The same run in plain NumPy. It also takes an amount of work, after which it stops."""


class Flow:
    """The energy is the ``quadratic`` terms that have a derivative, and a pointwise ``remainder``."""

    def __init__(self, run: RunFile) -> None:
        spec = resolve(read_document(run))
        self.grid, self.t_end = spec.grid, float(spec.t_end)
        equations = spec.model.derive_on(spec.grid).equations
        self.conserved, self.mobilities = spec.model.conserved, list(np.diag(equations.matrix))
        self.moving = [field for field, kind in enumerate(equations.kinds) if not kind.equilibrium]
        self.sources = [(feed.field, feed.expanded(self.grid.ndim)) for feed in equations.feeds]
        if equations.means or equations.walls.patches or np.triu(equations.matrix, 1).any():
            raise NotImplementedError("the rivals have no means, terms at walls or mobilities between fields")
        self.quadratic: list[tuple[Channel, Channel, float]] = []
        rest = []
        for term in sympy.Add.make_args(equations.density):
            if degree(term) > 2 or all(c.derivative == IDENTITY for c in channels_in(term)):
                rest.append(term)
                continue
            for monomial, value in monomials(term).items():
                if len(pair := pair_of(monomial)) == 2 and any(c.derivative != IDENTITY for c in pair):
                    self.quadratic.append((*pair, value))
                else:
                    rest.append(value * monomial)
        self.remainder = sympy.Add(*rest)
        self.forces = {c: self.remainder.diff(c.symbol) for c in channels_in(self.remainder)}


class _Printer(NumPyPrinter):
    def _print_Pow(self, power: Any, rational: bool = False) -> str:
        if not power.exp.is_Integer:
            return super()._print_Pow(power, rational)
        product = "*".join([f"({self._print(power.base)})"] * abs(int(power.exp)))
        return f"({product})" if power.exp > 0 else f"(1/({product}))"


def _nested(expression: sympy.Expr, inputs: Sequence[sympy.Symbol]) -> sympy.Expr:
    """Horner's form, in the input that has the highest power."""
    own = [symbol for symbol in inputs if expression.has(symbol)]
    if not own or len(own) > 3 or expression.has(Shared) or not expression.is_polynomial(*own):
        return expression
    return sympy.horner(sympy.expand(expression), *sorted(own, key=lambda s: -sympy.degree(expression, s)))


class Formulas:
    """Expressions of some arrays and numbers, in the shortest of a few forms, with common parts shared."""

    def __init__(
        self,
        expressions: Sequence[Any],
        inputs: Sequence[Any],
        numbers: Sequence[Any] = (),
        tidy: bool = True,
    ) -> None:
        self.inputs, self.numbers = list(inputs), list(numbers)
        whole = {
            f: sympy.Integer(int(f))
            for e in expressions
            for f in e.atoms(sympy.Float)
            if float(f).is_integer()
        }
        given = [e.xreplace(whole) for e in expressions]
        forms = [given]
        if tidy:
            forms += [_nested(e, inputs) for e in given], [sympy.factor_terms(e) for e in given]
        self._parts, self._results = min(map(sympy.cse, forms), key=sympy.count_ops)

    def traced(self, values: Sequence[Any], numbers: Sequence[Any]) -> list[Any]:
        """Within a kernel."""
        at = Evaluator(dict(zip([*self.inputs, *self.numbers], [*values, *numbers], strict=True)))
        for symbol, part in self._parts:
            at.known[symbol] = at(part)
        return [at(result) for result in self._results]

    @functools.cached_property
    def in_numpy(self) -> Callable[..., list[Any]]:
        """Of the inputs, then the numbers. A power is a product of squares, each of which is made once."""
        symbols = [*self.inputs, *self.numbers]
        names = {symbol: sympy.Symbol(f"v{index}") for index, symbol in enumerate(symbols)}
        lines, printer, known = [f"def formulas({', '.join(map(str, names.values()))}):"], _Printer(), {}

        def named(expression: sympy.Expr) -> sympy.Symbol:
            if not expression.is_Symbol and expression not in known:
                known[expression] = sympy.Symbol(f"p{len(known)}")
                lines.append(f"    {known[expression]} = {printer.doprint(expression)}")
            return known.get(expression, expression)

        def product(base: sympy.Expr, exponent: sympy.Integer) -> sympy.Expr:
            base, count = named(base), abs(int(exponent))
            if count > 1:
                base = named(named(product(base, count // 2) ** 2) * base ** (count % 2))
            return base if exponent > 0 else 1 / base

        def text(expression: sympy.Expr) -> str:
            plain = expression.xreplace(names).replace(Shared, named)
            plain = plain.replace(lambda e: e.is_Pow and e.exp.is_Integer, lambda e: product(*e.args))
            halves = {r: sympy.Float(r, 17) for r in plain.atoms(sympy.Rational) if r.q > 1}
            return printer.doprint(plain.xreplace(halves))

        for symbol, part in self._parts:
            line = f"    {symbol} = {text(part)}"
            lines.append(line)
        results = ", ".join(map(text, self._results))
        scope: dict[str, Any] = {"numpy": np}
        exec("\n".join([*lines, f"    return [{results}]"]), scope)
        return scope["formulas"]
