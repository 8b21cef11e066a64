import numpy as np
import pytest
import xarray as xr
from scipy import signal, stats

from heqcore import analysis
from heqcore.errors import InputError

TIME = xr.DataArray(np.arange(20.0), dims="time", coords={"time": np.arange(20.0)})


@pytest.mark.filterwarnings("error")
def test_standard_error_across_seeds_leaves_out_a_missing_run():
    exponents = xr.DataArray([0.30, 0.35, np.nan, 0.31], dims="seed")
    values = (2 * TIME**exponents).where(TIME >= 3, 99)
    fit = analysis.fit_power_law(values.chunk(seed=1), window=(3, 19))
    assert fit.exponent.chunks is not None
    assert fit.compute().to_pandas().to_dict() == pytest.approx(
        {"exponent": 0.32, "uncertainty": stats.sem([0.30, 0.35, 0.31]), "prefactor": 2, "samples": 3}
    )


def test_one_series_agrees_with_scipy():
    values = 3 * TIME**0.5 * np.random.default_rng(1).lognormal(sigma=0.1, size=20)
    fit, line = analysis.fit_power_law(values), stats.linregress(np.log(TIME[1:]), np.log(values[1:]))
    assert fit.exponent == pytest.approx(line.slope)
    assert fit.uncertainty == pytest.approx(line.stderr)
    assert fit.prefactor == pytest.approx(np.exp(line.intercept))


@pytest.mark.parametrize("correlation", [0, 0.5, 0.9])
def test_the_uncertainty_of_one_series_is_the_scatter_between_such_series(correlation):
    noise = signal.lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=(400, 500)))[:, 100:]
    times = np.geomspace(1, 100, 400)
    values = xr.DataArray(times**0.5 * np.exp(0.01 * noise), {"time": times}, ("trial", "time"))
    fits = analysis.fit_power_law(values.chunk(time=100)).compute()
    assert fits.uncertainty.median().item() == pytest.approx(fits.exponent.std().item(), rel=0.15)


def test_one_seed_has_no_uncertainty():
    assert np.isnan(analysis.fit_power_law(TIME.expand_dims(seed=[0])).uncertainty)


@pytest.mark.parametrize("options", [{"window": (50, 60)}, {"along": "dt"}, {"across": "sed"}])
def test_bad_options_are_refused(options):
    with pytest.raises(InputError):
        analysis.fit_power_law(TIME, **options)
