import numpy as np
import pandas as pd
import pytest
import xarray as xr

from heqcore.errors import InputError
from heqcore.exports import export, tables


def read(path):
    table = pd.read_csv(path, dtype=str)
    return table.astype({name: float for name in table if name not in ("case", "status")})


def test_series_of_a_run_keep_every_digit(make_run, tmp_path):
    run = make_run(1)
    export(run, tmp_path / "run.CSV")
    table = read(tmp_path / "run.CSV")
    assert list(table)[:5] == ["time", "energy", "modified_energy", "mean_a", "mean_b"]
    for name in table:
        np.testing.assert_array_equal(table[name], run[name])


@pytest.mark.parametrize("block_size", [1, 1000])
def test_sweep_has_rows_for_what_was_computed_and_no_formulas(sweep, tmp_path, monkeypatch, block_size):
    monkeypatch.setattr(tables, "BLOCK_SIZE", block_size)
    export(sweep, tmp_path / "sweep.csv")
    table = read(tmp_path / "sweep.csv")
    assert list(table["case"].unique()) == ["'=1+1", '<a & "b">, π']
    diverged = table[table["status"] == "diverged"]
    assert list(diverged["time"]) == [0, 0.2]
    np.testing.assert_array_equal(diverged["energy"], sweep.energy[1].sel(time=[0, 0.2]))


def test_pfhub_table(sweep, tmp_path):
    export(sweep.isel(case=0), tmp_path / "pfhub.csv", pfhub=True)
    table = read(tmp_path / "pfhub.csv")
    assert list(table) == ["time", "free_energy"]
    np.testing.assert_array_equal(table["free_energy"], sweep.energy[0].dropna("time"))


@pytest.mark.parametrize(
    ("name", "pfhub", "message"),
    [("a.csv", True, "--select case="), ("a.nc", True, "is a .csv"), ("a.xlsx", False, ".csv, .nc")],
)
def test_refusals_write_nothing(sweep, tmp_path, name, pfhub, message):
    with pytest.raises(InputError, match=message):
        export(sweep, tmp_path / name, pfhub=pfhub)
    assert not list(tmp_path.iterdir())


def test_keys_that_were_swept_together_each_have_a_column(tmp_path):
    coords = {"dt": [0.1, 0.2], "seed": ("dt", [7, 8]), "time": [0.0]}
    sweep = xr.Dataset(
        {"status": ("dt", ["completed"] * 2), "energy": (("dt", "time"), [[1.0], [2.0]])}, coords
    )
    export(sweep, tmp_path / "table.csv")
    lines = (tmp_path / "table.csv").read_text().splitlines()
    assert lines == ["dt,seed,time,energy,status", "0.1,7,0.0,1.0,completed", "0.2,8,0.0,2.0,completed"]
