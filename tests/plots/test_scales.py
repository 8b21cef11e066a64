"""A colour means the same in every panel of a field."""

import numpy as np
import pytest
import xarray as xr

from heqcore import plots
from heqcore.cli import main


def scales(figure):
    return [ax.images[0].get_clim() for ax in figure.axes if ax.images]


@pytest.fixture
def droplet(make_run):
    """A droplet in a corner of a box at about −0.95, which no central slice meets."""
    run = make_run(3).isel(snapshot=[0, -1])
    run["phi"] = -0.95 + 0.01 * run.phi
    run["phi"][:, 0, 0, 0] = 1
    return run


def test_each_field_has_one_scale_of_its_own(make_run):
    run = make_run().isel(snapshot=[0, -1])
    run["other"] = 10 + run.phi
    first, second, third, fourth = scales(plots.overview(run))
    assert first == second and first[0] <= run.phi.min() and run.phi.max() <= first[1] < 10
    assert third == fourth == (run.other.min(), run.other.max())


def test_slices_have_the_scale_of_the_whole_box(droplet):
    assert set(scales(plots.overview(droplet))) == {(-1, 1)}


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize(("command", "name"), [("plot", "a.png"), ("movie", "a.gif")])
def test_a_selected_slice_has_it_too(droplet, tmp_path, monkeypatch, command, name):
    droplet.to_zarr(tmp_path / "run.zarr")
    figures = []
    make = plots.canvas.Picture
    monkeypatch.setattr(plots.canvas, "Picture", lambda **k: figures.append(make(**k)) or figures[-1])
    with pytest.raises(SystemExit, match="0"):
        main([command, str(tmp_path / "run.zarr"), "-o", str(tmp_path / name), "-s", "z=1"])
    assert set(scales(figures[0])) == {(-1, 1)}


def test_a_blow_up_does_not_blank_what_came_before(diverged):
    run = diverged.copy(deep=True)
    run["phi"][2] *= 1e20
    run["energy"].loc[0.4] = 1e80
    figure = plots.overview(run)
    assert set(scales(figure)) == {(run.phi[:2].min().item(), run.phi[:2].max().item())}
    assert [ax.images[0].colorbar.extend for ax in figure.axes if ax.images] == ["neither", "neither", "max"]


def test_round_off_is_not_drawn_as_a_pattern():
    field = xr.DataArray(1 + 2e-16 * np.eye(3), dims=("x", "y"))
    assert plots.field_panel(plots.panels()[1][0, 0], field).get_clim() == pytest.approx((0.5, 1.5))


def test_a_step_keeps_its_colour_in_a_panel_that_lacks_other_steps():
    energy = xr.DataArray([[2.0, 1], [3, 1]], {"dt": [0.2, 0.1], "time": [0, 1]})
    full, lacking = plots.panels(1, 2)[1][0]
    plots.curves(full, energy)
    plots.curves(lacking, energy.where(energy.dt < 0.2))
    assert lacking.lines[0].get_color() == full.lines[1].get_color()
