"""Models of one's own, against SciPy's integration of the gradient of a separately written energy."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from independent import box_of, simulate, smooth_field

import heqcore as heq

PLANE = heq.Grid((6, 7), (12, 13))
MATRIX = np.array([[0.6, -0.3], [-0.3, 0.4]])
FREE, KEPT = {"conserved": False}, {"conserved": True}


def relaxing(box, fields, mu):
    return -mu


def diffusing(box, fields, mu):
    return box.lap(mu)


def degenerate(box, fields, mu):
    return box.transport(lambda c: [[c * (1 - c)]], fields, mu)


def entropy(*shares):
    return sum(share * np.log(share) for share in (*shares, 1 - sum(shares)))


class Case(NamedTuple):
    model: heq.GradientFlow
    density: Any
    rates: Any
    grid: heq.Grid = PLANE
    centre: float = 0.1
    amplitude: float = 0.6


def double_well(box, c):
    return box.grad2(c) / 8 + (c**2 - 1) ** 2 / 4


WELL = heq.GradientFlow("grad2(c)/8 + (c^2 - 1)^2/4", {"c": KEPT})
CASES = {
    "flory_huggins": Case(
        heq.GradientFlow(
            "c*log(c) + (1 - c)*log(1 - c) + 3*c*(1 - c) + grad2(c)/2",
            {"c": {**KEPT, "mobility": "c*(1 - c)"}},
        ),
        lambda box, c: c * np.log(c) + (1 - c) * np.log(1 - c) + 3 * c * (1 - c) + box.grad2(c) / 2,
        degenerate,
        centre=0.5,
        amplitude=0.3,
    ),
    "coupled": Case(
        heq.GradientFlow("(c - e^2)^2/2 + e^6/6 - e^2/2 + grad2(c)/8 + grad2(e)/4", {"c": KEPT, "e": FREE}),
        lambda box, c, e: (c - e**2) ** 2 / 2 + e**6 / 6 - e**2 / 2 + box.grad2(c) / 8 + box.grad2(e) / 4,
        lambda box, fields, mu: [box.lap(mu[0]), -mu[1]],
    ),
    "swift_hohenberg": Case(
        heq.GradientFlow("u^4/4 - u^3/6 - 0.15*u^2 + (u + lap(u))^2/2", {"u": FREE}),
        lambda box, u: u**4 / 4 - u**3 / 6 - 0.15 * u**2 + (u + box.lap(u)) ** 2 / 2,
        relaxing,
        heq.Grid((6, 7), (17, 18)),
    ),
    "walls_3d": Case(WELL, double_well, diffusing, heq.Grid((3, 4, 5), (7, 9, 11), boundary="no_flux")),
    "mixed": Case(WELL, double_well, diffusing, heq.Grid((6, 7), (12, 13), boundary=("periodic", "no_flux"))),
    "line": Case(WELL, double_well, diffusing, heq.Grid(9, 14)),
    "no_slope_selection": Case(
        heq.GradientFlow("lap(h)^2/20 - log(1 + grad2(h))/2", {"h": FREE}),
        lambda box, h: box.lap(h) ** 2 / 20 - np.log(1 + box.slope2(h)) / 2,
        relaxing,
        heq.Grid((6, 7), (12, 13), boundary=("no_flux", "periodic")),
    ),
    "anisotropic_in_a_field": Case(
        heq.GradientFlow(
            "grad2(u)/4 + dx(u)*dy(u)/5 + dx(u)^4 + (1 + sin(x)/2)*u^4/4 - cos(x)*u/5",
            {"u": {"mobility": "1 + u^2"}},
        ),
        lambda box, u: (
            box.grad2(u) / 4
            + box.d(u, 0) * box.d(u, 1) / 5
            + box.d(u, 0) ** 4
            + (1 + np.sin(box.x) / 2) * u**4 / 4
            - np.cos(box.x) * u / 5
        ),
        lambda box, fields, mu: -(1 + fields**2) * mu,
    ),
    "mobility_matrix": Case(
        heq.GradientFlow(
            "grad2(a)/4 + grad2(b)/8 + (a^2 - 1)^2/4 + b^4/4 + a*b/2",
            {"a": KEPT, "b": KEPT},
            mobility_matrix=MATRIX,
        ),
        lambda box, a, b: box.grad2(a) / 4 + box.grad2(b) / 8 + (a**2 - 1) ** 2 / 4 + b**4 / 4 + a * b / 2,
        lambda box, fields, mu: box.lap(MATRIX @ mu),
    ),
    "ternary_blend": Case(
        heq.GradientFlow(
            "a*log(a) + b*log(b) + (1 - a - b)*log(1 - a - b) + 3*a*b"
            " + (grad2(a) + grad2(b) + grad2(a + b))/4",
            {"a": KEPT, "b": KEPT},
            {"D": 2},
            mobility_matrix=[["D*a*(1 - a)", "-D*a*b"], ["-b*a*D", "D*b*(1 - b)"]],
        ),
        lambda box, a, b: (
            entropy(a, b)
            + 3 * a * b
            + (box.grad2(a) + box.grad2(b)) / 2
            + sum(box.d(a, axis) * box.d(b, axis) for axis in range(2)) / 2
        ),
        lambda box, fields, mu: box.transport(
            lambda a, b: 2 * np.array([[a * (1 - a), -a * b], [-a * b, b * (1 - b)]]), fields, mu
        ),
        heq.Grid((6, 7), (12, 13), boundary=("periodic", "no_flux")),
        centre=0.3,
        amplitude=0.12,
    ),
    "thin_film_3d": Case(
        heq.GradientFlow("grad2(h)/2 + 1/(20*h^2)", {"h": {**KEPT, "mobility": "h^3"}}),
        lambda box, h: box.grad2(h) / 2 + 1 / (20 * h**2),
        lambda box, fields, mu: box.transport(lambda h: [[h**3]], fields, mu),
        heq.Grid((3, 4, 5), (7, 9, 11), boundary=("no_flux", "periodic", "no_flux")),
        centre=0.8,
        amplitude=0.3,
    ),
}
CASES |= {
    f"{name}_on_volumes": case._replace(grid=dataclasses.replace(case.grid, method="finite_volume"))
    for name, case in CASES.items()
}


def initial(name):
    case = CASES[name]
    return [
        case.centre + smooth_field(case.grid, seed, case.amplitude)
        for seed in range(len(case.model.field_names))
    ]


@functools.cache
def exact(name):
    return box_of(CASES[name].grid).flow(CASES[name].density, CASES[name].rates, initial(name), 1.0)


def fields_of(result, model):
    """Snapshots along the first axis, fields along the second."""
    return np.stack([result[name].values for name in model.field_names], axis=1)


def assert_laws(result, model, grid, density):
    fields = fields_of(result, model)
    scale = 1 + abs(float(result.energy[0]))
    assert result.status == "completed"
    assert result.energy_law_residual < 1e-10 * scale
    assert result.max_modified_energy_rise < 1e-13 * scale
    np.testing.assert_allclose(
        result.energy[[0, -1]], [box_of(grid).energy(density, f) for f in fields], atol=1e-12 * scale
    )
    means = fields.reshape(*fields.shape[:2], -1).mean(axis=-1)
    # A spectral mean is one number that no step touches. That of the cells gathers each step's round-off.
    round_off = 2e-15 + (grid.method == "finite_volume") * 2e-16 * np.sqrt(result.steps)
    assert np.abs(means[-1] - means[0])[list(model.conserved)].max(initial=0) < round_off


@pytest.mark.parametrize(
    ("scheme", "order", "steps", "auxiliary"),
    [
        ("gauss4", 4, 24, "field"),
        pytest.param("radau3", 3, 48, "field", marks=pytest.mark.slow),
        ("icn", 2, 64, "field"),
        ("lbdf2", 2, 96, "sav"),
        pytest.param("gauss4", 4, 24, "sav", marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("name", CASES)
def test_order_energy_identity_and_mass(name, scheme, order, steps, auxiliary):
    case, errors = CASES[name], []
    start = dict(zip(case.model.field_names, initial(name), strict=True))
    for count in (steps, 2 * steps):
        result = simulate(
            case.model,
            case.grid,
            start,
            t_end=1,
            times=[0, 1],
            dt=1 / count,
            scheme=scheme,
            auxiliary=auxiliary,
        )
        assert_laws(result, case.model, case.grid, case.density)
        errors.append(np.abs(fields_of(result, case.model)[-1] - exact(name)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize("scheme", ["lcn", "ibdf2", "gauss4", "radau5"])
@pytest.mark.parametrize("space", ["", "_on_volumes"])
@pytest.mark.parametrize("name", ["flory_huggins", "coupled", "mixed", "no_slope_selection", "ternary_blend"])
def test_laws_hold_on_noise_at_large_steps(name, space, scheme):
    case = CASES[name + space]
    start = dict.fromkeys(case.model.field_names, f"{case.centre} + {case.amplitude}*(2*rand() - 1)")
    result = simulate(case.model, case.grid, start, t_end=5, dt=1, scheme=scheme)
    assert_laws(result, case.model, case.grid, case.density)


@pytest.mark.parametrize("name", CASES)
def test_adaptive_steps_meet_the_tolerance(name):
    case = CASES[name]
    result = simulate(
        case.model,
        case.grid,
        dict(zip(case.model.field_names, initial(name), strict=True)),
        t_end=1,
        tolerance=1e-7,
    )
    assert np.sqrt(np.mean((fields_of(result, case.model)[-1] - exact(name)) ** 2)) < 1e-7
    assert result.max_energy_rise == 0


@pytest.mark.parametrize(
    "name",
    ["flory_huggins", "coupled", "swift_hohenberg", "no_slope_selection", "ternary_blend", "thin_film_3d"],
)
def test_finite_volumes_are_of_second_order_in_space(name):
    case = CASES[name]

    def final(points, method):
        grid = dataclasses.replace(case.grid, shape=[points] * case.grid.ndim, method=method)
        start = {
            field: case.centre + smooth_field(grid, seed, None) * case.amplitude / 3
            for seed, field in enumerate(case.model.field_names)
        }
        result = simulate(case.model, grid, start, t_end=0.5, times=[], tolerance=1e-7)
        return fields_of(result, case.model)[-1]

    sizes = (32, 64) if case.grid.ndim < 3 else (12, 24)
    coarse, fine = (np.std(final(n, "finite_volume") - final(n, "spectral")) for n in sizes)
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.15)


def test_relaxation_keeps_the_two_energies_close():
    case = CASES["flory_huggins"]
    gaps = []
    for relaxation in (None, False):
        result = simulate(
            case.model,
            case.grid,
            initial("flory_huggins")[0],
            t_end=20,
            dt=1,
            scheme="lcn",
            relaxation=relaxation,
        )
        gaps.append(float(np.abs(result.energy - result.modified_energy).max()))
    assert gaps[0] < gaps[1] / 100


def test_the_root_makes_room_for_an_energy_that_falls_far():
    model = heq.GradientFlow("grad2(u) + u^6/10^6 - u^2/2 - u", {"u": FREE})
    result = simulate(model, heq.Grid(4, 9), "0", t_end=12, dt=0.05, scheme="radau5")
    well = np.roots([6e-6, 0, 0, 0, -1, -1]).real.max()
    np.testing.assert_allclose(result.u[-1], well, rtol=1e-8)


@pytest.mark.parametrize("name", ["flory_huggins", "mixed"])
def test_dealiasing_keeps_the_laws_and_empties_the_upper_modes(name):
    case = CASES[name]
    grid = heq.Grid((12, 9), case.grid.length, boundary=case.grid.boundary, dealias=True)
    result = simulate(case.model, grid, "0.5 + 0.3*(2*rand() - 1)", t_end=2, dt=0.5, scheme="gauss4")
    assert_laws(result, case.model, grid, case.density)
    spectrum = np.abs(np.fft.rfft(result.c[-1].values, axis=0))
    assert spectrum[3:].max() < 1e-13 < spectrum[2].max()


POWERS = st.tuples(st.integers(0, 3), st.integers(0, 2), st.integers(0, 2)).filter(lambda p: 0 < sum(p) < 6)


@settings(max_examples=12, derandomize=True, deadline=None)
@given(
    st.dictionaries(POWERS, st.integers(-5, 5).filter(bool), min_size=1, max_size=4),
    st.booleans(),
    st.booleans(),
)
def test_random_polynomial_energies(terms, conserved, walls):
    text = " + ".join(f"({weight}/10)*u^{i}*v^{j}*dx(v)^{k}" for (i, j, k), weight in terms.items())
    model = heq.GradientFlow(
        f"u^6/6 + v^6/6 + grad2(u)/2 + lap(v)^2/4 + dx(v)^6 + {text}",
        {"u": {"conserved": conserved}, "v": FREE},
    )
    grid = heq.Grid(7, 14, boundary="no_flux" if walls else "periodic")
    box, start = box_of(grid), np.array([smooth_field(grid, seed, 0.5) for seed in (1, 2)])

    def density(box, u, v):
        extra = sum(weight / 10 * u**i * v**j * box.d(v, 0) ** k for (i, j, k), weight in terms.items())
        return u**6 / 6 + v**6 / 6 + box.grad2(u) / 2 + box.lap(v) ** 2 / 4 + box.d(v, 0) ** 6 + extra

    def rates(box, fields, mu):
        return [box.lap(mu[0]) if conserved else -mu[0], -mu[1]]

    def run(t_end, steps):
        return simulate(
            model, grid, dict(zip("uv", start, strict=True)), t_end=t_end, dt=t_end / steps, scheme="gauss4"
        )

    nudges = 1e-6 * np.eye(start.size).reshape(-1, *start.shape)
    differences = [
        box.energy(density, start + nudge) - box.energy(density, start - nudge) for nudge in nudges
    ]
    mu = np.reshape(differences, start.shape) / 2e-6 / grid.cell_volume
    np.testing.assert_allclose(
        np.diff(fields_of(run(1e-7, 1), model), axis=0)[0] / 1e-7, rates(box, start, mu), atol=2e-6
    )

    large = run(4, 4)
    assert_laws(large, model, grid, density)
    np.testing.assert_allclose(large.energy, large.modified_energy, atol=1e-12)
    solution = box.flow(density, rates, start, 1.0)
    coarse, fine = (np.abs(fields_of(run(1, steps), model)[-1] - solution).max() for steps in (16, 32))
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.3)
