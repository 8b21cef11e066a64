"""Means and integrals in a density, and fields that keep their mean."""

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
    simulate,
    slow,
    wave,
)

import heqcore as heq


@pytest.mark.parametrize(
    ("penalty", "kind"),
    cases(
        list(itertools.product(["K/2*(mean(u) - 1)^2", "K/288*(integral(u) - 12)^2"], KINDS)),
        ("K/288*(integral(u) - 12)^2", KINDS[0]),
    ),
)
def test_a_penalty_acts_on_the_mean_alone(penalty, kind):
    grid = line(kind)
    mode, k2 = wave(grid, 2)
    model = heq.GradientFlow(f"grad2(u)/2 + {penalty}", {"u": {}}, {"K": 3})
    result = simulate(model, grid, mode, t_end=1, tolerance=1e-9)
    assert distance(result.u[-1], 1 - np.exp(-3) + np.exp(-k2) * mode) < 1e-8
    assert distance(result.energy[-1], 12 * (k2 / 4 * np.exp(-2 * k2) + 1.5 * np.exp(-6))) < 1e-7


@slow
@pytest.mark.parametrize("kind", KINDS[::3])
@pytest.mark.parametrize("strength", [1e3, 1e6])
@pytest.mark.parametrize("held", ["u", "u^2", "grad2(u)"])
def test_a_stiff_penalty_costs_few_steps(held, strength, kind):
    grid = line(kind)
    lap, start = laplacian(grid), bumps(grid)
    half_slope = {"u": lambda u: 0.5 + 0 * u, "u^2": lambda u: u, "grad2(u)": lambda u: -lap @ u}[held]

    def value(u):
        return u.mean() if held == "u" else np.mean(u * half_slope(u))

    def rate(t, u):
        mu, normal = u**3 - u - lap @ u / 4, half_slope(u)
        return normal * (normal @ mu) / (normal @ normal) - mu

    model = heq.GradientFlow(
        f"{WELL} + K/2*(mean({held}) - m)^2", {"u": {}}, {"K": strength, "m": value(start)}
    )
    result = simulate(model, grid, start, t_end=3, tolerance=1e-6)
    assert distance(result.u[-1], integrate(rate, start, 3)) < 1e-5 + 100 / strength
    assert result.steps < 100


@pytest.mark.parametrize(
    ("mobility", "kind", "scheme"),
    cases(
        list(
            itertools.product(
                [1, "1 + u^2", "2 + cos(pi*x/6)"], KINDS[::3], [None, "gauss4", "icn", "lbdf2", "bdf3"]
            )
        ),
        (1, KINDS[0], None),
        ("1 + u^2", KINDS[0], "lbdf2"),
    ),
)
def test_a_kept_mean_is_exact_and_mu_ends_uniform(mobility, kind, scheme):
    grid = line(kind)
    model = heq.GradientFlow(WELL, {"u": {"conserved": "mean", "mobility": mobility}})
    # Unrelaxed, a linear scheme comes to rest on its modified energy.
    steps = {"scheme": scheme, "dt": 0.1, "relaxation": True} if scheme else {}
    result = simulate(model, grid, bumps(grid, 0.3), t_end=60, **steps)
    u = result.u.values[-1]
    mu = u**3 - u - laplacian(grid) @ u / 4
    assert distance(result.mean_u, 0.3) < 1e-12
    assert distance(mu, mu.mean()) < 1e-4 and np.ptp(u) > 1.5
