import numpy as np
import pytest
import xarray as xr

from heqcore import plots
from heqcore.errors import InputError


@pytest.fixture
def ax():
    return plots.panels()[1][0, 0]


def test_field_panel_puts_x_across_and_high_values_in_red(ax):
    coords = {"y": [0.5, 1.5], "x": [0.0, 1, 2, 3]}
    field = xr.DataArray([[-1.0, -1, -1, -1], [-1, -1, -1, 1]], coords, name="phi")
    assert plots.field_panel(ax, field).get_extent() == [-0.5, 3.5, 0, 2]
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    for point, is_red in [((3, 1.5), True), ((3, 0.5), False), ((0, 1.5), False)]:
        column, row = ax.transData.transform(point).astype(int)
        assert (pixels[row, column, 0] > pixels[row, column, 2]) == is_red


def test_curves_bridge_holes_and_mark_a_blow_up_without_following_it(ax):
    nan = np.nan
    energy = xr.DataArray(
        [[3, nan, 2, 1], [3, 2.5, 1e30, nan], [nan] * 4], {"dt": [0.1, 0.2, 0.4], "time": [0, 1, 2, 3]}
    )
    plots.curves(ax, energy, diverged=energy.dt == 0.2)
    steady, _, cross = ax.lines
    assert steady.get_xydata().tolist() == [[0, 3], [2, 2], [3, 1]]
    assert [text.get_text() for text in ax.get_legend().texts] == ["Δt = 0.1", "Δt = 0.2 (diverged)"]
    assert 3 < ax.get_ylim()[1] < 4
    assert cross.get_xydata().tolist() == [[2, ax.get_ylim()[1]]]
    plots.curves(ax, energy, diverged=energy.dt == 0.2, limits=(0, 7))
    assert ax.get_ylim() == (0, 7)
    assert ax.lines[-1].get_xydata().tolist() == [[2, 7]]


def test_labels_stay_text(ax, tmp_path):
    values = xr.DataArray([[1, 2]], {"case": [r"$\alpha_$"], "time": [0, 1]}, attrs={"long_name": "$<b>^$"})
    plots.curves(ax, values, hue="case")
    plots.save(ax.figure, tmp_path / "labels.svg")
    assert "<b>" not in (tmp_path / "labels.svg").read_text()


def test_slope_guide(ax):
    plots.slope_guide(ax, 4, x=(0.1, 0.2), y=1e-6)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[0.1, 1e-6], [0.2, 16e-6]])


def test_unknown_format_is_refused(ax, tmp_path):
    with pytest.raises(InputError, match=r"\.png, \.pdf"):
        plots.save(ax.figure, tmp_path / "figure")
