"""Subnormal numbers are flushed within kernels alone, and only where no model needs them."""

import numpy as np
import pytest
from independent import simulate

import heqcore as heq
from heqcore.kernels import Cpu, Kernel
from heqcore.kernels.cpu.subnormals import ARE_SLOW

pytestmark = pytest.mark.skipif(not ARE_SLOW, reason="this processor has no need to flush them")
TINY = np.finfo(float).tiny
CELLS = heq.Grid(64, 64, boundary="no_flux", method="finite_volume")


@Kernel
def halve(x):
    x[...] = x / 2


@pytest.mark.parametrize(("threads", "chained"), [(1, False), (1, True), (2, False)])
def test_only_the_kernels_of_a_flushing_device_flush(threads, chained):
    for device, expected in ((Cpu(threads).flushing(), 0.0), (Cpu(threads), TINY / 2)):
        row = device.rows((), 1001)
        row[...], row[7] = TINY, 3.0
        run = halve.bind(row, device=device).run
        (device.chain([run]) if chained else run)()
        assert row[7] == 1.5 and (np.delete(row, 7).view(np.int64) == np.array(expected).view(np.int64)).all()
        assert (np.array(TINY) / 2).view(np.int64) == 2**51


def test_a_polynomial_flow_is_left_with_no_subnormal_tail():
    model = heq.GradientFlow("u^2/2 + u^4", {"u": {}})
    end = simulate(model, CELLS, "exp(-12*x)", t_end=0.1, dt=0.1).u[-1].values
    assert end[58] > 0 and (end[59:] == 0).all()


def test_a_logarithm_keeps_its_subnormal_tail():
    model = heq.GradientFlow("u^2", {"u": {"mobility": 0}, "v": {"mobility": 0, "source": "log(u)"}})
    result = simulate(model, CELLS, {"u": "exp(-11.5*x)", "v": 0}, t_end=1, dt=1)
    assert 0 < result.u[-1, -1] < TINY
    np.testing.assert_allclose(result.v[-1], -11.5 * result.x, rtol=1e-6)
