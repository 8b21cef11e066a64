import numpy as np
import pytest

import heqcore as heq
from heqcore.schemes import starting_values


@pytest.mark.parametrize("scheme", ["gauss4", "radau5"])
def test_the_trend_of_the_misses_saves_iterations_and_changes_no_result(scheme, monkeypatch):
    def run():
        problem = heq.AllenCahn(0.3), heq.Grid((32, 32), "2*pi"), "0.5*sin(x)*cos(y)"
        return heq.simulate(*problem, t_end=4, scheme=scheme, dt=0.04)

    with_trends = run()
    monkeypatch.setattr(starting_values, "TRENDS", 0 * starting_values.TRENDS)
    without = run()
    assert with_trends.iterations < 0.75 * without.iterations
    np.testing.assert_allclose(with_trends.phi, without.phi, rtol=0, atol=1e-10)
