"""The vector log, exp, pow and tanh against mpmath, and against C's special values."""

import itertools
import math

import mpmath
import numpy as np
import pytest
import sympy

from heqcore.kernels import Kernel
from heqcore.kernels.symbolic import Evaluator
from heqcore.kernels.trace import Trace, Value

COUNT = 400
TINY, HUGE = np.finfo(float).tiny, np.finfo(float).max
SIZES = [0.0, 5e-324, TINY, 1e-20, 0.5, 1 - 2**-53, 1.0, 1 + 2**-52, 2.0, 2.5, 3.0, 1e3, 2.0**52 + 1, 2.0**53]
SPECIAL = np.array([sign * size for size in [*SIZES, 1e300, HUGE, math.inf, math.nan] for sign in (1, -1)])


@Kernel
def unary(out, x, *, name):
    out[()] = x[()].trace.call(name, x[()])


@Kernel
def power(out, x, y):
    out[()] = x[()] ** y[()]


def apply(name, *arguments):
    out = np.empty_like(arguments[0])
    if name == "pow":
        power(out, *arguments)
    else:
        unary(out, *arguments, name=name)
    return out


def traced(function, x):
    @Kernel
    def run(out, x):
        out[()] = function(x[()])

    out = np.empty_like(x)
    run(out, x)
    return out


def worst_ulps(name, found, *arguments):
    function = mpmath.power if name == "pow" else getattr(mpmath, name)
    errors = []
    with mpmath.workprec(120):
        for value, *point in np.broadcast(found, *arguments):
            exact = function(*map(float, point))
            errors.append(float(abs(float(value) - exact) / math.ulp(float(exact))))
    return np.max(errors)


def assert_as_in_c(found, expected):
    """Zeros, infinities, NaN and signs agree exactly, and the rest closely."""
    exact = np.isin(abs(expected), [0, math.inf]) | np.isnan(expected)
    np.testing.assert_array_equal(found[exact], expected[exact])
    np.testing.assert_allclose(found, expected, rtol=1e-14, atol=5e-324)
    numbers = ~np.isnan(expected)
    np.testing.assert_array_equal(np.signbit(found[numbers]), np.signbit(expected[numbers]))


def c_pow(x, y):
    """One point at a time, since NumPy takes an array to the power 0.5 by its square root."""
    with np.errstate(all="ignore"):
        return np.array([np.float64(a) ** np.float64(b) for a, b in np.broadcast(x, y)])


def samples(name):
    random = np.random.default_rng(0)

    def between(low, high):
        return random.uniform(low, high, COUNT)

    def near_zero(lowest):
        return random.choice([-1, 1], COUNT) * 10 ** between(lowest, -1)

    if name == "log":
        parts = [2 ** between(-1022, 1023), 2 ** between(-1074, -1022), between(0.3, 3), 1 + near_zero(-16)]
    elif name == "exp":
        parts = [
            between(-708, 709),
            between(-746, -708),
            between(709, 709.78),
            between(-2, 2),
            near_zero(-20),
        ]
    elif name == "tanh":
        parts = [between(-22, 22), between(-1, 1), near_zero(-9), near_zero(-323)]
    else:
        x = np.concatenate(
            [2 ** between(-1074, 1023), between(0, 3), between(1.39, 1.44), 1 + near_zero(-15)]
        )
        return x, random.uniform(-69, 69, x.size) / np.log(x)
    return (np.concatenate(parts),)


@pytest.mark.parametrize(("name", "bound"), [("log", 1), ("exp", 1), ("tanh", 3), ("pow", 3)])
def test_accuracy(name, bound):
    arguments = samples(name)
    assert worst_ulps(name, apply(name, *arguments), *arguments) < bound


@pytest.mark.parametrize("name", ["log", "exp", "tanh"])
def test_special_values(name):
    x = np.array([*SPECIAL, 709.782712893384, 709.7827128933841, -745.13, -745.14])
    with np.errstate(all="ignore"):
        assert_as_in_c(apply(name, x), getattr(np, name)(x))


def test_special_powers():
    x, y = np.array(list(itertools.product(SPECIAL, SPECIAL))).T.copy()
    found = apply("pow", x, y)
    assert_as_in_c(found, c_pow(x, y))
    assert np.all(found[(x == 1) | (y == 0)] == 1)


def test_a_negative_base_takes_whole_exponents():
    random = np.random.default_rng(1)
    x, y = -random.uniform(0.1, 10, COUNT), random.integers(-30, 31, COUNT).astype(float)
    assert worst_ulps("pow", apply("pow", x, y), x, y) < 3


@pytest.mark.parametrize("base", [10.0, 2.0, 0.3, 1 + 1e-9, 5e-324])
@pytest.mark.parametrize("passed_in", [False, True])
def test_a_constant_base(base, passed_in):
    y = np.random.default_rng(2).uniform(-700, 700, COUNT) / math.log(base)
    found = traced(lambda y: (y.trace.literal(base) if passed_in else base) ** y, np.append(y, SPECIAL))
    assert worst_ulps("pow", found[:COUNT], base, y) < 1
    assert_as_in_c(found[COUNT:], c_pow(base, SPECIAL))


def test_a_sweep_over_the_base_shares_its_instructions():
    traces = {2.7: Trace(4), 0.3: Trace(4)}
    for base, trace in traces.items():
        trace.call("pow", trace.literal(base), Value(trace, "%y"))
    assert traces[2.7].lines == traces[0.3].lines


@pytest.mark.parametrize("base", [0.0, 1.0, -1.0, -2.0, math.inf, math.nan])
def test_a_special_constant_base(base):
    assert_as_in_c(traced(lambda y: base**y, SPECIAL), c_pow(base, SPECIAL))


@pytest.mark.parametrize("exponent", [1 / 3, -0.7, 2.4])
def test_a_constant_exponent(exponent):
    x = np.exp(np.random.default_rng(3).uniform(-69, 69, COUNT) / exponent)
    found = traced(lambda x: x**exponent, np.concatenate([x, SPECIAL]))
    assert worst_ulps("pow", found[:COUNT], x, exponent) < 3
    assert_as_in_c(found[COUNT:], c_pow(SPECIAL, exponent))


@pytest.mark.parametrize("name", ["log", "exp", "tanh", "pow"])
def test_every_width_gives_the_same_bits(name, monkeypatch):
    arguments = [np.concatenate([part, SPECIAL[:32], SPECIAL[-8:]]) for part in samples(name)]
    results = set()
    for width in (1, 4, 8):
        monkeypatch.setattr("heqcore.kernels.cpu.call.WIDTH", width)
        found = apply(name, *(argument.copy() for argument in arguments))
        results.add(np.where(np.isnan(found), math.nan, found).tobytes())
    assert len(results) == 1


def test_a_model_gives_the_same_bits_at_every_width(monkeypatch):
    c = sympy.Symbol("c")
    model = c * sympy.log(c) + 10 ** (-1.5 * c) + 2.7**c * c**0.3 + sympy.tanh(3 * c) * sympy.exp(-c * c)
    x = np.random.default_rng(4).uniform(0, 1, COUNT)
    results = set()
    for width in (1, 4, 8):
        monkeypatch.setattr("heqcore.kernels.cpu.call.WIDTH", width)
        found = traced(lambda value: Evaluator({c: value})(model), x)
        results.add(found.tobytes())
    assert len(results) == 1
    np.testing.assert_allclose(found, sympy.lambdify(c, model)(x), rtol=1e-14)


def test_no_lane_calls_the_math_library():
    trace = Trace(4)
    x = Value(trace, "%x")
    for name in ("log", "exp", "tanh"):
        trace.call(name, x)
    trace.call("pow", x, x)
    assert all("@llvm." in declaration for declaration in trace.declarations)
