"""Spaced values, keys that are swept together, and runs that stop at their own times."""

import numpy as np
import pytest
import xarray as xr

import heqcore as heq
from heqcore.sweeps.plan import make_plan


def labels(plan):
    return {(each.name, each.dim): each.labels for each in plan.coordinates}


@pytest.mark.parametrize(
    ("key", "values", "expected"),
    [
        ("seed", {"range": [3]}, [0, 1, 2]),
        ("seed", {"range": [7, 2, -2]}, [7, 5, 3]),
        ("time.dt", {"linspace": [0.1, "1/2", 4]}, np.linspace(0.1, 0.5, 4).tolist()),
        ("time.dt", {"geomspace": [0.1, 0.001, 3]}, np.geomspace(0.1, 0.001, 3).tolist()),
        ("grid.shape.0", {"geomspace": [4, 256, 7]}, [4, 8, 16, 32, 64, 128, 256]),
    ],
)
def test_swept_values_may_be_spaced(spec, key, values, expected):
    assert list(labels(make_plan(spec({key: values}))).values()) == [expected]


def test_times_may_be_spaced(make_spec):
    def times(request):
        return make_spec({"output.times": request}).times.tolist()

    assert times({"geomspace": [0.001, 0.2, 9]}) == np.geomspace(0.001, 0.2, 9).tolist()
    assert times({"range": [0, 0.2, 0.03]}) == np.arange(0, 0.2, 0.03).tolist()
    assert times([0, {"linspace": [0.2, 0.1, 2]}]) == [0, 0.1, 0.2]
    with pytest.raises(heq.InputError, match=r"output\.times: 0\.3 is outside the run"):
        times({"linspace": [0, 0.3, 4]})


@pytest.mark.parametrize(
    ("sweep", "words"),
    [
        ({"seed": {"range": [3, 3]}}, "empty"),
        ({"seed": {"range": [0, 3, 0]}}, "must not be 0"),
        ({"seed": {"range": [1e30]}}, "too many values"),
        ({"seed": {"linspace": [0, 1]}}, r"\[first, last, count\]"),
        ({"seed": {"linspace": [0, 1, 0.1]}}, "not a count"),
        ({"seed": {"geomspace": [0, 1, 3]}}, "neither may be 0"),
        ({"seed": {"range": [3], "step": 1}}, "only one of"),
        ({"seed, time.dt": [1, 2]}, "a list of 2 values"),
        ({"seed, time.dt": [[1, 0.1], [2]]}, "a list of 2 values"),
        ({"seed, time.dt": [[1, 0.1]], "seed": [2]}, "swept twice"),
        ({"seed,": [[1]]}, "expected a key"),
        ({"output": [{"series": {"a": "t"}}, {"derived": {"a": "t"}}]}, "already uses the name 'a'"),
    ],
)
def test_bad_sweeps_are_refused(spec, sweep, words):
    with pytest.raises(heq.InputError, match=words):
        make_plan(spec(sweep))


def test_joined_keys_share_a_dimension(spec):
    plan = make_plan(
        spec([{"time.dt, grid.shape": [[0.2, [4, 4]], [0.05, [6, 6]]], "seed": [1, 2]}, {"time.dt": [0.1]}])
    )
    assert labels(plan) == {
        ("dt", "dt"): [0.2, 0.1, 0.05],
        ("shape", "dt"): ["4x4", "8x8", "6x6"],
        ("seed", "seed"): [0, 1, 2],
    }
    assert len(plan.runs) == 5 and plan.cells[2, 1].spec.grid.shape == (6, 6)
    plan = make_plan(spec({"seed,time.dt": [[1, 0.1], [1, 0.2]]}))
    assert labels(plan) == {
        ("seed_dt", "seed_dt"): ["1, 0.1", "1, 0.2"],
        ("seed", "seed_dt"): [1, 1],
        ("dt", "seed_dt"): [0.1, 0.2],
    }


def test_runs_stop_at_their_own_times_and_output_is_added_with_no_steps(spec, client, steps):
    rates = [0.1, 1, 2, 3, 4, 5, 6, 7, 8]
    sweep = spec(
        {"model.parameters.k, seed": [[k, seed] for seed, k in enumerate(rates)]},
        model={"free_energy": "k*u^2/2", "fields": {"u": {}}, "parameters": {"k": 1}},
        initial=1,
        time={"scheme": "gauss6", "dt": 0.05, "t_end": 1, "stop": "top < 0.5"},
        output={"series": {"top": "largest(u)"}},
    )
    heq.sweep(sweep, client, output="out.zarr")
    steps.count = 0
    heq.sweep(sweep, client, output="out.zarr", overrides={"output.derived.v": "k*u"})
    result = xr.open_zarr("out.zarr").load()
    assert steps.count == 0 and (result.status == "completed").all()
    assert result.coords["seed"].values.tolist() == list(range(9)) and result.top.expression == "largest(u)"
    np.testing.assert_allclose(result.stopped_at, [np.nan, *np.log(2) / rates[1:]], rtol=1e-6)
    assert result.snapshot.values.tolist() == [0, 1] and result.sizes["time"] == 21
    np.testing.assert_allclose(
        result.top, np.exp(-result.k * result.time).where(result.top >= 0.5), rtol=1e-6
    )
    last = heq.analysis.final(result)
    assert (last.time == result.stopped_at.fillna(1)).all() and (last.snapshot == last.time).all()
    np.testing.assert_allclose(last.top, [np.exp(-0.1), *[0.5] * 8], rtol=1e-6)
    np.testing.assert_allclose(last.v, (last.k * last.top).broadcast_like(last.v))


def test_joined_keys_outlast_a_sweep_that_keeps_nothing_on_disk(spec, client):
    result = heq.sweep(spec({"time.dt, seed": [[0.1, 3], [0.05, 4]]}), client)
    assert result.load().seed.values.tolist() == [3, 4]
