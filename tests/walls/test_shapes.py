"""A mask's area, its pieces, and how it compares with a box."""

import numpy as np
import pytest
from physics.support import cases, distance, simulate, slow
from scipy import ndimage

import heqcore as heq

MODEL = heq.CahnHilliard(1)
WETTING = "-0.3*(3*phi - phi^3)/4"
SIDES = ("x_low", "x_high", "y_low", "y_high")
WALLS = {
    "closed": {},
    "energy": {"energy": f"{WETTING}*(1 + x/10)"},
    "value": {"value": {"phi": "sin(x + y + t)/2"}},
    "flux": {"flux": {"phi": "0.01*y"}},
    "potential": {"potential": {"phi": "x/100"}},
}
SHAPES = {
    "disc": (2, 64, "(x - 0.013)^2 + y^2 < 0.64", 1.6 * np.pi),
    "disc that touches the box": (2, 64, "x^2 + y^2 < 1", 2 * np.pi),
    "hole": (2, 64, "x^2 + y^2 > 0.25", np.pi),
    "small hole": (2, 32, "x^2 + y^2 > 0.25", np.pi),
    "slope": (2, 64, "y < 0.3*x + 0.01", 2 * np.hypot(1, 0.3)),
    "thin slanted wall": (2, 64, "abs(y - 0.6*x) > 0.04", 4 * np.hypot(1, 0.6)),
    "sphere": (3, 32, "x^2 + (y - 0.02)^2 + z^2 < 0.64", 2.56 * np.pi),
    "slanted plane": (3, 24, "z < 0.5*x + 0.3*y + 0.01", 4 * np.sqrt(1.34)),
    "two ends": (1, 16, "abs(x) < 0.5", 2),
}


def as_image(grid):
    inside = np.isfinite(simulate(MODEL, grid, 0, t_end=0).phi[0].values)
    return heq.Grid(grid.shape, grid.length, grid.origin, grid.boundary, mask=inside)


@pytest.mark.parametrize("shape", cases(SHAPES, "disc", "disc that touches the box", "thin slanted wall"))
def test_an_energy_and_a_flux_count_the_true_area(shape):
    ndim, points, mask, area = SHAPES[shape]
    formula = heq.Grid([points] * ndim, 2, -1, "no_flux", mask=mask)
    # The cells of a hole with a radius of eight have 3.5% more than its area.
    allowed = 0.02 if shape == "small hole" else 0.01
    # An image cannot tell its edge from the box's.
    for grid in (formula, as_image(formula))[: 1 if "touches" in shape else 2]:
        run = simulate(MODEL, grid, 1, t_end=1e-9, walls={"mask": {"energy": "3*phi", "flux": {"phi": 1e3}}})
        volume = float(run.phi[0].count()) * grid.cell_volume
        assert run.energy[0] == pytest.approx(3 * area, rel=allowed)
        assert (run.mean_phi[-1] - 1) * volume == pytest.approx(1e-6 * area, rel=allowed)


@pytest.mark.parametrize("kind", cases(WALLS, "closed", "energy"))
def test_a_rectangular_mask_is_the_box(kind):
    settings = {"t_end": 2, "scheme": "radau3", "dt": 0.25}
    initial, box = "sin(x)*cos(y/2)/2", heq.Grid([12, 10], [9, 5], [3, 1], "no_flux", method="finite_volume")
    expected = simulate(MODEL, box, initial, walls=dict.fromkeys(SIDES, WALLS[kind]), **settings)
    formula = heq.Grid([20, 15], [15, 7.5], boundary="no_flux", mask="(3 < x < 12) and (1 < y < 6)")
    for grid in (formula, as_image(formula)):
        run = simulate(MODEL, grid, initial, walls={"mask": WALLS[kind]}, **settings)
        assert run.attrs["method"] == "finite_volume"
        assert int(run.phi[-1].count()) == 120
        assert distance(run.phi[-1, 4:16, 2:12], expected.phi[-1]) < 1e-9
        for name in {"energy", "mean_phi", "work"} & set(expected):
            assert distance(run[name], expected[name]) < 1e-8


def test_a_mask_wraps_around_a_periodic_axis():
    masks = "abs(x - 8) < 4.2", "abs(x - 8) > 3.8"
    settings = {"t_end": 2, "walls": {"mask": {"potential": {"phi": 0.1}}}, "scheme": "radau3", "dt": 0.25}
    middle, split = (simulate(MODEL, heq.Grid(16, 16, mask=m), "cos(pi*x/4)/3", **settings) for m in masks)
    np.testing.assert_allclose(np.roll(middle.phi[-1], 8), split.phi[-1], atol=1e-10)


def piece_means(run, inside):
    labels, count = ndimage.label(inside)
    return np.array([ndimage.mean(phi, labels, range(1, count + 1)) for phi in run.phi.values])


def porous(points, ndim=2):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(points,) * ndim), 1.0)
    return noise > np.quantile(noise, 0.5 if ndim == 2 else 0.8)


STEPS = [{}, {"scheme": "ibdf3", "dt": 0.2}, {"scheme": "gauss4", "dt": 1}]


@pytest.mark.parametrize(("steps", "ndim"), cases([(i, n) for i in range(3) for n in (2, 3)], (0, 2)))
def test_each_piece_keeps_its_mass(steps, ndim):
    inside = porous(48 // ndim, ndim)
    grid = heq.Grid(inside.shape, len(inside), boundary="no_flux", mask=inside)
    run = simulate(MODEL, grid, "sin(x/5)/2 + rand()/5", t_end=50, snapshots=[0, 7.3, 50], **STEPS[steps])
    means = piece_means(run, inside)
    assert means.shape[1] > 4
    assert distance(means, means[0]) < 1e-13
    assert distance(run.mean_phi, np.nanmean(run.phi[0])) < 1e-13
    assert run.energy[-1] < 0.9 * run.energy[0]


@slow
def test_a_closed_pore_keeps_its_mass_beside_a_reservoir():
    inside = porous(24)
    grid = heq.Grid(inside.shape, 24, boundary="no_flux", mask=inside)
    run = simulate(MODEL, grid, "rand()/5", t_end=50, walls={"x_low": {"potential": {"phi": 0.3}}})
    labels = ndimage.label(inside)[0]
    reached = np.isin(range(1, labels.max() + 1), labels[0])
    changes = np.abs(np.diff(piece_means(run, inside), axis=0))[0]
    assert changes[reached].min() > 0.01
    assert changes[~reached].max() < 1e-13


@slow
def test_a_mean_that_is_kept_is_that_of_all_the_material():
    model = heq.GradientFlow("u^2/2", {"u": {"conserved": "mean"}})
    run = simulate(model, heq.Grid(8, 8, boundary="no_flux", mask="abs(x - 3) > 1"), "x > 3", t_end=40)
    assert np.nanmax(abs(run.u[-1] - 2 / 3)) < 1e-6


@slow
def test_a_piece_that_no_electrode_touches_must_be_neutral():
    model = heq.GradientFlow(
        "c^2/2 + c*P - grad2(P)/2", {"c": {"conserved": True}, "P": {"equilibrium": True}}
    )
    grid, walls = (
        heq.Grid(120, 3, boundary="no_flux", mask="abs(x - 1.5) > 0.5"),
        {"x_low": {"value": {"P": 2}}},
    )
    run = simulate(model, grid, "where(x < 1, 1, cos(pi*x))", t_end=0.01, walls=walls)
    exact = np.where(run.x < 1, 2 + run.x - run.x**2 / 2, np.cos(np.pi * run.x) / np.pi**2)
    assert np.nanmax(abs(run.P[0] - exact)) < 2e-4
    with pytest.raises(heq.InputError, match="each separate piece of the mask must be neutral"):
        simulate(model, grid, 1, t_end=0.01, walls=walls)


@pytest.mark.parametrize("scheme", cases(["gauss4", "radau3", "icn", "ibdf2", "lcn"], "gauss4"))
@pytest.mark.parametrize("kind", cases(["energy", "value", "flux", "potential"], "energy"))
def test_the_energy_law_holds_at_long_steps(kind, scheme):
    grid = heq.Grid([16, 16], 16, -8, mask="x^2 + y^2 < 50")
    run = simulate(MODEL, grid, "rand() - 0.5", t_end=20, scheme=scheme, dt=1, walls={"mask": WALLS[kind]})
    assert ("work" in run) == (kind != "energy")
    assert run.energy_law_residual < 1e-9
    assert run.max_modified_energy_rise < 1e-9
    if scheme == "gauss4" and kind == "energy":
        assert distance(run.energy, run.modified_energy) < 1e-9
