"""Each mechanism's order in time, against SciPy's integration of equations that are written separately."""

import functools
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
    multiplier,
    points,
    simulate,
)
from scipy.optimize import newton

import heqcore as heq

T_END = 1.0
MECHANISMS = {}
SCHEMES = {
    "gauss4": (4, 8),
    "radau3": (3, 16),
    "icn": (2, 32),
    "lbdf2": (2, 32),
    "bdf3": (3, 64),
    "gauss4-sav": (4, 8),
    "lbdf2-sav": (2, 32),
}


def mechanism(function):
    """It takes a grid, its Laplacian and the μ of WELL, and gives a model, its start and its rate."""
    MECHANISMS[function.__name__] = function


@mechanism
def invlap(grid, lap, mu):
    model = heq.GradientFlow(f"{WELL} - 0.15*u*invlap(u)", {"u": {"conserved": True, "mobility": 0.3}})
    # On finite volumes too, invlap divides by the exact k².
    inverse = multiplier(grid, lambda k: -1 / np.where(k > 0, k, np.inf) ** 2)
    return model, {"u": bumps(grid)}, lambda t, u: 0.3 * (mu(u) - 0.3 * u @ inverse) @ lap


@mechanism
def convolve(grid, lap, mu):
    model = heq.GradientFlow(f"{WELL} - u^2*convolve(u, exp(-k^2))/4", {"u": {}})
    blur = multiplier(grid, lambda k: np.exp(-(k**2)))
    return model, {"u": bumps(grid)}, lambda t, u: -mu(u) + u * (u @ blur) / 2 + u**2 @ blur / 4


@mechanism
def electrostatics(grid, lap, mu):
    fields = {"u": {"conserved": True, "mobility": 0.3}, "p": {"equilibrium": True}}
    model = heq.GradientFlow(f"{WELL} + (u - mean(u))*p - grad2(p)/0.6", fields)
    return model, {"u": bumps(grid)}, lambda t, u: 0.3 * (mu(u) @ lap - 0.3 * (u - u.mean()))


@mechanism
def poisson_boltzmann(grid, lap, mu):
    def potential(charge):
        p = np.zeros_like(charge)
        for _ in range(8):
            p -= np.linalg.solve(lap - np.diag(np.cosh(p)), charge + lap @ p - np.sinh(p))
        return p

    model = heq.GradientFlow(f"{WELL} + 2*u*p - grad2(p)/2 - cosh(p)", {"u": {}, "p": {"equilibrium": True}})
    return model, {"u": bumps(grid)}, lambda t, u: -mu(u) - 2 * potential(2 * u[0])


@mechanism
def elasticity(grid, lap, mu):
    def rate(t, u):
        modulus = 2 + u
        stress = -0.5 * u.mean() / np.mean(1 / modulus)
        return -mu(u) - (stress / modulus) ** 2 / 2 + 0.5 * stress

    model = heq.GradientFlow(f"{WELL} + (2 + u)/2*(dx(w) - u/2)^2", {"u": {}, "w": {"equilibrium": True}})
    return model, {"u": bumps(grid, mean=0.4)}, rate


@mechanism
def kks(grid, lap, mu):
    def rate(t, fields):
        u, c = fields
        h = (1 + np.tanh(u)) / 2
        d = newton(lambda d: np.sinh(c - h * d) - 2 * (c + (1 - h) * d - 1), np.ones_like(c), tol=1e-13)
        a, b = c - h * d, c + (1 - h) * d
        drive = (b - 1) ** 2 - np.cosh(a) + 1 - d * np.sinh(a)
        return -mu(u) - drive / np.cosh(u) ** 2 / 2, 0.2 * np.sinh(a) @ lap

    model = heq.GradientFlow(
        f"{WELL} + (1 - h)*(cosh(c - h*d) - 1) + h*(c + (1 - h)*d - 1)^2",
        {"u": {}, "c": {"conserved": True, "mobility": 0.2}, "d": {"equilibrium": True}},
        definitions={"h": "(1 + tanh(u))/2"},
    )
    return model, {"u": bumps(grid), "c": bumps(grid, 0.4, -0.2)}, rate


@mechanism
def means(grid, lap, mu):
    def rate(t, u):
        centred = u - u.mean()
        return -mu(u) - 4 * np.mean(centred**2) * centred - 0.1 * (12 * np.mean(u**3) - 1) * 3 * u**2

    density = f"{WELL} + mean((u - mean(u))^2)^2 + 0.1/24*(integral(u^3) - 1)^2"
    return heq.GradientFlow(density, {"u": {}}), {"u": bumps(grid)}, rate


@mechanism
def kept_mean(grid, lap, mu):
    model = heq.GradientFlow(WELL, {"u": {"conserved": "mean"}})
    return model, {"u": bumps(grid)}, lambda t, u: mu(u).mean() - mu(u)


@mechanism
def kept_mean_varying(grid, lap, mu):
    model = heq.GradientFlow(WELL, {"u": {"conserved": "mean", "mobility": "1 + u^2"}})
    return model, {"u": bumps(grid)}, lambda t, u: (1 + u**2) * (np.average(mu(u), weights=1 + u**2) - mu(u))


@mechanism
def source(grid, lap, mu):
    field = {"conserved": True, "mobility": 0.3, "source": "sin(2*t)*cos(pi*x/6) - u^3 + lap(u)/10 + mean(u)"}
    push = np.cos(np.pi * points(grid) / 6)

    def rate(t, u):
        return (0.3 * mu(u) + u / 10) @ lap + np.sin(2 * t) * push - u**3 + u.mean()

    return heq.GradientFlow(WELL, {"u": field}), {"u": bumps(grid)}, rate


@mechanism
def cooling(grid, lap, mu):
    parameters = {"a": "T*(1 + cos(pi*x/6))", "T": "1 - t^2"}
    model = heq.GradientFlow(f"{WELL} + a*u^2/2 + t*u^4/4", {"u": {"mobility": "1 + T/2"}}, parameters)
    shape = 1 + np.cos(np.pi * points(grid) / 6)
    return (
        model,
        {"u": bumps(grid)},
        lambda t, u: (t**2 - 3) / 2 * (mu(u) + (1 - t**2) * shape * u + t * u**3),
    )


@mechanism
def switch(grid, lap, mu):
    model = heq.GradientFlow(
        f"{WELL} + where(t < 0.25, 1, 0)*u^4/4", {"u": {"source": "(t > 0.5)*(0.3 - u)"}}
    )
    return model, {"u": bumps(grid)}, lambda t, u: -mu(u) - (t < 0.25) * u**3 + (t > 0.5) * (0.3 - u)


@mechanism
def family(grid, lap, mu):
    density = "sum(i, (u[i]^2 - 1)^2/4 + grad2(u[i])/8 + sum(j, (j > i)*u[i]^2*u[j]^2)/2)"
    start = [bumps(grid, 0.1 * i, 0.3 * (-1) ** i) for i in range(6)]
    model = heq.GradientFlow(density, {"u": {"count": 6}})
    return model, {"u": np.array(start)}, lambda t, u: -mu(u) - u * ((u**2).sum(axis=0) - u**2)


@mechanism
def matrix(grid, lap, mu):
    mobility = np.array([[1, 0.4], [0.4, 0.5]])
    screened = np.linalg.inv(np.eye(len(lap)) - lap)

    def rate(t, fields):
        u, v = fields
        p = (u - v) @ screened
        return -mobility @ [mu(u) + p, v - p] + [np.cos(t) * v, -u * v]

    model = heq.GradientFlow(
        f"{WELL} + v^2/2 + (u - v)*p - grad2(p)/2 - p^2/2",
        {"u": {"source": "cos(t)*v"}, "p": {"equilibrium": True}, "v": {"source": "-u*v"}},
        mobility_matrix=mobility.tolist(),
    )
    return model, {"u": bumps(grid), "v": bumps(grid, 0.3, -0.4)}, rate


@functools.cache
def problem(name, kind):
    grid = line(kind)
    lap = laplacian(grid)
    model, initial, rate = MECHANISMS[name](grid, lap, lambda u: u**3 - u - u @ lap / 4)
    return model, grid, initial, integrate(rate, np.vstack(list(initial.values())), 0.25, 0.5, T_END)


def error(name, kind, **settings):
    model, grid, initial, exact = problem(name, kind)
    result = simulate(model, grid, initial, t_end=T_END, times=[], **settings)
    return distance(np.vstack([result[field][-1] for field in initial]), exact)


# The uniform stress of the reference is exact only on a periodic spectral grid.
PROBLEMS = [(name, kind) for name in MECHANISMS for kind in KINDS if name != "elasticity" or kind == KINDS[0]]


@pytest.mark.parametrize(
    ("name", "kind", "scheme"),
    cases(
        [(*each, scheme) for each, scheme in itertools.product(PROBLEMS, SCHEMES)],
        *((name, KINDS[0], "gauss4") for name in MECHANISMS),
    ),
)
def test_design_order(name, kind, scheme):
    order, steps = SCHEMES[scheme]
    scheme, _, auxiliary = scheme.partition("-")
    settings = {"scheme": scheme, "auxiliary": auxiliary or "field", "solver_tolerance": 1e-13}
    coarse, fine = (error(name, kind, dt=T_END / count, **settings) for count in (steps, 2 * steps))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize(("name", "kind"), cases(PROBLEMS))
def test_adaptive_steps_meet_their_tolerance(name, kind):
    assert error(name, kind, tolerance=1e-7) < 1e-6
