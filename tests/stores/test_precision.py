"""Compressed snapshots, and those in single precision."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import heqcore as heq
from heqcore.runs import run_into

SINGLE = {"output.dtype": "float32"}
pytestmark = pytest.mark.filterwarnings("ignore:the grid may be too coarse", "ignore:.* is partial")


def test_a_separated_field_takes_a_small_part_of_its_size(run_file, client):
    run_file |= {"grid": {"shape": [256, 32], "length": [128, 16]}, "initial": "tanh((abs(x - 64) - 32)/0.7)"}
    heq.run(run_file, "run.zarr")
    heq.sweep(run_file | {"sweep": {"seed": [0]}}, client, output="sweep.zarr")
    for store in ("run.zarr", "sweep.zarr"):
        assert sum(file.stat().st_size for file in Path(store).glob("phi/c*")) < 2 * 256 * 32 * 8 / 4
        np.testing.assert_array_equal(xr.open_zarr(store).phi.squeeze(), heq.run(run_file, threads=1).phi)


def test_only_the_stored_snapshots_are_rounded(run_file, make_spec, interrupt, steps):
    double = heq.run(run_file, overrides={"time.t_end": 0.3})
    interrupt(make_spec(SINGLE), "out.zarr", at=5)
    assert heq.open_result("out.zarr").phi.dtype == np.float32
    heq.run(run_file, "out.zarr", overrides=SINGLE)
    steps.count = 0
    stored = heq.run(run_file, "out.zarr", overrides=SINGLE | {"time.t_end": 0.3})
    assert steps.count == 10
    for single in (stored, xr.open_zarr("out.zarr"), heq.run(heq.run_file(stored))):
        np.testing.assert_array_equal(single.phi.values, double.phi.values.astype("f4"), strict=True)
        np.testing.assert_array_equal(single.energy.values, double.energy.values, strict=True)


@pytest.mark.parametrize(
    ("first", "second", "taken"),
    [
        ({}, SINGLE, 0),
        ({}, SINGLE | {"output.derived.a": "lap(phi)"}, 0),
        (SINGLE, {}, 20),
        (SINGLE, SINGLE | {"output.derived.a": "lap(phi)"}, 20),
        (
            SINGLE | {"output.times": [0.2]},
            SINGLE | {"output.times": [0.2], "output.series.a": "least(phi)"},
            20,
        ),
    ],
)
def test_nothing_is_made_from_rounded_snapshots(run_file, steps, first, second, taken):
    heq.run(run_file, "out.zarr", overrides=first)
    steps.count = 0
    changed = heq.run(run_file, "out.zarr", overrides=second)
    assert steps.count == taken
    fresh = heq.run(run_file, overrides=second)
    for name in {"phi", "a"} & set(fresh):
        np.testing.assert_array_equal(changed[name].values, fresh[name].values, strict=True)


def test_a_change_of_precision_that_is_cut_short_spoils_no_checkpoint(make_spec, interrupt, steps):
    interrupt(make_spec(), "out.zarr", at=5)
    steps.then(1, lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run_into(make_spec(SINGLE), "out.zarr")
    steps.then(None, None)
    run_into(make_spec(), "out.zarr")
    assert steps.count == 15


def test_a_sweep_is_single_if_all_its_runs_are(spec, client):
    both = heq.sweep(spec({"output.dtype": ["float64", np.float32]}), client)
    single = heq.sweep(spec({"seed": [0]}, output={"dtype": "float32"}), client)
    assert (both.phi.dtype, single.phi.dtype, heq.analysis.final(single).phi.dtype) == ("f8", "f4", "f4")
    np.testing.assert_array_equal(both.phi[0].astype("f4"), single.phi[0])
    assert both.run_key[0] == heq.sweeps.run_keys(spec({}))[0] != both.run_key[1]


@pytest.mark.parametrize("size", [1e40, 1e-50])
def test_values_that_single_precision_cannot_hold_earn_a_warning(size):
    model = heq.GradientFlow("u^2", fields={"u": {}})
    with pytest.warns(heq.HeqWarning, match="of u is too large or too small for float32"):
        heq.simulate(model, heq.Grid([8], 1), size, t_end=0.1, dtype="float32")


def test_another_type_is_refused(run_file):
    with pytest.raises(heq.InputError, match=r"output\.dtype.*float32"):
        heq.run(run_file, overrides={"output.dtype": "float16"})
