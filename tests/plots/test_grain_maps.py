"""A family as a map of grains, and the work beside the energy."""

import numpy as np
from PIL import Image

from heqcore import plots
from heqcore.plots.choices import Choices
from heqcore.plots.grain_maps import grain_map, member_colours
from heqcore.plots.images import redraw
from heqcore.plots.scales import shared_limits


def test_grains_have_their_colours_boundaries_are_dark_and_a_matrix_is_white():
    members = np.array([[1, 1, 0.5, 0, 0, 0, 0], [0, 0, 0.5, 1, 1, 1e-9, 0]])
    row, colours = grain_map(members, np.array([4, 9]), (0, 1)), member_colours([4, 9])
    np.testing.assert_allclose(row[[0, 4, 6]], [*colours, [1, 1, 1]])
    assert row[2].max() < 0.3
    assert len(np.unique((255 * member_colours(np.arange(1, 101))).round(), axis=0)) == 100


def test_an_overview_has_one_row_for_a_family_and_shows_the_work(grains_run):
    figure = plots.overview(grains_run)
    images = [ax.images[0] for ax in figure.axes if ax.images]
    assert [image.get_array().ndim for image in images] == [2] * 3 + [3] * 3 + [2] * 3
    assert (images[3].get_array().shape, images[3].origin) == ((9, 12, 3), "lower")
    np.testing.assert_array_equal(figure.axes[-1].lines[0].get_ydata(), grains_run.work)


def test_a_selected_member_is_drawn_as_a_field(grains_run):
    ax = plots.panels()[1][0, 0]
    image = plots.field_panel(ax, grains_run.eta.sel(snapshot=0, eta_index=2))
    assert image.colorbar.ax.get_ylabel() == "eta[2]"


def test_one_axis_has_a_line_for_each_member(grains_run):
    ax, cut = plots.panels()[1][0, 0], grains_run.eta.isel(x=0)
    plots.field_panel(ax, cut[0])
    redraw(ax, cut[-1], (0, 1))
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], cut[-1])
    assert len(plots.overview(grains_run.isel(x=0), field="eta").axes[0].lines) == 6


def test_a_movie_of_a_family(grains_run):
    plots.movie(grains_run, "eta.gif", field="eta")
    with Image.open("eta.gif") as movie:
        assert movie.n_frames == 3


def test_a_rise_of_the_energy_by_work_is_no_blow_up(grains_run):
    run = grains_run.assign(status="diverged")
    run["energy"] = run.energy.copy(data=run.work.values)
    assert shared_limits(run, Choices("a")) == shared_limits(grains_run, Choices("a"))
