"""Expressions as SymPy objects, refused where exact algebra on them would take too long."""

import functools
import inspect
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import sympy

from heqcore.errors import InputError
from heqcore.expressions.numeric import check_names
from heqcore.expressions.syntax import Node, quoted, read

MAX_DEGREE = 64
MAX_TERMS = 20_000
MAX_EXPONENT = 1000
# Multiplied out, a higher power would lose its digits to cancellation, or its coefficient would overflow.
LOW_POWER = 8
# SymPy's work grows exponentially with both of these.
MAX_FUNCTION_DEPTH = 6
MAX_TESTS = 24
# An exact fraction longer than this is rounded to a float's digits, since powers multiply its length.
_MAX_BITS = 2048

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "negate": lambda value: -value,
    "abs": sympy.Abs,
    "ceil": sympy.ceiling,
    "sech": lambda value: 1 / sympy.cosh(value),
    "log2": lambda value: sympy.log(value) / sympy.log(2),
    "log10": lambda value: sympy.log(value) / sympy.log(10),
    "hypot": lambda a, b: sympy.sqrt(a**2 + b**2),
    "mod": lambda a, b: a - b * sympy.floor(a / b),
    "min": lambda *values: sympy.Min(*values, evaluate=False),
    "max": lambda *values: sympy.Max(*values, evaluate=False),
}


def _decimal(value: float) -> sympy.Expr:
    return sympy.Rational(repr(value))


def is_high_power(expression: sympy.Basic) -> bool:
    return bool(expression.is_Pow and expression.exp.is_Number and abs(expression.exp) > LOW_POWER)


# These three look at every part of each new part, so they remember those that they have seen.
@functools.lru_cache(maxsize=2**14)
def _bits(expression: sympy.Basic) -> int:
    if expression.is_Rational:
        return max(abs(expression.p), expression.q).bit_length()
    return max(map(_bits, expression.args), default=0)


@functools.lru_cache(maxsize=2**14)
def _is_undefined(expression: sympy.Basic) -> bool:
    if expression.is_Atom:
        return expression in (sympy.nan, sympy.zoo, sympy.oo, -sympy.oo, sympy.I)
    return any(map(_is_undefined, expression.args))


@functools.lru_cache(maxsize=2**14)
def _expanded_size(expression: sympy.Expr) -> tuple[float, int]:
    """Upper bounds on the degree and the number of terms of ``expression`` once multiplied out."""
    if expression.is_Atom:
        return (0 if expression.is_number else 1), 1
    degrees, terms = zip(*map(_expanded_size, expression.args), strict=True)
    if expression.is_Add:
        return max(degrees), sum(terms)
    if expression.is_Mul:
        degree, count = sum(degrees), math.prod(terms)
    elif expression.is_Pow and expression.exp.is_Number:
        is_whole = is_high_power(expression) and terms[0] == 1
        power = 1 if is_whole else min(math.ceil(abs(expression.exp)), MAX_DEGREE + 1)
        degree, count = degrees[0] * power, math.comb(terms[0] + power - 1, power)
    else:
        return min(max(degrees), 1), 1
    if count > MAX_TERMS and expression.is_polynomial():
        # Like terms merge, so few symbols mean few terms.
        count = min(count, math.comb(degree + len(expression.free_symbols), degree))
    return degree, count


class Translator:
    """Builds SymPy objects from a tree directly: SymPy's own parser, which runs code, never sees text."""

    def __init__(self, names: Mapping[str, sympy.Expr], functions: Mapping[str, Callable[..., Any]]) -> None:
        self.names = names
        self.functions = functions
        self.text = ""

    def fail(self, problem: str) -> NoReturn:
        raise InputError(f"cannot use {quoted(self.text)}: {problem}")

    def check_names(self, text: str) -> None:
        check_names(text, self.names, self.functions)

    def translate(self, text: str) -> sympy.Expr:
        """It may use ``names`` and ``functions``. Decimals become fractions, and ``where`` a Piecewise."""
        self.text = text
        self.check_names(text)
        tree = read(text)
        if _function_depth(tree) > MAX_FUNCTION_DEPTH:
            self.fail(f"it is too costly; functions may be nested {MAX_FUNCTION_DEPTH} deep")
        if _count_tests(tree) > MAX_TESTS:
            self.fail(f"it is too costly; the limit is {MAX_TESTS} comparisons")
        try:
            return self.value(tree)
        except InputError:
            raise
        except (TypeError, ValueError, ArithmeticError, AttributeError, RuntimeError):
            self.fail("a part of it is not a real number")  # SymPy says so in many ways.

    def value(self, node: Node) -> sympy.Expr:
        if node.kind == "name":
            return sympy.pi if node.text == "pi" else self.names[node.text]
        if node.constant is not None and not self.stays_exact(node):
            return _decimal(node.constant)
        if is_test(node):
            return sympy.Piecewise((1, self.condition(node)), (0, True))
        result = self.chain(node) if node.kind == "chain" else self.call(node)
        if _is_undefined(result):
            self.fail("a part of it divides by zero or is not a real number")
        if node.constant is not None and _bits(result) > _MAX_BITS:
            return _decimal(node.constant)
        degree, terms = _expanded_size(result)
        if degree > MAX_DEGREE or terms > MAX_TERMS or _bits(result) > 4 * _MAX_BITS:
            self.fail(f"it is too costly; the limits are degree {MAX_DEGREE} and {MAX_TERMS:,} terms in all")
        return result

    def stays_exact(self, node: Node) -> bool:
        """Whether a constant is simple enough to keep as a formula, as 1/3, pi/2 and sqrt(2) are."""
        if node.kind == "call" and node.text == "^":
            exponent = node.children[1].constant or 0.0
            return abs(exponent) <= MAX_DEGREE and exponent.is_integer()
        if node.kind == "call" and node.text == "sqrt":
            argument = self.value(node.children[0])
            return bool(argument.is_Rational) and _bits(argument) <= 32
        return node.kind == "chain" or node.text == "negate"

    def chain(self, node: Node) -> sympy.Expr:
        first, *rest = map(self.value, node.children)
        pairs = zip(node.operators, rest, strict=True)
        if node.operators[0] in "+-":
            return sympy.Add(first, *(term if sign == "+" else -term for sign, term in pairs))
        return sympy.Mul(first, *(factor if sign == "*" else 1 / factor for sign, factor in pairs))

    def call(self, node: Node) -> sympy.Expr:
        name = node.text
        if name == "where":
            test, chosen, otherwise = node.children
            condition = self.condition(test)
            if condition in (sympy.true, sympy.false):
                return self.value(chosen if condition else otherwise)
            return sympy.Piecewise((self.value(chosen), condition), (self.value(otherwise), True))
        arguments = [self.value(child) for child in node.children]
        if name == "^":
            return self.power(*arguments)
        if name == "exp":
            self.check_exponential(arguments[0])
        if name not in self.functions:
            return (_FUNCTIONS.get(name) or getattr(sympy, name))(*arguments)
        try:
            inspect.signature(self.functions[name]).bind(*arguments)
        except TypeError:
            self.fail(f"{name} cannot take {len(arguments)} arguments")
        return self.functions[name](*arguments)

    def power(self, base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
        constant_part = exponent.as_coeff_Add()[0]
        if abs(constant_part) > MAX_EXPONENT:
            self.fail(f"it is too costly; the limit on an exponent is {MAX_EXPONENT}")
        if base.is_number and exponent.is_number and abs(exponent) > MAX_DEGREE:
            return _decimal(math.pow(base, exponent))
        if exponent.is_Rational and exponent.q > 100:
            exponent = sympy.Float(exponent, 17)  # An exact root of so high an order can take hours.
        if exponent.is_Number:
            degree, terms = _expanded_size(sympy.Pow(base, exponent, evaluate=False))
            if abs(exponent) > LOW_POWER or (
                abs(exponent) > 1 and (degree > MAX_DEGREE / 2 or terms > MAX_TERMS)
            ):
                base = self.whole(base)
        return base**exponent

    def whole(self, base: sympy.Expr) -> sympy.Expr:
        """The base of a high power, in a form that is never multiplied out, if there is one."""
        return base

    def check_exponential(self, argument: sympy.Expr) -> None:
        """SymPy rewrites exp(k log a) as the exact power a^k."""
        for term in sympy.Add.make_args(argument):
            factor, rest = term.as_coeff_Mul()
            if rest.has(sympy.log) and factor.is_Rational and (abs(factor) > MAX_DEGREE or factor.q > 100):
                self.fail("it is too costly; write exp(k*log(a)) as a^k")

    def operand(self, node: Node) -> sympy.Expr:
        value = self.value(node)
        if value.has(sympy.Piecewise):
            self.fail("it is too costly to compare the outcome of a test; join tests with 'and' or 'or'")
        return value

    def condition(self, node: Node) -> Any:
        if not is_test(node):
            return sympy.Ne(self.operand(node), 0)
        if node.kind == "comparison":
            pairs = itertools.pairwise(map(self.operand, node.children))
            return sympy.And(*(sympy.Rel(a, b, op) for (a, b), op in zip(pairs, node.operators, strict=True)))
        join = {"and": sympy.And, "or": sympy.Or, "not": sympy.Not}[node.text or node.operators[0]]
        return join(*map(self.condition, node.children))


def is_test(node: Node) -> bool:
    return node.kind == "comparison" or node.text == "not" or node.operators[:1] in (("and",), ("or",))


def _count_tests(tree: Node) -> int:
    return sum(len(node.children) - 1 for node in tree.walk() if is_test(node))


def _function_depth(node: Node) -> int:
    if node.constant is not None:
        return 0
    return is_function(node) + max(map(_function_depth, node.children), default=0)


def is_function(node: Node) -> bool:
    """Whether it counts toward the depth of nested functions."""
    plain = node.text in ("negate", "sum") or (node.text == "^" and node.children[1].constant is not None)
    return node.kind == "call" and node.constant is None and not plain
