"""A stop whose threshold is passed only briefly."""

import numpy as np
import pytest
from scipy.optimize import brentq

import heqcore as heq


@pytest.mark.parametrize("rate", [0.7, 1.0, 1.3])
def test_a_peak_that_barely_passes_the_threshold_stops_the_run(rate):
    model = heq.GradientFlow("u^2", {"u": {"mobility": 0, "source": f"1 - {rate}*t"}})
    threshold = (1 - 1e-6) / (2 * rate)
    run = heq.simulate(model, heq.Grid(4, 1), 0, t_end=3, stop=f"mean_u > {threshold!r}")
    expected = brentq(lambda t: t - rate * t**2 / 2 - threshold, 0, 1 / rate)
    assert np.isclose(run.stopped_at, expected, rtol=1e-6)
