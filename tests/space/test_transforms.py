"""The compiled transforms and the smoothing, against SciPy and dense matrices."""

import numpy as np
import pytest
import scipy.fft

from heqcore.kernels import HOST, perform
from heqcore.kernels.cpu import fft
from heqcore.space import Grid
from heqcore.space.smoothing import Smoother


@pytest.fixture(autouse=True)
def _compiled_on_any_grid(monkeypatch):
    monkeypatch.setattr(fft, "LEAST_COMPILED", 0)


def transformed(name, forward, source, out, axes, threads=1):
    perform(fft.bind(name, forward, source, out, axes, threads))
    return out


# Every radix; lines that are left over from the blocks; lengths that are odd or have a large prime factor
@pytest.mark.parametrize(
    ("shape", "kind"),
    [
        ((48, 40), "f8"),
        ((70, 18), "f4"),
        ((9, 8, 32), "f4"),
        ((22, 45), "f8"),
        ((19, 8), "f4"),
        ((17, 10), "f8"),
    ],
    ids=str,
)
def test_transforms_are_those_of_scipy(shape, kind):
    values, axes = np.random.default_rng(0).standard_normal(shape).astype(kind), list(range(len(shape)))
    error = 30 * np.finfo(kind).eps
    for name, exact in (
        ("rfft", scipy.fft.rfftn(values, norm="forward")),
        ("dct", scipy.fft.dctn(values, norm="forward")),
        ("dst", scipy.fft.dstn(values, norm="forward")),
    ):
        modes = transformed(name, True, values, np.empty_like(exact), axes)
        assert abs(modes - exact).max() < error * abs(exact).max()
        shared = transformed(name, True, values, np.empty_like(exact), axes, threads=3)
        assert abs(shared - exact).max() < error * abs(exact).max()
        if name == "rfft":
            transformed("fft", False, modes, modes, axes[:-1])
        back = transformed(name, False, modes, np.empty_like(values), axes[-1:] if name == "rfft" else axes)
        assert abs(back - values).max() < error * abs(values).max()


def test_a_real_transform_may_run_across_the_last_axis():
    """As with a periodic x and walls in y."""
    values = np.random.default_rng(0).standard_normal((40, 19))
    exact = scipy.fft.rfft(values, axis=0, norm="forward")
    assert abs(transformed("rfft", True, values, np.empty_like(exact), [0]) - exact).max() < 1e-15
    assert abs(transformed("rfft", False, exact, np.empty_like(values), [0]) - values).max() < 1e-14


def test_a_field_that_is_constant_along_an_axis_gets_no_modes_there():
    """Round-off in those modes would seed an instability across a stripe."""
    stripes = np.tile(np.random.default_rng(0).standard_normal((48, 1)), (1, 40))
    assert not transformed("rfft", True, stripes, np.empty((48, 21), complex), [0, 1])[:, 1:].any()


@pytest.mark.parametrize(
    ("shape", "boundary"), [((67, 90), ("periodic", "no_flux")), ((16, 70, 17), "periodic")]
)
def test_smoothing_keeps_long_waves_and_removes_short_ones(shape, boundary):
    grid = Grid(shape, shape, boundary=boundary)
    y = np.broadcast_to(grid.mesh()["y"], shape).ravel() / shape[1]
    waves = np.array([1 + 0 * y, np.cos(2 * np.pi * y), np.cos(40 * np.pi * y)], np.float32)
    fields = waves.copy()
    smoother = Smoother(grid, fields, 4, HOST)
    perform(smoother.bind_smoothing(2.0))
    smoother.coarse[...] = smoother.smoothed / smoother.smoothed[0]
    perform(smoother.interpolate)
    assert abs(fields[0] - 1).max() < 1e-6
    assert abs(fields[1] - waves[1]).max() < 0.08
    assert abs(fields[2]).max() < 0.08
