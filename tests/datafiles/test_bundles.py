"""HDF5, .npz and NetCDF files, which hold several arrays or several times."""

import zipfile

import h5py
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from heqcore.errors import InputError

SERIES = np.random.default_rng(0).random((3, 6, 6))
TIMES, POINTS, SQUARE = np.float32([0, 0.1, 2]), np.arange(6.0), (6, 6)
VALUES = SERIES[1]
X, Y = np.meshgrid(POINTS, POINTS)


def save(name, **arrays):
    if name.endswith(".npz"):
        return np.savez_compressed(name, **arrays)
    with h5py.File(name, "w") as file:
        file.update(arrays)


@pytest.mark.parametrize("name", ["a.npz", "a.h5"])
@pytest.mark.parametrize(
    ("arrays", "keys"),
    [
        ({"u": VALUES, "dt": 0.1, "x": POINTS}, {}),
        ({"c": VALUES, "u": -VALUES}, {}),
        ({"c": -VALUES, "u": VALUES}, {"variable": "u"}),
        ({"u": VALUES[:, ::-1], "x": Y, "y": X[:, ::-1]}, {}),
        ({"u": VALUES.T, "X": X, "Y": Y, "x": POINTS, "y": POINTS}, {}),
        ({"Z": VALUES.T, "X": X, "Y": Y}, {}),
        ({"c": SERIES, "t": TIMES, "T": np.array([1, 0.5, 0.1])}, {"snapshot": 0.1}),
        ({"u": VALUES.T, "X": X, "Y": Y}, {}),
        ({"u": SERIES, "t": TIMES, "energy": TIMES}, {"snapshot": 0.1}),
        ({"u": np.moveaxis(SERIES, 0, -1), "time": TIMES}, {"snapshot": 0.1}),
        ({"u": SERIES[:2], "times": TIMES[:2]}, {"doubt": "t = 0.1, is taken"}),
        ({"u": SERIES}, {"select": {"index": 1}}),
    ],
)
def test_one_array_among_others(read, name, arrays, keys):
    save(name, **arrays)
    assert_array_equal(read(name, SQUARE, **keys), VALUES)


@pytest.mark.parametrize("name", ["a.npz", "a.h5"])
@pytest.mark.parametrize(
    ("arrays", "keys", "message"),
    [
        ({"u": VALUES, "v": VALUES}, {}, "set 'variable'"),
        ({"T": VALUES, "k": -VALUES}, {}, "set 'variable' to one of T, k"),
        ({"Y": VALUES, "k": -VALUES}, {}, "set 'variable' to one of Y, k"),
        ({"c": SERIES, "T": TIMES}, {}, "no array named time or t"),
        ({"c": VALUES, "x": POINTS, "y": POINTS}, {}, "ambiguous.*np.meshgrid"),
        ({"u": VALUES}, {"variable": "w"}, "no variable 'w'"),
        ({"u": VALUES}, {"snapshot": 1}, "no snapshots"),
        ({"u": SERIES}, {"snapshot": 1}, r"select: \{index"),
        ({"u": SERIES, "t": TIMES}, {"snapshot": 1.5}, "the nearest is 2"),
        ({"c": VALUES + 1j}, {}, "complex"),
    ],
)
def test_an_open_choice_is_refused(read, name, arrays, keys, message):
    save(name, **arrays)
    with pytest.raises(InputError, match=message):
        read(name, SQUARE, **keys)


@pytest.mark.parametrize("name", ["a.npz", "a.h5"])
def test_lines_of_different_lengths_give_the_order(read, name):
    x, y, z = np.arange(4.0), np.arange(3.0), np.arange(2.0)
    for indexing in ("ij", "xy"):
        save(name, c=np.subtract(*np.meshgrid(x, y[::-1], indexing=indexing)), x=x, y=y[::-1])
        assert_array_equal(read(name, (4, 3)), np.subtract.outer(x, y))
        save(name, c=np.meshgrid(x, y, z, indexing=indexing)[0], x=x, y=y, z=z)
        assert_array_equal(read(name, (4, 3, 2)), np.indices((4, 3, 2))[0])


def test_a_temperature_is_no_time_in_hdf5_or_netcdf(read):
    with h5py.File("a.h5", "w") as file:
        for step, temperature in enumerate((900, 600)):
            file[f"{step}/c"] = SERIES[step]
            file[f"{step}"].attrs.update({"T": temperature, "time": step})
    assert_array_equal(read("a.h5", SQUARE, snapshot=1), VALUES)
    xr.DataArray(SERIES, {"T": TIMES}, ("T", "x", "y")).to_netcdf("a.nc")
    with pytest.raises(InputError, match=r"select: \{T: "):
        read("a.nc", SQUARE)


@pytest.mark.parametrize("scales", [True, False])
def test_packed_values_in_hdf5_are_decoded(read, scales):
    stored = np.arange(36, dtype="i2").reshape(SQUARE)
    with h5py.File("a.h5", "w") as file:
        file["c"] = stored
        file["c"].attrs.update(
            scale_factor=0.25, add_offset=1.0, _FillValue=np.int16(7), valid_max=np.int16(34)
        )
        for dim, axis in zip(file["c"].dims, "xy" * scales, strict=False):
            file.create_dataset(axis, data=POINTS).make_scale(axis)
            dim.attach_scale(file[axis])
    expected = np.where(np.isin(stored, [7, 35]), np.nan, 1 + stored / 4)
    assert_array_equal(read("a.h5", SQUARE, masked=True), expected)
    with pytest.raises(InputError, match="missing values"):
        read("a.h5", SQUARE)


def test_a_link_within_the_file_is_followed(read):
    save("a.h5", u=VALUES, v=-VALUES, c=h5py.SoftLink("/u"))
    assert_array_equal(read("a.h5", SQUARE), VALUES)


def test_groups_scales_and_a_group_for_each_time(read):
    with h5py.File("a.h5", "w") as file:
        for step, time in enumerate(TIMES):
            file[f"steps/{step}/c"] = SERIES[step]
            file[f"steps/{step}"].attrs["time"] = time
        file["deep/down/u"] = SERIES.swapaxes(1, 2)
        for dim, name, points in zip(file["deep/down/u"].dims, "tyx", (TIMES, POINTS, POINTS), strict=True):
            file[f"scales/{name}"] = points
            file[f"scales/{name}"].make_scale(name)
            dim.attach_scale(file[f"scales/{name}"])
    for keys in ({"snapshot": 0.1}, {"variable": "/steps/1/c"}, {"variable": "u", "snapshot": 0.1}):
        assert_array_equal(read("a.h5", SQUARE, **keys), VALUES)


@pytest.mark.parametrize(("name", "group"), [("a.nc", ""), ("a.nc", "run/"), ("a.h5", "")])
@pytest.mark.parametrize("clock", ["time", "when"])
def test_one_time_of_a_netcdf_series(read, name, group, clock):
    variables = {"u": ((clock, "y", "x"), SERIES.swapaxes(1, 2)), "energy": (clock, TIMES)}
    series = xr.Dataset(variables, {clock: (clock, TIMES, {"units": "days since 2000-01-01"})})
    series.to_netcdf(name, group=group or None, engine="h5netcdf")
    keys = {"variable": f"{group}u"} if group else {}
    assert_array_equal(read(name, SQUARE, snapshot=0.1, **keys), VALUES)
    assert_array_equal(read(name, SQUARE, select={clock: 0.1}, variable=f"{group}u"), VALUES)
    assert_array_equal(read(name, SQUARE, "t = 2, is taken", variable=f"{group}u"), SERIES[2])


def test_unwritten_cells_may_lie_outside_a_mask(read):
    xr.DataArray(VALUES, dims=("x", "y"), attrs={"valid_max": 0.5}).to_netcdf("a.nc")
    assert_array_equal(read("a.nc", SQUARE, masked=True), np.where(VALUES > 0.5, np.nan, VALUES))


@pytest.mark.parametrize("kind", ["link", "virtual", "raw"])
def test_no_link_to_another_file_is_followed(read, kind):
    name = "a.h5"
    save("other.h5", c=VALUES)
    VALUES.tofile("other.bin")
    with h5py.File(name, "w") as file:
        if kind == "link":
            file["c"] = h5py.ExternalLink("other.h5", "c")
        elif kind == "raw":
            file.create_dataset("c", SQUARE, float, external="other.bin")
        else:
            layout = h5py.VirtualLayout(SQUARE, float)
            layout[:] = h5py.VirtualSource("other.h5", "c", SQUARE)
            file.create_virtual_dataset("c", layout)
    with pytest.raises(InputError, match="c is a link to another file"):
        read(name, SQUARE)


def test_a_virtual_netcdf_variable_is_read_with_a_warning(read):
    save("other.h5", c=VALUES)
    xr.Dataset(coords={"x": np.arange(SQUARE[0]), "y": np.arange(SQUARE[1])}).to_netcdf(
        "a.nc", engine="h5netcdf"
    )
    with h5py.File("a.nc", "a") as file:
        layout = h5py.VirtualLayout(SQUARE, float)
        layout[:] = h5py.VirtualSource("other.h5", "c", SQUARE)
        for dimension, axis in zip(file.create_virtual_dataset("c", layout).dims, "xy", strict=True):
            dimension.attach_scale(file[axis])
    assert_array_equal(read("a.nc", SQUARE, "will not be noticed"), VALUES)


def test_no_pickle_is_loaded(read):
    np.savez("a.npz", c=np.array([{}, {}]))
    with pytest.raises(InputError, match="pickles are never read"):
        read("a.npz", (2,))


@pytest.mark.parametrize("name", ["a.npz", "a.h5", "a.mat", "a.nc"])
def test_a_huge_array_is_refused_by_its_header(read, name):
    huge = (10**6, 10**6)
    if name == "a.npz":
        with (
            zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive,
            archive.open("c.npy", "w") as member,
        ):
            np.lib.format.write_array_header_1_0(
                member, {"descr": "<f8", "fortran_order": False, "shape": huge}
            )
    else:
        with h5py.File(name, "w") as file:
            for key in ("c", "x"):
                file.create_dataset(key, huge, float, chunks=(100, 100), compression="gzip")
    with pytest.raises(InputError, match=r"shape is \(1000000, 1000000\).*resample: true"):
        read(name)
    with pytest.raises(InputError, match="will not fit in memory"):
        read(name, resample=True)
