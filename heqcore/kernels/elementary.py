"""log, exp, pow and tanh as vector instructions, without branches or tables.

Each reduces its argument to a short interval and evaluates a polynomial there. log and exp are within
1 ulp, and tanh within 3. pow is within 3 ulp for results between 1e-30 and 1e30; beyond them its error
can grow with the logarithm of the result. Zeros, infinities and NaN are treated as in C.

No instruction here has the ``contract`` flag, so the compiler cannot choose where to round, and every
vector width gives the same bits. Products that must be exact have factors of few bits, so they are exact
whether or not the processor fuses a multiplication with an addition.
"""

from __future__ import annotations

import decimal
import functools
import math
import struct
import sys
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, TypeAlias

# Those of the tracer, which calls this module.
Trace: TypeAlias = Any
Value: TypeAlias = Any

_FRACTION_BITS = 52
_BIAS = 1023
_HALF_BITS = 26  # The product of two numbers of this many bits is exact.
_EXP_LIMIT = 750.0  # Beyond this, exp is zero or infinite.
_TANH_LIMIT = 20.0  # Beyond this, tanh rounds to one.


class _Float:
    """A float at each point, whose arithmetic rounds exactly as it is written."""

    def __init__(self, trace: Trace, value: Value | float) -> None:
        self.trace = trace
        self.value: Any = value
        self.name = trace.operand(value)

    def like(self, other: _Float | float) -> _Float:
        return other if isinstance(other, _Float) else _Float(self.trace, other)

    def _arithmetic(self, operation: str, other: _Float | float) -> _Float:
        trace = self.trace
        return _Float(trace, trace.emit(f"{operation} {trace.type} {self.name}, {self.like(other).name}"))

    def __add__(self, other: _Float | float) -> _Float:
        return self._arithmetic("fadd", other)

    def __sub__(self, other: _Float | float) -> _Float:
        return self._arithmetic("fsub", other)

    def __mul__(self, other: _Float | float) -> _Float:
        return self._arithmetic("fmul", other)

    def __truediv__(self, other: _Float | float) -> _Float:
        return self._arithmetic("fdiv", other)

    def __neg__(self) -> _Float:
        return _Float(self.trace, self.trace.emit(f"fneg {self.trace.type} {self.name}"))

    def __abs__(self) -> _Float:
        return self.intrinsic("fabs")

    def intrinsic(self, name: str, *others: _Float | float) -> _Float:
        values = [self.like(other).value for other in others]
        return _Float(self.trace, self.trace.intrinsic(name, self.value, *values))

    def times_plus(self, factor: _Float | float, term: _Float | float) -> _Float:
        """``self * factor + term``, with one rounding where the processor can."""
        return self.intrinsic("fmuladd", factor, term)

    def compare(self, predicate: str, other: _Float | float) -> Value:
        return self.trace.compare(predicate, self.value, self.like(other).value)

    def unless(self, test: Value, instead: _Float | float) -> _Float:
        return _Float(self.trace, self.trace.select(test, self.like(instead).value, self.value))

    def at_most(self, limit: float) -> _Float:
        """NaN stays NaN."""
        return self.unless(self.compare("ogt", limit), limit)

    def at_least(self, limit: float) -> _Float:
        """NaN stays NaN."""
        return self.unless(self.compare("olt", limit), limit)

    def bits(self) -> _Bits:
        trace = self.trace
        return _Bits(trace, f"bitcast {trace.type} {self.name} to <{trace.width} x i64>")

    def head(self) -> _Float:
        """The leading half of the significant bits."""
        return self.bits().apply("and", -1 << (_FRACTION_BITS + 1 - _HALF_BITS)).as_float()


class _Bits:
    """A 64-bit integer at each point: the result of ``instruction``."""

    def __init__(self, trace: Trace, instruction: str) -> None:
        self.trace = trace
        self.type = f"<{trace.width} x i64>"
        self.name = trace.emit(instruction).name

    def apply(self, operation: str, other: _Bits | int) -> _Bits:
        operand = other.name if isinstance(other, _Bits) else f"splat (i64 {other})"
        return _Bits(self.trace, f"{operation} {self.type} {self.name}, {operand}")

    def as_float(self) -> _Float:
        return _Float(self.trace, self.trace.emit(f"bitcast {self.type} {self.name} to {self.trace.type}"))

    def power_of_two(self) -> _Float:
        """The float whose biased exponent is in the lowest twelve bits."""
        return self.apply("shl", _FRACTION_BITS).as_float()


def _bits_of(number: float) -> int:
    return struct.unpack("q", struct.pack("d", number))[0]


def _constant_log(number: float, bits: int) -> tuple[float, float]:
    """The logarithm as a head of so many bits, rounded down, and the rest."""
    exact = Fraction(decimal.Context(prec=40).ln(decimal.Decimal.from_float(number)))
    unit = Fraction(2) ** (math.frexp(exact)[1] - bits)
    head = exact // unit * unit
    return float(head), float(exact - head)


_LN2_HEAD, _LN2_REST = _constant_log(2.0, 42)  # The head times any exponent of a float is exact.


def _economised(series: Sequence[Fraction], low: float, high: float, degree: int) -> list[float]:
    """A power series cut to ``degree``, with nearly the least error between ``low`` and ``high``.

    Each highest term in turn is cancelled with a multiple of the interval's Chebyshev polynomial.
    """
    start, end = Fraction(str(low)), Fraction(str(high))
    slope, offset = 2 / (end - start), (start + end) / (start - end)
    zero = Fraction(0)
    chebyshev = [[Fraction(1)], [offset, slope]]
    while len(chebyshev) < len(series):
        before, last = chebyshev[-2:]
        columns = zip([zero, *last], [*last, zero], [*before, zero, zero], strict=True)
        chebyshev.append([2 * (slope * raised + offset * same) - older for raised, same, older in columns])
    terms = list(series)
    while len(terms) > degree + 1:
        *lower, leading = chebyshev[len(terms) - 1]
        multiple = terms.pop() / leading
        terms = [term - multiple * other for term, other in zip(terms, lower, strict=True)]
    return [float(term) for term in terms]


@functools.cache
def _exp_coefficients() -> list[float]:
    """Of (exp(r) - 1 - r) / r^2, for |r| up to log(2) / 2."""
    return _economised([Fraction(1, math.factorial(n + 2)) for n in range(15)], -0.347, 0.347, 10)


@functools.cache
def _atanh_coefficients(degree: int) -> list[float]:
    """Of 2 (atanh(s) - s) / s^3 in powers of s^2, for |s| up to (sqrt(2) - 1) / (sqrt(2) + 1)."""
    return _economised([Fraction(2, 2 * n + 3) for n in range(13)], 0.0, 0.0295, degree)


def _polynomial(x: _Float, coefficients: Sequence[float]) -> _Float:
    """Terms are joined in pairs, so that few wait for others. The first comes last, to round least."""
    first, *terms = map(x.like, coefficients)
    power = x
    while len(terms) > 1:
        pairs = [odd.times_plus(power, even) for even, odd in zip(terms[::2], terms[1::2], strict=False)]
        terms = pairs + terms[2 * len(pairs) :]
        if len(terms) > 1:
            power = power * power
    return terms[0].times_plus(x, first)


def _reduce_log(x: _Float) -> tuple[_Float, _Float]:
    """k and f with x = 2^k (1 + f), and 1 + f between sqrt(1/2) and sqrt(2).

    Where the logarithm is not finite, k is that logarithm and f is some finite number.
    """
    subnormal = x.compare("olt", sys.float_info.min)
    lowest = _bits_of(math.sqrt(0.5))
    # The addition carries into the exponent just when the significand reaches sqrt(2).
    bits = x.unless(subnormal, x * 2.0**_FRACTION_BITS).bits().apply("add", _bits_of(1.0) - lowest)
    f = bits.apply("and", 2**_FRACTION_BITS - 1).apply("add", lowest).as_float() - 1.0
    # The lowest bits of 2^52 count ones. Few processors can convert vectors of 64-bit integers.
    zero = 2.0**_FRACTION_BITS
    k = bits.apply("lshr", _FRACTION_BITS).apply("or", _bits_of(zero)).as_float()
    k = k - x.like(zero + _BIAS).unless(subnormal, zero + _BIAS + _FRACTION_BITS)
    k = k.unless(x.compare("ueq", math.inf), x)
    return k.unless(x.compare("olt", 0.0), math.nan).unless(x.compare("oeq", 0.0), -math.inf), f


def _log(x: _Float) -> _Float:
    k, f = _reduce_log(x)
    # log(1 + f) = 2 atanh(s). With 2 s = f - f^2/2 + s f^2/2, the rounding of s touches only small terms.
    s = f / (f + 2.0)
    square, half = s * s, f * f * 0.5
    small = s.times_plus(square.times_plus(_polynomial(square, _atanh_coefficients(6)), half), k * _LN2_REST)
    return k.times_plus(_LN2_HEAD, f + (small - half))


def _long_log(x: _Float) -> tuple[_Float, _Float]:
    """The logarithm to about 59 bits, as a head of 26 bits and the rest.

    Where the head is not finite, the rest means nothing.
    """
    k, f = _reduce_log(x)
    # log(1 + f) = 2 atanh(s) + 2 atanh(d) for any s, with d = (f - 2 s - s f) / (2 + f - s f).
    # This s leaves d so small that atanh(d) = d, and is so short that d's numerator cancels exactly.
    s = (f / (f + 2.0)).head()
    numerator = (-s).times_plus(f - f.head(), (-s).times_plus(f.head(), s.times_plus(-2.0, f)))
    d = numerator / (-s).times_plus(f, f + 2.0)
    square = s * s
    cube, series = square * s, _polynomial(square, _atanh_coefficients(7))
    whole = k * _LN2_HEAD
    large = s.times_plus(2.0, whole)
    lost = s.times_plus(2.0, whole - large)
    small = d.times_plus(2.0, k.times_plus(_LN2_REST, lost))
    head = cube.times_plus(series, large).head()
    rest = cube.times_plus(series, large - head) + small
    return head.unless(abs(k).compare("ueq", math.inf), k), rest


def _reduce_exp(x: _Float, bias: int, rest: _Float | None = None) -> tuple[_Bits, _Float, _Float]:
    """n, r and t with exp(x + rest) = 2^k (1 + r + t), where r is exact and t is of the order of r^2.

    The lowest bits of n hold k + bias.
    """
    shift = 1.5 * 2.0**_FRACTION_BITS + bias  # A sum with this is rounded to a whole number.
    shifted = x.times_plus(1 / (_LN2_HEAD + _LN2_REST), shift)
    k = shifted - shift
    r = k.times_plus(-_LN2_HEAD, x)
    small = k * -_LN2_REST if rest is None else k.times_plus(-_LN2_REST, rest)
    total = r + small
    return shifted.bits(), r, (total * total).times_plus(_polynomial(total, _exp_coefficients()), small)


def _exp(x: _Float, rest: _Float | None = None) -> _Float:
    """exp(x + rest), for a rest below 1e-4."""
    n, r, t = _reduce_exp(x.at_least(-_EXP_LIMIT).at_most(_EXP_LIMIT), 2 * _BIAS, rest)
    # 2^k need not be a float, but its two halves are. Only the second product can underflow or overflow.
    half = n.apply("lshr", 1)
    return (r + t + 1.0) * half.power_of_two() * n.apply("sub", half).power_of_two()


def _tanh(x: _Float) -> _Float:
    n, r, t = _reduce_exp(abs(x).at_most(_TANH_LIMIT) * 2.0, _BIAS)
    scale = n.power_of_two()
    excess = scale.times_plus(t, scale.times_plus(r, scale - 1.0))  # exp(2 |x|) - 1, without cancellation
    return (excess / (excess + 2.0)).intrinsic("copysign", x)


def _exp_of_product(y: _Float, head: _Float, rest: _Float) -> _Float:
    """exp(y (head + rest)), for a head of 26 bits. exp would magnify any rounding of the product."""
    rough = y * head
    outside = abs(rough).compare("uge", _EXP_LIMIT)
    small = y.times_plus(rest, (y - y.head()) * head)
    return _exp((y.head() * head).unless(outside, rough), small.unless(outside, 0.0))


def _pow(x: _Float, y: _Float) -> _Float:
    trace = x.trace
    passed_in = {value.name: number for number, value in trace.literals.items()}
    base = passed_in.get(x.name, x.value)
    if isinstance(base, int | float) and 0 < base < math.inf and base != 1:
        # The logarithm is passed in if the base is, so that a sweep over the base shares one kernel.
        head, rest = (trace.literal(n) if x.name in passed_in else n for n in _constant_log(base, _HALF_BITS))
        return _exp_of_product(y, _Float(trace, head), _Float(trace, rest))
    size = _exp_of_product(y, *_long_log(abs(x)))
    size = size.unless(trace.logic("or", y.compare("oeq", 0.0), abs(x).compare("oeq", 1.0)), 1.0)
    whole = y.intrinsic("floor")
    fractional = whole.compare("une", y)
    odd = (y - (whole * 0.5).intrinsic("floor") * 2.0).compare("oeq", 1.0)
    odd = trace.logic("and", odd, trace.logic("xor", fractional))
    negative = trace.logic("and", x.compare("olt", 0.0), x.compare("ogt", -math.inf))
    signed = size.unless(odd, size.intrinsic("copysign", x))
    return signed.unless(trace.logic("and", negative, fractional), math.nan)


FUNCTIONS: dict[str, Callable[..., _Float]] = {"log": _log, "exp": _exp, "pow": _pow, "tanh": _tanh}


def evaluate(trace: Trace, function: str, *arguments: Value | float) -> Value:
    """Writes one of ``FUNCTIONS`` into the trace."""
    return FUNCTIONS[function](*(_Float(trace, argument) for argument in arguments)).value
