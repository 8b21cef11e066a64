import math
import subprocess
import sys

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from heqcore.errors import InputError
from heqcore.expressions import RESERVED, evaluate, number
from heqcore.expressions.symbolic import Translator
from heqcore.expressions.syntax import MAX_DEPTH
from heqcore.expressions.vocabulary import FUNCTIONS

x, y = sympy.symbols("x y", real=True)
SYMBOLS = {"x": x, "y": y}
quick = settings(derandomize=True, deadline=None, max_examples=150, database=None)


def parse(text, names, functions=None):
    return Translator(names, functions or {}).translate(text)


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ("1e-5", 1e-5),
        ("4*pi", 4 * math.pi),
        ("4π", 4 * math.pi),
        ("−2 × π²", -2 * math.pi**2),
        ("10⁻³", 1e-3),
        ("6 ÷\u00a04", 1.5),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2*3^2 + 1", 19),
        ("2**-1", 0.5),
        ("8/4/2", 1),
        ("1 - 2 - 3", -4),
        ("3 > 2 > 1", 1),
        ("1 < 3 < 2", 0),
        ("1 < 2 and not 2 ≤ 1", 1),
        ("1 > 2 | 2 > 1", 1),
        ("max(1, 3, 2) + ln(1)", 3),
        ("+".join(["1"] * 3000), 3000),
        ("abs(" * MAX_DEPTH + "1" + ")" * MAX_DEPTH, 1),
        (np.float32(0.5), 0.5),
        (np.array(3), 3),
    ],
    ids=lambda value: str(value)[:20],
)
def test_numbers(value, expected):
    assert number(value) == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize("value", [True, None, [1], 1j, math.nan, math.inf, 10**400, "x", "nan", "", "1/2π"])
def test_what_is_not_a_finite_number_is_refused(value):
    with pytest.raises(InputError):
        number(value)


def test_numbers_do_not_load_sympy():
    code = "import sys, heqcore.expressions as e; e.number('4*pi'); sys.exit('sympy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,5", "decimal point"),
        ("2x", r"\* is missing"),
        ("sinn(x)", "did you mean 'sin'"),
        ("x(1 + y)", "to multiply"),
        ("sin + 1", "is a function"),
        ("z", "no z axis"),
        ("(x + 1", "ends too soon"),
        ("where(x, 1)", "takes 3 arguments"),
        ("rand()", "only an initial field"),
        ("9^9^9^9", "too large"),
        ("x + 1e999999999", "too large"),
        ("(x + y)^100000", "too costly"),
        ("((x + y)^60)^60", "too costly"),
        ("exp(1e15*log(3*x))", "too costly"),
        ("(3*x)^(x - x + 9^9)", "too costly"),
        ("(sin(x) + cos(x) + sin(y) + cos(y) + exp(x) + x + y)^40", "too costly"),
        ("where(x < " * 12 + "1" + ", x, y)" * 12, "too costly"),
        ("(" * 500 + "x" + ")" * 500, "too deeply"),
        ("-" * 500 + "x", "too deeply"),
        ("x+" * 6000 + "x", "too long"),
        ("x/(y - y)", "divides by zero"),
        ("__import__('os')", "unexpected"),
        ("x.real", "unexpected"),
        ("[x for x in y]", "unexpected"),
        ("eval(x)", "unknown function"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_their_cause(text, message):
    with pytest.raises(InputError, match=message):
        parse(text, SYMBOLS)


def test_decimals_are_exact():
    assert sympy.expand(parse("(0.1*x + 0.2*x)^2 - 0.09*x^2", SYMBOLS)) == 0
    assert parse("sqrt(2)/30*pi", {}) == sympy.sqrt(2) * sympy.pi / 30


@pytest.mark.parametrize(
    "text", ["(12*x)^0.123456789012345", "1.0000001^100000000*x", "x*(((1.000000001^60)^60)^60)^60"]
)
def test_powers_too_long_to_be_exact_are_rounded(text):
    assert float(parse(text, SYMBOLS).subs(x, 0.3)) == pytest.approx(evaluate(text, {"x": 0.3}), rel=1e-8)


@pytest.mark.parametrize("name", ["lambda", "E", "I", "S", "N", "gamma", "beta", "e", "κ", "ε", "η₁", "if"])
def test_names_that_python_or_sympy_claim_are_free(name):
    assert name not in RESERVED
    assert parse(f"2*{name}²", {name: x}) == 2 * x**2
    assert evaluate(f"2*{name}²", {name: 3}) == 18


def test_functions_of_the_caller():
    functions = {"lap": lambda u: sympy.Function("L")(u)}
    assert parse("lap(x)^2", SYMBOLS, functions) == sympy.Function("L")(x) ** 2
    with pytest.raises(InputError, match="lap cannot take 2"):
        parse("lap(x, y)", SYMBOLS, functions)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_numpy_and_sympy_agree_on_each_function(name):
    first = "1 + x" if name == "acosh" else "x"
    text = f"{name}({', '.join([first, 'y', '2*y'][: FUNCTIONS[name][0] or 3])})"
    symbolic = float(parse(text, SYMBOLS).subs({x: 0.7, y: -0.4}))
    assert evaluate(text, {"x": 0.7, "y": -0.4}) == pytest.approx(symbolic, rel=1e-14)


def test_each_rand_draws_once_in_reading_order():
    generator = np.random.default_rng(3)
    a, b, c, d = np.random.default_rng(3).random((4, 5))
    values = evaluate("rand() - rand() + where(0, rand(), 2^rand())", {}, lambda: generator.random(5))
    np.testing.assert_array_equal(values, a - b + np.where(0, c, 2**d))


@pytest.mark.filterwarnings("error")
def test_where_ignores_the_branch_not_taken():
    values = evaluate("where(0 < x <= 1, log(x)/x, 7) + 2*(x < 0)", {"x": np.array([-1, 0, 1, 2])})
    np.testing.assert_array_equal(values, [9, 7, 0, 7])


formulas = st.recursive(
    st.sampled_from(["x", "y", "pi", "2", "0.5", "3.25"]),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from("+-*"), inner),
        st.builds("{}/(2 + cos({}))".format, inner, inner),
        st.builds("{}({})".format, st.sampled_from(["", "-", "sin", "tanh"]), inner),
        st.builds("-({})**2".format, inner),
    ),
    max_leaves=6,
)


@quick
@given(formulas)
def test_formulas_mean_what_they_mean_in_python(text):
    expected = eval(text, {**vars(math), "x": 0.3, "y": -1.1})
    text = text.replace("**", "^")
    assert evaluate(text, {"x": 0.3, "y": -1.1}) == pytest.approx(expected, rel=1e-9, abs=1e-9)
    assert float(parse(text, SYMBOLS).subs({x: 0.3, y: -1.1})) == pytest.approx(expected, rel=1e-9, abs=1e-9)


PIECES = [*"xy019.,()+-*/^<=&π²− e", "**", "1e308", "1e-320", "not", *(f"{name}(" for name in RESERVED)]
wild_formulas = st.recursive(
    st.sampled_from(["x", "y", "0", "-1", "0.37", "64", "1e300", "1e-300", "(x - x)", "pi"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from([*"+-*/^<&|", "=="]), inner),
        st.builds("{}({})".format, st.sampled_from(sorted(FUNCTIONS)), inner),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "mod", "atan2", "hypot"]), inner, inner),
        st.builds("where({}, {}, {})".format, inner, inner, inner),
    ),
    max_leaves=8,
)


@settings(quick, max_examples=400)
@given(st.one_of(st.text(), st.lists(st.sampled_from(sorted(PIECES))).map("".join), wild_formulas))
def test_any_text_gives_a_value_or_our_error(text):
    readers = {
        float: number,
        sympy.Expr: lambda text: parse(text, SYMBOLS),
        np.ndarray: lambda text: evaluate(text, {"x": np.arange(3), "y": 2}, lambda: np.ones(3)),
    }
    for kind, reader in readers.items():
        try:
            value = reader(text)
        except InputError:
            continue
        assert isinstance(value, kind)
