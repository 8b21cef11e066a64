import numpy as np
import pytest

import heqcore as heq
from heqcore.runfiles.schedule import requested_times, resolve_request
from heqcore.runs import run_into

ABOVE, BELOW = np.nextafter(0.2, [1, 0]).tolist()


@pytest.mark.parametrize("key", ["times", "snapshots"])
@pytest.mark.parametrize(
    ("t_end", "asked", "labels"),
    [
        (300, np.logspace(-1, np.log10(300), 7)[-1:], [300]),
        (0.2, [0, BELOW], [0, 0.2]),
        (0.2, [ABOVE, 0.2, BELOW], [0.2]),
        (1, [0.1 * 3, 0.3, 0.7, 0.1 * 7], [0.3, 0.7]),
        (1, [0, 1e-20, 0.1 * 3, 1 - 1e-9], [0, 1e-20, 0.1 * 3, 1 - 1e-9]),
        (0, [0], [0]),
    ],
)
def test_times_that_differ_by_round_off_are_one(make_spec, key, t_end, asked, labels):
    assert getattr(make_spec({"time.t_end": t_end, f"output.{key}": asked}), key).tolist() == labels


@pytest.mark.parametrize("time", [{"scheme": "ibdf3", "dt": 0.01, "t_end": 0.2}, {"t_end": 0.2}])
@pytest.mark.parametrize("last", [ABOVE, BELOW])
def test_a_checkpoint_with_the_labels_as_written_resumes(tmp_path, monkeypatch, make_spec, steps, time, last):
    asked = [0.1 * 3 / 10, np.nextafter(0.03, 1), 0.03, last]
    spec = make_spec({"time": time, "output": {"times": asked, "snapshots": asked}})
    with monkeypatch.context() as earlier, pytest.raises(ZeroDivisionError):
        earlier.setattr("heqcore.runfiles.spec.requested_times", lambda request, *span: np.array(request))
        earlier.setattr("heqcore.runs.stored_run.summarise", lambda *arguments: 1 / 0)
        run_into(spec, tmp_path / "out.zarr")
    steps.then(None, None)
    resumed = heq.run(spec.document.data, tmp_path / "out.zarr")
    assert steps.count == 0
    assert resumed.snapshot.values.tolist() == resumed.time.values.tolist() == [0.03, 0.2]
    np.testing.assert_allclose(resumed.phi, heq.run(spec.document.data).phi, atol=1e-13)


def test_the_hash_of_a_stored_run_keeps_the_times_as_written(make_spec):
    assert make_spec({"output.snapshots": [0.1, ABOVE]}).extent == "c1ceff6af8451a1190fd"


@pytest.mark.parametrize("key", ["output.times", "output.snapshots"])
def test_the_limit_counts_both_ends(make_spec, key):
    make_spec({"time.t_end": 0.999999, key: {"every": 1e-6}})
    for t_end in (0.9999995, 1):
        with pytest.raises(heq.InputError, match="too many times"):
            make_spec({"time.t_end": t_end, key: {"every": 1e-6}})


@pytest.mark.parametrize(("t_end", "expected"), [(100, [0, 1, 10, 100]), (0, [0])])
def test_a_spacing_may_follow_the_end_time(t_end, expected):
    request = resolve_request([0, {"geomspace": ["t_end/100", "t_end", 3]}], t_end, "output.times")
    assert requested_times(request, t_end) == pytest.approx(expected)
