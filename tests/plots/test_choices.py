"""Colour maps, scales, series, many fields, and runs that stopped or are unfinished."""

import numpy as np
import pytest
import xarray as xr

from heqcore import plots
from heqcore.errors import HeqWarning, InputError


@pytest.fixture(scope="module")
def run(make_run):
    run = make_run().isel(snapshot=[0, 2, 5])
    return run.assign(
        area=(run.time - 0.5).assign_attrs(expression="t - 0.5", long_name="area"),
        part=run.phi.where(run.x > 1).assign_attrs(expression="sqrt(x - 1.1)"),
    )


def images(figure):
    return [ax.images[0] for ax in figure.axes if ax.images]


def test_choices_reach_every_panel(run):
    with pytest.warns(HeqWarning, match="area is not positive"):
        figure = plots.overview(run, cmap="viridis", limits=(0, 2), xscale="log", yscale="log")
    assert [(image.cmap.name, image.get_clim()) for image in images(figure)] == 3 * [("viridis", (0, 2))]
    scales = [(ax.get_ylabel(), ax.get_xscale(), ax.get_yscale()) for ax in figure.axes[3:]]
    assert scales == [("energy", "log", "log"), ("area", "log", "linear")]
    np.testing.assert_array_equal(figure.axes[-1].lines[0].get_ydata(), run.area)


def test_a_derived_field_is_shown_by_name_and_its_gaps_are_no_mask(run):
    *_, panel, series = plots.overview(run, field="part", series="mean_phi").axes
    assert "not finite" in panel.get_title() and not panel.patches
    np.testing.assert_array_equal(panel.images[0].get_array()[0, 0], [1, 0, 1, 1])
    assert series.get_ylabel() == "mean of phi"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cmap": "viridus"}, "did you mean 'viridis'"),
        ({"limits": (1, 0)}, "lower first"),
        ({"xscale": "ln"}, "linear, log, symlog"),
        ({"series": "phi"}, "no series 'phi'"),
    ],
)
def test_bad_choices_are_named(run, options, message):
    with pytest.raises(InputError, match=message):
        plots.overview(run, **options)


def test_many_fields_get_one_panel_each(run):
    figure = plots.overview(run.assign({f"c{i}": i * run.phi for i in range(7)}))
    assert len(images(figure)) == 8 and figure.get_figheight() < figure.get_figwidth()
    np.testing.assert_array_equal(images(figure)[-1].get_array(), 6 * run.phi[-1].T)


def test_a_sweep_shows_each_runs_own_last_state_on_one_scale(run):
    stopped = run.sel(time=slice(0.4), snapshot=slice(0.4))
    stopped = stopped.assign(phi=stopped.phi.where(stopped.x > 2), stopped_at=0.4)
    runs = [stopped, run.assign(stopped_at=np.nan, status="running")]
    figure = plots.overview(xr.concat(runs, xr.DataArray([0, 1], dims="seed"), join="outer"))
    first, second = images(figure)
    assert [ax.get_title() for ax in figure.axes[:2]] == ["seed = 0\nt = 0.4", "seed = 1\nt = 1 (running)"]
    np.testing.assert_array_equal(first.get_array().filled(np.nan), stopped.phi[-1].T)
    assert first.get_clim() == second.get_clim() and "Partial" in figure.get_suptitle()
    assert [ax.get_ylabel() for ax in figure.axes[2:]] == ["free energy", "area"]


def test_panels_share_one_kind_of_time_axis():
    time = xr.DataArray(np.linspace(0, 1, 201), dims="time")
    rate = xr.DataArray([[1, 1], [200, 200]], {"a": [1, 2], "b": [1, 2]})
    sweep = xr.Dataset({"energy": np.exp(-rate * time), "status": xr.full_like(rate, "completed", object)})
    _, *timed = plots.overview(sweep.assign_coords(time=time)).axes
    assert [ax.get_xscale() for ax in timed] == 2 * ["symlog"]


def test_a_figure_shows_itself_to_a_notebook():
    assert plots.panels()[0]._repr_png_().startswith(b"\x89PNG")
