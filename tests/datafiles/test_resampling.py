import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from heqcore.errors import InputError
from heqcore.runfiles.initial import FieldBuilder
from heqcore.runfiles.sources import resolve_source
from heqcore.space import Grid


def on(grid, function):
    return np.broadcast_to(function(*grid.mesh().values()), grid.shape)


def save(grid, values):
    """As a result has it, with its points and its boundaries."""
    axes = zip(grid.coordinates().items(), grid.boundary, strict=True)
    coords = {axis: (axis, points, {"boundary": boundary}) for (axis, points), boundary in axes}
    xr.DataArray(values, coords, grid.axes).to_netcdf("a.nc", engine="scipy")
    return "a.nc"


def waves(x, y):
    return 3 + np.exp(np.sin(x + 0.3)) * np.cos(y / 2)


@pytest.mark.parametrize(("old", "new"), [((32, 9), (75, 20)), ((75, 20), (32, 9)), ((33, 20), (64, 10))])
def test_smooth_fields_are_exact(read, old, new):
    old, new = (Grid(shape, "2*pi", boundary=["periodic", "no_flux"]) for shape in (old, new))
    np.save("a.npy", on(old, waves))
    for name in ("a.npy", save(old, on(old, waves))):
        doubt = "stretched unevenly" if name == "a.npy" and old.shape == (33, 20) else None
        assert_allclose(read(name, new, doubt, resample=True), on(new, waves), atol=1e-11)
    with pytest.raises(InputError, match="resample: true"):
        read("a.npy", new)


@pytest.mark.parametrize("boundary", ["periodic", "no_flux"])
@pytest.mark.parametrize("shape", [(96, 96), (45, 50), (13, 12), (32, 32)])
@pytest.mark.parametrize("width", [1e-3, 0.02, 0.06])
def test_a_field_keeps_its_mean_and_its_bounds(read, boundary, shape, width):
    def drop(x, y):
        return 0.5 + (0.5 - 1e-9) * np.tanh((0.27 - np.hypot(x - 0.5, y - 0.45)) / width)

    old, new = Grid((32, 32), 1, boundary="no_flux"), Grid(shape, 1, boundary=boundary)
    values = on(old, drop)
    found = read(save(old, values), new, resample=True)
    assert found.mean() == pytest.approx(values.mean(), abs=1e-14)
    assert found.min() > 0 and found.max() < 1
    assert abs(found - on(new, drop)).mean() < (0.04 if shape == (13, 12) else 0.02 if width < 0.06 else 1e-4)


def test_noise_is_averaged_and_not_sampled(read):
    values = np.random.default_rng(0).random((16, 12))
    np.save("a.npy", values)
    found = read("a.npy", Grid((8, 6), 1, boundary="no_flux"), resample=True)
    assert_allclose(found, values.reshape(8, 2, 6, 2).mean(axis=(1, 3)))


@pytest.mark.parametrize("boundary", ["periodic", "no_flux"])
@pytest.mark.parametrize("points", [np.linspace(0, 1, 41), np.linspace(0, 1, 60) ** 1.3])
def test_coordinates_say_where_the_values_are(read, boundary, points):
    np.savez("a.npz", x=points, c=np.sin(2 * np.pi * points))
    grid = Grid(64, 1, boundary=boundary)
    assert_allclose(read("a.npz", grid, resample=True), on(grid, lambda x: np.sin(2 * np.pi * x)), atol=1e-3)


def test_another_box_earns_a_warning(read):
    old = Grid(64, 4)
    name = save(old, on(old, lambda x: np.cos(np.pi * x)))
    part, larger = Grid(40, 1, 1, "no_flux"), Grid(128, 8)
    found = read(name, part, "only the part in the box", resample=True)
    assert_allclose(found, on(part, lambda x: np.cos(np.pi * x)), atol=1e-6)
    found = read(name, larger, "stretched to fill", resample=True)
    assert_allclose(found, on(larger, lambda x: np.cos(np.pi * x / 2)), atol=1e-12)


def test_a_masked_result_is_extended_and_keeps_its_mean(read):
    old, new = (Grid((size, size), 2, -1, "no_flux", mask="disc") for size in (16, 40))
    disc, inside = (on(grid, np.hypot) < 0.7 for grid in (old, new))
    values = np.where(disc, on(old, lambda x, y: 2 + x + y**2), np.nan)
    found = read(save(old, values), new, inside=inside, resample=True)
    assert found[inside].mean() == pytest.approx(np.nanmean(values), abs=1e-14)
    assert abs(found - on(new, lambda x, y: 2 + x + y**2))[inside].max() < 0.15
    assert abs(read("a.nc", new, name="mask", resample=True).mean() - disc.mean()) < 0.02
    read("a.nc", new, "cells of the material", inside=np.ones(new.shape, bool), resample=True)
    assert np.isfinite(read("a.nc", Grid((40, 40), 2, -1), "has no value at", resample=True)).all()


def test_masks_and_labels_stay_whole(read):
    labels = np.random.default_rng(0).integers(1, 4, (8, 6))
    fine = labels.repeat(3, 0).repeat(3, 1)
    Image.fromarray(labels.T[::-1] == 2).save("a.png")
    assert_array_equal(read("a.png", (24, 18), name="mask", resample=True), fine == 2)
    fine[1::3, 1::3] = 7
    np.save("a.npy", fine)
    assert_array_equal(read("a.npy", count=3, labels=True, resample=True), labels)


def test_a_family_and_the_wrong_number_of_axes(read):
    old, new = Grid(8, 1), Grid(12, 1)
    members = [on(grid, lambda x: np.cos(2 * np.pi * x)) * [[1], [2]] for grid in (old, new)]
    np.save("a.npy", members[0])
    assert_allclose(read("a.npy", new, count=2, resample=True), members[1], atol=1e-14)
    with pytest.raises(InputError, match="cannot change the number of axes"):
        read("a.npy", new, resample=True)


def test_a_map_of_labels_may_have_holes_under_a_mask(read, tmp_path):
    grid, inside = Grid(4, 1, mask="x > 0"), np.array([False, True, True, True])
    for hole, known in ((np.nan, None), (0, inside)):
        np.save("a.npy", [hole, 2, 2, 1])
        source = resolve_source("eta", {"file": "a.npy", "labels": True}, "eta", grid, tmp_path, 2)
        members = FieldBuilder(grid, {}, 0, pytest.fail, known).build("eta", source, 2)
        assert_array_equal(members, [[np.nan, 0, 0, 1], [np.nan, 1, 1, 0]])
