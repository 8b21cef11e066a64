"""Kernels that read other points, and choose between values."""

import numpy as np
import pytest

from heqcore.kernels import Gather, Kernel, finite_or, larger, smaller, where_less

ORDERS = {
    "in_order": lambda count: np.arange(count) + 3,
    "every_other": lambda count: 2 * np.arange(count),
    "wrapped": lambda count: (np.arange(count) + 5) % count,
    "scattered": lambda count: np.random.default_rng(0).integers(0, 2 * count, count),
}


@Kernel
def weigh(out, near):
    out[...] = near[0] - 2 * near[1]


@pytest.mark.parametrize("kind", [np.float64, np.float32])
@pytest.mark.parametrize("stride", [1, 2])
@pytest.mark.parametrize("order", ORDERS)
def test_a_gather_reads_what_indexing_does(order, stride, kind):
    count = 45
    source = np.random.default_rng(1).normal(size=(3, 2 * count)).astype(kind)
    indices = np.array([ORDERS[order](count), np.arange(count)], np.int32)
    out = np.zeros((3, count))
    weigh.bind(out, Gather(source, indices, stride)).run()
    np.testing.assert_array_equal(out, source[:, indices[0]] - 2.0 * source[:, indices[1]].astype(float))


def test_a_gather_refuses_wide_indices():
    with pytest.raises(ValueError, match="32-bit"):
        weigh.bind(np.zeros(4), Gather(np.zeros(4), np.zeros((2, 4), np.int64)))


def test_choices_pass_over_nan():
    @Kernel
    def choose(out, x):
        out[...] = [
            larger(0.0, x[()]),
            smaller(1.0, x[()]),
            finite_or(x[()], 7.0),
            where_less(x[()], 0, 1, 2),
        ]

    out = np.zeros((4, 4))
    choose(out, np.array([-3.0, 5.0, np.nan, np.inf]))
    np.testing.assert_array_equal(out, [[0, 5, 0, np.inf], [-3, 1, 1, 1], [-3, 5, 7, 7], [1, 2, 2, 2]])
