import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr

import heqcore as heq
from heqcore.errors import InputError
from heqcore.runfiles import read_document, resolve

VALUES = np.random.default_rng(1).random((12, 9)) - 0.5
X, Y = np.meshgrid(np.arange(12) * (2 * np.pi / 12), np.arange(9) * (5 / 9), indexing="ij")


def table(delimiter=",", values=VALUES):
    return "\n".join(delimiter.join(map(repr, row)) for row in values.tolist()) + "\n"


def matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["u"] = VALUES.T


def labelled(values=VALUES):
    return xr.DataArray(values, dims=("x", "y"), coords={"y": np.arange(9)}, name="u")


WRITERS = {
    "plain.npy": lambda path: np.save(path, VALUES),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(VALUES).astype(">f8")),
    "only.mat": lambda path: scipy.io.savemat(path, {"u": VALUES, "n": 3}),
    "named.MAT": lambda path: scipy.io.savemat(path, {"u": -VALUES, "phi": VALUES}),
    "hdf5.mat": matlab_73,
    "classic.nc": lambda path: labelled().to_netcdf(path, engine="scipy"),
    "map.nc": lambda path: labelled().T[::-1].expand_dims("time").to_netcdf(path, engine="h5netcdf"),
    "comma.csv": lambda path: path.write_text(table()),
    "excel.csv": lambda path: path.write_text(table(";").replace(".", ","), "utf-8-sig", newline="\r\n"),
    "unicode.txt": lambda path: path.write_text(table("\t").replace("-0", "−0"), "utf-16"),
    "titled.csv": lambda path: path.write_text("Run 3\n\n" + "y," * 8 + "y\n" + table(", ") + ",,,\n"),
    "savetxt.dat": lambda path: np.savetxt(path, VALUES, header="phi"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_files_are_read_relative_to_the_run_file(tmp_path, name):
    WRITERS[name](tmp_path / name)
    (tmp_path / "run.yaml").write_text(
        "model: {name: allen_cahn, epsilon: 1}\ngrid: {shape: [12, 9], length: 1}\n"
        f"initial: {{phi: {{file: {name}}}}}\ntime: {{t_end: 1}}"
    )
    np.testing.assert_array_equal(resolve(read_document(tmp_path / "run.yaml")).initial_fields()[0], VALUES)


def with_nan():
    values = VALUES.copy()
    values[0, 2] = np.nan
    return values


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


FAULTS = {
    "turned.npy": (
        lambda path: np.save(path, VALUES.T),
        r"shape \(9, 12\), but the grid has shape \(12, 9\)",
    ),
    "hole.npy": (lambda path: np.save(path, with_nan()), r"NaN at .*index \(0, 2\)"),
    "complex.npy": (lambda path: np.save(path, VALUES + 1j), "complex"),
    "pickle.npy": (lambda path: np.save(path, np.array([Trap()])), "pickles are never read"),
    "empty.npy": (lambda path: path.touch(), ""),
    "two.mat": (lambda path: scipy.io.savemat(path, {"u": VALUES, "v": VALUES}), "set 'variable'"),
    "large.mat": (lambda path: scipy.io.savemat(path, {"u": np.ones((20, 20))}), r"\(20, 20\)"),
    "junk.mat": (lambda path: path.write_text("junk"), ""),
    "hole.nc": (lambda path: labelled(with_nan()).to_netcdf(path), "NaN"),
    "junk.nc": (lambda path: path.write_text("junk"), ""),
    "hole.csv": (lambda path: path.write_text(table(values=with_nan())), "NaN"),
    "ragged.csv": (lambda path: path.write_text(table() + "1,2\n"), "line 13 has 2 values"),
    "word.csv": (lambda path: path.write_text("1,2\n3,four\n"), "line 2: 'four' is not a number"),
    "grouped.csv": (lambda path: path.write_text("1.5;2\n3;1,250\n"), "line 2: .1,250. is not a number"),
    "sheet.xlsx": (lambda path: path.touch(), "must end in"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_bad_files_are_refused_by_name(tmp_path, make_spec, name):
    write, message = FAULTS[name]
    write(tmp_path / name)
    with pytest.raises(InputError, match=f"initial.phi: .*{name}.*{message}"):
        make_spec({"initial.phi": {"file": tmp_path / name}}).check_initial()


def test_the_key_follows_a_files_content_and_not_its_place(tmp_path, make_spec):
    def key(name, values):
        np.save(tmp_path / name, values)
        return make_spec({"initial.phi": {"file": tmp_path / name}}).key

    assert key("a.npy", VALUES) == key("b.npy", VALUES) != key("a.npy", -VALUES)


def test_an_earlier_result(tmp_path, run_file, make_spec):
    earlier = heq.run(run_file, tmp_path / "first.zarr", overrides={"output.snapshots": [0, 0.1, 0.2]})
    for choice, time in (({}, 0.2), ({"snapshot": 0.1}, 0.1)):
        spec = make_spec({"initial.phi": {"file": tmp_path / "first.zarr", **choice}})
        np.testing.assert_array_equal(spec.initial_fields()[0], earlier.phi.sel(snapshot=time))
    last = make_spec({"initial": earlier.isel(snapshot=-1)})
    np.testing.assert_array_equal(last.initial_fields()[0], earlier.phi[-1])
    with pytest.raises(InputError, match=r"no snapshot at t = 0\.13; the nearest is 0\.1"):
        make_spec({"initial.phi": {"file": tmp_path / "first.zarr", "snapshot": 0.13}}).check_initial()


@pytest.mark.parametrize(
    ("initial", "expected"),
    [
        (0.25, np.full((12, 9), 0.25)),
        ("sin(x)", np.sin(X)),
        ("epsilon*y", 0.5 * Y),
        (VALUES, VALUES),
        (VALUES.tolist(), VALUES),
        (labelled().T, VALUES),
        (lambda a, b: a - b, X - Y),
        (lambda y, x: x - y, X - Y),
        (lambda y: y, Y),
        (lambda *axes: axes[1], Y),
        (lambda x, y: 1, np.ones((12, 9))),
        (np.hypot, np.hypot(X, Y)),
    ],
)
def test_values_in_python(make_spec, initial, expected):
    np.testing.assert_allclose(make_spec({"initial": initial}).initial_fields()[0], expected, atol=1e-15)


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        ("log(x)", "infinite at x = 0, y = 0"),
        ("(x + y)^100000", "infinite"),
        ("z", "no z axis"),
        ("start.npy", r"write \{file: start.npy\}"),
        (VALUES[0], "shape"),
        (np.ma.masked_less(VALUES, 0), "masked"),
        (lambda x, y, z: x, r"coordinates \(x, y\)"),
    ],
)
def test_bad_values_are_refused(make_spec, initial, message):
    with pytest.raises(InputError, match=f"initial.phi: .*{message}"):
        make_spec({"initial": initial}).check_initial()


@pytest.mark.parametrize("shape", [[5], [4, 3], [2, 3, 4]])
def test_rand_goes_on_drawing_across_fields_in_the_order_written(make_spec, shape):
    fields = {"u": {"conserved": False}, "v": {"conserved": False}}
    model = {"free_energy": "grad2(u) + grad2(v) + u^2*v^2", "fields": fields}
    initial = {"v": "rand() - rand()", "u": "rand()"}
    spec = make_spec({"model": model, "initial": initial, "seed": 7, "grid": {"shape": shape, "length": 1}})
    first, second, third = np.random.default_rng(7).random((3, *shape))
    np.testing.assert_array_equal(spec.initial_fields(), [third, first - second])
