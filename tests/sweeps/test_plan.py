import subprocess
import sys

import numpy as np
import pytest

from heqcore.errors import InputError
from heqcore.sweeps import run_keys
from heqcore.sweeps.dimensions import dimension_names
from heqcore.sweeps.plan import make_plan


def labels(plan):
    return {dimension.name: dimension.labels for dimension in plan.coordinates}


def test_a_mapping_is_a_product(spec):
    plan = make_plan(spec({"time.scheme": ["ICN", "Gauss4"], "time.dt": ["1/10", 0.2, 0.05]}))
    assert labels(plan) == {"scheme": ["icn", "gauss4"], "dt": [0.1, 0.2, 0.05]}
    assert len(plan.runs) == 6
    assert (plan.cells[1, 2].spec.method.scheme, plan.cells[1, 2].spec.method.dt) == ("gauss4", 0.05)


def test_a_list_is_a_union_in_which_a_missing_key_keeps_the_files_value(spec):
    plan = make_plan(spec([{"time.dt": [0.2, 0.05]}, {"time.scheme": ["lcn", "icn"]}, {"time.dt": [0.1]}]))
    assert labels(plan) == {"dt": [0.2, 0.1, 0.05], "scheme": ["icn", "lcn"]}
    assert sorted(plan.cells) == [(0, 0), (1, 0), (1, 1), (2, 0)]


@pytest.mark.parametrize(
    ("key", "values", "name", "expected"),
    [
        ("seed", range(2), "seed", [0, 1]),
        ("seed", np.arange(2), "seed", [0, 1]),
        ("time.dt", [0.1, "1e-1"], "dt", [0.1]),
        ("grid.shape", [[8, 8], [4, 6]], "shape", ["8x8", "4x6"]),
        ("grid.shape.1", [4, 6], "shape_1", [4, 6]),
        ("grid.length", [1, [2, 2]], "length", [1.0, 2.0]),
        ("grid.boundary", ["periodic", "no_flux"], "boundary", ["periodic", "no_flux"]),
        ("initial.phi", ["sin(x)", 0.5], "initial_phi", ["sin(x)", 0.5]),
        ("initial", ["sin(x)", {"phi": "cos(x)"}], "initial", ["sin(x)", "cos(x)"]),
        ("time.scheme", ["icn", {"nodes": [0.5]}], "scheme", ["icn", '{"nodes": [0.5]}']),
        ("model.name", ["Allen-Cahn", "cahn_hilliard"], "name", ["allen_cahn", "cahn_hilliard"]),
    ],
)
def test_any_key_can_be_swept(spec, key, values, name, expected):
    plan = make_plan(spec({key: values}))
    assert labels(plan) == {name: expected}
    assert len(plan.runs) == len(expected)


def test_a_file_is_labelled_as_written_and_counts_by_its_content(spec):
    for name in "ab":
        np.save(name, np.zeros((8, 8)))
    plan = make_plan(spec({"initial.phi": [{"file": "a.npy"}, {"file": "b.npy"}]}))
    assert labels(plan) == {"initial_phi": ["a.npy", "b.npy"]}
    assert len(plan.runs) == 1
    plan = make_plan(spec({"initial.phi.file": ["a.npy", "b.npy"]}, initial={"phi": {"file": "a.npy"}}))
    assert labels(plan) == {"file": ["a.npy", "b.npy"]}


def test_names_that_clash_take_more_of_their_keys():
    keys = [
        "model.fields.c.mobility",
        "model.fields.eta.mobility",
        "time",
        "model.parameters.X",
        "a.b",
        "a_b",
        "b",
    ]
    names = dimension_names(keys, ["time", "x"])
    assert names[:4] == ["c_mobility", "eta_mobility", "swept_time", "parameters_X"]
    assert len(set(names)) == len(keys)


def test_a_runs_key_does_not_depend_on_the_rest_of_the_sweep(spec):
    assert set(run_keys(spec({"time.dt": [0.1, 0.2]}))) < set(run_keys(spec({"time.dt": [0.05, 0.2, 0.1]})))


def test_keys_need_none_of_the_slow_imports(file):
    program = "import sys, heqcore.sweeps as s; s.run_keys(sys.argv[1]); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", program, file({"seed": [1]})], text=True).split()
    assert not {"dask", "distributed", "xarray", "zarr"} & set(modules)


@pytest.mark.parametrize(
    ("sweep", "words"),
    [
        (None, "missing"),
        ([], "expected a mapping"),
        ("time.dt", "expected a mapping"),
        ({"time.dt": []}, "empty"),
        ({"time.dt": 0.1}, "brackets"),
        ({"time": {"dt": [0.1]}}, "with dots"),
        ({"sweep.seed": [1]}, "key of the run file"),
        ({"time.dtt": [0.1]}, "did you mean 'dt'"),
        ({"seed": range(100_001)}, "100,001 runs; the limit is 100,000"),
        ({"seed": range(10**30)}, "the limit is 100,000"),
        ([{"seed": range(60_000)}] * 2, "120,000 runs"),
        ([{"seed": [n], "time.dt": [1 / n], "time.t_end": [n]} for n in range(1, 220)], "split the union"),
    ],
)
def test_bad_sweeps_are_refused(spec, sweep, words):
    with pytest.raises(InputError, match=words):
        make_plan(spec(sweep))


def test_a_bad_value_is_blamed_on_its_own_line(tmp_path):
    (tmp_path / "s.yaml").write_text(
        "model: {name: allen_cahn, epsilon: 0.5}\ngrid: {shape: [8, 8], length: 1}\ninitial: 0\n"
        "time: {t_end: 1, dt: 0.1}\nsweep:\n  - time.dt:\n      - 0.1\n      - -1\n"
    )
    with pytest.raises(InputError, match=r"s\.yaml, line 8: time\.dt"):
        make_plan("s.yaml")


def test_an_override_that_the_sweep_would_undo_is_refused(spec):
    with pytest.raises(InputError, match="the sweep sets this key"):
        make_plan(spec({"time.dt": [0.1]}), {"time.dt": 0.2})
