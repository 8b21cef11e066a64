"""Values that are given by their spacing are selected by the decimals that they stand for."""

import numpy as np
import pytest

import heqcore as heq
from heqcore.runfiles import read_document, resolve
from heqcore.sweeps import run_keys

pytestmark = pytest.mark.filterwarnings("ignore:.*too coarse")
TENTHS = [0.1, 0.2, 0.3, 0.4]


@pytest.mark.parametrize(
    ("key", "spacing", "labels"),
    [
        ("model.epsilon", {"linspace": [0.2, 0.4, 3]}, [0.2, 0.3, 0.4]),
        ("model.epsilon", {"range": [0.1, 0.45, 0.1]}, TENTHS),
        ("model.epsilon", {"geomspace": [0.1, 0.8, 4]}, [0.1, 0.2, 0.4, 0.8]),
        ("model.epsilon", {"geomspace": [1, 2, 3]}, [1, 2**0.5, 2]),
        ("time.dt", {"geomspace": [0.2, 0.025, 4]}, [0.2, 0.1, 0.05, 0.025]),
        ("initial.phi", {"range": [-0.3, 0.05, 0.1]}, [-0.3, -0.2, -0.1, 0]),
    ],
)
def test_a_sweep_has_decimal_labels_and_the_runs_that_numpy_gives(spec, client, key, spacing, labels):
    ((form, numbers),) = spacing.items()
    values = getattr(np, form.replace("range", "arange"))(*numbers).tolist()
    # These are the runs that earlier releases have stored.
    assert run_keys(spec({key: spacing})) == run_keys(spec({key: values}))
    result = heq.sweep(spec({key: spacing}), client)
    assert list(map(float, result[result.status.dims[0]].values)) == labels


def test_swept_ends_and_steps_give_decimal_times(spec, client):
    result = heq.sweep(spec({"time.t_end": {"linspace": [0.2, 0.4, 3]}}), client)
    assert result.snapshot.values.tolist() == [0, 0.2, 0.3, 0.4]
    assert result.phi.sel(t_end=0.3, snapshot=0.3).notnull().all()


def test_a_union_of_a_spacing_and_a_list_has_each_value_once(spec, client):
    union = [{"model.epsilon": {"linspace": [0.2, 0.4, 3]}}, {"model.epsilon": [0.3, 0.5]}]
    assert heq.sweep(spec(union), client).epsilon.values.tolist() == [0.2, 0.3, 0.4, 0.5]


@pytest.mark.parametrize(
    ("asked", "t_end", "wanted"),
    [
        ({"linspace": [0.2, 0.4, 3]}, 0.4, [0.2, 0.3, 0.4]),
        ([0.1, {"linspace": [0.2, 0.4, 3]}], 0.4, TENTHS),
        ({"range": [1, 1.9995, 0.001]}, 2, [n / 1000 for n in range(1000, 2000)]),
        ({"geomspace": [1e-5, 0.1, 5]}, 0.4, [1e-5, 1e-4, 1e-3, 1e-2, 0.1]),
        ({"every": "1/49"}, 2, [1]),
        (None, 0.7, [0.035, 0.35, 0.63]),
        # What a user has computed is selected by the same numbers.
        (np.linspace(0.2, 0.4, 3), 0.4, np.linspace(0.2, 0.4, 3)),
        ({"linspace": [0, 1, 7]}, 1, np.linspace(0, 1, 7)),
    ],
)
def test_times_are_decimals(spec, asked, t_end, wanted):
    result = heq.run(spec(None, time={"t_end": t_end}, output={"times": asked}), threads=1)
    assert result.energy.sel(time=wanted).notnull().all()


@pytest.mark.parametrize(
    ("times", "key"),
    [
        ({"linspace": [0.2, 0.4, 3]}, "05f5516df72ec11e33cb-a885202b13da"),
        ([0.1, {"linspace": [0.2, 0.4, 3]}], "05f5516df72ec11e33cb-5c928ca5ec6b"),
    ],
)
def test_runs_stored_with_round_off_in_their_times_are_found_and_relabelled(
    spec, file, heq_sweep, monkeypatch, times, key
):
    output = {"times": times, "snapshots": times}
    assert resolve(read_document(spec(None, output=output))).key == key  # As in release 0.8.0
    sweep = file({"seed": [0]}, output=output)
    with monkeypatch.context() as earlier:
        earlier.setattr("heqcore.runfiles.schedule.spaced_labels", lambda _: {}, raising=False)
        heq_sweep(sweep, "-o", "out.zarr")
        assert 0.2 + 0.1 in heq.open_result("out.zarr").time
    assert "0 to compute" in heq_sweep(sweep, "-o", "out.zarr").out
    assert heq.open_result("out.zarr").sel(time=0.3, snapshot=0.3).phi.notnull().all()
