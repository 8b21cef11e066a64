import numpy as np
import pytest
import xarray as xr

from heqcore.analysis.selection import one_run, select
from heqcore.errors import InputError

SWEEP = xr.Dataset(
    coords={
        "scheme": np.array(["icn", "gauss4"], dtype=object),
        "dt": [0.1, 1 / 3, 1e-5],
        "seed": [1_000_000, 1_000_001],
        "tolerance": [1e-3, np.nan],
        "z": [0.5, 1.5, 2.5],
    }
)


@pytest.mark.parametrize(
    ("choices", "key", "kept"),
    [
        (["scheme=Gauss4"], "scheme", "gauss4"),
        (["time.dt = 1e-5"], "dt", 1e-5),
        (["dt=0.333333"], "dt", 1 / 3),
        (["dt=1/3", "dt=0.1"], "dt", [0.1, 1 / 3]),
        (["seed=1000001"], "seed", 1_000_001),
        (["tolerance=none"], "tolerance", np.nan),
        (["z=1.2"], "z", 1.5),
        (["z=0"], "z", 0.5),
    ],
)
def test_select(choices, key, kept):
    np.testing.assert_equal(select(SWEEP, choices)[key].values.tolist(), kept)


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ("dt", "KEY=VALUE"),
        ("schem=icn", "did you mean 'scheme'"),
        ("dt=0.2", "it has 0.1, 0.333333, 1e-05"),
        ("scheme=lcn", "it has icn, gauss4"),
        ("seed=1000002", "no seed"),
        ("z=9", "no z = 9"),
    ],
)
def test_bad_selection_is_named(choice, message):
    with pytest.raises(InputError, match=message):
        select(SWEEP, [choice])


def test_one_run_of_a_union_needs_only_the_keys_that_tell_it_apart():
    status = [["not_run", "completed", "diverged"], ["completed", "not_run", "not_run"]]
    union = SWEEP.assign(status=(("scheme", "dt"), status))
    assert one_run(union.sel(scheme="gauss4"), "a movie").dt == 0.1
    with pytest.raises(InputError, match=r"--select scheme=icn --select dt=0\.333333"):
        one_run(union, "a movie")


def test_a_key_that_was_swept_with_another_selects_along_their_dimension():
    coords = {"dt": [0.1, 0.2, 0.4], "seed": ("dt", [1, 2, 1])}
    result = xr.Dataset({"status": ("dt", ["completed"] * 3)}, coords)
    assert select(result, ["seed=1"]).dt.values.tolist() == [0.1, 0.4]
    assert select(result, ["seed=1", "dt=0.4"]).dt.item() == 0.4
    with pytest.raises(InputError, match="no run has these values of both"):
        select(result, ["seed=2", "dt=0.4"])
