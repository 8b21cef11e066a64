import numpy as np
import pytest
import xarray as xr

import heqcore as heq
from heqcore import plots
from heqcore.errors import InputError


def images(figure):
    return {ax.get_title(): ax.images[0].get_array() for ax in figure.axes if ax.images}


def test_run_shows_snapshots_from_first_to_last_above_the_energy(make_run):
    run = make_run()
    figure = plots.overview(run)
    assert list(images(figure)) == ["t = 0", "t = 0.4", "t = 0.6", "t = 1"]
    np.testing.assert_array_equal(images(figure)["t = 1"], run.phi[-1].T)
    np.testing.assert_array_equal(figure.axes[-1].lines[0].get_ydata(), run.energy)


def test_one_dimension_gives_profiles_of_each_field(make_run):
    run = make_run(1)
    run["other"] = -run.phi
    first, second, _ = plots.overview(run).axes
    np.testing.assert_array_equal([line.get_ydata() for line in first.lines], run.phi)
    np.testing.assert_array_equal([line.get_ydata() for line in second.lines], -run.phi)
    assert [ax.get_ylabel() for ax in plots.overview(run, field="other").axes] == ["other", "energy"]


def test_three_dimensions_give_central_slices(make_run):
    run = make_run(3).isel(snapshot=-1)
    shown = images(plots.overview(run))
    assert list(shown) == ["t = 1, z = 1.5", "t = 1, y = 2", "t = 1, x = 3"]
    np.testing.assert_array_equal(shown["t = 1, y = 2"], run.phi.sel(y=2).T)


def test_diverged_run_shows_what_came_before_and_why(diverged, tmp_path):
    figure = plots.overview(diverged)
    plots.save(figure, tmp_path / "run.pdf")
    assert list(images(figure)) == ["t = 0", "t = 0.2", "t = 0.4"]
    assert "it blew up" in figure.get_suptitle()


def test_run_that_diverged_before_any_snapshot_shows_its_energy(diverged):
    assert [ax.get_ylabel() for ax in plots.overview(diverged.sel(snapshot=[1])).axes] == ["energy"]


def test_sweep_has_a_panel_for_each_scheme_below_its_errors(make_run):
    def join(dim, labels, make):
        return xr.concat([make(label) for label in labels], xr.DataArray(labels, dims=dim), join="outer")

    sweep = join(
        "scheme",
        ["icn", "gauss4"],
        lambda scheme: join("dt", [0.1, 0.05, 0.025], lambda dt: make_run(scheme=scheme, dt=dt)),
    )
    errors, orders, cost, icn, gauss = plots.overview(sweep.chunk(dt=1)).axes
    assert (icn.get_title(), gauss.get_title()) == ("scheme = icn", "scheme = gauss4")
    np.testing.assert_array_equal(gauss.lines[0].get_ydata(), sweep.energy[1, 0].dropna("time"))
    slopes = [np.polyfit(*np.log(line.get_xydata().T), 1)[0] for line in errors.lines]
    assert slopes == pytest.approx([2, 4], abs=0.3)
    assert orders.get_legend().texts[0].get_text() == "icn: 2.0"
    np.testing.assert_array_equal(cost.lines[1].get_xdata(), sweep.transforms[1, :2])
    np.testing.assert_array_equal(cost.lines[1].get_ydata(), errors.lines[1].get_ydata())
    with pytest.raises(InputError, match="no run of this sweep"):
        plots.overview(sweep.assign(status=sweep.status.where(False, "not_run")))


@pytest.mark.parametrize("draw", [plots.overview, lambda result: plots.movie(result, "a.gif")])
def test_what_is_not_a_result_is_refused_with_the_cure(make_run, draw):
    with pytest.raises(InputError, match=r"open_result\('run.zarr'\)"):
        draw("run.zarr")
    with pytest.raises(InputError, match="field="):
        draw(make_run().phi)


def test_a_grid_that_is_too_coarse_is_said_in_the_picture():
    start = "tanh((0.3 - abs(x - 1))/0.03)"
    with pytest.warns(heq.HeqWarning, match="too coarse"):
        run = heq.simulate(heq.AllenCahn(0.02), heq.Grid(32, 2, refine=False), start, t_end=100)
    assert "the grid may be too coarse" in plots.overview(run).get_suptitle()
