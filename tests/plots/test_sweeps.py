"""Each kind of sweep gets its own panels. The field here is a cos(x) e^(−(k + 1) t), so all is known."""

from pathlib import Path

import numpy as np
import pytest

import heqcore as heq
from heqcore import plots

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::heqcore.HeqWarning")
A, K = "model.parameters.a", "model.parameters.k"


@pytest.fixture
def drawn(client):
    """Gives the result and its panels by the label of what they show, and checks every legend."""

    def draw(sweep, **changes):
        spec = {
            "model": {
                "free_energy": "k*u^2/2 + grad2(u)/2",
                "fields": {"u": {}},
                "parameters": {"a": 1, "k": 1},
            },
            "grid": {"shape": [8], "length": "2*pi"},
            "initial": "a*cos(x)",
            "time": {"t_end": 1, "scheme": "gauss4", "dt": 0.05},
            "output": {"times": {"every": 0.1}, "series": {"peak": "largest(u)"}},
        }
        result = heq.sweep(spec | changes | {"sweep": sweep}, client)
        figure = plots.overview(result)
        figure.draw_without_rendering()
        for legend in filter(None, (ax.get_legend() for ax in figure.axes)):
            box = legend.get_window_extent()
            assert not any(box.overlaps(ax.bbox) for ax in figure.axes)
            assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)
        panels = {}
        for ax in (ax for ax in figure.axes if ax.get_label() != "<colorbar>"):
            bars = [each.colorbar for each in ax.collections if each.colorbar]
            panels.setdefault(bars[0].ax.get_ylabel() if bars else ax.get_ylabel(), []).append(ax)
        return result, panels

    return draw


def test_two_parameters_give_a_map(drawn):
    _, panels = drawn({A: [3, 1, 2], K: [0.01, 0.1, 1]})
    (ax,) = panels["final peak"]
    exact = np.outer(np.exp(-1 - np.array([0.01, 0.1, 1])), [1, 2, 3])
    np.testing.assert_allclose(ax.collections[0].get_array(), exact, rtol=1e-5)
    assert (ax.get_xlabel(), ax.get_xscale(), ax.get_ylabel(), ax.get_yscale()) == ("a", "linear", "k", "log")


def test_a_design_gives_a_scatter_of_where_each_run_stopped(drawn):
    time = {"t_end": 9, "stop": "peak < 0.5"}
    result, panels = drawn({"sample": {"size": 8, "ranges": {A: [1, 3], K: [0, 2]}}}, time=time)
    (dots,) = panels["time of the stop"][0].collections
    a, k = dots.get_offsets().data.T
    np.testing.assert_array_equal([a, k], [result.a, result.k])
    np.testing.assert_allclose(dots.get_array(), np.log(2 * a) / (k + 1), rtol=1e-3)
    ends = [line.get_xydata()[-1] for line in panels["peak"][0].lines]
    np.testing.assert_allclose(ends, np.transpose([dots.get_array(), np.full(8, 0.5)]), rtol=1e-6)


def test_a_design_of_more_keys_is_drawn_against_each_and_marks_what_diverged(drawn):
    Path("d.csv").write_text(f"{A},{K},time.scheme\n1,1,icn\n2,0,gauss4\n3,2,icn\n1e150,-19,gauss4\n")
    _, panels = drawn({"sample": {"file": "d.csv"}})
    by_a, _, by_scheme = panels["final peak"]
    np.testing.assert_allclose(
        by_a.lines[0].get_ydata().astype(float), [1, 2, 3] * np.exp([-2, -1, -3]), 0.01
    )
    assert [tick.get_text() for tick in by_scheme.get_xticklabels()] == ["gauss4", "icn"]
    assert by_a.get_legend().texts[0].get_text() == "diverged"


def test_seeds_give_a_mean_and_a_band(drawn):
    result, panels = drawn({K: [1, 2], "seed": {"range": [0, 3]}}, initial="1 + rand()")
    ax, peaks = panels["peak"][0], result.peak.sel(k=2).values
    np.testing.assert_allclose(ax.lines[1].get_ydata(), peaks.mean(0))
    top = ax.collections[1].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(peaks[:, 0].mean() + peaks[:, 0].std(ddof=1))
    ends = panels["final peak"][0].lines[0].get_ydata().astype(float)
    np.testing.assert_allclose(ends, result.peak.sel(time=1).mean("seed"))


def test_a_mean_ends_where_the_first_seed_stops(drawn):
    result, panels = drawn({"seed": [0, 1, 2]}, initial="3*rand()", time={"t_end": 9, "stop": "peak < 0.5"})
    mean, *later = panels["peak"][0].lines
    assert result.stopped_at.min() - 0.1 < mean.get_xdata()[-1] <= result.stopped_at.min()
    assert [line.get_xdata()[-1] for line in later] == result.stopped_at.values.tolist()


def test_keys_that_are_no_numbers_label_the_axis(drawn):
    _, panels = drawn({"time.relaxation": [True, False]})
    assert [tick.get_text() for tick in panels["final peak"][0].get_xticklabels()] == ["False", "True"]
    assert [line.get_label() for line in panels["peak"][0].lines] == [
        "relaxation = True",
        "relaxation = False",
    ]


def test_grids_give_errors_and_orders_in_space(drawn):
    grid = {"length": "2*pi", "method": "finite_volume"}
    _, panels = drawn({"grid.shape": [[16], [32], [64], [128]]}, grid=grid)
    errors, cost = panels["L2 error"]
    np.testing.assert_allclose(errors.lines[0].get_xdata(), [16, 32, 64])
    np.testing.assert_allclose(panels["observed order"][0].lines[0].get_ydata(), 2, atol=0.1)
    assert cost.get_xlabel() == "wall time (s)"


def test_fixed_and_adaptive_steps_each_get_their_errors(drawn):
    union = [{"time.dt": [0.1, 0.05, 0.025]}, {"time.tolerance": [1e-4, 1e-6], "time.scheme": ["radau5"]}]
    _, panels = drawn(union, time={"t_end": 1, "scheme": "icn"})
    assert [ax.get_xlabel() for ax in panels["L2 error"]] == ["Δt", "transforms", "tolerance", "transforms"]
    assert [len(ax.lines[0].get_xdata()) for ax in panels["L2 error"]] == [2, 2, 1, 1]
