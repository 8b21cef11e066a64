import gc

import numpy as np
import pytest

from heqcore.kernels import Kernel, bind_copy, bind_count, chain, rows


@Kernel
def scale(x, *, factor):
    x[...] = factor * x[()]
    return {"sum": x[()]}


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("length", [3, 64, 101])
def test_a_chain_keeps_its_order_and_reads_its_keywords_anew(length, threads):
    x, factor, counter = rows((), length), np.array(2.0), np.zeros((), np.int64)
    x[:] = start = np.arange(length)
    call = scale.bind(x, factor=factor, threads=threads)
    run = chain([call.run, bind_count(counter), lambda: np.add(x, 1, out=x), call.run, bind_count(counter)])
    run()
    factor[...] = -3
    run()
    expected = -3 * (-3 * (2 * (2 * start + 1)) + 1)
    assert np.array_equal(x, expected)
    assert call.results["sum"] == expected.sum()
    assert counter == 4


def test_a_chain_keeps_what_it_was_bound_to():
    out = np.zeros(1000)
    run = chain([bind_copy(out, np.full(1000, 2.0)), scale.bind(out, factor=np.array(3.0)).run])
    gc.collect()
    litter = [np.full(size, np.nan) for size in (1, 2, 1000) * 50]
    run()
    assert (out == 6).all() and litter


@pytest.mark.parametrize("kind", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("part", [np.s_[1, 2, 3:], np.s_[::2, 1:, :5], np.s_[..., 2:3], np.s_[:, :0]])
def test_a_copy_and_a_clearing_touch_only_their_part(kind, part):
    source = np.arange(1, 1 + 4 * 5 * 7).astype(kind).reshape(4, 5, 7)
    out, expected = -source, -source
    bind_copy(out[part], source[::-1][part])()
    expected[part] = source[::-1][part]
    assert np.array_equal(out, expected)
    bind_copy(out[part], None)()
    expected[part] = 0
    assert np.array_equal(out, expected)
