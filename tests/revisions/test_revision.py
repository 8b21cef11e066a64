"""Results change only together with the declared revision. Whether they are right is for the other tests."""

import json
from pathlib import Path

import numpy as np
import pytest
from revisions.record import CASES, FILE, name_of, outcome

from heqcore.versions import NUMERICS_REVISION

# Other processors and transform libraries change the round-off, and stay well within this.
ROUND_OFF = 1e-10
# These cases solve some of their steps in single precision.
IN_SINGLE = {"large t_end=6": 1e-8, "sliding t_end=200": 1e-5, "rivals t_end=200": 1e-5}
ADVICE = (
    "The numerics have changed. Raise NUMERICS_REVISION in heqcore/versions.py, say why in "
    "docs/upgrading.md, and run tests/revisions/record.py."
)


def is_as_recorded(case):
    round_off = IN_SINGLE.get(name_of(case), ROUND_OFF)
    return np.allclose(outcome(case), json.loads(FILE.read_text())[name_of(case)], round_off, round_off)


@pytest.mark.parametrize("case", CASES, ids=name_of)
def test_results_are_those_of_the_declared_revision(case):
    assert is_as_recorded(case), ADVICE


@pytest.mark.parametrize("case", CASES, ids=name_of)
def test_the_strict_device_gives_the_same_bits(request, case):
    on_the_processor = outcome(case)
    request.getfixturevalue("strict_device")
    assert outcome(case) == on_the_processor


@pytest.mark.parametrize(
    ("constant", "value"),
    [
        ("heqcore.schemes.step_size.SAFETY", 0.81),
        ("heqcore.schemes.step_size.AIMED_ITERATIONS", 7),
        ("heqcore.schemes.accuracy.SOLVER_SHARE", 0.03),
        ("heqcore.schemes.fixed.SOLVER_TOLERANCE", 1e-8),
        ("heqcore.schemes.grids.LEAST_POINTS", np.inf),
    ],
)
def test_a_small_retuning_is_noticed(monkeypatch, constant, value):
    monkeypatch.setattr(constant, value)
    assert not all(map(is_as_recorded, CASES))


def test_the_manual_describes_every_revision():
    page = (Path(__file__).parents[2] / "docs/upgrading.md").read_text(encoding="utf-8")
    assert [number for number in range(1, NUMERICS_REVISION + 1) if f"\n| {number} | " not in page] == []
