"""Damage to a sweep's output, with checksums and without, and to its runs before they are collected."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import heqcore
from heqcore.clusters import choose_pool
from heqcore.runs import open_result
from heqcore.stores import chunks
from heqcore.sweeps import collect
from heqcore.sweeps.api import Sweeps

OUT = Path("out.zarr")
DAMAGE = {
    "deleted": Path.unlink,
    "cut": lambda file: file.write_bytes(file.read_bytes()[:-1]),
    "zeroed": lambda file: file.write_bytes(bytes(file.stat().st_size)),
}


@pytest.fixture(autouse=True)
def _as_raw_as_version_0_1(request, monkeypatch):
    if "no_checksums" in request.node.name or "False" in request.node.name:
        monkeypatch.setattr(chunks, "_MOST_ITEMS", 0)


def remove_checksums():
    """Make the output as version 0.1 wrote it."""
    shutil.rmtree(OUT / "heqcore-checksums", ignore_errors=True)
    root = json.loads((OUT / "zarr.json").read_text())
    root["consolidated_metadata"]["metadata"].pop("heqcore-checksums", None)
    (OUT / "zarr.json").write_text(json.dumps(root))


def assert_found(damage, files):
    assert files
    for file in files:
        data = file.read_bytes()
        DAMAGE[damage](file)
        if not file.exists() or file.read_bytes() != data:
            with pytest.raises(heqcore.InputError, match="damaged"):
                open_result(OUT)
                pytest.fail(f"{file} was {damage} unnoticed")
        file.write_bytes(data)


@pytest.mark.parametrize("checksums", [True, False])
@pytest.mark.parametrize("damage", ["deleted", "zeroed"])
def test_a_damaged_output_is_reported_refused_and_mended(
    file, heq, heq_sweep, assert_same_bits, damage, checksums
):
    heq_sweep(file({"seed": [1, 2]}), "-o", OUT)
    if not checksums:
        remove_checksums()
    assert "damaged" not in heq("status", OUT).out
    shutil.copytree(OUT, "before.zarr")
    DAMAGE[damage](OUT / "phi/c.0.0.0.0")
    shutil.copytree(OUT, "moved.zarr")
    for path in (OUT, "out.runs", "sweep.yaml", "moved.zarr"):
        report = heq("status", path).out
        assert "damaged" in report and "phi/c.0.0.0.0" in report
    for command, output in {"plot": "a.png", "movie": "a.gif", "export": "a.csv"}.items():
        outcome = heq(command, OUT, "-o", output, "-s", "seed=1")
        assert outcome.status == 2 and "damaged" in outcome.err
    assert "0 to compute" in heq_sweep("sweep.yaml", "-o", OUT).out
    assert "damaged" not in heq("status", OUT).out
    assert_same_bits(OUT, "before.zarr")


def test_damage_to_any_file_of_an_output_is_found(spec, client):
    heqcore.sweep(spec({"seed": [1]}), client, output=OUT)
    for damage in DAMAGE:
        assert_found(damage, list(filter(Path.is_file, OUT.rglob("*"))))
    shutil.rmtree(OUT / "run_key")
    assert heqcore.sweep(spec({"seed": [1]}), client, output=OUT).status.item() == "completed"


@pytest.mark.parametrize(
    ("sweep", "output"),
    [
        ({}, {}),
        ([{"time.scheme": ["icn"], "time.dt": [0.2]}, {"time.scheme": ["lcn"], "time.dt": [0.1]}], {}),
        ({"time.t_end": [0.2, 0.3]}, {}),
        ({"time.t_end": [0.1, 0.3]}, {"snapshots": {"every": 0.2}}),
    ],
)
def test_an_output_with_no_checksums_opens_whole_and_misses_no_chunk(
    spec, client, monkeypatch, sweep, output
):
    monkeypatch.setattr(collect, "_CHUNK_ITEMS", 1)
    expected = heqcore.sweep(spec(sweep, output=output), client, output=OUT).load()
    remove_checksums()
    xr.testing.assert_equal(open_result(OUT).load(), expected)
    assert_found("deleted", [*OUT.glob("phi/c*"), *(min(OUT.glob(f"{name}/c*")) for name in ("status", "x"))])
    assert_found("cut", [max(OUT.glob(f"{name}/c*")) for name in ("energy", "message")])


@pytest.mark.parametrize("checksums", [True, False])
def test_a_sweep_keeps_its_own_values_on_a_dask_worker(spec, client, checksums):
    first = heqcore.sweep(spec({"seed": [1, 2]}), client, output=OUT)
    if not checksums:
        remove_checksums()
        first = open_result(OUT)
    first = pickle.loads(pickle.dumps(first))
    np.testing.assert_array_equal(client.compute(first.phi.data).result(), xr.open_zarr(OUT).phi)
    heqcore.sweep(spec({"seed": [3, 4]}), client, output=OUT)
    with pytest.raises(heqcore.HeqError, match="replaced or deleted"):
        client.compute(first.phi.sum().data).result()


def test_a_run_that_is_damaged_while_others_compute_is_not_collected(spec, client):
    sweep = spec({"seed": [1]})
    expected = heqcore.sweep(sweep, client, output=OUT).phi.values
    begun = Sweeps([sweep], OUT, None, choose_pool(client))
    DAMAGE["zeroed"](*Path("out.runs").glob("*.run"))
    with pytest.raises(heqcore.InputError, match="damaged"):
        begun.finish()
    np.testing.assert_array_equal(open_result(OUT).phi, expected)
    np.testing.assert_array_equal(heqcore.sweep(sweep, client, output=OUT).phi, expected)
