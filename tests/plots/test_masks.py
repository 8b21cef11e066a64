"""The outside of a mask is hatched or empty, and never a colour."""

import numpy as np
import pytest
import xarray as xr

from heqcore import plots
from heqcore.plots.images import redraw


@pytest.fixture
def ax():
    return plots.panels()[1][0, 0]


def test_a_profile_is_hatched_between_its_pieces(make_run, ax):
    phi = make_run(1).phi[0]
    plots.field_panel(ax, phi.where((phi.x > 1) & (phi.x != 3)))
    assert [(patch.get_x(), patch.get_width()) for patch in ax.patches] == [(-0.25, 1.5), (2.75, 0.5)]
    assert ax.patches[0].get_hatch() and ax.get_xlim() == (-0.25, 5.75)


@pytest.mark.parametrize("name", ["a", "eta"])
def test_an_image_spans_the_box_and_is_clear_outside(grains_run, ax, name):
    field = grains_run[name]
    inside = (field.x > 3) & (field.y != field.y[4])
    image = plots.field_panel(ax, field.where(inside)[0])
    redraw(ax, field.where(inside)[-1], (0, 1))
    np.testing.assert_array_equal(image.to_rgba(image.get_array())[..., 3], inside.T)
    assert ax.patches[0].get_hatch()


def test_a_solid_shows_what_faces_the_eye(ax):
    x, y, z = (xr.DataArray(np.arange(12.0), {axis: np.arange(12.0)}) for axis in "xyz")
    ball = (z - 5.5 + 0 * x * y).where((x - 5.5) ** 2 + (y - 5.5) ** 2 + (z - 5.5) ** 2 < 25)
    image = plots.field_panel(ax, ball)
    pixels, (left, right, bottom, top) = image.get_array(), image.get_extent()
    seen = pixels[..., 3] > 0
    assert seen.mean() * (right - left) * (top - bottom) == pytest.approx(np.pi * 25, rel=0.1)
    redness = (pixels[..., 0] - pixels[..., 2])[seen]
    assert redness[:50].max() < 0 < redness[-50:].min()


def test_a_sample_is_shown_as_a_solid_and_cut_where_it_has_material(make_run):
    run = make_run(3).isel(snapshot=[-1])
    figure = plots.overview(run.assign(phi=run.phi.where(run.z < 1)))
    assert [ax.get_title() for ax in figure.axes if ax.images] == ["t = 1", "t = 1, z = 0.5"]
