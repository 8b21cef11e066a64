"""Naming a device: in Python, on the command line and for a sweep."""

import json
import sys
from pathlib import Path

import pytest

import heqcore
from heqcore.kernels.cuda import driver


@pytest.fixture
def path(run_file):
    Path("run.yaml").write_text(json.dumps(run_file))
    return "run.yaml"


def test_auto_stays_on_the_cpu_and_the_device_is_no_part_of_a_run(stand_in, heq, path):
    assert heq("run", path).status == 0
    assert heqcore.open_result("run.zarr").device == "cpu" and not stand_in.launches
    assert "Nothing to compute" in heq("run", path, "--device", "cuda").out


@pytest.mark.parametrize("command", ["run", "sweep"])
@pytest.mark.parametrize(
    ("device", "fault", "words"),
    [
        ("gpu", "", "device must be auto, cpu, cuda or cuda:N, not 'gpu'"),
        ("cuda:-1", "", "device must be"),
        ("cuda:2", "", "no device cuda:2; the last that is visible is cuda:1"),
        ("cuda", "driver", "needs an NVIDIA GPU and its driver, but CUDA says: cudaErrorNoDevice"),
        ("cuda", "cupy", "Install heqcore[cuda12] or heqcore[cuda13]"),
    ],
)
def test_a_device_that_cannot_be_used_is_refused(
    request, monkeypatch, heq, path, command, device, fault, words
):
    if fault == "cupy":
        monkeypatch.setitem(sys.modules, "cupy", None)
    else:
        request.getfixturevalue("stand_in")
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "" if fault else "0,1")
    monkeypatch.setattr("heqcore.kernels.cuda.device.driver_of", driver.Driver)
    sweep = ["--set", "sweep={seed: [1, 2]}"] if command == "sweep" else []
    outcome = heq(command, path, "--device", device, *sweep)
    assert outcome.status == 2 and words in outcome.err
    assert [each.name for each in Path().iterdir()] == [path]


def test_a_dry_run_gives_the_cards_memory_and_a_full_card_is_refused(stand_in, heq, path):
    large = path, "--device", "cuda:1", "--set", "grid.shape=[2048, 2048]"
    outcome = heq("run", *large, "--dry-run")
    assert outcome.status == 0 and "GPU memory: about 2." in outcome.out
    assert "It fits on cuda:1 (stand-in), which has 8.0 GB free" in outcome.out
    assert "GPU memory: about 2." in heq("sweep", *large, "--set", "sweep={seed: [1]}", "--dry-run").out
    stand_in.capacity = 5 * 10**8
    outcome = heq("run", *large)
    assert outcome.status == 2 and "on the GPU cuda:1 (stand-in), a grid of shape" in outcome.err
    assert "the limit is 0.5 GB" in outcome.err and not Path("run.zarr").exists()


def test_a_sweep_on_a_dask_cluster_uses_the_workers_gpu(gpu, spec, client):
    on_cpu, on_gpu = (heqcore.sweep(spec({"seed": [1, 2]}), client, device=name) for name in ("cpu", "cuda"))
    assert (on_cpu.device, on_gpu.device) == ("cpu", "cuda")
    assert abs(on_cpu.phi - on_gpu.phi).max() < 1e-10


# A worker notes its GPUs at its first run, and waits there for the others.
NOTING = """
import functools, os, pathlib, time, cuda_stand_in
cuda_stand_in.install()
runtime, seen = cuda_stand_in.CUPY.cuda.runtime, pathlib.Path(__file__).with_name("seen")
@functools.cache
def noted(count=runtime.getDeviceCount):
    with seen.open("a") as file:
        print(os.environ["CUDA_VISIBLE_DEVICES"], file=file)
    deadline = time.monotonic() + 60
    while len(seen.read_text().split()) < WORKERS and time.monotonic() < deadline:
        time.sleep(0.05)
    return count()
runtime.getDeviceCount = noted
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("queued", "device", "seen"),
    [(False, "cuda", ["5", "GPU-abc"]), (False, "cuda:1", ["GPU-abc"]), (True, "cuda", ["5", "GPU-abc"])],
)
def test_a_sweep_has_one_worker_on_each_gpu(
    stand_in, monkeypatch, spec, command, cluster, queued, device, seen
):
    (site := Path("site").absolute()).mkdir()
    (site / "sitecustomize.py").write_text(f"WORKERS = {len(seen)}{NOTING}")
    monkeypatch.syspath_prepend(site)
    monkeypatch.setenv("PYTHONPATH", ":".join(filter(None, sys.path)))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5,GPU-abc")
    command("bsub", "cat > script; setsid -f bash script >/dev/null 2>&1; echo 'Job <7> is submitted'")
    command("bjobs", "echo RUN")
    command("bkill", "true")
    where = {"cluster": cluster("system: lsf\ngpus: 2\nmemory: 2GB")} if queued else {"workers": 3}
    result = heqcore.sweep(spec({"seed": [1, 2, 3]}), device=device, **where)
    assert result.device == "cuda" and (result.status == "completed").all()
    assert sorted((site / "seen").read_text().split()) == seen
