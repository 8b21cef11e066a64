"""The seam between the solver and the hardware that holds its grid-sized arrays."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from heqcore.kernels.arguments import Gather
from heqcore.kernels.loop import Loop

Operation = Callable[[], Any]
Band = tuple[np.ndarray, np.ndarray]
"""A sparse matrix, as the columns and the weights in each of its rows."""


def perform(operations: Iterable[Operation]) -> None:
    """Run operations one after another."""
    for operation in operations:
        operation()


def padded(length: int) -> int:
    """The next row length that is an odd number of cache lines, so that rows fall in different cache sets."""
    return 8 * (-(-length // 8) | 1)


def kernel_table(arrays: Sequence[Any], address: Callable[[Any], int]) -> tuple[list[int], int]:
    """The words from which a ``Loop`` finds its arrays, and the number of their points."""
    looped = [each.indices if isinstance(each, Gather) else each for each in arrays]
    length = looped[0].shape[-1]
    for array in looped:
        if array.shape[-1] != length or (array.size and length > 1 and array.strides[-1] != array.itemsize):
            raise ValueError("the arrays of a kernel must share one contiguous last axis")
    words = [
        word
        for each in arrays
        for array in ((each.indices, each.source) if isinstance(each, Gather) else (each,))
        for word in (address(array), *array.strides[:-1])
    ]
    return words, length


class Call(ABC):
    """A kernel that is tied to some arrays.

    Each run reads the keywords' ``buffers`` anew, and overwrites the ``results`` in place. Both are on the
    host.
    """

    buffers: list[Any]
    results: dict[str, np.ndarray]
    arrays: Sequence[Any] = ()
    """Kept so that their memory stays."""

    @abstractmethod
    def run(self) -> None: ...


class Device(ABC):
    """Holds every array that is as large as the grid, and does all the work on it.

    Its arrays are annotated as NumPy's, but have only their shape, their type and their views: slices,
    ``reshape``, ``view`` and ``swapaxes``. Numbers go in and out through the methods here.
    """

    name = "cpu"
    threads = 1
    """Of the host."""

    def check_fit(self, solver_bytes: int, points: int, what: str, hint: str = "") -> None:  # noqa: B027
        """Refuse a run that is too large for any memory that the device has beside the host's."""

    def for_points(self, points: int) -> "Device":
        """The same device, as it is best used on a grid of this size."""
        return self

    def flushing(self) -> "Device":
        """The same device, whose kernels take subnormal numbers as 0 if that is faster."""
        return self

    @abstractmethod
    def rows(self, shape: tuple[int, ...], length: int, dtype: type = np.float64) -> np.ndarray:
        """Zeros of shape ``(*shape, length)``, with each row aligned and ``padded`` for kernels."""

    def staggered_rows(self, shape: tuple[int, ...], length: int, dtype: type = np.float64) -> np.ndarray:
        """The same, for a kernel that reads dozens of long rows at once."""
        return self.rows(shape, length, dtype)

    @abstractmethod
    def upload(self, array: np.ndarray) -> np.ndarray:
        """An array on the device, from one that may be on the host. The two may share their memory."""

    @abstractmethod
    def download(self, array: np.ndarray) -> np.ndarray:
        """The reverse. The result is only for reading, and only until the array next changes."""

    def write(self, out: np.ndarray, values: Any) -> None:
        """Fill ``out`` from the host."""
        self.copy(out, self.upload(np.asarray(values)))

    @contextlib.contextmanager
    def on_host(self, array: np.ndarray) -> Iterator[np.ndarray]:
        """A copy to change with NumPy, which then goes back."""
        copy = np.array(self.download(array))
        yield copy
        self.write(array, copy)

    @abstractmethod
    def take(self, array: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The entries at a few ``places`` along the last axis, on the host."""

    @abstractmethod
    def add_at(self, out: np.ndarray, places: np.ndarray, values: np.ndarray) -> None:
        """Add ``values`` from the host at a few distinct ``places`` along the last axis."""

    @abstractmethod
    def copy(self, out: np.ndarray, source: np.ndarray | float) -> None:
        """From a number, or from an array that broadcasts to ``out``."""

    @abstractmethod
    def map(self, function: np.ufunc, out: np.ndarray, *arguments: np.ndarray | complex) -> None:
        """Write a sum, difference, product, quotient or conjugate of arrays and numbers to ``out``."""

    @abstractmethod
    def reduce(self, function: np.ufunc, array: np.ndarray) -> np.ndarray:
        """With ``np.add``, ``np.maximum`` or ``np.minimum`` along the last axis, to the host."""

    @abstractmethod
    def dot(self, *arrays: np.ndarray) -> np.ndarray:
        """The sum of their product along the last axis, in double precision and on the host."""

    @abstractmethod
    def bind_kernel(self, loop: Callable[[int], Loop], arrays: Sequence[Any], single: bool) -> Call:
        """``loop`` traces the kernel for a number of lanes, or for 2 in place of 1 if it reads them in pairs.

        It is in ``single`` or in double precision.
        """

    @abstractmethod
    def bind_transform(
        self,
        name: str,
        forward: bool,
        source: np.ndarray,
        out: np.ndarray,
        axes: Sequence[int],
        scratch: np.ndarray | None = None,
    ) -> list[Operation]:
        """The transform that SciPy calls ``name``, or its inverse. ``out`` may be the ``source``.

        A forward one divides by the length, so that the first coefficient is the mean. ``dct`` and ``dst``
        are of type II, for values at cell centres; ``dct1`` and ``dst1`` are of type I, for values on the
        faces. An inverse ``rfft`` works in a ``scratch`` like its source, or else uses that up.
        """

    @abstractmethod
    def bind_band(self, band: Band, source: np.ndarray, out: np.ndarray, axis: int) -> list[Operation]:
        """Multiplying each line along an axis by a matrix."""

    @abstractmethod
    def chain(self, operations: Iterable[Operation]) -> Operation:
        """The operations as one, which returns to Python as seldom as it can."""


class Workspace:
    """Lends scratch memory by name. All who ask by one name share it, so it keeps nothing between uses."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._blocks: dict[Any, np.ndarray] = {}

    def rows(self, name: Any, shape: tuple[int, ...], length: int, dtype: type = np.float64) -> np.ndarray:
        """As the device's. Whoever needs more than the name has gets a new block, for later borrowers too."""
        size = math.prod(shape) * padded(length) * np.dtype(dtype).itemsize
        if name not in self._blocks or len(self._blocks[name]) < size:
            self._blocks[name] = self._device.rows((), size, np.uint8)
        return self._blocks[name][:size].view(dtype).reshape(*shape, padded(length))[..., :length]
