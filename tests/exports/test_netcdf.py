import json

import netCDF4
import numpy as np
import pytest
import xarray as xr

import heqcore as heq
from heqcore.exports import export, netcdf


def test_the_netcdf_library_reads_a_lazy_sweep(sweep, tmp_path):
    export(sweep.assign_attrs(extra={"nested": True}), tmp_path / "sweep.nc")
    with netCDF4.Dataset(tmp_path / "sweep.nc") as file:
        file.set_auto_mask(False)
        assert set(file.variables) == set(sweep.variables)
        for name, variable in sweep.variables.items():
            assert file[name].dimensions == variable.dims
            np.testing.assert_array_equal(file[name][:], variable.values)
        assert file["energy"].long_name == sweep.energy.long_name
        assert json.loads(file.run_file)["grid"]["shape"] == [6, 5]
        assert json.loads(file.extra) == {"nested": True}
        assert file.format_version == 2


@pytest.mark.parametrize("ndim", [2, 3])
def test_x_goes_last_for_viewers(make_run, tmp_path, monkeypatch, ndim):
    monkeypatch.setattr(netcdf, "SLAB_ITEMS", 13)
    run = make_run(ndim).assign_coords(relaxation=True, scheme="icn")
    export(run, tmp_path / "run.nc", zyx=True)
    with xr.open_dataset(tmp_path / "run.nc") as file:
        assert file.a.dims == ("snapshot", *"zyx"[-ndim:])
        xr.testing.assert_identical(file.transpose(*run.dims), run)


@pytest.mark.filterwarnings("ignore::heqcore.HeqWarning")
@pytest.mark.parametrize("cut", [{}, {"z": 1}, {"y": 1}, {"x": 1}])
@pytest.mark.parametrize("zyx", [False, True])
def test_a_run_starts_from_an_export_of_a_cube(make_run, tmp_path, cut, zyx):
    cube = make_run(3).isel(x=slice(4), y=slice(4)).isel(cut)
    export(cube, tmp_path / "cube.nc", zyx=zyx)
    run_file = {
        "model": {"name": "allen_cahn", "epsilon": 1},
        "grid": {"shape": cube.a.shape[1:], "length": 4},
        "initial": {"file": tmp_path / "cube.nc", "variable": "a"},
        "time": {"t_end": 0},
    }
    np.testing.assert_allclose(heq.run(run_file).phi[0], cube.a[-1], atol=1e-14)


def test_text_may_mix_numpys_strings_and_pythons():
    export(xr.Dataset({"status": ("seed", np.array([np.str_("completed"), "running"], object))}), "a.nc")
    with xr.open_dataset("a.nc") as stored:
        assert stored.status.values.tolist() == ["completed", "running"]
