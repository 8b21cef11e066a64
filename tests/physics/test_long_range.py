"""Forces that reach across the box: invlap, convolve, elasticity and charges, against exact answers."""

import itertools

import numpy as np
import pytest
from physics.support import KINDS, WELL, bumps, cases, distance, line, points, simulate, slow, wave
from scipy.integrate import solve_bvp

import heqcore as heq

STILL = {"t_end": 1e-9, "dt": 1e-9, "scheme": "radau1"}
EQUILIBRIUM = {"equilibrium": True}


@pytest.mark.parametrize("kind", cases(KINDS, KINDS[0], KINDS[3]))
def test_ohta_kawasaki_growth_rates(kind):
    grid, size = line(kind, 32), 1e-6
    model = heq.GradientFlow(
        f"{WELL} - 0.15*(u - 0.2)*invlap(u)", {"u": {"conserved": True, "mobility": 0.3}}
    )
    modes = [wave(grid, number) for number in range(1, 6)]
    result = simulate(model, grid, 0.2 + size * sum(mode for mode, _ in modes), t_end=1, dt=0.02)
    rates = [np.log(2 * np.mean((result.u.values[-1] - 0.2) * mode) / size) for mode, _ in modes]
    # On finite volumes too, invlap divides by the exact k².
    k2, exact_k2 = np.array([k2 for _, k2 in modes]), (np.pi / 6 * np.arange(1, 6)) ** 2
    assert distance(rates, -0.3 * k2 * (3 * 0.2**2 - 1 + k2 / 4 + 0.3 / exact_k2)) < 1e-4


@pytest.mark.parametrize(
    ("boundary", "symbol"),
    cases(
        list(
            itertools.product(
                ["periodic", "no_flux"], ["k^1.5", "kx^2*exp(-abs(ky))", "where(k > 0, 1/k, 2)"]
            )
        ),
        ("periodic", "kx^2*exp(-abs(ky))"),
    ),
)
def test_a_convolution_damps_each_mode_by_its_symbol(boundary, symbol):
    exact = {
        "k^1.5": lambda kx, ky: np.hypot(kx, ky) ** 1.5,
        "kx^2*exp(-abs(ky))": lambda kx, ky: kx**2 * np.exp(-ky),
        "where(k > 0, 1/k, 2)": lambda kx, ky: 1 / np.hypot(kx, ky) if kx or ky else 2,
    }[symbol]
    grid = heq.Grid((12, 9), ("2*pi", "4*pi"), boundary=boundary)
    x, y = np.meshgrid(*map(np.ravel, grid.coordinates().values()), indexing="ij")
    modes = {k: np.cos(k[0] * x) * np.cos(k[1] * y) for k in [(0, 0), (1, 0), (0, 1), (2, 0.5), (3, 1.5)]}
    model = heq.GradientFlow(f"u*convolve(u, {symbol})/2", {"u": {}})
    result = simulate(model, grid, sum(modes.values()), t_end=0.5, tolerance=1e-9)
    assert distance(result.u[-1], sum(mode * np.exp(-exact(*k) / 2) for k, mode in modes.items())) < 1e-8


def cubic(ndim, c11, c12, c44, stiffness="1", parameters=None):
    """The misfit is 0.1 h, and h is a field that barely moves."""
    axes = "xyz"[:ndim]
    pairs = list(itertools.combinations(axes, 2))
    terms = [f"{c11}/2*e{a}^2" for a in axes]
    terms += [f"{c12}*e{a}*e{b} + {c44}/2*(d{a}(u{b}) + d{b}(u{a}))^2" for a, b in pairs]
    return heq.GradientFlow(
        f"({stiffness})*({' + '.join(terms)})",
        {"h": {}, **{f"u{a}": EQUILIBRIUM for a in axes}},
        parameters,
        definitions={f"e{a}": f"d{a}(u{a}) - 0.1*h" for a in axes},
    )


def khachaturyan(h, c11, c12, c44):
    """The energy in a unit box."""
    eye, energy = np.eye(h.ndim), 0
    moduli = c12 * np.einsum("ij,kl", eye, eye) + c44 * (
        np.einsum("ik,jl", eye, eye) + np.einsum("il,jk", eye, eye)
    )
    moduli += (c11 - c12 - 2 * c44) * np.einsum("ai,aj,ak,al", eye, eye, eye, eye)
    stress = np.einsum("ijkk", moduli) * 0.1
    waves = itertools.product(*(np.fft.fftfreq(n, 1 / n) for n in h.shape))
    for k, amplitude in zip(map(np.array, waves), np.fft.fftn(h).flat, strict=True):
        load = stress @ k
        relief = load @ np.linalg.solve(np.einsum("i,ijkl,l", k, moduli, k), load) if k.any() else 0
        energy += (0.1 * np.trace(stress) - relief) * abs(amplitude / h.size) ** 2 / 2
    return energy


def inclusion(grid):
    axes = np.meshgrid(*map(np.ravel, grid.coordinates().values()), indexing="ij")
    return np.exp(-sum(((x - 0.5) / (0.2 - 0.03 * a)) ** 2 for a, x in enumerate(axes)))


@pytest.mark.parametrize(
    ("shape", "boundary"),
    cases(
        [((32, 32), "periodic"), ((33, 27), "periodic"), ((15, 15, 15), "periodic")], ((32, 32), "periodic")
    ),
    ids=str,
)
def test_the_elastic_energy_of_an_inclusion(shape, boundary):
    grid = heq.Grid(shape, 1, boundary=boundary)
    result = simulate(cubic(len(shape), 250, 150, 100), grid, {"h": inclusion(grid)}, **STILL)
    assert result.attrs["method"] == "spectral"
    assert distance(result.energy[0] / khachaturyan(inclusion(grid), 250, 150, 100), 1) < 1e-8


@slow
def test_the_elastic_energy_converges_on_finite_volumes():
    errors = []
    for n in (24, 48):
        grid = heq.Grid((n, n), 1, method="finite_volume")
        result = simulate(cubic(2, 250, 150, 100), grid, {"h": inclusion(grid)}, **STILL)
        errors.append(distance(result.energy[0] / khachaturyan(inclusion(grid), 250, 150, 100), 1))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.3)


def laminate_energy(h, stiffness):
    """Across the layers the stress is uniform, and along them there is no strain."""
    misfit = 0.1 * h
    stress = -400 / 250 * misfit.mean() / np.mean(1 / (250 * stiffness))
    across = (stress / stiffness + 150 * misfit) / 250
    return np.mean(stiffness * (125 * across**2 + 125 * misfit**2 - 150 * across * misfit))


@pytest.mark.parametrize(
    ("contrast", "given", "method"),
    cases(
        list(itertools.product([2, 1000], ["field", "array"], ["spectral", "finite_volume"])),
        (1000, "array", "spectral"),
    ),
)
def test_a_laminate_with_unequal_moduli(contrast, given, method):
    grid = heq.Grid((47, 3), 1, method=method)
    h = np.outer((1 + np.tanh(3 * np.cos(2 * np.pi * points(grid)))) / 2, np.ones(3))
    stiffness = 1 + (contrast - 1) * h
    settings = (f"1 + {contrast - 1}*h",) if given == "field" else ("s", {"s": stiffness})
    result = simulate(cubic(2, 250, 150, 100, *settings), grid, {"h": h}, **STILL)
    assert distance(result.energy[0] / laminate_energy(h, stiffness), 1) < (
        1e-8 if method == "spectral" else 1e-2
    )


@pytest.mark.parametrize("method", cases(["spectral", "finite_volume"]))
@pytest.mark.parametrize("contrast", [1.1, 10, 100, 0.01])
def test_a_misfitting_precipitate_lowers_its_energy_and_keeps_its_mass(method, contrast):
    model = heq.GradientFlow(
        "h^2*(1 - h)^2 + grad2(h) + (1 + (r - 1)*s)*(125*(ex^2 + ey^2) + 150*ex*ey + 50*(dx(uy) + dy(ux))^2)",
        {"h": {"conserved": True}, "ux": EQUILIBRIUM, "uy": EQUILIBRIUM},
        {"r": contrast},
        definitions={"s": "(1 + tanh(6*h - 3))/2", "ex": "dx(ux) - 0.005*s", "ey": "dy(uy) - 0.005*s"},
    )
    grid = heq.Grid((32, 32), 32, origin=-16, method=method)
    result = simulate(model, grid, {"h": "(1 - tanh((hypot(x, 1.2*y) - 9)/2))/2"}, t_end=100)
    assert np.diff(result.energy).max() < 0 and result.steps < 100
    assert distance(result.mean_h, result.mean_h[0]) < 1e-13


@pytest.mark.parametrize("kind", cases(KINDS, KINDS[0]))
def test_a_potential_at_its_maximum_is_the_inverse_laplacian(kind):
    grid = line(kind, 32)
    first, second = both_forms(grid)
    (one, k1), (two, k2) = wave(grid, 1), wave(grid, 2)
    assert distance(first.p[0], 0.3 * (0.4 * one / k1 + 0.15 * two / k2)) < 1e-10
    if grid.method == "spectral":
        assert distance(first.u, second.u) < 1e-7 and distance(first.energy, second.energy) < 1e-6
    else:
        finer = distance(*(result.u for result in both_forms(line(kind, 64))))
        assert np.log2(distance(first.u, second.u) / finer) == pytest.approx(2, abs=0.3)


def both_forms(grid):
    field = {"conserved": True, "mobility": 0.3}
    charged = heq.GradientFlow(f"{WELL} + (u - mean(u))*p - grad2(p)/0.6", {"u": field, "p": EQUILIBRIUM})
    direct = heq.GradientFlow(f"{WELL} - 0.15*u*invlap(u)", {"u": field})
    return [
        simulate(model, grid, {"u": bumps(grid)}, t_end=20, tolerance=1e-8) for model in (charged, direct)
    ]


@pytest.mark.parametrize(
    ("boundary", "charge"),
    cases(list(itertools.product(["periodic", "no_flux"], [1, 30, 1000])), ("periodic", 30)),
)
def test_poisson_boltzmann(boundary, charge):
    grid = heq.Grid(256, 12, boundary=boundary)
    model = heq.GradientFlow(f"{WELL} + 2*u*p - grad2(p)/2 - cosh(p)", {"u": {}, "p": EQUILIBRIUM})
    result = simulate(model, grid, {"u": f"{charge}*(1 + cos(pi*x/6))^2/8"}, t_end=1e-12, dt=1e-12)

    def load(x):
        return charge * (1 + np.cos(np.pi * x / 6)) ** 2 / 4

    x = np.linspace(0, 12, 400)
    exact = solve_bvp(
        lambda x, y: [y[1], np.sinh(y[0]) - load(x)],
        lambda low, high: [low[1], high[1]],
        x,
        np.array([np.arcsinh(load(x)), 0 * x]),
        tol=1e-9,
        max_nodes=10**5,
    )
    assert exact.success and distance(result.p[0], exact.sol(points(grid))[0]) < 1e-8


@slow
@pytest.mark.parametrize(
    ("density", "exact"),
    [
        ("p^4/4", 2),
        ("p^4/4 + grad2(p)", 2),
        ("p*log(p)", np.exp(7)),
        ("p^2/2 + mean(p)^2/2", 4),
        ("p^2/2 + grad2(p) + mean(p)^2/2", 4),
    ],
)
def test_an_equilibrium_needs_no_initial_value(density, exact):
    model = heq.GradientFlow(f"u^2 - u*p + {density}", {"u": {}, "p": EQUILIBRIUM})
    assert distance(simulate(model, line(), {"u": 8}, **STILL).p[0] / exact, 1) < 1e-9


@slow
def test_a_potential_on_a_dealiased_grid():
    model = heq.GradientFlow(f"{WELL} + 2*u*p - grad2(p)/2 - cosh(p)", {"u": {}, "p": EQUILIBRIUM})
    dealiased, plain = (
        simulate(model, heq.Grid(shape, 12, dealias=dealias), {"u": "cos(pi*x/6)/2"}, t_end=1)
        for shape, dealias in ((16, True), (64, False))
    )
    assert distance(dealiased.p, plain.p[:, ::4]) < 1e-3


@slow
@pytest.mark.parametrize(
    ("density", "source"),
    [("u*p - grad2(p)/2", 0.1), ("(u + (t > 0.5))*p - grad2(p)/2", 0)],
)
def test_a_net_charge_that_comes_later_ends_the_run(density, source):
    model = heq.GradientFlow(
        f"u^2 + {density}", {"u": {"conserved": True, "source": source}, "p": EQUILIBRIUM}
    )
    with pytest.warns(heq.HeqWarning, match="net charge"):
        assert heq.simulate(model, line(), {"u": "cos(pi*x/6)"}, t_end=1, threads=1).status == "diverged"


CURVED = {
    "model": {"free_energy": "(u^2 - 1)^2/4 + grad2(u)/2 + cosh(invlap(u))", "fields": {"u": {}}},
    "grid": {"shape": 32, "length": 12, "method": "finite_volume"},
    "initial": "0.3*sin(pi*x/6)",
    "time": {"t_end": 0.2, "scheme": "icn", "dt": 0.002},
}


@slow
def test_a_linear_scheme_takes_a_curved_nonlocal_term_on_finite_volumes():
    adaptive = heq.run(CURVED, overrides={"time": {"t_end": 0.2, "tolerance": 1e-8}})
    assert distance(heq.run(CURVED).u, adaptive.u) < 1e-5
