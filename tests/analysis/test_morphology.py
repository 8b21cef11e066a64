import numpy as np
import pytest
import xarray as xr

from heqcore import analysis
from heqcore.errors import InputError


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
    assert np.isnan(analysis.phase_fraction(run)[1])


@pytest.mark.parametrize("options", [{"phases": (1, 1)}, {"method": "guess"}])
def test_bad_options_are_refused(make_field, options):
    with pytest.raises(InputError):
        analysis.phase_fraction(make_field(lambda x: x, 4, 1), **options)
