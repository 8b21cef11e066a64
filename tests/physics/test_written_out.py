"""Families, definitions and dependent parameters give what the same model gives when it is written out."""

import itertools

import numpy as np
import pytest
from physics.support import (
    KINDS,
    WELL,
    bumps,
    cases,
    distance,
    integrate,
    laplacian,
    line,
    points,
    simulate,
    slow,
)

import heqcore as heq

DEFINITIONS = {"own": "u[i]^2", "both": "own*u[j]^2", "total": "sum(j, u[j]^2)", "weight": "1 + i/10"}
# Each term of the density, and the same for an array with the members first
PAIRS = {
    "(j > i)*u[i]^2*u[j]^2": lambda i, j, a, b: (j > i) * a**2 * b**2,
    "(j != i)*u[i]^2*u[j]^2": lambda i, j, a, b: (j != i) * a**2 * b**2,
    "(j < i)*u[i]^2*u[j]^2": lambda i, j, a, b: (j < i) * a**2 * b**2,
    "(j >= i)*u[i]^2*u[j]^2": lambda i, j, a, b: (j >= i) * a**2 * b**2,
    "(j > i)*u[i]^2*u[j]": lambda i, j, a, b: (j > i) * a**2 * b,
    "(j != i)*u[i]^2*u[j]": lambda i, j, a, b: (j != i) * a**2 * b,
    "(j > i)*(u[i] - u[j])^2": lambda i, j, a, b: (j > i) * (a - b) ** 2,
    "(j > i)*(u[i] - u[j])^3": lambda i, j, a, b: (j > i) * (a - b) ** 3,
    "(j > i)*u[j]^2": lambda i, j, a, b: (j > i) * b**2,
    "(j > i)*(1 + u[i]*u[j])": lambda i, j, a, b: (j > i) * (1 + a * b),
    "where(i == j, u[i]^4, u[i]^2*u[j]^2/2)": lambda i, j, a, b: np.where(i == j, a**4, a**2 * b**2 / 2),
    "where(j > i, 1, 3)*u[i]^2*u[j]^2": lambda i, j, a, b: np.where(j > i, 1, 3) * a**2 * b**2,
    "(j > i and i > 2)*u[i]^2*u[j]^2": lambda i, j, a, b: ((j > i) & (i > 2)) * a**2 * b**2,
    "(j == i + 1)*u[i]^2*u[j]^2": lambda i, j, a, b: (j == i + 1) * a**2 * b**2,
    "abs(i - j)/5*u[i]^2*u[j]^2": lambda i, j, a, b: abs(i - j) / 5 * a**2 * b**2,
    "(j > i)*cos(u[i]*u[j])": lambda i, j, a, b: (j > i) * np.cos(a * b),
    "(j > i)*u[i]*u[j]*u[1]^2": lambda i, j, a, b: (j > i) * a * b * a[0] ** 2,
    "(j > i)*mean(u[i]^2)*u[j]^2": lambda i, j, a, b: (j > i) * (a**2).mean(axis=-1, keepdims=True) * b**2,
    "(j > i)*both": lambda i, j, a, b: (j > i) * a**2 * b**2,
    "(j > i)*both*weight": lambda i, j, a, b: (j > i) * a**2 * b**2 * (1 + i / 10),
    "(j > i)*u[i]*u[j]*total": lambda i, j, a, b: (j > i) * a * b * (a**2).sum(axis=0),
    "(j > i)*u[i]*u[j]*sum(l, (l > j)*u[l])": lambda i, j, a, b: (
        (j > i) * a * b * (b.sum(1, keepdims=True) - b.cumsum(1))
    ),
    "u[i]*u[j]*sum(l, (l != i)*u[l])/9": lambda i, j, a, b: a * b * (a.sum(axis=0) - a) / 9,
}


@pytest.mark.parametrize(
    ("term", "count"),
    cases(list(itertools.product(PAIRS, [3, 7])), ("(j > i)*u[i]^2*u[j]", 3), ("(j > i)*both", 7)),
)
def test_a_sum_over_pairs(term, count):
    grid, index = line(points=5), np.arange(1, count + 1)
    start = np.random.default_rng(1).uniform(-0.5, 0.5, (count, 5))

    def energy(u):
        return (
            PAIRS[term](index[:, None, None], index[None, :, None], u[:, None], u[None]).sum() + (u**4).sum()
        )

    def rate(t, u):
        nudges = np.eye(u.size).reshape(-1, *u.shape)
        return [-energy(u + 1e-30j * nudge).imag / 1e-30 for nudge in nudges]

    model = heq.GradientFlow(
        f"sum(i, u[i]^4 + sum(j, {term}))", {"u": {"count": count}}, definitions=DEFINITIONS
    )
    result = simulate(
        model, grid, {"u": start}, t_end=0.05, dt=0.005, scheme="gauss6", solver_tolerance=1e-13
    )
    assert distance(result.energy[0], energy(start) * 12 / 5) < 1e-11
    assert distance(result.u[-1], integrate(rate, start, 0.05)) < 1e-9


@slow
@pytest.mark.parametrize("kind", KINDS[::3])
@pytest.mark.parametrize("count", [3, 6])
def test_a_family_with_settings_by_index_and_coupled_gradients(count, kind):
    members, grid = range(1, count + 1), line(kind)
    start = np.array([bumps(grid, 0.1 * i, 0.3 * (-1) ** i) for i in members])
    family = heq.GradientFlow(
        "sum(i, (u[i]^2 - 1)^2/4 + sum(j, (j > i)*(grad2(u[i] - u[j])/40 + u[i]^2*u[j]^2)))",
        {"u": {"count": count, "mobility": "1/i + u[i]^2", "source": "-i*u[i]*t/10"}},
    )
    terms = [f"(u{i}^2 - 1)^2/4" for i in members]
    terms += [f"grad2(u{i} - u{j})/40 + u{i}^2*u{j}^2" for i, j in itertools.combinations(members, 2)]
    fields = {f"u{i}": {"mobility": f"1/{i} + u{i}^2", "source": f"-{i}*u{i}*t/10"} for i in members}
    first = simulate(family, grid, {"u": start}, t_end=1, tolerance=1e-9)
    plain = heq.GradientFlow(" + ".join(terms), fields)
    second = simulate(plain, grid, dict(zip(fields, start, strict=True)), t_end=1, tolerance=1e-9)
    assert distance(first.u[-1], [second[name][-1] for name in fields]) < 1e-8


@pytest.mark.parametrize("kind", cases(KINDS[::3], KINDS[0]))
def test_definitions_and_parameters_in_any_order(kind):
    grid = line(kind)
    array, lap = bumps(grid, 1), laplacian(grid)
    model = heq.GradientFlow(
        "bulk + kappa*grad2(u)/2",
        {"u": {}},
        {"a": "b*soft + cos(pi*x/6)*t", "kappa": "b/8", "b": "2*c", "c": 1, "soft": array},
        definitions={"bulk": "square^2/4 - a*square/2", "square": "u^2"},
    )
    result = simulate(model, grid, bumps(grid), t_end=1, tolerance=1e-9)
    shape = np.cos(np.pi * points(grid) / 6)
    exact = integrate(lambda t, u: (2 * array + shape * t) * u - u**3 + lap @ u / 4, bumps(grid), 1)
    assert distance(result.u[-1], exact) < 1e-8


@pytest.mark.parametrize("role", ["parameter", "field", "definition"])
@pytest.mark.parametrize(
    "name", cases(["t", "k", "i", "mean", "sum", "integral", "invlap", "convolve", "work", "kx"], "t", "mean")
)
def test_a_users_own_name_keeps_its_meaning(name, role):
    if role == "field":
        model, field = heq.GradientFlow(f"{name}^2", {name: {"source": f"-{name}"}}), name
    else:
        given = {f"{role}s": {name: 2}}
        model, field = heq.GradientFlow(f"{name}*u^2/2", {"u": {"source": f"-{name}*u/2"}}, **given), "u"
    result = simulate(model, line(), 1, t_end=1, tolerance=1e-9)
    assert distance(result[field][-1], np.exp(-3)) < 1e-8


@slow
def test_own_names_stand_beside_the_built_in_ones():
    model = heq.GradientFlow(
        "sum(j, i*u[j]^2/2) + k*mean(u[1])^2/2 + mean*sum",
        {"u": {"count": 2, "mobility": "i"}},
        {"i": 2, "k": 1, "mean": 3, "sum": 5},
    )
    result = simulate(model, line(), "i", t_end=0.5, tolerance=1e-9)
    assert distance(result.u[-1, :, 0], 2 * np.exp([-3, -2])) < 1e-8


@slow
def test_a_parameter_k_is_never_taken_for_the_wavenumber():
    model = heq.GradientFlow("u*convolve(u, k)/2", {"u": {}}, {"k": 3})
    result = simulate(model, line(), bumps(line()), t_end=1, tolerance=1e-9)
    assert distance(result.u[-1], bumps(line()) * np.exp(-3)) < 1e-8


SHOWN = {
    "invlap": (f"{WELL} - u*invlap(u)", {"u": {"conserved": True}}, "invlap(u)"),
    "convolve": (f"{WELL} + u*convolve(u, exp(-k^2))", {"u": {}}, "convolve(u, "),
    "mean": (
        f"{WELL} + mean((u - mean(u))^2)^2 + integral(u)^2",
        {"u": {"conserved": "mean"}},
        "integral(u)",
    ),
    "source": (f"{WELL} + (t > 1)*u^2", {"u": {"source": "sin(t)*x", "noise": 0.1}}, "noise"),
    "potential": (f"{WELL} + u*p - grad2(p) - cosh(p)", {"u": {}, "p": {"equilibrium": True}}, "mu_p = 0"),
    "local": (f"{WELL} + cosh(u - p) + p^2", {"u": {}, "p": {"equilibrium": True}}, "mu_p = 0"),
    "family": ("sum(i, grad2(u[i]) + sum(j, (j > i)*u[i]^2*u[j]^2))", {"u": {"count": 7}}, "u[1]"),
}


@pytest.mark.parametrize("name", SHOWN)
def test_a_model_shows_itself_in_the_users_terms(name):
    density, fields, expected = SHOWN[name]
    model = heq.GradientFlow(density, fields)
    text, latex = str(model), model._repr_latex_()
    assert expected in text and len(text) < 5000
    assert latex.count("{") == latex.count("}") and latex.count(r"\left") == latex.count(r"\right")
    assert "^{-1} -" not in latex
    for inner in (r"\verb", "Shared", "Dummy", "mean_1", "mean_{1}", "Piecewise"):
        assert inner not in text + latex
