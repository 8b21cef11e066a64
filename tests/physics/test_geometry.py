"""Cylinders and spheres, against exact solutions. Errors are the largest anywhere, the centre included."""

from pathlib import Path

import numpy as np
import pytest
from physics.support import cases, distance, simulate, slow
from scipy import special
from scipy.optimize import brentq

import heqcore as heq
from heqcore import analysis
from heqcore.runfiles import read_document

THREAD = Path(__file__).parents[2] / "config" / "examples" / "thread.yaml"
POWERS = {"cylindrical": 1, "spherical": 2}
both = pytest.mark.parametrize("geometry", POWERS)
DIFFUSION = heq.GradientFlow("c^2/2", {"c": {"conserved": True}})
FINE = {"tolerance": 1e-8}


def body(geometry, points, length=1, **more):
    return heq.Grid(points, length, geometry=geometry, refine=False, **more)


def mode(geometry, phase):
    return special.j0(phase) if geometry == "cylindrical" else np.sinc(phase / np.pi)


def slope(geometry, phase):
    return -special.j1(phase) if geometry == "cylindrical" else -special.spherical_jn(1, phase)


def assert_second_order(error, sizes=(16, 32), most=np.inf):
    coarse, fine = map(error, sizes)
    assert np.log2(coarse / fine) > 1.8 and fine < most, (coarse, fine)


@both
@pytest.mark.parametrize(
    "wall", cases(["closed", "value", "potential", "robin"], "closed", "value"), ids=lambda wall: wall
)
def test_a_mode_decays_at_its_rate_to_second_order(geometry, wall):
    model, walls, condition = {
        "closed": (DIFFUSION, {}, lambda k: slope(geometry, k)),
        "value": (DIFFUSION, {"value": {"c": 0}}, lambda k: mode(geometry, k)),
        "potential": (DIFFUSION, {"potential": {"c": 0}}, lambda k: mode(geometry, k)),
        "robin": (
            heq.GradientFlow("grad2(c)/2", {"c": {}}),
            {"energy": "3*c^2/2"},
            lambda k: k * slope(geometry, k) + 3 * mode(geometry, k),
        ),
    }[wall]
    k = brentq(condition, *((3, 5) if wall == "closed" else (1, 3.5)))

    def error(points):
        start = mode(geometry, k * body(geometry, points).mesh()["x"])
        result = simulate(model, body(geometry, points), start, t_end=0.05, walls={"x_high": walls}, **FINE)
        return distance(result.c[-1], np.exp(-(k**2) * 0.05) * start)

    assert_second_order(error, most=1.5e-3)


def test_a_wave_along_a_cylinder_follows_cahn_and_hilliards_linear_theory():
    model = heq.GradientFlow("-c^2/2 + grad2(c)/40", {"c": {"conserved": True, "mobility": "1 + 1e-30*c"}})
    k = special.jn_zeros(1, 1)[0]
    square = k**2 + (np.pi / 2) ** 2

    def error(points):
        grid = body("cylindrical", (points, 2 * points), (1, 4))
        x, y = grid.mesh().values()
        start = special.j0(k * x) * np.cos(np.pi * y / 2)
        result = simulate(model, grid, start, t_end=0.1, **FINE)
        return distance(result.c[-1], np.exp(0.1 * square * (1 - square / 20)) * start)

    assert_second_order(error, most=5e-3)


@both
def test_a_steady_inflow_fills_the_body_exactly(geometry):
    d = POWERS[geometry] + 1
    series = {"volume": "integral(1)", "mass": "integral(c)", "squares": "integral(grad2(c))"}
    walls, derived = {"x_high": {"flux": {"c": 0.5}}}, {"curvature": "lap(c)", "of_x": "lap(x^2)"}
    result = simulate(
        DIFFUSION, body(geometry, 12, 2), "x^2/8", t_end=3, walls=walls, series=series, derived=derived
    )
    volume = {2: 4 * np.pi, 3: 32 * np.pi / 3}[d]
    assert distance(result.c[-1], result.x**2 / 8 + 3 * d / 4) < 1e-9
    assert distance(result.curvature, d / 4) < 1e-8 and distance(result.of_x, 2 * d) < 1e-12
    assert distance(result.volume, volume) < 1e-12
    assert distance(result.mass - result.mass[0], 0.5 * volume * d / 2 * result.time) < 1e-10
    assert distance(result.mean_c * volume, result.mass) < 1e-11


@both
def test_a_hollow_body_conducts_as_it_should(geometry):
    def error(points):
        walls = {"x_low": {"flux": {"c": 1}}, "x_high": {"value": {"c": 0}}}
        result = simulate(DIFFUSION, body(geometry, points, 2, origin=1), 0, t_end=300, walls=walls)
        return distance(
            result.c[-1], np.log(3 / result.x) if geometry == "cylindrical" else 1 / result.x - 1 / 3
        )

    assert_second_order(error, most=1e-3)


@both
def test_a_drop_shrinks_by_its_curvature(geometry):
    model, d = heq.AllenCahn(epsilon=0.02), POWERS[geometry]
    start = "tanh((0.8 - x)/(0.02*sqrt(2)))"
    result = simulate(model, body(geometry, 300), start, t_end=400 / d, tolerance=1e-6)
    radius = np.sqrt(0.64 - 2 * 0.02**2 * 400)
    area = (2 * np.pi * radius, 4 * np.pi * radius**2)[d - 1]
    assert analysis.domains(result).radius[-1, 0] == pytest.approx(radius, rel=2e-3)
    assert analysis.interface_area(result)[-1] == pytest.approx(area, rel=4e-3)
    assert result.energy[-1] == pytest.approx(2 * np.sqrt(2) / 3 * 0.02 * area, rel=5e-3)


@slow
def test_the_thread_of_the_gallery_is_as_unstable_as_plateau_and_rayleigh_say():
    """The limit of a sharp interface, with diffusion on both sides and a wall at the radius 3.2."""
    k, i, outer = np.pi / 5, special.iv, special.kv
    image = outer(1, 3.2 * k) / i(1, 3.2 * k)
    uptake = k * (i(1, k) / i(0, k) + (outer(1, k) - image * i(1, k)) / (outer(0, k) + image * i(0, k)))

    def excess(epsilon):
        changes = {
            "model.parameters.epsilon": epsilon,
            "model.parameters.ripple": 1e-3,
            "output.snapshots": [],
        }
        changes |= {"grid.shape": [round(12.8 / epsilon), 32], "time.t_end": 40, "time.tolerance": 1e-7}
        wave = heq.run(read_document(THREAD).override(changes).data).wave
        rate = float(np.log(wave.sel(time=40) / wave.sel(time=20))) / 20
        return rate / (np.sqrt(2) / 6 * epsilon * (1 - k**2) * uptake) - 1

    wide, narrow = excess(0.08), excess(0.04)
    assert 0 < narrow < 0.04 and abs(2 * narrow - wide) < 0.015  # The gap is of first order in the width.


def test_a_masked_sphere_takes_up_solute_as_a_sphere_does():
    uptake = 1 - 6 / np.pi**2 * sum(np.exp(-((n * np.pi) ** 2) * 0.1) / n**2 for n in range(1, 9))

    def run(points, wall):
        grid = body("cylindrical", (points, 2 * points), (1.1, 2.2), origin=(0, -1.1), mask="x^2 + y^2 < 1")
        return simulate(DIFFUSION, grid, 0, t_end=0.1, walls={"mask": wall}, series={"mass": "integral(c)"})

    def error(points):
        c = run(points, {"value": {"c": 1}}).c[-1]
        r = np.hypot(c.x, c.y)
        terms = ((-1) ** n * np.sinc(n * r) * np.exp(-((n * np.pi) ** 2) * 0.1) for n in range(1, 9))
        return float(abs(c - 1 - 2 * sum(terms)).max())

    assert all(error(points) < 0.4 / points**2 for points in (16, 32))
    assert run(32, {"value": {"c": 1}}).mean_c[-1] == pytest.approx(uptake, abs=3e-3)
    assert run(32, {"flux": {"c": 1}}).mass[-1] == pytest.approx(0.4 * np.pi, rel=3e-3)


ROUGH = (
    "(c^2 - 1)^2/4 + (1 + c^2/2)*grad2(c)/20 + lap(p)^2/200 + grad2(p)/20 + p^4/4 + c*p*(1 + x*t)/4"
    " + (mean(p^2) - 0.3)^2 - c*invlap(c)/2 + 0.1*(c - mean(c))*V - grad2(V)/2"
)


@pytest.mark.parametrize(
    ("geometry", "mask", "scheme"),
    cases(
        [
            (geometry, mask, scheme)
            for geometry, mask in [
                ("spherical", None),
                ("cylindrical", None),
                ("cylindrical", "x + y^2/4 < 1.8"),
            ]
            for scheme in ("radau5", "gauss4", "icn", "sav")
        ],
        ("spherical", None, "radau5"),
    ),
)
def test_the_energy_law_and_the_masses_hold_to_round_off(geometry, mask, scheme):
    fields = {
        "c": {"conserved": True, "mobility": "1 + c^2"},
        "p": {"conserved": "mean"},
        "V": {"equilibrium": True},
    }
    grid = body(geometry, 16 if geometry == "spherical" else (16, 12), 2, boundary="no_flux", mask=mask)
    wave = "1" if geometry == "spherical" else "cos(pi*y/2)"
    options = {"scheme": "icn", "auxiliary": "sav"} if scheme == "sav" else {"scheme": scheme}
    result = simulate(
        heq.GradientFlow(ROUGH, fields),
        grid,
        {"c": f"0.5*cos(pi*x/2)*{wave}", "p": "0.3 + 0.2*cos(pi*x)"},
        t_end=0.02,
        dt=0.002,
        walls={"mask" if mask else "x_high": {"energy": "c/10"}},
        solver_tolerance=1e-12,
        **options,
    )
    assert result.energy[0] - result.energy[-1] + result.work[-1] > 0.01
    assert result.energy_law_residual < 1e-9
    edges = np.linspace(0, 2, 17)
    volumes = result.x.copy(data=np.diff(edges ** (1 + POWERS[geometry])))
    for name in "cp":
        means = result[name].weighted(volumes).mean(grid.axes)
        assert distance(means, result[f"mean_{name}"][0]) < 1e-13


@both
def test_the_inverse_laplacian_is_of_second_order(geometry):
    k = brentq(lambda k: slope(geometry, k), 3, 5)

    def error(points):
        start = mode(geometry, k * body(geometry, points).mesh()["x"])
        result = simulate(DIFFUSION, body(geometry, points), start, t_end=0, derived={"w": "invlap(c)"})
        return k**2 * distance(result.w[0], -start / k**2)

    assert_second_order(error, most=3e-3)


@both
def test_a_divergence_keeps_the_mass_and_dx_stays_a_slope(geometry):
    d = POWERS[geometry]
    flux = f"x^{d}*(dx(c) + 2*x*c)"
    forms = {
        "divergence": f"dx({flux})/x^{d}",
        "slopes": f"dx(dx(c)) + {d}*dx(c)/x + 2*x*dx(c) + {2 * d + 2}*c",
    }

    def run(points, form):
        model = heq.GradientFlow("c^2", {"c": {"mobility": 0, "source": forms[form]}})
        return simulate(model, body(geometry, points, 4), "exp(-x^2/2)", t_end=0.3, **FINE)

    variance = 0.5 + 0.5 * np.exp(-1.2)  # Of Ornstein and Uhlenbeck's process
    for form in forms:

        def error(points, form=form):
            c = run(points, form).c[-1, : 3 * points // 4]
            return distance(c, variance ** (-(d + 1) / 2) * np.exp(-(c.x**2) / (2 * variance)))

        assert_second_order(error, (32, 64), most=6e-3)
    assert np.ptp(run(32, "divergence").mean_c.values) < 1e-15


@both
def test_a_particle_at_a_constant_current_has_its_voltage(geometry):
    """In the end its profile is a parabola, and the voltage is the surface's μ plus the kinetic drop."""
    d = POWERS[geometry] + 1
    area = 2 * np.pi * (d - 1)
    model = heq.GradientFlow("c^2/2", {"c": {"conserved": True}}, unknowns={"V": f"inflow(c) == {area}"})

    def error(points):
        walls = {"x_high": {"flux": {"c": "sinh(V - mu(c))"}}}
        result = simulate(model, body(geometry, points), 0, t_end=3, walls=walls, **FINE)
        assert distance(result.mean_c, d * result.time) < 1e-9
        return distance(result.V[-1], 3 * d + 1 / (d + 2) + np.arcsinh(1))

    assert_second_order(error, most=1e-3)


@slow
@both
def test_the_inflow_is_what_the_body_gains_through_an_outlet(geometry):
    area = f"x^{POWERS[geometry]}"
    model = heq.GradientFlow("c^2/2", {"c": {"conserved": True, "source": f"-dx({area}*x*c)/{area}"}})
    series = {"entering": "inflow(c)", "gain": "integral(rate(c))"}
    result = simulate(
        model, body(geometry, 8), 1, t_end=0.1, walls={"x_high": {"value": {"c": 1}}}, series=series
    )
    assert result.entering[0] == pytest.approx(-2 * np.pi * POWERS[geometry])
    assert distance(result.entering, result.gain) < 1e-10


@slow
@both
def test_a_drop_with_an_obstacle_keeps_its_mass_and_shrinks_by_its_curvature(geometry):
    def run(conserved, t_end):
        model = heq.GradientFlow(
            "(1 - u^2)/2 + grad2(u)/800", {"u": {"bounds": [-1, 1], "conserved": conserved}}
        )
        start = "sin(max(-pi/2, min(pi/2, 20*(0.8 - x))))"
        return simulate(model, body(geometry, 400), start, t_end=t_end, tolerance=1e-6)

    kept = run(True, 1)
    assert np.ptp(kept.mean_u.values) < 1e-12 and abs(kept.u).max() <= 1 and kept.max_energy_rise < 1e-9
    radius = analysis.domains(run(False, 60 / POWERS[geometry])).radius[-1, 0]
    assert radius == pytest.approx(np.sqrt(0.64 - 0.3), rel=0.005)


def elastic(geometry, ndim=1, hoop="u/x"):
    """Lamé's constants are 1, and the misfit is c."""
    axial = {"spherical": hoop, "cylindrical": "dy(v)" if ndim == 2 else "0"}[geometry]
    strains = {"err": "dx(u) - c", "ett": f"{hoop} - c", "ezz": f"{axial} - c", "trace": "err + ett + ezz"}
    fields = {"c": {"mobility": 0}} | {name: {"equilibrium": True} for name in "uv"[:ndim]}
    energy = "trace^2/2 + err^2 + ett^2 + ezz^2" + " + (dy(u) + dx(v))^2/2" * (ndim == 2)
    return heq.GradientFlow(energy, fields, definitions=strains)


STRESSES = {"radial": "trace + 2*err", "hoop": "trace + 2*ett"}


def test_a_swollen_sphere_has_its_stress_also_at_the_centre():
    def error(points):
        grid = body("spherical", points)
        state = simulate(elastic("spherical"), grid, {"c": "x^2"}, t_end=0, derived=STRESSES).isel(snapshot=0)
        # Timoshenko's thermal stress, with E/(1 − ν) = 10/3
        radial, hoop = 4 / 3 * (1 - state.x**2), 4 / 3 * (1 - 2 * state.x**2)
        return max(distance(state.radial[:-2], radial[:-2]), distance(state.hoop[:-2], hoop[:-2]))

    assert all(error(points) < 4.5 * np.log(points) / points**2 for points in (16, 128))


@both
def test_a_pressure_compresses_a_body_evenly(geometry):
    walls = {"x_high": {"energy": "0.1*u"}}
    result = simulate(elastic(geometry), body(geometry, 8), {"c": 0}, t_end=0, derived=STRESSES, walls=walls)
    assert distance(result.radial, -0.1) < 1e-9 and distance(result.hoop, -0.1) < 1e-9


@slow
def test_a_free_sphere_on_a_cylindrical_grid_has_the_same_stress():
    grid = body("cylindrical", (40, 80), (1.1, 2.2), origin=(0, -1.1), mask="x^2 + y^2 < 1")
    result = simulate(elastic("cylindrical", 2), grid, {"c": "x^2 + y^2"}, t_end=0, derived=STRESSES)
    squares = result.x**2 + result.y**2
    gaps = abs(result.hoop[0] - 4 / 3 * (1 - 2 * squares))
    assert gaps.where(squares < 0.6).max() < 0.02


def test_a_displacement_with_no_hoop_strain_is_named():
    with pytest.raises(heq.InputError, match="needs the hoop strain u/x"):
        heq.simulate(elastic("cylindrical", 2, hoop="0"), body("cylindrical", (8, 8)), {"c": 0}, t_end=0)
    with pytest.warns(heq.HeqWarning, match="lacks the hoop strain u/x, twice"):
        heq.simulate(elastic("spherical", hoop="0"), body("spherical", 8), {"c": "x"}, t_end=0)


@pytest.mark.parametrize("conserved", cases([False, True]))
def test_noise_gives_each_shell_its_share_of_heat(conserved):
    model = heq.GradientFlow("c^2/2", {"c": {"conserved": conserved, "noise": 0.5}})
    result = simulate(model, body("spherical", 4, 4), 0, t_end=2000, dt=1, snapshots={"every": 1})
    volumes = 4 * np.pi / 3 * np.diff(np.arange(5) ** 3)
    expected = 0.5 * (1 / volumes - conserved / volumes.sum())
    assert distance((result.c**2).mean("snapshot") / expected, 1) < 0.15
    assert not conserved or distance(result.mean_c, 0) < 1e-14


def test_the_analysis_is_that_of_the_whole_body():
    grid = body("cylindrical", (64, 128), (4, 8), origin=(0, -4))
    ball, ring = "tanh(5*(1 - hypot(x, y + 2)))", "tanh(5*(0.8 - hypot(x - 2.5, y - 2)))"
    result = simulate(heq.AllenCahn(epsilon=0.1), grid, f"max({ball}, {ring})", t_end=0).isel(snapshot=0)
    volumes = 2 * np.pi**2 * 2.5 * 0.64, 4 * np.pi / 3
    found = analysis.domains(result.phi)
    assert found.volume.values == pytest.approx(volumes, rel=2e-3)
    assert found.radius[1] == pytest.approx(1, rel=1e-3)
    assert analysis.interface_area(result) == pytest.approx(4 * np.pi**2 * 2 + 4 * np.pi, rel=2e-3)
    assert analysis.phase_fraction(result) == pytest.approx(sum(volumes) / (128 * np.pi), rel=0.01)
    assert analysis.phase_fraction(result, method="lever") == pytest.approx((result.mean_phi[0] + 1) / 2)
    radius = result.x + 0 * result.phi
    assert analysis.roughness(radius) == pytest.approx(np.sqrt(8 - 64 / 9), rel=1e-3)
    assert analysis.error(radius, "0") == pytest.approx(np.sqrt(8 * 128 * np.pi), rel=1e-3)
    assert analysis.error(radius, "0", norm="rms") == pytest.approx(np.sqrt(8), rel=1e-3)


@pytest.mark.parametrize(("geometry", "shape"), [("spherical", 80), ("cylindrical", (80, 160))])
def test_the_structure_factor_is_that_of_the_whole_body(geometry, shape):
    """This field has the mean 0, and the transform (2π)^(3/2) k² exp(−k²/2)."""
    grid = body(geometry, shape, 20 if geometry == "spherical" else (20, 40))
    square = "x^2" if geometry == "spherical" else "(x^2 + (y - 20)^2)"
    result = simulate(DIFFUSION, grid, f"(3 - {square})*exp(-{square}/2)", t_end=0).isel(snapshot=0)
    found = analysis.structure_factor(result)
    expected = (2 * np.pi) ** 3 * found.k**4 * np.exp(-(found.k**2)) / grid.volume
    assert float(abs(found - expected).max()) < 0.06 * expected.max()
    assert analysis.characteristic_length(result) == pytest.approx(3 * np.pi**1.5 / 4, rel=0.01)


def test_a_run_that_refines_itself_or_is_resampled_keeps_its_mass():
    model, start = heq.CahnHilliard(epsilon=0.02), "tanh((0.6 - x)/0.1)"
    with pytest.warns(heq.HeqWarning, match="started again"):
        result = heq.simulate(model, heq.Grid(24, 1, geometry="spherical"), start, t_end=1)
    volumes = np.diff(np.linspace(0, 1, 25) ** 3)
    assert distance(result.phi.values @ volumes, result.mean_phi[0]) < 1e-12
    assert np.ptp(result.mean_phi.values) < 1e-12
    result.to_netcdf("coarse.nc", engine="h5netcdf")
    finer = simulate(model, body("spherical", 50), {"file": "coarse.nc", "resample": True}, t_end=0)
    assert finer.mean_phi[0] == pytest.approx(result.mean_phi[0].item(), abs=1e-12)


RUN = {
    "model": {"name": "cahn_hilliard", "epsilon": 0.1},
    "grid": {"shape": [24], "length": 1, "boundary": "no_flux", "geometry": "Spherical", "refine": False},
    "initial": "0.5*cos(pi*x)",
    "time": {"t_end": 0.02, "dt": 0.005, "scheme": "ibdf2"},
}


def test_a_longer_run_goes_on_from_a_shorter_one_bit_for_bit():
    heq.run(RUN | {"time": RUN["time"] | {"t_end": 0.01}}, "out.zarr")
    assert heq.run(RUN, "out.zarr").phi[-1].equals(heq.run(RUN).phi[-1])


@slow
def test_a_sweep_over_geometries_measures_each_body():
    words = ["cartesian", "cylindrical", "spherical"]
    result = heq.sweep(RUN | {"sweep": {"grid.geometry": words}}, output="sweep.zarr", workers=1)
    lever = analysis.phase_fraction(result.isel(snapshot=-1), method="lever")
    assert distance(lever, (result.mean_phi.isel(time=-1) + 1) / 2) < 1e-12
    assert np.ptp(lever.values) > 0.1
    assert "geometry" not in heq.run_file(result.sel(geometry="cartesian"))["grid"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid": {"geometry": "polar"}}, "grid.geometry.*unknown geometry"),
        ({"grid": {"shape": [8, 8]}}, "grid.geometry.*only the radius x"),
        ({"grid": {"origin": -1}}, "grid.origin.*x is the radius"),
        ({"grid": {"boundary": "periodic"}}, "grid.boundary.*cannot be periodic"),
        ({"grid": {"method": "spectral"}}, "grid.method.*needs finite volumes"),
        ({"time": {"scheme": "etdrk4"}}, "spectral"),
        ({"walls": {"x_low": {"value": {"phi": 1}}}}, "walls.x_low.*the centre"),
        ({"model": "phi*convolve(phi, exp(-k^2))"}, "no Fourier modes"),
        ({"model": "dx(dx(phi))^2"}, "cannot take dx twice"),
    ],
)
def test_what_cannot_work_is_refused(changes, message):
    ((key, value),) = changes.items()
    block = {"free_energy": value, "fields": {"phi": {}}} if key == "model" else RUN.get(key, {}) | value
    with pytest.raises(heq.InputError, match=message):
        heq.run(RUN | {key: block})
