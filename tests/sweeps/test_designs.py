import json
from pathlib import Path

import numpy as np
import pytest

import heqcore as heq
from heqcore.errors import InputError
from heqcore.sweeps import input_files, run_keys
from heqcore.sweeps.plan import make_plan

RANGES = {"model.epsilon": [0.1, 0.3], "model.mobility": {"log": [0.1, 10]}}
TABLE = "model.epsilon,time.scheme,seed\n0.5,icn,3\n0.25,gauss4,4\n0.5,icn,3\n"


def labels(source):
    return {each.name: each.labels for each in make_plan(source).coordinates}


def drawn(**changes):
    return {"sample": {"method": "sobol", "size": 16, "ranges": RANGES} | changes}


@pytest.mark.parametrize("method", ["sobol", "latin_hypercube"])
def test_a_design_has_one_point_in_each_slice_of_each_range(spec, method):
    found = labels(spec(drawn(method=method)))
    shares = np.array([(np.array(found["epsilon"]) - 0.1) / 0.2, (np.log10(found["mobility"]) + 1) / 2])
    assert np.sort((16 * shares).astype(int)).tolist() == 2 * [found["sample"]] == 2 * [list(range(16))]
    if method == "sobol":  # And one in each of 4 × 4 squares
        assert len({*map(tuple, (4 * shares.T).astype(int))}) == 16


def test_a_design_stays_the_same_so_that_a_larger_one_keeps_its_runs(spec):
    assert run_keys(spec(drawn(size=20)))[:16] == run_keys(spec(drawn()))
    assert not set(run_keys(spec(drawn(seed=1)))) & set(run_keys(spec(drawn())))
    assert labels(spec(drawn(size=2)))["epsilon"] == [0.181989917718, 0.244382331893]


@pytest.mark.filterwarnings("ignore::heqcore.HeqWarning")
def test_a_design_is_one_dimension_of_a_product_and_its_record_repeats_it(spec, client):
    Path("d.csv").write_text(TABLE)
    result = heq.sweep(spec({"sample": {"file": "d.csv"}, "time.dt": [0.1, 0.2]}), client)
    assert result.status.sizes == {"sample": 3, "dt": 2}
    assert (result.epsilon.dims, result.seed.values.tolist()) == (("sample",), [3, 4, 3])
    alone = spec(None, seed=4, model={"name": "allen_cahn", "epsilon": 0.25})
    alone["time"] |= {"scheme": "gauss4", "dt": 0.2}
    np.testing.assert_array_equal(result.phi.sel(sample=1, dt=0.2), heq.run(alone, threads=1).phi)
    assert set(run_keys(json.loads(result.run_file))) == set(result.run_key.values.flat)


def test_the_designs_of_a_union_share_their_dimension(spec):
    union = [drawn(size=2) | {"time.dt": [0.1]}, drawn(size=4) | {"time.dt": [0.2]}, {"model.epsilon": [1]}]
    found = labels(spec(union))
    assert (found["sample"], found["epsilon"][4], len(make_plan(spec(union)).cells)) == (
        [0, 1, 2, 3, 4],
        1,
        7,
    )


@pytest.mark.parametrize(
    "text",
    [
        TABLE.replace(",", ";").replace("0.", "0,").replace("\n", "\r\n\r\n"),
        "\ufeffMy design, for seed 3\n\n" + TABLE.replace(",", "\t"),
        "# " + TABLE.replace(",", " "),
        TABLE.replace("model.epsilon", '"Model.Epsilon"').replace("\n", ",,\n"),
        "".join(f"{n},{line}\n" for n, line in zip(["", 0, 1, 2], TABLE.splitlines(), strict=True)),
    ],
)
def test_a_table_is_read_as_it_was_saved(spec, text):
    Path("d.csv").write_text(text, encoding="utf-8", newline="")
    assert labels(spec({"sample": {"file": "d.csv"}})) == {
        "sample": [0, 1, 2],
        "epsilon": [0.5, 0.25, 0.5],
        "scheme": ["icn", "gauss4", "icn"],
        "seed": [3, 4, 3],
    }


def test_a_table_may_be_at_a_url(spec, tmp_path):
    Path("d.csv").write_text(TABLE)
    sweep = spec({"sample": {"file": f"file://{tmp_path}/d.csv"}})
    assert labels(sweep)["seed"] == [3, 4, 3] and input_files(sweep) == []
    assert json.loads(make_plan(sweep).layout.run_file)["sweep"] == sweep["sweep"]


def test_a_cell_may_hold_what_a_run_file_does(spec):
    Path("d.csv").write_text('grid.shape,time.dt,time.relaxation\n"[8, 4]",1/5,TRUE\n"[4, 4]",0.1,false\n')
    found = labels(spec({"sample": {"file": "d.csv"}}))
    assert (found["shape"], found["dt"], found["relaxation"]) == (["8x4", "4x4"], [0.2, 0.1], [True, False])


@pytest.mark.parametrize(
    ("sample", "message"),
    [
        ("sobol", "expected a mapping such as"),
        (drawn(method="sobel")["sample"], "did you mean 'sobol'"),
        (drawn(size=10**9)["sample"], "sample.size: .*limit is 100,000"),
        (drawn(ranges={"model.epsilon": [0.3, 0.1]})["sample"], "model.epsilon: expected low < high"),
        (drawn(ranges={"model.epsilon": {"log": [0, 1]}})["sample"], "0 < low"),
        (drawn(ranges={"model.epsilom": [0.1, 1]})["sample"], "line 1: .*did you mean 'epsilon'"),
        (drawn(ranges={"time.dt": [0.1, 1]})["sample"], "time.dt is swept twice"),
        ({"file": "absent.csv"}, "cannot read .*absent.csv"),
        ({"file": "d.csv", "size": 3}, "leave out every key but file"),
    ],
)
def test_a_bad_design_is_refused_with_its_cause(file, sample, message):
    with pytest.raises(InputError, match=message):
        make_plan(file({"time.dt": [0.1], "sample": sample}))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("epsilon,dt\n1,2\n", "whole key"),
        ("seed,model.epsilon\n1,0.5\n2,\n", "line 3 has no value for model.epsilon"),
        ("seed,model.epsilon\n1,0,5\n", "line 2 has more values"),
        ("seed,model.epsilon\n1,0.5\n\n2,#N/A\n", "model.epsilon: .*d.csv, line 4"),
        ("seed;model.epsilon\n1;1,500\n", "may be 1.500 or 1500"),
        ("seed,model.epsilon,note\n1,0.5,first\n", "unknown key 'note'"),
        ("seed,seed\n1,2\n", "swept twice"),
    ],
)
def test_a_bad_table_is_refused_with_its_line(spec, text, message):
    Path("d.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        make_plan(spec({"sample": {"file": "d.csv"}}))


def test_the_files_that_a_sweep_reads_are_known_before_they_exist(spec, tmp_path):
    sweep = spec({"sample": {"file": "d.csv"}}, initial={"phi": {"file": "unused.npy"}})
    sweep["grid"]["mask"] = {"file": "slices/*.png"}
    assert tmp_path / "d.csv" in input_files(sweep)
    Path("d.csv").write_text("initial.phi.file\nx/../a1.zarr\nb2.npy\n")
    assert input_files(sweep) == [tmp_path / name for name in ("d.csv", "a1.zarr", "b2.npy")]
