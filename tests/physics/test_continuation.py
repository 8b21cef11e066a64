"""The new mechanisms across a restart, and across a fall back on finite volumes."""

import dataclasses
import itertools

import numpy as np
import pytest
from hard_flows import POLYMER
from physics.support import WELL, cases, distance, simulate, slow

import heqcore as heq

EQUILIBRIUM = {"equilibrium": True}
MODELS = {
    "potential": (f"{WELL} + 2*u*p - grad2(p)/2 - cosh(p)", {"u": {}, "p": EQUILIBRIUM}),
    "elastic": (f"{WELL} + (2 + u)/2*(dx(w) - u/2)^2", {"u": {}, "w": EQUILIBRIUM}),
    "local": (f"{WELL} + cosh(u - p) + p^2", {"u": {}, "p": EQUILIBRIUM}),
    "switches": (f"{WELL} + (t > 0.23)*u^4", {"u": {"source": "1*(mod(t, 0.25) < 0.12) - (t > 0.48)*u"}}),
    "means": (f"{WELL} + mean((u - mean(u))^2)^2", {"u": {"conserved": "mean", "mobility": "1 + u^2"}}),
    "noise": (WELL, {"u": {"conserved": True, "noise": 1e-3}}),
    "together": (
        f"{WELL} + (1 + (t > 0.23))*(u - mean(u))*p - grad2(p)/2",
        {"u": {"source": "(t > 0.48)*cos(pi*x/6)"}, "p": EQUILIBRIUM},
    ),
}


@pytest.mark.filterwarnings("ignore::heqcore.HeqWarning")
@pytest.mark.parametrize(
    ("name", "scheme", "method"),
    cases(
        [
            case
            for case in itertools.product(
                MODELS, ["gauss4", "radau3", "icn", "bdf3"], ["spectral", "finite_volume"]
            )
            if case[0] != "noise" or case[1] in ("gauss4", "icn")
        ],
        ("together", "gauss4", "spectral"),
    ),
)
def test_a_longer_run_goes_on_bit_for_bit(name, scheme, method):
    density, fields = MODELS[name]
    spec = {
        "model": {"free_energy": density, "fields": fields},
        "grid": {"shape": [15], "length": 12, "method": method},
        "initial": {"u": "0.1 + 0.5*cos(pi*x/6)"},
        "time": {"t_end": 1, "dt": 0.05, "scheme": scheme},
        "output": {"times": {"every": 0.1}, "snapshots": {"every": 0.5}},
    }
    heq.run(spec, "run.zarr", overrides={"time.t_end": 0.5}, threads=1)
    continued, whole = heq.run(spec, "run.zarr", threads=1), heq.run(spec, threads=1)
    assert whole.status == "completed"
    for variable in {*fields, "energy", "work", "steps"} & set(whole):
        np.testing.assert_array_equal(continued[variable], whole[variable], err_msg=variable)


EXTRAS = {
    "source": ("", {"source": "-1e-4*c"}, {}),
    "invlap": ("- 1e-5*c*invlap(c)", {}, {}),
    "convolve": ("- 0.01*c*convolve(c, exp(-k^2))", {}, {}),
    "mean": ("+ mean(c^2)^2/100", {}, {}),
    "potential": ("+ 0.005*(c - mean(c))*p - grad2(p)/2", {}, {"p": EQUILIBRIUM}),
    "elastic": ("+ (1 + c)*(dx(p) - c/20)^2", {}, {"p": EQUILIBRIUM}),
    "local": ("+ (cosh(p - c) + p^2)/100", {}, {"p": EQUILIBRIUM}),
}
# The first falls back at once, and the second when its dilute phase has emptied.
FALLING = {
    "wall": ("c^2/2", "where(14 < x < 18, 0, 1)", "exp(-(x - 10)^2/16)", 5),
    "polymer": (POLYMER, 1, "0.25 + 0.01*cos(pi*x/30)", 1000),
}


@slow
@pytest.mark.parametrize("name", EXTRAS)
@pytest.mark.parametrize("flow", FALLING)
def test_a_fall_back_keeps_the_mechanism(flow, name):
    (density, mobility, initial, t_end), (extra, settings, others) = FALLING[flow], EXTRAS[name]
    fields = {"c": {"conserved": True, "mobility": mobility, **settings}, **others}
    model = heq.GradientFlow(f"{density} {extra}", fields)
    grid = heq.Grid(64, 30, boundary="no_flux")
    fallen = simulate(
        model,
        grid,
        {"c": initial},
        t_end=2 * t_end,
        tolerance=1e-6,
        times=[t_end, 2 * t_end],
        snapshots=[t_end, 2 * t_end],
    )
    assert fallen.attrs["method"] == "finite_volume"
    # Before the fall back the two methods differ, so the second run starts from the first's state after it.
    volumes = dataclasses.replace(grid, method="finite_volume")
    asked = simulate(model, volumes, {"c": fallen.c.values[0]}, t_end=t_end, tolerance=1e-6, times=[0, t_end])
    for variable in sorted({"c", "p", "energy"} & set(asked)):
        assert distance(fallen[variable], asked[variable]) < 1e-3, variable
    if "work" in asked:
        assert distance(np.diff(fallen.work), asked.work[-1]) < 1e-5


@slow
@pytest.mark.parametrize("name", ["potential", "elastic"])
def test_a_free_constant_stays_zero_on_finite_volumes(name):
    model = heq.GradientFlow(f"{POLYMER} {EXTRAS[name][0]}", {"c": {"conserved": True}, "p": EQUILIBRIUM})
    grid = heq.Grid(64, 30, boundary="no_flux", method="finite_volume")
    result = simulate(model, grid, {"c": FALLING["polymer"][2]}, t_end=3000)
    assert distance(result.p.mean("x"), 0) < 1e-10
