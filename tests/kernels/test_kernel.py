import importlib
import inspect
import math
import pkgutil
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import pytest
import sympy

import heqcore
from heqcore.expressions import evaluate
from heqcore.expressions.symbolic import Translator
from heqcore.kernels import HOST, Axes, Changing, Cpu, Evaluator, Kernel, Max, Min, Number, Record, Row, Total


@Kernel
def mix(out, x, *, matrix, power):
    out[...] = (matrix @ x) ** power
    return {"sums": x, "largest": Max(x[0]), "least": Min(x[1])}


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("length", [1, 7, 8, 1003])
def test_every_point_is_visited_once(length, threads):
    generator = np.random.default_rng(length)
    x, matrix = generator.normal(size=(2, length)), generator.normal(size=(3, 2))
    memory = np.full((3, length + 9), 7.0)
    results = mix(memory[:, :length], x, matrix=matrix, power=3, device=Cpu(threads))
    np.testing.assert_allclose(memory[:, :length], (matrix @ x) ** 3, rtol=1e-11)
    assert (memory[:, length:] == 7).all()
    np.testing.assert_allclose(results["sums"], x.sum(axis=1), rtol=1e-12)
    assert (results["largest"], results["least"]) == (x[0].max(), x[1].min())


def test_an_array_may_be_read_and_written():
    x = np.arange(40.0).reshape(2, 20)
    expected = x[::-1].copy()
    mix(x, x, matrix=np.array([[0, 1], [1, 0]]), power=1)
    np.testing.assert_array_equal(x, expected)


def test_a_new_array_at_an_old_identity_is_looked_up_again():
    for length in range(10, 40):
        assert (
            mix(np.empty((2, length)), np.ones((2, length)), matrix=np.eye(2), power=1)["sums"][0] == length
        )


def test_arrays_that_do_not_line_up_are_refused():
    for x in (np.ones((2, 9)), np.ones((2, 16))[:, ::2]):
        with pytest.raises(ValueError, match="contiguous last axis"):
            mix(np.ones((2, 8)), x, matrix=np.eye(2), power=1)


@pytest.mark.parametrize("threads", [1, 2])
def test_a_bound_call_follows_its_arrays_and_keywords(threads):
    out, x, matrix = np.empty((2, 35)), np.ones((2, 35)), np.eye(2)
    call = mix.bind(out, x, matrix=matrix, power=2, device=Cpu(threads))
    generator = np.random.default_rng(0)
    for _ in range(3):
        x[...], matrix[...] = generator.normal(size=x.shape), generator.normal(size=matrix.shape)
        call.run()
        np.testing.assert_allclose(out, (matrix @ x) ** 2, rtol=1e-11)
        np.testing.assert_allclose(call.results["sums"], x.sum(axis=1), rtol=1e-12)


@pytest.mark.parametrize("matrix", [np.eye(2, dtype=int), np.eye(4)[::2, ::2]])
def test_a_keyword_that_would_be_copied_cannot_be_bound(matrix):
    with pytest.raises(ValueError, match="matrix must be a contiguous array of floats"):
        mix.bind(np.ones((2, 8)), np.ones((2, 8)), matrix=matrix, power=1)


def test_a_total_keeps_the_last_digits():
    x = HOST.rows((), 1_000_000)
    x[...] = 0.1
    assert Kernel(lambda x: {"total": Total(x)})(x)["total"] == pytest.approx(math.fsum(x), rel=1e-15)


@pytest.mark.parametrize(
    "text",
    [
        "exp(u) + log(u) + sin(u)*cos(u) - tan(u) + tanh(u)/cosh(u) + sinh(u)",
        "asin(u) + acos(u)*atan(u) + asinh(u) + atanh(u) + acosh(1 + u) + atan2(u, 1 - 2*u) + erf(u)",
        "u^-3 + u^2.5 + u^0.3 + 2^u + u^u + 1/sqrt(u)",
        "abs(u - 0.5) + sign(u - 0.5) + floor(5*u) + ceil(3*u) + mod(u, 0.3)",
        "where(u < 0.3 or not u <= 0.7, u, log(u - 0.29)) + (0.2 < u < 0.6) + max(u, 0.4, u^2) + min(u, 0.6)",
    ],
)
def test_compiled_expressions_match_numpy(text):
    symbol = sympy.Symbol("u", real=True)

    @Kernel
    def apply(out, u):
        out[...] = Evaluator({symbol: u[()]})(Translator({"u": symbol}, {}).translate(text))

    u, out = np.random.default_rng(0).uniform(0.05, 0.95, 64), np.empty(64)
    apply(out, u)
    np.testing.assert_allclose(out, evaluate(text, {"u": u}), rtol=1e-12)


@dataclass(frozen=True, eq=False)
class Line(Record):
    slopes: Annotated[np.ndarray, Axes("stage", "point")]
    base: Row


@dataclass(frozen=True, eq=False)
class Rule(Record):
    weights: Annotated[np.ndarray, Axes("stage")]
    dt: Number
    power: int


@Kernel
def advance(out: Row, line: Line, *, rule: Rule):
    out[...] = (line.base + rule.dt * (rule.weights @ line.slopes)) ** rule.power


def test_records_group_arguments_and_a_bound_call_follows_their_arrays():
    generator = np.random.default_rng(0)
    line, out = Line(generator.random((2, 21)), generator.random(21)), np.empty(21)
    for rule in (Rule(np.array([0.3, 0.7]), 0.1, 2), Rule(np.array([0.5, 0.1]), 0.2, 3)):
        advance(out, line, rule=rule)
        np.testing.assert_allclose(out, (line.base + rule.dt * rule.weights @ line.slopes) ** rule.power)
    call = advance.bind(out, line, rule=rule)
    rule.weights[:] = 0
    call.run()
    np.testing.assert_allclose(out, line.base**3)


@pytest.mark.parametrize(("slopes", "words"), [((3, 8), "weights in rule"), ((2, 1, 8), "slopes in line")])
def test_arguments_must_have_the_axes_that_they_are_annotated_with(slopes, words):
    with pytest.raises(TypeError, match=f"{words} of the kernel advance must have the axes .stage"):
        advance(np.empty(8), Line(np.ones(slopes), np.ones(8)), rule=Rule(np.ones(2), 0.1, 2))


def test_every_array_of_the_solvers_kernels_names_its_axes():
    names = [each.name for each in pkgutil.walk_packages(heqcore.__path__, "heqcore.")]
    modules = [importlib.import_module(name) for name in names if not name.endswith("__main__")]
    kernels = {value for module in modules for value in vars(module).values() if isinstance(value, Kernel)}
    annotations = [
        each.annotation for kernel in kernels for each in inspect.signature(kernel).parameters.values()
    ]
    assert len(kernels) > 15
    assert [each for each in annotations if each in (Any, np.ndarray, float, inspect.Parameter.empty)] == []


@Kernel
def change_of_quintic(out, x, step):
    u = Changing(x[()], step[()], x[()] + step[()])
    out[...] = (u**5 + -3.0 * u * u + 2.0).change
    return {"sum": x[()]}


@pytest.mark.parametrize("length", [5, 1003])
def test_a_change_keeps_its_digits_in_single_precision(length):
    x = np.random.default_rng(0).uniform(2, 3, length)
    step, out = np.full(length, 1e-12, np.float32), np.empty(length, np.float32)
    total = change_of_quintic(out, x, step, single=True, device=Cpu(2))["sum"]
    np.testing.assert_allclose(out, (5 * x**4 - 6 * x) * 1e-12, rtol=1e-6)
    # The terms are rounded to single precision, and their sum is not.
    assert total == pytest.approx(x.astype(np.float32).sum(dtype=float), rel=1e-14)
    assert total != pytest.approx(x.sum(), rel=1e-14)
