import json

import netCDF4
import numpy as np

from heqcore.exports import export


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
        assert file.format_version == 1
