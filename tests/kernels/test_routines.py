import gc

import numpy as np
import pytest

from heqcore.kernels import HOST, Cpu, Kernel
from heqcore.kernels.cpu.routines import bind_copy


@Kernel
def scale(x, *, factor):
    x[...] = factor * x[()]
    return {"sum": x[()]}


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("length", [3, 64, 101])
def test_a_chain_keeps_its_order_and_reads_its_keywords_anew(length, threads):
    x, factor, device = HOST.rows((), length), np.array(2.0), Cpu(threads)
    x[:] = start = np.arange(length)
    call = scale.bind(x, factor=factor, device=device)
    run = device.chain([call.run, lambda: np.add(x, 1, out=x), call.run])
    run()
    factor[...] = -3
    run()
    expected = -3 * (-3 * (2 * (2 * start + 1)) + 1)
    assert np.array_equal(x, expected)
    assert call.results["sum"] == expected.sum()


def test_a_chain_keeps_what_it_was_bound_to():
    out = np.zeros((1, 1000))
    run = HOST.chain([bind_copy(out, np.full((1, 1000), 2.0)), scale.bind(out[0], factor=np.array(3.0)).run])
    gc.collect()
    litter = [np.full(size, np.nan) for size in (1, 2, 1000) * 50]
    run()
    assert (out == 6).all() and litter


@pytest.mark.parametrize("kind", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("part", [np.s_[2:3, 3:], np.s_[::2, :5], np.s_[:, 2:3]])
def test_a_copy_touches_only_its_part(kind, part):
    source = np.arange(1, 1 + 5 * 7).astype(kind).reshape(5, 7)
    out, expected = -source, -source
    bind_copy(out[part], source[::-1][part])()
    expected[part] = source[::-1][part]
    assert np.array_equal(out, expected)
