"""etdrk2, etdrk4 and imex, against exact solutions and a second discretisation."""

import json
import tracemalloc

import numpy as np
import pytest
from independent import box_of, simulate, smooth_field

import heqcore as heq
from heqcore.runs import run_into
from heqcore.schemes import Integrator, Method

ORDERS = {"imex": 1, "etdrk2": 2, "etdrk4": 4}
LINE, BOX = heq.Grid(16, "2*pi"), heq.Grid((6, 7), (12, 13), boundary=("periodic", "no_flux"))
X = LINE.mesh()["x"]
QUENCH = heq.CahnHilliard(epsilon=1, mobility=1), heq.Grid((48, 48), 32), "0.1*(2*rand() - 1)"


def order(error, steps):
    return np.log2(error(steps) / error(4 * steps)) / 2


def warnings_of(result):
    return " ".join(json.loads(result.attrs["warnings"]))


@pytest.mark.parametrize("scheme", ORDERS)
def test_the_order_on_coupled_fields_with_a_derivative_channel(scheme):
    """Also between steps, and after a last step that is short."""
    model = heq.GradientFlow(
        "(u^2 - 1)^2/4 + u^2*v^2/2 + grad2(u)/2 + grad2(v)^2/4 + grad2(v)/2 + lap(v)^2/8",
        {"u": {"conserved": True, "mobility": 0.5}, "v": {}},
    )
    start = [smooth_field(BOX, seed, 0.7) for seed in (0, 1)]

    def density(box, u, v):
        bulk = (u**2 - 1) ** 2 / 4 + u**2 * v**2 / 2 + box.slope2(v) ** 2 / 4
        return bulk + box.grad2(u) / 2 + box.grad2(v) / 2 + box.lap(v) ** 2 / 8

    def rates(box, _, mu):
        return [box.lap(mu[0]) / 2, -mu[1]]

    times = [2 / 3, 1.01]
    exact = np.array([box_of(BOX).flow(density, rates, start, t) for t in times])

    def errors(steps):
        initial = dict(zip("uv", start, strict=True))
        result = simulate(model, BOX, initial, t_end=1.01, dt=1 / steps, scheme=scheme, snapshots=times)
        assert np.ptp(result.mean_u.values) == 0
        return np.abs(np.stack([result.u, result.v], 1) - exact).max(axis=(1, 2, 3))

    np.testing.assert_allclose(order(errors, 16), ORDERS[scheme], atol=0.25)


@pytest.mark.parametrize("scheme", ORDERS)
def test_the_order_with_a_source_and_the_time(scheme):
    """u = cos(t) sin(x), so the work is known too."""
    source = "(cos(t) - sin(t) + t*cos(t))*sin(x) + (cos(t)*sin(x))^3"
    model = heq.GradientFlow("u^4/4 + t*u^2/2 + grad2(u)/2", {"u": {"source": source}})
    t = np.linspace(0, 1, 2001)[:, None]
    u = np.cos(t) * np.sin(X)
    mu = u**3 + (1 + t) * u
    power = 2 * np.pi * (mu * (mu - np.sin(t) * np.sin(X)) + u**2 / 2).mean(axis=1)
    work = (power[:-1:2] + 4 * power[1::2] + power[2::2]).sum() / 6000

    def errors(steps):
        result = simulate(model, LINE, "sin(x)", t_end=1, dt=1 / steps, scheme=scheme)
        assert "energy rose" not in warnings_of(result)
        return np.array([np.abs(result.u[-1] - u[-1]).max(), abs(result.work[-1] - work)])

    np.testing.assert_allclose(order(errors, 16), ORDERS[scheme], atol=0.25)


@pytest.mark.parametrize(
    ("energy", "fields", "grid"),
    [
        ("(u^2 - 1)^2/4 + grad2(u)/2 + (mean(u^2) - 0.1)^2", {"u": {"conserved": "mean"}}, {}),
        ("(u - s)^2 + s^4/4 + s^2 + grad2(u)/2", {"u": {}, "s": {"equilibrium": True}}, {}),
        ("u^4/4 + grad2(u)/2 + (u - mean(u))*w - grad2(w)/2", {"u": {}, "w": {"equilibrium": True}}, {}),
        ("u^4/4 + grad2(u)/2 - u*invlap(u)/2", {"u": {"source": "-dx(u)"}}, {"dealias": True}),
        ("u^4/4 + where(t < 0.43, 1, -1)*u^2 + grad2(u)", {"u": {}}, {}),
        ("(2 + u)*log(2 + u) + grad2(u)/2", {"u": {"source": "lap(u)/3 - u"}}, {}),
    ],
    ids=["mean", "eliminated", "equilibrium", "nonlocal", "switch", "sink"],
)
def test_every_kind_of_term_agrees_with_gauss(energy, fields, grid):
    problem = heq.GradientFlow(energy, fields), heq.Grid(16, 4 * np.pi, **grid), {"u": "0.2 + 0.6*sin(x/2)"}
    output = {"t_end": 1, "times": [0.31, 1], "snapshots": [0.31, 1]}
    expected = simulate(*problem, scheme="gauss6", dt=0.05, **output)
    for steps in ({"dt": 0.02}, {"tolerance": 1e-6}):
        result = simulate(*problem, scheme="etdrk4", **steps, **output)
        for name in {*fields, "energy", "work"} & set(expected):
            np.testing.assert_allclose(result[name], expected[name], atol=3e-6)


def test_many_fields_go_in_chunks():
    model = heq.GradientFlow("sum(i, i*a[i]^4/4 + grad2(a[i]))", {"a": {"count": 7}})
    result = simulate(model, LINE, {"a": 1}, t_end=1, dt=0.01, scheme="etdrk4", snapshots=[0.505])
    np.testing.assert_allclose(result.a[0].mean("x"), (1 + 1.01 * np.arange(1, 8)) ** -0.5, rtol=1e-6)


@pytest.mark.parametrize("scheme", ["etdrk2", "etdrk4"])
def test_a_linear_flow_is_exact_at_any_step(scheme):
    model = heq.GradientFlow("grad2(u)/2 - u^2/16", {"u": {}})
    result = heq.simulate(model, LINE, "1 + sin(2*x)", t_end=4, dt=2, scheme=scheme, snapshots=[0.3, 4])
    t = result.snapshot.values[:, None]
    np.testing.assert_allclose(result.u, np.exp(t / 8) * (1 + np.exp(-4 * t) * np.sin(2 * X)), rtol=1e-13)


def test_imex_is_the_stabilised_semi_implicit_step():
    """The curvature 3u² − 1 reaches 2, so the stabiliser is 1.3."""
    start, squares = np.sin(X), np.arange(9) ** 2
    result = simulate(heq.AllenCahn(epsilon=1), LINE, start, t_end=0.5, dt=0.5, scheme="imex")
    explicit = np.fft.rfft(start - 0.5 * (start**3 - start - 1.3 * start))
    np.testing.assert_allclose(
        result.phi[-1], np.fft.irfft(explicit / (1 + 0.5 * (squares + 1.3))), atol=1e-14
    )


@pytest.mark.parametrize("scheme", ["etdrk2", "etdrk4"])
def test_adaptive_steps_meet_their_tolerance(scheme):
    expected = simulate(*QUENCH, t_end=60, tolerance=1e-7).phi[-1]
    for tolerance in (1e-3, 1e-4):
        result = heq.simulate(*QUENCH, t_end=60, scheme=scheme, tolerance=tolerance)
        assert (result.phi[-1] - expected).std() < 10 * tolerance


def test_adaptive_steps_start_from_nothing_and_find_a_pulse():
    model = heq.GradientFlow("grad2(u)", {"u": {"source": "t^3 + 1e3*exp(-(100*(t - 3))^2)"}})
    result = heq.simulate(model, LINE, 0, t_end=4, scheme="etdrk4")
    np.testing.assert_allclose(result.u[-1], 64 + 10 * np.sqrt(np.pi), rtol=1e-5)


@pytest.mark.parametrize("scheme", ORDERS)
def test_a_step_that_is_far_too_long_lowers_the_energy_and_says_that_it_lags(scheme):
    with pytest.warns(heq.HeqWarning, match="held the flow back"):
        result = heq.simulate(*QUENCH, t_end=2000, dt=100, scheme=scheme)
    assert result.status == "completed" and (np.diff(result.energy) < 0).all()
    assert not warnings_of(heq.simulate(*QUENCH, t_end=60, dt=0.25, scheme=scheme))


def test_a_step_that_raises_the_energy_is_taken_again():
    result = simulate(QUENCH[0], QUENCH[1], "1.5*sign(sin(x))", t_end=1, dt=1, scheme="imex")
    stiff = heq.GradientFlow("u^2/2 + grad2(u) + 50*mean(u)^2", {"u": {}})
    retried = simulate(stiff, LINE, "1 + sin(x)", t_end=3, dt=0.1, scheme="imex")
    assert retried.rejections > 0 and result.max_energy_rise == retried.max_energy_rise == 0
    assert (np.diff(retried.energy) < 0).all()


def test_a_rise_that_no_stabiliser_cures_ends_the_run():
    model = heq.GradientFlow("grad2(u) + 50*mean(u)^2", {"u": {}})
    with pytest.warns(heq.HeqWarning, match="the energy rises.*smaller dt"):
        result = heq.simulate(model, LINE, "1 + sin(x)", t_end=3, dt=0.1, scheme="etdrk2")
    assert result.status == "diverged"


def test_a_driven_run_that_gains_energy_from_its_scheme_says_so():
    model = heq.GradientFlow("u^2/2", {"u": {"mobility": 0, "source": "-dx(u)"}})
    with pytest.warns(heq.HeqWarning, match="more than the work"):
        heq.simulate(model, LINE, "sin(x)", t_end=3, dt=0.1, scheme="imex")


def test_noise_has_the_thermal_variance_at_short_steps():
    model, grid = heq.GradientFlow("u^2/2", {"u": {"noise": 0.5}}), heq.Grid(4096, 4096)
    result = simulate(model, grid, 0, t_end=5, dt=0.05, scheme="etdrk2")
    assert float(result.u[-1].var()) == pytest.approx(0.5, rel=0.08)


def test_a_stop_is_found_within_a_step():
    model = heq.GradientFlow("u^4/4", {"u": {}})
    result = simulate(
        model, LINE, 1, t_end=9, dt=0.07, scheme="etdrk4", series={"m": "mean(u)"}, stop="m < 0.5"
    )
    assert float(result.time[-1]) == pytest.approx(1.5, abs=1e-5)


@pytest.mark.parametrize("time", [{"scheme": "imex"}, {"scheme": "etdrk4"}, {"scheme": "etdrk2", "dt": None}])
def test_neither_a_restart_nor_the_output_changes_a_bit(make_spec, tmp_path, interrupt, assert_same, time):
    changes = {f"time.{key}": value for key, value in time.items()} | {"time.t_end": 0.205}
    spec = make_spec(changes | {"output.times": {"every": 0.004}})
    interrupt(spec, tmp_path / "a.zarr", at=3)
    for name, each in (("a", spec), ("b", spec), ("c", make_spec(changes | {"output.times": []}))):
        run_into(each, tmp_path / f"{name}.zarr")
    resumed, whole, quiet = (heq.open_result(tmp_path / f"{name}.zarr") for name in "abc")
    assert_same(resumed, whole)
    assert (quiet.phi == whole.phi).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"grid.method": "finite_volume"}, "etdrk2 needs a spectral grid"),
        ({"grid.mask": "x < 3"}, "etdrk2 needs a spectral grid"),
        (
            {"model": {"free_energy": "phi^2", "fields": {"phi": {"mobility": "1 + phi^2"}}}},
            "that of phi varies",
        ),
        ({"model": {"free_energy": "exp(-phi^2)", "fields": {"phi": {}}}, "time.dt": None}, "give it a dt"),
        ({"time.auxiliary": "sav"}, "leave out auxiliary"),
        ({"time.relaxation": True}, "leave out relaxation"),
        ({"time.predictor": 2}, "etdrk2 has no predictor"),
        ({"time.scheme": "imex", "time.dt": None}, "imex needs dt"),
    ],
)
def test_what_cannot_work_is_refused_before_the_run(make_spec, change, message):
    with pytest.raises(heq.InputError, match=message):
        make_spec({"time.scheme": "etdrk2"} | change)


@pytest.mark.parametrize("dt", [0.1, None])
def test_etdrk2_holds_cahn_hilliard_in_100_bytes_a_point(make_spec, monkeypatch, dt):
    """Small arrays would reserve a block of 32 MB, of which they touch little."""
    monkeypatch.setattr("heqcore.kernels.cpu.memory._BLOCK", 2**22)
    monkeypatch.setattr("heqcore.kernels.choice.Cpu", heq.kernels.Cpu)
    grid, model = {"shape": [104] * 3, "length": 104}, {"name": "cahn_hilliard", "epsilon": 1}
    spec = make_spec({"model": model, "grid": grid, "time.scheme": "etdrk2", "time.dt": dt})
    Integrator(spec.model, heq.Grid((8,) * 3, 8), Method("etdrk2"), np.zeros((1, 8, 8, 8))).step(1)
    tracemalloc.start()
    try:
        integrator = spec.integrator(1, "cpu")
        for _ in range(2):
            integrator.step(1.0)
        integrator.sample(0.9 * integrator.t)
        integrator.warnings()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert max(peak, spec.memory_bytes()) <= 100 * spec.grid.size
    assert spec.memory_bytes() == pytest.approx(peak, rel=0.1)
