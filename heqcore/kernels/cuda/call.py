"""A kernel's launches, tied to the addresses of some arrays.

The keywords travel in the launch itself, and the card writes the results straight to the host. So nothing
is copied apart, and the host waits only for a kernel that has results.
"""

import struct
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np

from heqcore.kernels.cache import compiling
from heqcore.kernels.cpu.memory import address
from heqcore.kernels.cuda.array import CudaArray
from heqcore.kernels.cuda.driver import Driver
from heqcore.kernels.cuda.frames import (
    HEAD_WORDS,
    JOINING_SOURCE,
    LARGEST_PARAMETER,
    THREADS,
    WARP,
    kernel_source,
)
from heqcore.kernels.device import Call
from heqcore.kernels.loop import Loop

# The first fills the largest cards. More even out the load, but each warp's sums must be joined.
MOST_SUMMING_BLOCKS, MOST_BLOCKS = 1024, 8192


def _packed(words: Sequence[int]) -> bytes:
    return struct.pack(f"{len(words)}Q", *(int(word) % 2**64 for word in words))


class Launcher:
    """What the calls of one run share."""

    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        self._kernels = weakref.WeakKeyDictionary[Loop, tuple[Any, Any]]()
        self._scratch: dict[tuple[int, ...], CudaArray] = {}

    def loaded(self, loop: Loop) -> tuple[Any, Any]:
        """Its kernel, and if it has results, the kernel that joins them with the start of each."""
        if loop not in self._kernels:
            with compiling():
                kernel = self.driver.load(kernel_source(loop, HEAD_WORDS + loop.words + loop.constants))
                joining = None
                if loop.totals:
                    starts = np.array([start for _, start in loop.totals])
                    on_card = CudaArray.empty(self.driver, starts.shape, float)
                    self.driver.copy(on_card.address, address(starts), starts.nbytes)
                    joining = self.driver.load(JOINING_SOURCE), on_card
            self._kernels[loop] = kernel, joining
        return self._kernels[loop]

    def scratch(self, *shape: int) -> CudaArray:
        """Words that keep nothing from one call to the next."""
        if shape not in self._scratch:
            self._scratch[shape] = CudaArray.empty(self.driver, shape, float)
        return self._scratch[shape]


class CudaCall(Call):
    def __init__(self, launcher: Launcher, loop: Loop, table: Sequence[int], points: int) -> None:
        self._driver, self._literals, self.buffers = launcher.driver, loop.literals, []
        self._kernel, self._joining = launcher.loaded(loop)
        count, words = len(loop.totals), HEAD_WORDS + loop.words + loop.constants
        self._blocks = min(
            max(-(-points // (THREADS * loop.width)), 1), MOST_SUMMING_BLOCKS if count else MOST_BLOCKS
        )
        self._words = launcher.scratch(words) if 8 * words > LARGEST_PARAMETER else None
        self._sums, partial = np.zeros(0), 0
        if count:
            warps = self._blocks * THREADS // WARP
            self._sums, self._partial = self._driver.shared(count), launcher.scratch(count, warps)
            self._sums[:], partial = 0.0, self._partial.address
            self._to_join = _packed([warps, partial, self._joining[1].address, address(self._sums)])
        self._table = _packed([points, partial, *table])
        self.results = loop.results(self._sums)

    def run(self) -> None:
        driver, parameter = self._driver, b"".join([self._table, *self.buffers, self._literals])
        if self._words is not None:
            words = np.frombuffer(parameter, np.uint8)
            driver.copy(self._words.address, address(words), len(words))
            parameter = _packed([self._words.address])
        driver.launch(self._kernel, self._blocks, THREADS, parameter)
        if self._joining:
            driver.launch(self._joining[0], len(self._sums), THREADS, self._to_join)
            driver.wait()
