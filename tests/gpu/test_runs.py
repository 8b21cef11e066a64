"""Whole runs on the GPU, against the same on the CPU."""

import gc
import json
from pathlib import Path

import numpy as np
import pytest

import heqcore as heq
from heqcore.errors import DeviceError
from heqcore.kernels.cuda import Cuda, card_bytes
from heqcore.runfiles import read_document, resolve
from heqcore.runs import run_into
from heqcore.solvers.split.sliding import Sliding

pytestmark = pytest.mark.filterwarnings("ignore::heqcore.HeqWarning")

EXAMPLES = Path(__file__).parents[2] / "config" / "examples"
MIXTURE = {
    "model": {"name": "cahn_hilliard", "epsilon": 1},
    "grid": {"shape": [16, 12], "length": [12, 9]},
    "initial": "0.3*(2*rand() - 1)",
    "time": {"t_end": 0.5, "dt": 0.1, "scheme": "gauss4"},
}
BLEND = {
    "free_energy": "c*log(c) + (1 - c)*log(1 - c) + 3*c*(1 - c) + grad2(c)",
    "fields": {"c": {"conserved": True, "mobility": "c*(1 - c)"}},
}
SHAKEN = {
    "free_energy": "cos(3*u)/9 + u^4/4 + grad2(u)/2 + mean(u^2)^2",
    "fields": {"u": {"conserved": False, "source": "0.1*sin(x + t)", "noise": 0.01}},
}
ELECTRODE = {
    "free_energy": "c^2/2 + (e - c)^2 + T^2",
    "fields": {"c": {"conserved": True}, "T": {"source": "rate(c)*mu(c)"}},
    "unknowns": {"V": "inflow(c) == 1", "e": "mean(e - c) == t"},
}
TWISTED = {
    "free_energy": "u^4 + v^4 + grad2(u) + grad2(v) + u*dx(v) + (dx(p) - u)^2 + dy(p)^2",
    "fields": {"u": {}, "v": {"conserved": True}, "p": {"equilibrium": True}},
}
SLOW = pytest.mark.slow
QUENCH = MIXTURE | {
    "grid": {"shape": [64, 64], "refine": False, "length": 64},
    "time": {"t_end": 300, "tolerance": 1e-3},
}


def on_both(run, overrides=None):
    on_cpu, on_gpu = (heq.run(run, overrides=overrides, device=device) for device in ("cpu", "cuda"))
    assert (on_cpu.device, on_gpu.device) == ("cpu", "cuda")
    assert on_cpu.status == on_gpu.status == "completed"
    return on_cpu, on_gpu


def assert_close(first, second, share):
    """Each field and series, as a share of its largest value."""
    for name, values in first.items():
        if {"time", "snapshot"} & set(values.dims) and name != "step_size":
            size = max(float(abs(values).max()), 1e-2)
            np.testing.assert_allclose(second[name], values, rtol=0, atol=share * size, err_msg=name)


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param({"output.series": {"top": "mean(phi^2)"}, "time.stop": "top < 0.005"}, id="periodic"),
        pytest.param({"time.scheme": "ibdf3", "grid.boundary": "no_flux"}, id="walls"),
        pytest.param({"model": SHAKEN, "time.scheme": "radau3"}, id="noise"),
        pytest.param(
            {"grid.mask": "hypot(x - 6, y - 4) > 2", "walls": {"mask": {"energy": "0.1*phi"}}}, id="mask"
        ),
        pytest.param(
            {"model": BLEND, "initial": "0.4 + 0.1*rand()", "grid.boundary": ["no_flux", "periodic"]},
            id="blend",
            marks=SLOW,
        ),
        pytest.param(
            {
                "grid": {
                    "shape": [6, 8, 5],
                    "refine": False,
                    "length": 6,
                    "boundary": ["no_flux", "periodic", "no_flux"],
                }
            },
            id="box",
            marks=SLOW,
        ),
        pytest.param(
            {
                "model": ELECTRODE,
                "grid": {"shape": [6, 4], "refine": False, "length": 6, "boundary": "no_flux"},
                "walls.x_low.flux.c": "sinh(V - mu(c))",
                "initial": {"c": "0.1*y", "T": 0},
                "time": {"t_end": 0.2, "dt": 0.1, "scheme": "radau3"},
            },
            id="unknowns",
            marks=SLOW,
        ),
        pytest.param({"model": TWISTED, "initial": {"u": "rand()", "v": "rand()"}}, id="blocks"),
        pytest.param(
            {"model": TWISTED, "initial": {"u": "rand()", "v": "rand()"}, "time.scheme": "etdrk2"},
            id="exponential blocks",
            marks=SLOW,
        ),
        pytest.param(
            {"time.scheme": "icn", "time.auxiliary": "sav", "grid.dealias": True}, id="sav", marks=SLOW
        ),
    ],
)
def test_fixed_steps_agree_with_the_cpu(gpu, changes):
    assert_close(*on_both(MIXTURE, changes), 1e-10)


@pytest.mark.parametrize("boundary", ["periodic", pytest.param("no_flux", marks=SLOW)])
def test_adaptive_steps_agree_within_their_tolerance_and_take_as_much_work(gpu, monkeypatch, boundary):
    """These take the split solver, with single precision and the smoother for sliding."""
    monkeypatch.setattr("heqcore.solvers.split.solver.CALLS_IN_POINTS", 0)  # As on a large grid
    smoothed, begin = set(), Sliding.begin
    monkeypatch.setattr(Sliding, "begin", lambda self, z: (smoothed.add(self._device.name), begin(self, z)))
    on_cpu, on_gpu = on_both(QUENCH, {"grid.boundary": boundary, "output.times": {"every": 50}})
    assert smoothed == {"cpu", "cuda"}
    assert_close(on_cpu, on_gpu, 1e-3)
    assert int(on_gpu.iterations) == pytest.approx(int(on_cpu.iterations), rel=0.05)


@SLOW
@pytest.mark.parametrize("conserved", [False, True])
def test_a_simplex_agrees(gpu, conserved):
    fields = {name: {"bounds": [0, 1], "conserved": conserved} for name in "ab"}
    run = {
        "model": {
            "free_energy": "a*b + grad2(a) + grad2(b)",
            "fields": fields,
            "constraints": ["a + b == 1"],
        },
        "grid": {"shape": [12, 8], "length": 16},
        "initial": {"a": "max(sin(x*pi/8), 0)", "b": "1 - max(sin(x*pi/8), 0)"},
        "time": {"t_end": 0.5, "scheme": "lcn", "dt": 0.25},
    }
    on_cpu, on_gpu = on_both(run, {})
    assert on_gpu.a[-1].min() == 0
    np.testing.assert_allclose(on_gpu.a, on_cpu.a, atol=1e-10)


@SLOW
@pytest.mark.parametrize("name", ["kks_alloy", "precipitate", "grain_growth", "wetting", "diblock"])
def test_the_start_of_an_example_agrees(gpu, name):
    spec = resolve(read_document(EXAMPLES / f"{name}.yaml"))
    changes = {"grid.shape": [n // 4 for n in spec.grid.shape], "time.t_end": spec.t_end / 1000}
    assert_close(
        *on_both(EXAMPLES / f"{name}.yaml", changes | {"output": {"times": {"linspace": [0, "t_end", 3]}}}),
        1e-4,
    )


def test_a_resumed_run_has_the_same_bits_and_a_checkpoint_changes_device(gpu, interrupt, assert_same):
    run = MIXTURE | {"time": {"t_end": 5}}
    spec, whole = resolve(read_document(run)), heq.run(run, "whole.zarr", device="cuda")
    for first, second in [("cuda", "cuda"), ("cuda", "cpu"), ("cpu", "cuda")]:
        interrupt(spec, path := f"{first}-{second}.zarr", 4, device=first)
        assert heq.stores.Store(path).state().t > 0
        resumed = heq.run(run, path, device=second)
        assert resumed.device == second
        np.testing.assert_allclose(resumed.phi, whole.phi, atol=1e-9)
    assert_same(heq.open_result("cuda-cuda.zarr"), whole)
    assert "device" not in json.loads(whole.run_file)


@pytest.mark.parametrize(("fault", "words"), [("lost_after", "has failed"), ("capacity", "out of memory")])
def test_a_card_that_fails_in_a_run_loses_nothing(stand_in, steps, fault, words):
    spec = resolve(read_document(MIXTURE))

    def fail():
        setattr(stand_in, fault, 0)
        if fault == "capacity":  # A step that is under way needs no more.
            Cuda().rows((), 100)

    steps.then(3, fail)
    with pytest.raises(DeviceError, match=f"the GPU cuda:0 .* {words}.* resumes"):
        run_into(spec, "out.zarr", device="cuda", checkpoint_seconds=0)
    steps.then(None, None)
    resumed = heq.run(MIXTURE, "out.zarr")
    assert steps.count <= 3
    assert_close(heq.run(MIXTURE), resumed, 1e-10)


def test_steps_stay_on_the_card_and_its_memory_is_foreseen_and_given_back(stand_in):
    gc.collect()
    spec, before = resolve(read_document(QUENCH)), stand_in.used
    stand_in.repair()
    integrator = spec.integrator(1, "cuda")
    while integrator.t < 30:
        integrator.step(spec.t_end)
    stand_in.largest_copy, waits, iterations = 0, stand_in.waits, integrator.tally.iterations
    for _ in range(5):
        integrator.step(spec.t_end)
        integrator.sample(integrator.t, fields=False)
    assert stand_in.largest_copy < 2 * spec.grid.size
    assert stand_in.waits - waits < 10 * (integrator.tally.iterations - iterations)
    assert 0.6 < (stand_in.peak - before) / card_bytes(spec.memory_bytes(), spec.grid.size) < 1.1
    del integrator
    assert stand_in.used == before
