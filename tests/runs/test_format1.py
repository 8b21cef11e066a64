"""Files that an earlier release wrote. If these tests fail, mend the reader and keep the files."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import heqcore as heq
from heqcore.stores import Store


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(Path(__file__).parent / "format1", tmp_path / "format1")


def assert_is_the_solution(result, t_end):
    assert result.status == "completed"
    np.testing.assert_allclose(result.time, np.arange(0, t_end + 0.01, 0.05))
    exact = 1 / np.sqrt(1 + 24 * np.exp(-2 * result.time.values))
    np.testing.assert_allclose(result.mean_phi, exact, atol=1e-7)
    np.testing.assert_allclose(result.phi[:, 1, 2], exact[[0, -1]], atol=1e-7)


@pytest.mark.filterwarnings("error")
def test_the_store_opens_and_counts_as_finished(folder, steps):
    assert Store(folder / "finished.zarr").state().state == "completed"
    assert_is_the_solution(xr.open_zarr(folder / "finished.zarr"), 0.2)
    heq.run(folder / "run.yaml", folder / "finished.zarr")
    assert steps.count == 0


@pytest.mark.parametrize(
    ("name", "store"), [("run", "interrupted"), ("gauss", "gauss"), ("adaptive", "adaptive")]
)
def test_the_checkpoint_resumes(folder, steps, name, store):
    result = heq.run(folder / f"{name}.yaml", folder / f"{store}.zarr")
    assert_is_the_solution(result, 0.2)
    assert steps.count == result.steps - 8


def test_the_store_continues(folder, steps):
    longer = heq.run(folder / "run.yaml", folder / "finished.zarr", overrides={"time.t_end": 0.3})
    assert_is_the_solution(longer, 0.3)
    assert steps.count == 10
