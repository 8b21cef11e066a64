"""Parameters that are expressions or arrays, and the settings of a field."""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import heqcore as heq
from heqcore.errors import InputError
from heqcore.runfiles import read_document, resolve

VALUES = 1 + np.arange(12.0).reshape(4, 3)
X = np.arange(4.0)[:, None]
TEXT = """\
model:
  free_energy: grad2(u) + soft*u^2
  parameters:
    soft: {file: soft.npy}
    T: 2
    level: 3*T
    ramp: level*x + t + soft
    other: 1
  fields:
    u: {conserved: false}
grid: {shape: [4, 3], length: [4, 3]}
initial: level
time:
  t_end: 1
"""


@pytest.fixture
def make():
    np.save("soft.npy", VALUES)
    Path("run.yaml").write_text(TEXT)
    return lambda overrides=None: resolve(read_document("run.yaml").override(overrides or {}))


@pytest.mark.parametrize(
    "given",
    [
        {"file": "soft.npy"},
        Path("soft.npy"),
        VALUES,
        VALUES.tolist(),
        xr.DataArray(VALUES.T, dims=("y", "x")),
        lambda x, y: 1 + 3 * x + y,
    ],
    ids=lambda given: type(given).__name__,
)
def test_an_array_reaches_the_initial_fields_through_other_parameters(make, given):
    spec = make({"model.parameters.soft": given, "initial": "ramp"})
    np.testing.assert_array_equal(spec.initial_fields()[0], 6 * X + VALUES)
    assert set(json.loads(json.dumps(spec.run_file()))["model"]["parameters"]["soft"]) <= {
        "file",
        "array_sha256",
    }


def test_an_array_counts_by_its_content_and_travels_with_the_run(make, tmp_path):
    np.save("moved.npy", VALUES)
    np.save("other.npy", 2 * VALUES)
    spec, moved, other = (
        make({"model.parameters.soft.file": f"{n}.npy"}) for n in ("soft", "moved", "other")
    )
    assert spec.key == moved.key != other.key
    assert spec.initial_key == other.initial_key
    assert spec.inputs_key != other.inputs_key
    assert spec.input_files == [tmp_path / "soft.npy"]
    assert resolve(read_document(spec.run_file())).key == pickle.loads(pickle.dumps(spec)).key == spec.key
    assert (
        len({make({"model.parameters.soft": values}).key for values in (VALUES, VALUES + 0, 2 * VALUES)}) == 2
    )


def test_the_initial_key_follows_the_parameters_behind_the_initial_fields(make):
    assert (make({"model.parameters.T": 3}).initial_fields() == 9).all()
    changes = [
        {},
        {"model.parameters.other": 5},
        {"model.parameters.T": 3},
        {"model.parameters.soft": VALUES},
    ]
    first, *others = (make({"initial": "ramp", **change}).initial_key for change in changes)
    assert [key == first for key in others] == [True, False, False]
    assert make({"model.parameters.T": "4/2"}).key == make().key


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("{file: absent.npy}", "soft: there is no file"),
        ("soft.npy", r"soft: to read a file, write \{file: soft.npy\}"),
        ("[1, 2]", r"soft: the array for soft has shape \(2,\)"),
        ("{file: nan.npy}", "soft: the array for soft in nan.npy is NaN"),
        ("{file: soft.npy, labels: true}", "soft.labels: a map of labels starts a family"),
        ("{fiel: soft.npy}", "soft.fiel: unknown key 'fiel'; did you mean 'file'"),
        ("true", "soft: expected a number"),
    ],
)
def test_a_bad_array_is_located(make, given, message):
    np.save("nan.npy", VALUES * np.nan)
    Path("run.yaml").write_text(TEXT.replace("{file: soft.npy}", given))
    with pytest.raises(InputError, match=rf"run.yaml, line 4: model.parameters.{message}"):
        make().check_initial()


def test_noise_needs_a_step_and_has_its_own_default_scheme(make):
    noisy = {"model.fields.u.noise": 1e-3}
    with pytest.raises(InputError, match=r"line 13: time\.dt: noise needs a dt"):
        make(noisy)
    assert make(noisy | {"time.dt": 0.1}).method.scheme == "gauss2"
    assert make(noisy | {"time.dt": 0.1, "time.scheme": "radau1"}).method.scheme == "radau1"
    assert make({"time.dt": 0.1}).method.scheme == "radau5"


def test_definitions_and_a_conserved_mean_reach_the_model(make):
    changes = {"model.definitions": {"well": "u^2"}, "model.free_energy": "grad2(u) + well"}
    model = make(changes | {"model.fields.u.conserved": "mean"}).run_file()["model"]
    assert (model["definitions"], model["fields"]["u"]["conserved"]) == ({"well": "u^2"}, "mean")
    with pytest.raises(InputError, match=r"u\.conserved: expected true or false, or mean, not 'often'"):
        make({"model.fields.u.conserved": "often"})


def test_an_equilibrium_field_needs_no_initial_value(make):
    model = {"model.fields.v.equilibrium": True, "model.free_energy": "grad2(u) + grad2(v) + (u - v)^2"}
    u, v = make(model).initial_fields()
    assert (u == 6).all() and np.isnan(v).all()
    assert (make(model | {"initial": {"v": 2, "u": 1}}).initial_fields()[1] == 2).all()
    with pytest.raises(InputError, match="'u' has no initial value"):
        make(model | {"initial": {"v": 2}})


def test_the_time_is_0_unless_a_parameter_has_its_name(make):
    assert (make({"initial": "exp(-t)"}).initial_fields() == 1).all()
    assert (make({"initial": "t", "model.parameters.t": 4}).initial_fields() == 4).all()


def test_randn_is_seeded_but_a_parameter_of_that_name_is_not(make):
    spec = make({"initial": "randn()", "seed": 4})
    np.testing.assert_array_equal(spec.initial_fields()[0], np.random.default_rng(4).standard_normal((4, 3)))
    assert spec.initial_key != make({"initial": "randn()"}).initial_key
    own = {"initial": "randn", "model.parameters.randn": 2}
    assert make(own).initial_key == make(own | {"seed": 4}).initial_key


@pytest.mark.parametrize("given", [xr.DataArray(VALUES.T, dims=("y", "x")), lambda x, y: 1 + 3 * x + y])
def test_an_array_reaches_the_solver_from_python(given):
    model = heq.GradientFlow("(u - soft)^2/2", {"u": {}}, {"soft": given})
    with warnings.catch_warnings(action="ignore", category=heq.HeqWarning):  # The grid is coarse.
        run = heq.simulate(model, heq.Grid((4, 3), (4, 3)), 0, t_end=1, dt=0.1, threads=1)
    np.testing.assert_allclose(run.u[-1], VALUES * (1 - np.exp(-1)), rtol=1e-6)
    assert "work" not in run


@pytest.mark.parametrize("key", ["level", "model.level"])
def test_a_parameter_out_of_place_is_shown_its_full_name(make, key):
    with pytest.raises(InputError, match=r"full name is model\.parameters\.level"):
        make({key: 2})


def test_a_list_of_values_for_a_parameter_points_to_sweeps(make):
    with pytest.raises(InputError, match="list them under the key sweep"):
        make({"model.parameters.other": [45, 90]})
