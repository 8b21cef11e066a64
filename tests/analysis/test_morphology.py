import json

import numpy as np
import pytest
import xarray as xr

from heqcore import analysis
from heqcore.errors import HeqWarning, InputError


@pytest.mark.parametrize("method", ["count", "lever"])
def test_fraction_of_a_disk(make_field, method):
    disk = make_field(lambda x, y: 0.5 + 0.2 * np.tanh((3 - np.hypot(x, y)) / 0.1), (200, 200), 10, origin=-5)
    inside = analysis.phase_fraction(disk, phases=(0.3, 0.7), method=method)
    outside = analysis.phase_fraction(disk, phases=(0.7, 0.3), method=method)
    assert inside == pytest.approx(np.pi * 9 / 100, rel=5e-3)
    assert outside == pytest.approx(1 - np.pi * 9 / 100, rel=5e-3)


def test_lever_rule_takes_a_series_of_means():
    means = xr.DataArray([-1, 0.5], dims="time")
    np.testing.assert_allclose(analysis.phase_fraction(means, method="lever"), [0, 0.75])


def test_roughness_of_a_sine_and_of_a_diverged_run(make_field, stack):
    surface = make_field(lambda x, y: 7 + 3 * np.sin(x) * np.sin(2 * y), (9, 12), 2 * np.pi)
    run = stack("snapshot", {0: surface, 1: surface * np.nan}).chunk(snapshot=1)
    np.testing.assert_allclose(analysis.roughness(run), [1.5, np.nan])
    assert np.isnan(analysis.phase_fraction(run, phases=(4, 10))[1])


@pytest.mark.parametrize("options", [{"phases": (1, 1)}, {"method": "guess"}])
def test_bad_options_are_refused(make_field, options):
    with pytest.raises(InputError):
        analysis.phase_fraction(make_field(lambda x: x, 4, 1), **options)


@pytest.mark.parametrize("method", ["count", "lever"])
@pytest.mark.parametrize("phases", [(0, 1), (0.3, 0.7), (-1, 0), (1, 3)])
def test_other_phases_than_the_default_are_refused(make_field, phases, method):
    halves = make_field(
        lambda x: np.mean(phases) + np.ptp(phases) / 2 * np.tanh(9 * np.sin(x)), 64, 2 * np.pi
    )
    for data in (halves, halves.to_dataset().chunk()):
        with pytest.raises(InputError, match=rf"phases=\({phases[0]}, {phases[1]}\)"):
            analysis.phase_fraction(data, method=method).compute()
    assert analysis.phase_fraction(halves, phases=phases, method=method) == pytest.approx(0.5, abs=0.02)


def test_doubtful_phases_are_warned_of(make_field):
    unseparated = make_field(lambda x: 0.5 + 0.01 * np.sin(x), 16, 2 * np.pi)
    shallow = make_field(lambda x: 0.6 * np.sign(x - 0.2), 16, 1)
    means = xr.DataArray([0.5, 0.5], dims="time")
    for data, method in ((unseparated, "count"), (shallow, "lever"), (means, "lever")):
        with pytest.warns(HeqWarning, match="phases="):
            analysis.phase_fraction(data, method=method)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["count", "lever"])
def test_phases_of_minus_one_and_one_need_no_word(make_field, stack, method):
    halves = make_field(lambda x: np.sign(x - 0.49), 16, 1)
    run = stack("snapshot", {0: 0.01 * halves, 1: halves, 2: halves**2, 3: halves * np.nan}).chunk(snapshot=1)
    share = analysis.phase_fraction(run, method=method)
    assert share.chunks
    np.testing.assert_allclose(share, [0.5, 0.5, 1, np.nan])
    assert analysis.phase_fraction(-(halves**2), method=method) == 0
    built_in = xr.Dataset(
        {"phi": halves.clip(0)}, attrs={"run_file": json.dumps({"model": {"name": "allen_cahn"}})}
    )
    assert analysis.phase_fraction(built_in, method=method) == {"count": 0.5, "lever": 0.75}[method]
