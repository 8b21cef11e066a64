from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from heqcore.errors import InputError
from heqcore.space import Grid

VALUES = np.random.default_rng(0).uniform(-1, 1, (8, 6)).round(4)
GRID, LINE = Grid((8, 6), (6, 3)), Grid(8, 6)
X, Y = GRID.coordinates().values()
FRAME = pd.DataFrame(VALUES)
POINTS = pd.DataFrame({"x": X.repeat(6), "y": np.tile(Y, 8), "c": VALUES.ravel()}).sample(
    frac=1, random_state=0
)


def text(frame, **options):
    return frame.to_csv(**{"index": False, **options})


TABLES = {
    "header and index": FRAME.to_csv(),
    "header": text(FRAME),
    "index": FRAME.to_csv(header=False),
    "named index": FRAME.rename_axis("row").to_csv(),
    "names": FRAME.add_prefix("r", axis=0).add_prefix("y").to_csv(),
    "as R has it": FRAME.add_prefix("V").to_csv(sep=" ", index_label=False),
    "decimal commas": FRAME.to_csv(sep=";", decimal=","),
    "pivot": POINTS.pivot(index="x", columns="y", values="c").to_csv(),
    "pivot with y down": POINTS.pivot(index="y", columns="x", values="c")[::-1].to_csv(),
    "fortran": text(FRAME, header=False, sep=" ", float_format="%.6E").replace("E", "D"),
    "list": text(POINTS),
    "list with an index": POINTS.to_csv(),
    "list in another order": text(POINTS[["c", "y", "x"]], sep="\t", decimal=","),
    "list with units": text(POINTS.set_axis(["X (um)", "Y [um]", "value"], axis=1)),
    "list with more columns": text(POINTS.assign(eta=1.5, z=0, note="fine")),
    "list under a comment": "# " + text(POINTS[["y", "x", "c"]], sep=" "),
    "list with units in its names": text(POINTS.set_axis(["x_um", "Y Position", "c"], axis=1)),
    "list in capitals": text(POINTS.assign(T=300)).upper(),
    "list with notes": text(POINTS.assign(note='one; "two",\nthree')) + ",,,\n",
    "list under titles": "48\nRun 3,,\n\n" + text(POINTS).replace("c\n", "c\nµm,µm,-\n"),
    "list with spaced units": text(POINTS[["y", "x", "c"]], sep=" ").replace("y x", "y (um) x (um)"),
    "from the second column": "".join(f";{line}\n" for line in text(FRAME, header=False, sep=";").split()),
    "list with no header": text(POINTS, header=False),
    "list of indices": text(POINTS.assign(x=POINTS.x / 0.75 + 1, y=POINTS.y * 2 + 1)).replace("x,y", "i,j"),
    "list from ParaView": text(POINTS.assign(z=0)).replace("x,y,c,z", "Points:0,Points:1,c,Points:2"),
}


@pytest.mark.parametrize("form", TABLES)
def test_every_form_gives_the_same_field(read, form):
    Path("t.csv").write_text(TABLES[form])
    assert_array_equal(read("t.csv", GRID), VALUES)
    doubt = "taken as labels" if form in ("header", "index") else None
    assert_array_equal(
        read("t.csv", Grid((16, 12), (6, 3)), doubt, resample=True).mean().round(12), VALUES.mean().round(12)
    )


@pytest.mark.parametrize(
    "table",
    [
        text(FRAME[0], header=False, sep=";", decimal=","),
        text(FRAME[0].rename("c"), sep=";", decimal=","),
        FRAME[0].to_csv(),
        text(FRAME[0]),
        text(pd.DataFrame({"x": X, "phi": VALUES[:, 0]})[::-1]),
        text(pd.DataFrame({"x": X, "y": VALUES[:, 0]})),
        text(pd.DataFrame({"eta": X, "c": VALUES[:, 0]})),
        text(pd.DataFrame({"x": X, "phi": VALUES[:, 0]}), header=False),
    ],
)
def test_a_profile(read, table):
    Path("t.csv").write_text(table)
    assert_array_equal(read("t.csv", LINE), VALUES[:, 0])


@pytest.mark.parametrize("form", ["decimal commas", "list in another order", "list under titles"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_as_windows_saves_it(read, form, encoding):
    Path("t.csv").write_text(TABLES[form], encoding, newline="\r\n")
    assert_array_equal(read("t.csv", GRID), VALUES)


def test_the_header_of_a_series_is_not_resampled(read):
    pd.Series([5.5] * 4).to_csv("t.csv", index=False)
    assert read("t.csv", (4,)).tolist() == [5.5] * 4
    with pytest.raises(InputError, match="may be a header"):
        read("t.csv", (8,), resample=True)


@pytest.mark.parametrize("header", ["x,y,u", "# x y u"])
def test_a_list_with_the_shape_of_the_grid_is_still_a_list(read, header):
    Path("t.csv").write_text(f"{header}\n0,0,5\n0,1.5,5\n2,0,5\n2,1.5,5\n")
    assert (read("t.csv", (4, 3), resample=True) == 5).all()
    with pytest.raises(InputError, match=r"no line gives the point|shape"):
        read("t.csv", (4, 3))


def test_fortran_drops_the_letter_of_a_long_exponent(read):
    Path("t.dat").write_text("0.25-100 1.5d0 -1Q+1")
    assert read("t.dat", (3,)).tolist() == [0.25e-100, 1.5, -10]


def test_a_list_in_three_dimensions_with_times_and_members(read):
    values = np.random.default_rng(1).random((2, 3, 3, 3))
    t, x, y, z = np.indices(values.shape).reshape(4, -1)
    columns = {"z": z, "time": t / 2, "eta[1]": values.ravel(), "x": x, "eta[2]": -values.ravel(), "y": y}
    Path("t.csv").write_text(text(pd.DataFrame(columns)))
    assert_array_equal(read("t.csv", (3, 3, 3), variable="eta[2]", snapshot=0), -values[0])
    assert_array_equal(read("t.csv", (3, 3, 3), "t = 0.5, is taken", "eta", 2), [values[1], -values[1]])


def test_a_list_may_cover_only_the_material(read):
    inside = POINTS[(POINTS.x > 1) & (POINTS.x + POINTS.y < 6)]
    expected = np.where((X[:, None] > 1) & (X[:, None] + Y < 6), VALUES, np.nan)
    for table in (inside, POINTS.assign(c=inside.c)):
        Path("t.csv").write_text(text(table))
        assert_array_equal(read("t.csv", Grid((8, 6), (6, 3), mask="x > 1")), expected)
        fine = read("t.csv", Grid((16, 12), (6, 3), mask="x > 1"), resample=True)
        np.testing.assert_allclose(fine[::2, ::2][~np.isnan(expected)], expected[~np.isnan(expected)])


def test_doubtful_tables_run_with_a_warning(read):
    Path("t.csv").write_text(text(POINTS))
    assert_array_equal(read("t.csv", Grid((8, 6), (12, 3)), "x runs from 0 to 5.25, and on the grid"), VALUES)
    Path("t.csv").write_text(text(FRAME))
    assert_array_equal(read("t.csv", (9, 6), "first row is 0, 1, 2")[1:], VALUES)


@pytest.mark.parametrize(
    ("table", "grid", "message"),
    [
        (text(POINTS.drop(7)), GRID, "no line gives the point x = 0.75, y = 0.5; 1 of the 48"),
        (text(POINTS[POINTS.x != 3]), GRID, "no line gives the point x = 3, y = 0; 6 of the 48"),
        (text(POINTS.sort_index()) + "0,0.5,9\n", GRID, "lines 3 and 50 both give the point x = 0, y = 0.5"),
        (text(POINTS.assign(x=VALUES.ravel(), y=POINTS.c)), GRID, "do not lie on a lattice"),
        (text(POINTS.rename(columns={"c": "a"}).assign(b=1)), GRID, "set 'variable'"),
        (text(POINTS.sort_index()).replace(f"{VALUES[0, 0]}", "NA"), GRID, "line 2: 'NA' is not a number"),
        (text(POINTS), Grid((16, 12), (6, 3)), r"shape \(8, 6\).*resample: true"),
        (FRAME.to_csv(), Grid((16, 12), (6, 3)), r"shape \(8, 6\).*resample: true"),
        (text(FRAME, header=False).replace(f"{VALUES[0, 0]}", "NA"), GRID, "line 1: 'NA'"),
        (text(FRAME, header=False).replace(f"{VALUES[0, 0]}", ""), GRID, "line 1: ''"),
        ("0,1,2,3,4,9\n" + text(FRAME, header=False), GRID, "if line 1 is a header"),
        (
            FRAME.assign(last=np.nan).drop(columns=5).to_csv(header=False, index=False),
            GRID,
            "column is empty",
        ),
        ('"Run 3\n' + text(POINTS), GRID, "quotation mark that is never closed"),
        (text(POINTS[["x", "y"]]), GRID, "none with values"),
        (text(pd.DataFrame({"x": X})), LINE, "none with values"),
        (text(pd.DataFrame({"x": X, "c": np.nan})), LINE, "line 2 has 1 values, but needs 2"),
        (text(POINTS.set_axis(["north", "east", "c"], axis=1)), GRID, "header does not show the axes"),
        (text(FRAME.add_prefix("y").iloc[:, ::-1]), GRID, "line 1 numbers the columns out of order"),
        ("0,5\n1,7\n2,3\n", Grid(3, 3), "decimal comma, or an index"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_fault_is_named(read, table, grid, message):
    Path("t.csv").write_text(table)
    with pytest.raises(InputError, match=message):
        read("t.csv", grid)
