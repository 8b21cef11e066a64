"""Analysis over the material, and the three meanings of NaN."""

import json
import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import heqcore as heq
from heqcore import analysis
from heqcore.analysis.selection import recorded
from heqcore.errors import HeqWarning, InputError

# Whole rows of the box are outside the second, both in its middle and at its end.
MASKS = ["x^2 + y^2 < 9", "(y < -1) + (abs(y - 1.6) < 0.9)"]


@pytest.fixture(params=["joined", pytest.param("stored", marks=pytest.mark.slow)])
def sweep(request, make_field, stack):
    """The shared axes are evenly spaced along x and not along y."""
    if request.param == "joined":

        def runs(shape):
            phi = make_field(lambda x, y: 0.1 * x + 0.01 * y**2, shape, 8, origin=-4).expand_dims(
                snapshot=[0]
            )
            masks = [phi.x**2 + phi.y**2 < 9, (phi.y < -1) | (abs(phi.y - 1.6) < 0.9), True]
            return stack("mask", {number: phi.where(mask) for number, mask in enumerate(masks)})

        phi = stack("shape", {"8x12": runs((8, 12)), "16x8": runs((16, 8))})
        phi["shape"].attrs["key"] = "grid.shape"
        return phi.chunk(mask=1).to_dataset()
    spec = {
        "model": {"name": "allen_cahn", "epsilon": 2},
        "grid": {"shape": [8, 8], "length": 8, "origin": -4},
        "initial": "0.1*x + 0.01*y^2",
        "time": {"t_end": 0},
        "sweep": {"grid.shape": [[8, 12], [16, 8]], "grid.mask": [*MASKS, None]},
    }
    with warnings.catch_warnings(action="ignore", category=HeqWarning):  # The grids are coarse.
        return heq.sweep(spec, workers=1, output="sweep.zarr")


@pytest.mark.parametrize("shape", [(8, 12), (16, 8)])
def test_padding_is_told_from_the_outside(sweep, shape):
    grid, label = heq.Grid(shape, 8, -4), "x".join(map(str, shape))
    x, y = np.broadcast_arrays(*grid.mesh().values())
    masks = [x**2 + y**2 < 9, (y < -1) | (abs(y - 1.6) < 0.9), x < 9]
    values = [(0.1 * x + 0.01 * y**2)[mask] for mask in masks]
    norms = [np.sqrt(grid.cell_volume * (part**2).sum()) for part in values]
    np.testing.assert_allclose(analysis.error(sweep, "0").sel(shape=label, snapshot=0), norms)
    one = sweep.phi.sel(shape=label, snapshot=0)
    np.testing.assert_allclose(analysis.error(one, "0"), norms)
    np.testing.assert_allclose(analysis.roughness(one), [part.std() for part in values])
    shares = [np.mean(part > 0.05) for part in values]
    np.testing.assert_allclose(analysis.phase_fraction(one, phases=(0, 0.1)), shares)
    for index, mask in enumerate(masks):
        np.testing.assert_array_equal(
            recorded(sweep.sel(shape=label).isel(mask=index)).phi[0].notnull(), mask
        )


def test_swept_boxes_are_read_from_their_labels(make_field, stack):
    fields = {
        origin: make_field(lambda x: np.where(abs(x - 3.2) < 1, 1.0, np.nan), 8, 4, origin=origin)
        for origin in (1.0, 2.0)
    }
    runs = stack("origin", fields).expand_dims(snapshot=[0]).to_dataset().assign(status="completed")
    runs["origin"].attrs["key"] = "grid.origin"
    for origin, field in fields.items():
        np.testing.assert_array_equal(recorded(runs.sel(origin=origin)).x, field.x)


def test_thin_sheets_are_not_taken_for_a_coarser_grid(make_field):
    field = make_field(lambda x: np.where((x == 2) | (x == 6), 1.0, np.nan), 16, 16)
    run = field.to_dataset().assign_attrs(run_file=json.dumps({"grid": {"shape": [16], "length": [16]}}))
    assert analysis.error(run, "0") == pytest.approx(np.sqrt(2))
    with pytest.raises(InputError, match="thin mask or a coarser run"):
        analysis.error(field, "0")


def test_nan_is_silent_only_for_a_state_that_does_not_exist(make_field, stack):
    disc = make_field(lambda x, y: np.where(x**2 + y**2 < 9, x, np.nan), (8, 8), 8, origin=-4)
    assert np.isnan(analysis.roughness(stack("snapshot", {0: disc, 1: disc * np.nan}))).values.tolist() == [
        0,
        1,
    ]
    with pytest.warns(HeqWarning, match="misses the material"):
        assert np.isnan(analysis.roughness(disc.sel(y=-4)))
    with np.errstate(invalid="ignore"):
        assert analysis.error(disc, lambda x, y: x + 0 * np.sqrt(9 - x**2 - y**2)) == 0
        with pytest.warns(HeqWarning, match="exact solution is not finite"):
            assert np.isnan(analysis.error(disc, lambda x: np.sqrt(x)))


@pytest.mark.parametrize("boundary", ["periodic", "no_flux"])
def test_a_masked_reference_is_interpolated_to_second_order(make_field, boundary):
    def field(size, radius=0.9):
        def function(x, y):
            return np.where(x**2 + y**2 > radius**2, np.sin(np.pi * x) * np.cos(np.pi * y), np.nan)

        return make_field(function, (size, size), 2, boundary, -1)

    coarse, fine = (analysis.error(field(23), field(size), norm="max") for size in (40, 160))
    assert fine < 2e-3 and fine < coarse / 10
    for size in (23, 40):
        with pytest.raises(InputError, match="masks differ"):
            analysis.error(field(23, radius=0.5), field(size))


def test_a_masked_reference_is_of_third_order_at_the_edge_too(make_field):
    """The wave runs along a diagonal, so its mixed derivative counts."""

    def field(size):
        wave = make_field(lambda x, y: np.sin(np.pi * (x + y) + 0.3), (size, size), 2, "no_flux", -1)
        return wave.where(wave.x**2 + wave.y**2 < 0.64)

    coarse, fine = (analysis.error(field(37), field(size), norm="max") for size in (40, 160))
    assert fine < 2e-5 and fine < coarse / 4**3


def test_runs_with_other_masks_are_not_compared(make_field, stack):
    runs = stack("radius", {r: make_field(lambda x, r=r: np.where(x < r, x, np.nan), 8, 8) for r in (3, 5)})
    with pytest.raises(InputError, match="different masks"):
        analysis.error(runs, along="radius")


@pytest.mark.parametrize("shape", [(1024,), (128, 128), (32, 32, 32)])
@pytest.mark.parametrize("boundary", ["periodic", "no_flux"])
def test_pores_do_not_enter_the_length(make_field, shape, boundary):
    pores = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 1) > 0
    stripes = make_field(lambda *x: np.cos(np.pi / 4 * x[0]), shape, shape, boundary)
    assert analysis.characteristic_length(stripes.where(pores)) == pytest.approx(8, rel=0.04)


def test_a_length_that_the_mask_limits_is_warned_of(make_field):
    stripes = make_field(
        lambda x, y: np.where(x**2 + y**2 < 36, np.sin(x / 3), np.nan), (32, 32), 32, origin=-16
    )
    with pytest.warns(HeqWarning, match="mask limits"):
        analysis.characteristic_length(stripes)


def test_a_mask_keeps_the_level_of_white_noise_and_the_place_of_a_peak(make_field):
    noise = np.random.default_rng(0).normal(scale=2, size=(192, 192))
    field = make_field(lambda x, y: np.where(x**2 + y**2 < 30**2, noise, np.nan), (192, 192), 96, origin=-48)
    assert analysis.structure_factor(field).sel(k=slice(1, 6)).mean() == pytest.approx(4 * 0.25, rel=0.04)
    factor = analysis.structure_factor(xr.ufuncs.cos(0 * field + field.x * np.pi / 4))
    assert factor.idxmax("k") == pytest.approx(np.pi / 4) and factor.min() >= 0
