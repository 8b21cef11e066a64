"""Analysis keeps the members of a family apart."""

import numpy as np
import pytest
import xarray as xr

from heqcore import analysis


@pytest.mark.parametrize(
    "function",
    [
        analysis.roughness,
        analysis.structure_factor,
        analysis.characteristic_length,
        lambda data, **options: analysis.phase_fraction(data, phases=(0, 3), **options),
        lambda data, **options: analysis.error(data, "x", **options),
    ],
)
def test_each_member_is_treated_as_a_field(grains_run, function):
    whole = function(grains_run, field="eta")
    assert whole.dims[:2] == ("snapshot", "eta_index")
    xr.testing.assert_allclose(whole.sel(eta_index=2), function(grains_run.eta.sel(eta_index=2)))


def test_errors_go_member_by_member(grains_run):
    start = grains_run.eta.sel(snapshot=0)
    assert (analysis.error(start, "i + cos(pi*x/6) + sin(2*pi*y/9)/i") < 1e-12).all()
    shifted = (start + start.eta_index).isel(eta_index=[2, 0])
    np.testing.assert_allclose(analysis.error(start, shifted, norm="max"), [1, np.nan, 3])
