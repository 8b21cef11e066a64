"""Gradients beside walls: the patch test, natural conditions, and elastic bodies with free surfaces."""

import itertools

import numpy as np
import pytest
from physics.support import cases, distance, simulate, slow
from scipy import ndimage

import heqcore as heq

SHAPES = {2: (20, 17), 3: (9, 8, 7)}


def random_body(ndim, seed):
    """The largest piece of smoothed noise. Without smoothing it is full of rods and sheets one cell thick."""
    generator = np.random.default_rng(seed)
    noise = ndimage.gaussian_filter(generator.normal(size=SHAPES[ndim]), seed % 3)
    labels = ndimage.label(noise > np.quantile(noise, 0.4))[0]
    return labels == 1 + np.bincount(labels.ravel())[1:].argmax()


def random_grid(ndim, seed):
    """An image, or for odd seeds a formula."""
    generator = np.random.default_rng(seed)
    waves = " + ".join(f"sin({generator.uniform(2, 4)}*{x} + {generator.uniform()})" for x in "xyz"[:ndim])
    mask = f"{waves} > {ndim - 2}" if seed % 2 else random_body(ndim, seed)
    return heq.Grid(SHAPES[ndim], generator.uniform(1.5, 2, ndim), boundary="no_flux", mask=mask)


def elastic(ndim, displacement=None, misfit="0.05*c"):
    axes = "xyz"[:ndim]
    stretches = [f"(d{a}(u{a}) - {misfit})" for a in axes]
    shears = [f"(d{a}(u{b}) + d{b}(u{a}))^2/2" for a, b in itertools.combinations(axes, 2)]
    energy = f"50*({' + '.join(stretches)})^2 + 100*({' + '.join([f'{e}^2' for e in stretches] + shears)})"
    fields = {f"u{a}": displacement or {"equilibrium": True} for a in axes}
    return heq.GradientFlow(f"(c - 0.5)^2/2 + grad2(c)/200 + {energy}", {"c": {"conserved": True}} | fields)


def volume(run, grid, name):
    return int(run[name][0].count()) * grid.cell_volume


RANDOM = list(itertools.product((2, 3), range(6)))
ENERGIES = {"squared": "grad2(u)/2", "quartic": "grad2(u)^2/4", "tilted": "(dx(u) + dy(u))^2 + grad2(u)"}


@pytest.mark.parametrize("kind", cases(ENERGIES, "squared", "tilted"))
@pytest.mark.parametrize(("ndim", "seed"), cases(RANDOM, *RANDOM[:4], (3, 0)))
def test_a_linear_field_has_its_exact_gradient_in_every_cell(ndim, seed, kind):
    grid, slopes = random_grid(ndim, seed), np.random.default_rng(seed).normal(size=ndim)
    axes, square = "xyz"[:ndim], slopes @ slopes
    run = simulate(
        heq.GradientFlow(ENERGIES[kind], {"u": {}}),
        grid,
        " + ".join(f"{slope}*{x}" for slope, x in zip(slopes, axes, strict=True)),
        t_end=0,
        derived={f"along_{x}": f"d{x}(u)" for x in axes} | {"density": ENERGIES[kind]},
        series={"total": "mean(grad2(u))", "flattest": "least(grad2(u))"},
    )
    density = {"squared": square / 2, "quartic": square**2 / 4, "tilted": slopes[:2].sum() ** 2 + square}[
        kind
    ]
    for slope, x in zip(slopes, axes, strict=True):
        assert abs(run[f"along_{x}"] - slope).max() < 1e-11
    assert abs(run.density - density).max() < 1e-11
    assert distance([run.total, run.flattest], square) < 1e-11
    assert run.energy[0] == pytest.approx(density * volume(run, grid, "u"), rel=1e-12)


@pytest.mark.parametrize("energy", ["u^2/2", "grad2(u)/2"])
@pytest.mark.parametrize("wall", [{"value": {"u": "2*x - y"}}, {"energy": "u^4"}, {"flux": {"u": 1}}])
def test_an_output_has_the_exact_gradient_beside_each_kind_of_wall(wall, energy):
    grid = heq.Grid([16, 16], 2, -1, "no_flux", mask="x^2 + (y + 0.3)^2 < 0.8")
    run = simulate(
        *(heq.GradientFlow(energy, {"u": {"conserved": True}}), grid, "2*x - y"),
        t_end=0,
        walls={"mask": wall},
        derived={"a": "dx(u)", "b": "grad2(u)"},
    )
    assert abs(run.a - 2).max() < 1e-10
    assert abs(run.b - 5).max() < 1e-10


def test_an_output_is_exact_for_a_parabola_between_flux_walls():
    walls = {"x_low": {"flux": {"c": -1}}, "x_high": {"flux": {"c": 3}}}
    model, grid = heq.GradientFlow("c^2/2", {"c": {"conserved": True}}), heq.Grid(8, 1, boundary="no_flux")
    run = simulate(model, grid, "x + x^2", t_end=1, walls=walls, derived={"a": "dx(c)", "b": "lap(c)"})
    assert distance(run.a[-1], 1 + 2 * run.x) < 1e-6
    assert distance(run.b[-1], 2) < 1e-5


def test_flat_walls_are_mirrors_for_a_level_field():
    grid = heq.Grid([16, 16], 2, -1, "no_flux", mask="(x < 0) or (y < 0)")
    model = heq.GradientFlow("grad2(u)/2", {"u": {}})
    run = simulate(model, grid, "cos(pi*x)*cos(pi*y)", t_end=0.05, tolerance=1e-9)
    assert abs(run.u[-1] - run.u[0] * np.exp(-0.1 * (16 * np.sin(np.pi / 16)) ** 2)).max() < 1e-8


def test_a_free_disc_swells_with_no_stress():
    grid = heq.Grid([40, 40], 2.2, -1.1, "no_flux", mask="x^2 + y^2 < 1")
    run = simulate(elastic(2), grid, {"c": 0.5}, t_end=10)
    assert abs(run.c - 0.5).max() < 1e-11
    assert abs(run.energy).max() < 1e-14
    assert abs(run.ux - 0.025 * run.x).max() < 1e-11


@pytest.mark.parametrize(("ndim", "seed"), cases(RANDOM, *RANDOM[:4], (3, 0)))
def test_any_free_body_swells_with_no_energy(ndim, seed):
    run = simulate(elastic(ndim), random_grid(ndim, seed), {"c": 0.5}, t_end=0.1)
    assert abs(run.c - 0.5).max() < 1e-10
    assert abs(run.energy).max() < 1e-14


@pytest.mark.parametrize(("ndim", "seed"), cases(RANDOM, *RANDOM[:2], (3, 0)))
def test_any_free_body_turns_with_no_energy(ndim, seed):
    turn = np.random.default_rng(seed).normal(size=(ndim, ndim)) / 100
    axes, turn = "xyz"[:ndim], turn - turn.T
    rows = (" + ".join(f"{angle}*{x}" for angle, x in zip(row, axes, strict=True)) for row in turn)
    initial = {"c": 0.5} | {f"u{a}": row for a, row in zip(axes, rows, strict=True)}
    run = simulate(elastic(ndim, {"mobility": 1}, misfit="0"), random_grid(ndim, seed), initial, t_end=0)
    assert abs(run.energy[0]) < 1e-15


def test_a_body_held_on_a_curved_wall_swells_with_no_energy_if_the_wall_does():
    grid = heq.Grid([20, 20], 2.2, -1.1, "no_flux", mask="x^2 + y^2 < 1")
    walls = {"mask": {"value": {"ux": "0.025*x - 0.01*y", "uy": "0.025*y + 0.01*x"}}}
    run = simulate(elastic(2), grid, {"c": 0.5}, t_end=0, walls=walls)
    assert abs(run.energy[0]) < 1e-13
    assert abs(run.ux - 0.025 * run.x + 0.01 * run.y).max() < 1e-10


def test_a_piece_too_thin_to_have_a_strain_earns_a_warning():
    grid = heq.Grid([8, 8], 8, boundary="no_flux", mask="(x < 4) or (x > 7)")
    with pytest.warns(heq.HeqWarning, match="8 cells lie in pieces that are only one cell thick"):
        heq.simulate(elastic(2), grid, {"c": 0.5}, t_end=0)


def test_a_free_body_does_not_drift_round():
    grid = heq.Grid([24, 24], 2, -1, "no_flux")
    run = simulate(elastic(2), grid, {"c": "0.5 + sin(3*x + 1)*cos(2*y + 1)/10"}, t_end=0.1)
    assert run.attrs["method"] == "finite_volume"
    assert abs((run.x * run.uy - run.y * run.ux).mean(["x", "y"])).max() < 1e-12


def test_a_free_body_under_a_torque_has_no_equilibrium():
    walls = {"x_low": {"energy": "uy"}, "x_high": {"energy": "-uy"}}
    with pytest.raises(heq.InputError, match="torque"):
        simulate(elastic(2), heq.Grid([8, 8], 1, boundary="no_flux"), {"c": 0.5}, t_end=0, walls=walls)


def test_a_slender_strip_curls_as_its_swelling_asks():
    """A misfit that is linear across the strip is compatible, so it bends the strip with no stress."""
    errors = []
    for cells in (4, 8):
        grid = heq.Grid([40 * cells, cells], [40, 1], [-20, -0.5], "no_flux")
        run = simulate(elastic(2), grid, {"c": "0.5 + y/10"}, t_end=0)
        bend = np.polyfit(run.x, run.uy[0].mean("y"), 2)[0]
        errors.append(abs(-2 * bend / 0.005 - 1))
    assert errors[1] < min(0.06, errors[0] / 3)


PLATE = heq.GradientFlow(
    "(sxx*exx + syy*eyy)/2 + sxy*exy + c^2",
    {"c": {}, "ux": {"equilibrium": True}, "uy": {"equilibrium": True}},
    definitions={
        **{"exx": "dx(ux)", "eyy": "dy(uy)", "exy": "(dx(uy) + dy(ux))/2"},
        **{"sxx": "3*exx + eyy", "syy": "exx + 3*eyy", "sxy": "2*exy"},
    },
    parameters={"r2": "x^2 + y^2", "a": "atan2(y, x)"},
)
# Kirsch's stresses about a hole of radius 1, in a plate that is pulled along x
KIRSCH = {
    "xx": "(1 - (1.5*cos(2*a) + cos(4*a))/r2 + 1.5*cos(4*a)/r2^2)",
    "yy": "(-(0.5*cos(2*a) - cos(4*a))/r2 - 1.5*cos(4*a)/r2^2)",
    "xy": "(-(0.5*sin(2*a) + sin(4*a))/r2 + 1.5*sin(4*a)/r2^2)",
}


def plate_with_a_hole(cells_in_radius, image):
    """A quarter of it, on rollers. Returns the largest stress, and the largest and mean errors of all."""
    x = (np.arange(2 * cells_in_radius) + 0.5) / cells_in_radius
    mask = np.hypot(x[:, None], x) > 1 if image else "x^2 + y^2 > 1"
    grid = heq.Grid([len(x)] * 2, 2, boundary="no_flux", mask=mask)
    walls = {
        "x_low": {"value": {"ux": 0}},
        "y_low": {"value": {"uy": 0}},
        "x_high": {"energy": "-{xx}*ux - {xy}*uy".format(**KIRSCH)},
        "y_high": {"energy": "-{xy}*ux - {yy}*uy".format(**KIRSCH)},
    }
    derived = {f"off_{part}": f"s{part} - {exact}" for part, exact in KIRSCH.items()}
    run = simulate(PLATE, grid, {"c": 0}, t_end=0, walls=walls, derived=derived, series={"K": "largest(sxx)"})
    errors = abs(run[list(derived)].to_array())
    found = float(run.K[0]), float(errors.max()), float(errors.mean())
    print("| {} | {:.3f} | {:.3f} | {:.1e} |".format(cells_in_radius, *found))
    return found


@pytest.mark.parametrize("radii", cases([[8, 16, 32], [32, 64, 128]], [8, 16, 32]), ids=str)
def test_a_plate_with_a_hole_converges_to_kirschs_stress(radii):
    peaks, largest, means = np.transpose([plate_with_a_hole(radius, image=False) for radius in radii])
    # The cells' centres lie up to a spacing from the edge, where the stress is lower by 7 h.
    assert (abs(peaks - 3) < 5 / np.array(radii)).all()
    assert abs(peaks[2] - 3) < abs(peaks[0] - 3) / 3
    assert (means[1:] < means[:-1] / 2).all()
    assert largest[2] < 0.15


def test_a_hole_in_an_image_concentrates_the_stress_too():
    assert plate_with_a_hole(32, image=True)[0] == pytest.approx(3, rel=0.03)


def test_an_insulating_hole_doubles_the_field_beside_it():
    model = heq.GradientFlow("c^2 + grad2(P)", {"c": {}, "P": {"equilibrium": True}})
    grid = heq.Grid([64, 64], 2, boundary="no_flux", mask="x^2 + y^2 > 1")
    walls = {side: {"value": {"P": "x + x/(x^2 + y^2)"}} for side in ("x_low", "x_high", "y_high")}
    run = simulate(model, grid, {"c": 0}, t_end=0, walls=walls, series={"most": "largest(sqrt(grad2(P)))"})
    assert run.most[0] == pytest.approx(2, rel=0.02)


SUPERCONDUCTOR = heq.GradientFlow(
    "(dx(a)/4 + P*b)^2 + (dx(b)/4 - P*a)^2 + (dy(a)/4 + Q*b)^2 + (dy(b)/4 - Q*a)^2"
    " + (a^2 + b^2 - 1)^2/2 + (dx(Q) - dy(P) - 0.1)^2",
    {name: {"mobility": 0.5} for name in "abPQ"},
)


def test_a_superconductor_expels_the_field_as_london_found():
    odd = np.arange(1, 2000, 2) ** 2 * np.pi**2
    mean = 0.1 * (1 - np.sum(64 / np.outer(odd, odd) / (1 + np.add.outer(odd, odd) / 25)))
    grid, initial = heq.Grid([48, 48], 5, boundary="no_flux"), {"a": 1, "b": 0, "P": 0, "Q": 0}
    run = heq.simulate(SUPERCONDUCTOR, grid, initial, t_end=50, series={"induction": "mean(dx(Q) - dy(P))"})
    assert run.induction[-1] == pytest.approx(mean, rel=3e-3)
    assert run.energy[-1] == pytest.approx(25 * 0.1 * (0.1 - mean), rel=3e-3)
    assert run.steps < 200
    assert run.computed_on == "48 × 48 finite_volume", "only the grid's own error moves the phase b"


LEVEL = {
    "grad2(u)": True,
    "dx(u)^2 + 3*dy(u)^2 + grad2(u)^2": True,
    "(dx(u) + dy(u))^2 + (dx(u) - dy(u))^2": True,
    "(1 + cos(4*atan2(dy(u), dx(u) + 1e-99))/20)^2*grad2(u)": True,
    "grad2(u) + abs(dx(u))": True,
    "(dx(u) - sin(pi*x))^2 + dy(u)^2": True,
    "dx(u)^2 + (dy(u) - 1)^2": True,  # That axis is periodic.
    "grad2(u) + dx(u)*dy(u)": False,
    "grad2(u) + 1e-30*dx(u)": False,
    "(dx(u) - cos(pi*x))^2 + dy(u)^2": False,
    "grad2(u) + where(5 < t < 6, u*dx(u), 0)": False,
    "grad2(u) + mean(dx(u))^2": False,
}


@pytest.mark.filterwarnings("ignore::heqcore.HeqWarning")
@pytest.mark.parametrize("energy", LEVEL)
def test_a_spectral_grid_is_used_only_where_the_field_is_level(energy):
    run_file = {
        "model": {"free_energy": energy, "fields": {"u": {}}},
        "grid": {"shape": [8, 8], "length": 1, "boundary": ["no_flux", "periodic"]},
        "initial": "x + sin(2*pi*y + 1)",
        "time": {"t_end": 0},
    }
    assert heq.run(run_file).attrs["method"] == ("spectral" if LEVEL[energy] else "finite_volume")
    if not LEVEL[energy]:
        with pytest.raises(heq.InputError, match=r"grid\.method: .* does not make u level"):
            heq.run(run_file, overrides={"grid.method": "spectral"})


@slow
@pytest.mark.parametrize("scheme", ["gauss4", "radau3", "icn", "lbdf2"])
def test_the_energy_law_holds_with_rounded_gradients(scheme):
    model = heq.GradientFlow(
        "grad2(u) + dx(u)*dy(u) + grad2(u)^2/9 + (u^2 - 1)^2", {"u": {"conserved": True}}
    )
    grid = heq.Grid([16, 16], 16, -8, mask="x^2 + y^2 < 50")
    run = simulate(model, grid, "rand() - 0.5", t_end=10, scheme=scheme, dt=0.5)
    assert run.energy_law_residual < 1e-9
    assert run.max_modified_energy_rise < 1e-9
    assert distance(run.mean_u, run.mean_u[0]) < 1e-14
