"""Arrays laid out for kernels."""

import numpy as np
import pytest

from heqcore.kernels.cpu.memory import address, rows

BLOCK = rows((3, 4), 50)


@pytest.mark.parametrize(
    "array",
    [BLOCK, BLOCK[1:, ::-1, 7:], BLOCK[2, 1, 3, ...], BLOCK[:0], np.frombuffer(b"12345678"), np.ma.ones(3)],
    ids=["whole", "strided", "no axes", "empty", "read-only", "subclass"],
)
def test_an_address_is_the_one_that_numpy_gives(array):
    assert address(array) == array.ctypes.data
