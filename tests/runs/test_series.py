"""A user's series and derived fields, against NumPy on the snapshots and against exact answers."""

import numpy as np
import pytest

import heqcore as heq

pytestmark = pytest.mark.filterwarnings("ignore::heqcore.HeqWarning")
HEAT = heq.GradientFlow("c^2/2", {"c": {"conserved": True}})
BOTH = {"times": [0, 0.033, 0.1], "snapshots": [0, 0.033, 0.1]}


def close(found, expected, tolerance=1e-11):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("method", ["spectral", "finite_volume"])
def test_outputs_of_a_decaying_wave(method):
    grid = heq.Grid((32, 4), ("2*pi", 3), method=method)
    series = {
        "power": "integral(grad2(c))",
        "top": "largest(slope)",
        "dip": "least(c)",
        "late": "2*t + mean_c",
    }
    series |= {"spread": "mean((c - mean(c))^2)", "share": "spread/energy", "wet": "mean(c > 1.1)"}
    derived = {"slope": "dx(c)", "bend": "lap(c) + x*t", "back": "invlap(c)"}
    run = heq.simulate(
        HEAT, grid, "1 + sin(x)", t_end=0.1, tolerance=1e-9, series=series, derived=derived, **BOTH
    )
    h, t, x = 2 * np.pi / 32, run.time.values, run.x.values[:, None]
    first, second = (1, 1) if method == "spectral" else (np.sin(h) / h, (2 * np.sin(h / 2) / h) ** 2)
    size = np.exp(-second * t)
    wave = size[:, None, None] * np.ones(grid.shape)
    close(run.power, 3 * np.pi * second * size**2, 1e-8)
    close([run.top, run.dip, run.late, run.spread], [first * size, 1 - size, 2 * t + 1, size**2 / 2], 1e-8)
    close(run.share, run.spread / run.energy)
    close(run.wet, (run.c > 1.1).mean(["x", "y"]))
    close(run.slope, first * wave * np.cos(x), 1e-8)
    close(run.bend, -second * wave * np.sin(x) + x * t[:, None, None], 1e-8)
    close(run.back, -wave * np.sin(x), 1e-8)
    assert (run.power.dims, run.power.expression) == (("time",), "integral(grad2(c))")
    assert (run.slope.dims, run.slope.expression) == (run.c.dims, "dx(c)") and "mean_slope" not in run


def model_with(density, fields, **more):
    return {"free_energy": density, "fields": fields, **more}


WELL = "(u^2 - 1)^2/4 + grad2(u)/8"
BOX = {"shape": [12, 10], "length": [4, 3], "boundary": "no_flux"}
CASES = {
    "noise in the shortest wave": {"model": model_with(WELL, {"u": {}}), "initial": "rand()"},
    "family, array and time": {
        "model": model_with(
            "sum(i, well + grad2(e[i])/8) + soft*T*e[1]*e[2]",
            {"e": {"count": 2}},
            parameters={"soft": np.arange(120.0).reshape(12, 10) / 200, "T": "1 - t"},
            definitions={"well": "e[i]^4/4"},
        ),
        "initial": "cos(i*pi*x/4)",
    },
    "change of variables": {
        "model": model_with(
            f"{WELL} + u*v + v^2 + grad2(v)", {"u": {}, "v": {}}, mobility_matrix=[[2, 1], [1, 3]]
        ),
        "initial": {"u": "cos(pi*x/2)", "v": "cos(pi*y)"},
    },
    "eliminated field": {
        "model": model_with(f"{WELL} + cosh(p) - p*u", {"u": {}, "p": {"equilibrium": True}}),
        "initial": {"u": "cos(pi*x/2)"},
    },
    "mask and held walls": {
        "model": model_with(WELL, {"u": {}}),
        "grid": BOX | {"mask": "x^2 + y^2 < 11"},
        "walls": {"mask": {"value": {"u": "1 - t*x"}}, "x_low": {"value": {"u": -1}}},
        "initial": "cos(x)",
    },
}


@pytest.mark.parametrize("case", CASES)
def test_the_integral_of_the_density_is_the_energy(case):
    density = CASES[case]["model"]["free_energy"]
    output = BOTH | {"series": {"total": f"integral({density})"}, "derived": {"density": density}}
    run_file = {"grid": BOX, "time": {"t_end": 0.1}, "output": output} | CASES[case]
    run = heq.run(run_file, overrides={"grid.refine": False})
    close(run.total, run.energy)
    close(run.density.sum(["x", "y"]) * 0.1, run.energy, 1e-10)
    assert (run.density.isnull() == (run.x**2 + run.y**2 >= 11 if "mask" in case else False)).all()


def test_a_gradient_beside_a_wall_with_an_energy_reaches_to_it():
    model, grid = heq.GradientFlow(WELL, {"u": {}}), heq.Grid(8, 1, boundary="no_flux")
    walls = {side: {"energy": "u/10"} for side in ("x_low", "x_high")}
    run = heq.simulate(model, grid, "3*x", t_end=0, walls=walls, derived={"slope": "dx(u)"})
    close(run.slope, 3)


@pytest.mark.parametrize(
    "time",
    [{"dt": None, "scheme": None}, {"scheme": "gauss4"}, {"scheme": "ibdf3"}],
    ids=["adaptive", "one-step", "multistep"],
)
def test_watching_changes_no_bit_of_the_run(run_file, time):
    run_file["time"] |= time
    plain = heq.run(run_file)
    run_file["output"] = {"series": {"a": "largest(grad2(phi))"}, "derived": {"b": "lap(phi)"}}
    # The first test has to locate both of its thresholds, and never holds.
    run_file["time"]["stop"] = "(0.1235 < t and t < 0.1232) or a > 100 or steady"
    watched = heq.run(run_file, callback=lambda state: None)
    assert np.isnan(watched.stopped_at) and watched.steps == plain.steps
    for name in ("phi", "energy", "modified_energy", "step_size"):
        np.testing.assert_array_equal(watched[name], plain[name])


def test_a_users_own_names_win(run_file):
    run_file["model"] = model_with(
        "energy*phi^2/2", {"phi": {}}, parameters={"energy": 2, "R": 7, "largest": 3}
    )
    series = {"R": "R*t", "work": "R + energy + largest*largest(1)", "stopped_at": "t"}
    run = heq.run(run_file | {"output": {"series": series}}, overrides={"time.stop": "R > 0.7"})
    close([run["heqcore-stopped_at"], run.stopped_at[-1], run.R[-1], run.work[-1]], [0.1, 0.1, 0.7, 12], 1e-9)


def test_an_undefined_series_is_nan_with_a_warning(run_file):
    with pytest.warns(heq.HeqWarning, match="the series a is not a number at t = 0"):
        run = heq.run(run_file | {"output": {"series": {"a": "largest(log(phi))"}}})
    assert run.a.isnull().all()
    with pytest.warns(heq.HeqWarning, match="a comparison in the stop is undefined at t = 0,"):
        assert np.isnan(heq.run(run_file, overrides={"time.stop": "largest(log(phi)) < 9"}).stopped_at)


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("output.series.a", "phi^2", "varies from point to point"),
        ("output.series.a", "mean(phii)", "did you mean 'phi'"),
        ("output.series.a", "a + 1", "cycle: a uses a"),
        ("output.series.Energy", "t", "already uses the name 'energy'"),
        ("output.series.a-b", "t", "cannot be a name"),
        ("output.derived.phi", "t", "already uses the name 'phi'"),
        ("output.derived.a", "phi/energy", "cannot use energy"),
        ("output.derived.a", "dz(phi)", "needs a grid with a z axis"),
        ("time.stop", "energy", "expected a test"),
        ("time.stop", "phi > 0", "varies from point to point"),
        ("time.stop", "stedy", "did you mean 'steady'"),
        ("time.stop", "steady + t > 1", "steady is true or false"),
        ("time.stop", 5, "expected text"),
    ],
)
def test_bad_input_is_refused_with_its_key(make_spec, key, value, words):
    with pytest.raises(heq.InputError, match=f"^{key}: .*{words}"):
        make_spec({key: value})


@pytest.mark.slow
def test_outputs_follow_a_fall_back_on_finite_volumes(tmp_path, steps, assert_same):
    density = "c*log(c) + (1 - c)*log(1 - c) + 14*c*(1 - c) + grad2(c)/2"
    run_file = {
        "model": model_with(density, {"c": {"conserved": True, "mobility": "c*(1 - c)"}}),
        "grid": {"shape": 32, "length": 16, "refine": False},
        "initial": "0.5 + 0.01*cos(pi*x/8)",
        "time": {"t_end": 20},
        "output": {"times": {"every": 1}, "snapshots": {"every": 1}},
    }
    heq.run(run_file, "out.zarr")
    run_file["output"] |= {"series": {"total": f"integral({density})"}, "derived": {"bend": "lap(c)"}}
    steps.count = 0
    added = heq.run(run_file, "out.zarr")
    assert steps.count == 0 and added.method == "finite_volume"
    direct = heq.run(run_file)
    close([added.total, direct.total], [direct.energy] * 2, 1e-9)
    assert_same(added.drop_vars("total"), direct.drop_vars("total"))
    first, last = direct.c.values[[0, -1]]
    close(direct.bend[0], -((np.pi / 8) ** 2) * (first - 0.5))
    close(direct.bend[-1], (np.roll(last, 1) - 2 * last + np.roll(last, -1)) / 0.25)


@pytest.mark.slow
def test_a_series_sees_the_same_wall_value_as_a_stiff_wall_energy():
    model, grid = heq.GradientFlow("grad2(u)/2", {"u": {}}), heq.Grid(8, 1, boundary="no_flux")
    walls, series = {"x_low": {"energy": "1e6*(u - 3/16)^2"}}, {"bulk": "integral(grad2(u))/2"}
    run = heq.simulate(model, grid, "3*x", t_end=0, walls=walls, series=series)
    assert float(run.bulk[0]) == pytest.approx(float(run.energy[0]), rel=1e-6)
