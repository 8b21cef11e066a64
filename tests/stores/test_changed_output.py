"""A stored run whose stop or output is changed must come out as a fresh one does, with no needless steps."""

import numpy as np
import pytest
import xarray as xr

import heqcore as heq
from heqcore.runs import run_into
from heqcore.stores import Store

OUT = "out.zarr"
WATCHED = {
    "output.times": {"every": 0.05},
    "output.snapshots": {"every": 0.1},
    "output.series": {"top": "largest(phi)", "rough": "integral(grad2(phi))"},
    "output.derived": {"slope": "dx(phi)", "square": "phi^2"},
}
FIXED = {"time.scheme": "gauss4", "time.dt": 0.25}
ADAPTIVE = {"time": {"tolerance": 1e-6, "t_end": 2}}


@pytest.fixture
def rerun(make_spec, steps):
    """Runs into the store, checks the result against a fresh run, and returns the steps that it took."""

    def run(changes, **options):
        steps.count = 0
        run_into(spec := make_spec(changes), OUT, **options)
        taken, costs = steps.count, ["wall_seconds", "cpu_seconds", "iterations", "transforms", "space_error"]
        stored, fresh = (
            ds.drop_vars(costs) for ds in (heq.open_result(OUT), heq.run(spec.run_file(), threads=1))
        )
        xr.testing.assert_allclose(stored.load(), fresh, rtol=1e-9, atol=1e-13)
        assert stored.attrs == fresh.attrs
        return taken

    return run


def test_a_key_that_is_left_out_changes_no_name(make_spec):
    plain = make_spec()
    assert make_spec({"output.series": {}, "output.derived": {"a": None}}).key == plain.key
    watched = make_spec(WATCHED | {"time.stop": "steady"})
    assert watched.trajectory == plain.trajectory and watched.key != plain.key


def test_only_output_that_is_not_stored_takes_steps(rerun):
    assert rerun({}) == 20
    assert rerun(WATCHED) == 20
    changes = WATCHED | {"output.derived": {"bend": "lap(phi)", "slope": "dy(phi)"}}
    assert rerun(changes) == 0
    changes |= {"output.series": {"renamed": "integral(grad2(phi))"}}
    assert rerun(changes) == 0
    changes |= {"output.times": [0.1, 0.2], "output.series": {"new": "energy*least(dx(phi))"}}
    assert rerun(changes) == 0
    assert rerun({"output.times": [0.1], "output.snapshots": [0.2]}) == 0
    assert rerun({"output.snapshots": [0.2]}) == 20


@pytest.mark.parametrize(
    "method", [{}, pytest.param(ADAPTIVE, marks=pytest.mark.slow)], ids=["fixed", "adaptive"]
)
def test_a_stop_can_be_moved_or_removed(rerun, method):
    base = method | WATCHED | {"time.t_end": 1}
    whole = rerun(base)
    first = rerun(base | {"time.stop": "top > 0.56"})
    assert 0 < first < whole and Store(OUT).state().stopped
    assert rerun(base | {"time.stop": "top > 0.56", "time.t_end": 3}) == 0
    assert rerun(base | {"time.stop": "top > 0.56", "output.derived": None}) == 0
    further = rerun(base | {"time.stop": "0.6 < top"})
    assert first + further == heq.open_result(OUT).steps
    assert rerun(base) == whole - first - further
    assert rerun(base | {"time.stop": "top > 0.6"}) == first + further
    assert rerun(base | {"time.stop": "top > 0.56"}) == first
    with pytest.raises(heq.InputError, match=r"goes on to t = 0\.[1-9]"):
        rerun(base | {"time.stop": "top > 0.56", "time.t_end": 0.1})


@pytest.mark.parametrize(
    ("method", "stop"),
    [
        (FIXED, "steady"),
        (ADAPTIVE, "top > 0.53"),
        pytest.param(FIXED, "top > 0.53", marks=pytest.mark.slow),
        pytest.param(ADAPTIVE, "steady", marks=pytest.mark.slow),
    ],
)
def test_a_watched_run_resumes_bit_for_bit(make_spec, interrupt, assert_same, method, stop):
    output = {"output.snapshots": [0.1, 40], "output.times": {"geomspace": [0.01, 50, 9]}}
    spec = make_spec(
        method | WATCHED | output | {"initial": "0.4 + sin(x)/10", "time.t_end": 50, "time.stop": stop}
    )
    fresh = heq.run(spec.run_file(), threads=1)
    for at in (1, int(fresh.steps) - 1)[: int(fresh.steps)]:
        interrupt(spec, OUT, at=at)
    run_into(spec, OUT)
    assert fresh.stopped_at < 40
    assert_same(heq.open_result(OUT), fresh)


@pytest.mark.slow
def test_a_higher_end_asks_more_of_a_steady_run(rerun):
    base = {"initial": "0.4 + sin(x)/10", "time.dt": 0.1, "output.times": [1], "time.stop": "steady"}
    first = rerun(base | {"time.t_end": 20})
    assert 0 < rerun(base | {"time.t_end": 2000}) == heq.open_result(OUT).steps - first
    assert rerun(base | {"time.t_end": 20}) == first


def test_an_interrupted_change_loses_neither_the_old_run_nor_the_new_steps(
    make_spec, rerun, interrupt, assert_same
):
    rerun({})
    old = heq.open_result(OUT).load()
    interrupt(make_spec(WATCHED), OUT, at=12)
    assert_same(heq.open_result(OUT), old)
    assert rerun({}) == 0
    assert rerun(WATCHED) == 8


def test_what_a_callback_cut_short_is_continued(run_file, rerun):
    run = heq.run(run_file, OUT, callback=lambda state: bool(state.time >= 0.07))
    assert (run.status, run.stopped_at, run.snapshot[-1]) == ("completed", 0.07, 0.07)
    assert rerun({}) == 13 and np.isnan(heq.open_result(OUT).stopped_at)
