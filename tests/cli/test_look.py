"""plot, movie and export, on stores that the other commands wrote."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from PIL import Image

import heqcore as heq
from heqcore import analysis
from heqcore.cli import main

CONVERGENCE = Path(__file__).parents[2] / "config" / "examples" / "convergence.yaml"


def heq_status(*arguments):
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    return stop.value.code


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("look") / "convergence.zarr"
    heq.sweep(CONVERGENCE, workers=1, output=path)
    return path


def test_the_convergence_example_shows_each_order(store):
    order = analysis.observed_order(analysis.error(xr.open_zarr(store))).isel(snapshot=-1)
    for scheme, expected in {"icn": 2, "ibdf2": 2, "gauss4": 4, "radau5": 5}.items():
        finest = order.sel(scheme=scheme).dropna("dt").sortby("dt")[0]
        assert float(finest) == pytest.approx(expected, abs=0.25)


def test_plot_of_a_sweep(store, tmp_path):
    assert heq_status("plot", store, "-o", tmp_path / "sweep.svg") == 0
    assert "scheme = radau5" in (tmp_path / "sweep.svg").read_text()


def test_movie_of_a_selected_run(store, tmp_path):
    assert heq_status("movie", store, "-o", tmp_path / "a.gif", "-s", "scheme=ICN", "--select", "dt=0.1") == 0
    with Image.open(tmp_path / "a.gif") as gif:
        assert gif.n_frames == 2


def test_export_of_a_selected_run(store, tmp_path):
    path = tmp_path / "a.csv"
    assert heq_status("export", store, "-o", path, "--pfhub", "-s", "scheme=gauss4", "-s", "dt=0.4") == 0
    energy = xr.open_zarr(store).energy.sel(scheme="gauss4", dt=0.4).dropna("time")
    np.testing.assert_array_equal(np.loadtxt(path, delimiter=",", skiprows=1).T, [energy.time, energy])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["movie", "-o", "a.gif"], "--select scheme="),
        (["plot", "-o", "a.png", "-s", "scheme=icn", "-s", "dt=0.4"], "not_run"),
        (["plot", "-o", "a.png", "--field", "c"], "no field 'c'"),
        (["export", "-o", "a.txt"], ".csv"),
    ],
)
def test_bad_input_exits_with_2(store, tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    assert heq_status(*arguments, store) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_analysis_of_a_sweep_over_grids_and_walls(tmp_path):
    spec = {
        "model": {"name": "allen_cahn", "epsilon": 1},
        "grid": {"shape": [12, 12], "length": ["2*pi", "2*pi"]},
        "initial": {"phi": "0.1*cos(x)*cos(2*y)"},
        "time": {"scheme": "icn", "dt": 0.1, "t_end": 0.1},
        "sweep": {"grid.shape": [[12, 12], [18, 15]], "grid.boundary": ["periodic", ["no_flux", "periodic"]]},
    }
    start = heq.sweep(spec, workers=1, output=tmp_path / "grids.zarr").isel(snapshot=0)
    np.testing.assert_allclose(analysis.characteristic_length(start), 2 * np.pi / np.sqrt(5))
    np.testing.assert_allclose(analysis.error(start, "0"), 0.1 * np.pi)
    np.testing.assert_allclose(analysis.error(start, start.isel(shape=1, boundary=1)), 0, atol=1e-14)


def test_a_netcdf_export_says_how_to_suit_viewers(tmp_path, capsys):
    run_file = {
        "model": {"name": "allen_cahn", "epsilon": 1},
        "grid": {"shape": [4, 4], "length": 4},
        "initial": 1,
        "time": {"t_end": 0},
    }
    heq.run(run_file, tmp_path / "run.zarr")
    for flags, axes in (((), ("x", "y")), (("--zyx",), ("y", "x"))):
        assert heq_status("export", tmp_path / "run.zarr", "-o", tmp_path / "run.nc", *flags) == 0
        assert ("add --zyx" in capsys.readouterr().err) == (not flags)
        with xr.open_dataset(tmp_path / "run.nc") as file:
            assert file.phi.dims[1:] == axes


@pytest.mark.parametrize("kept", [0, 1])
def test_a_partial_result_is_shown_and_said_to_be_so(store, monkeypatch, capsys, kept):
    run = (
        xr.open_zarr(store).sel(scheme="icn", dt=0.1, drop=True).isel(time=slice(kept), snapshot=slice(kept))
    )
    run = run.assign(status="running").assign_attrs(partial="running, at t = 0 of 1")
    monkeypatch.setattr("heqcore.runs.open_result", lambda path: run)
    flags = ["--cmap", "viridis", "--limits", "-2", "2", "--xscale", "log", "--series", "energy,mean_phi"]
    assert heq_status("plot", store, "-o", "a.svg", *flags) == 0
    assert "Partial result: running, at t = 0 of 1" in Path("a.svg").read_text()
    said = capsys.readouterr().err
    assert [heq_status("export", store, "-o", name) for name in ("a.csv", "a.nc")] == [0, 0]
    assert len(Path("a.csv").read_text().splitlines()) == 1 + kept
    assert heq_status("export", store, "-o", "a.vti") == (0 if kept else 2)
    assert heq_status("movie", store, "-o", "a.gif", *flags[:5]) == (0 if kept else 2)
    assert (said + capsys.readouterr().err).count("partial: running, at t = 0 of 1") == 5


def test_a_run_file_in_place_of_its_result_points_to_the_store(capsys):
    assert heq_status("plot", CONVERGENCE, "-o", "a.png") == 2
    assert "convergence.zarr" in capsys.readouterr().err
