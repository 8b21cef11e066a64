"""Arrays on the card."""

import math
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any, NoReturn

import numpy as np

from heqcore.kernels.cpu.memory import address
from heqcore.kernels.cuda.driver import Driver


class CudaArray:
    """It has a shape, a type and views.

    NumPy works these out, on an array at the card's address. Nothing must ever read that one's items.
    """

    __hash__ = None  # type: ignore[assignment]
    __array_ufunc__ = None

    def __init__(self, outline: np.ndarray) -> None:
        self._outline, self.address = outline, address(outline)
        self.shape, self.strides, self.dtype = outline.shape, outline.strides, outline.dtype
        self.ndim, self.size, self.itemsize = outline.ndim, outline.size, outline.itemsize
        self.is_contiguous = outline.flags.c_contiguous
        self.place = self.address, self.shape, self.strides, self.dtype
        """All that a kernel sees of it."""

    @classmethod
    def empty(cls, driver: Driver, shape: tuple[int, ...], dtype: Any) -> "CudaArray":
        dtype = np.dtype(dtype)
        start, owner = driver.allocate(int(math.prod(shape)) * dtype.itemsize)
        interface = {"version": 3, "shape": shape, "typestr": dtype.str, "data": (start, False)}
        return cls(np.asarray(SimpleNamespace(__array_interface__=interface, owner=owner)))

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("an array on the GPU must be downloaded to be read")

    __bool__ = __deepcopy__ = __reduce_ex__ = __array__

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["CudaArray"]:
        return (self[row] for row in range(len(self)))

    def __getitem__(self, index: Any) -> "CudaArray":
        index = index if isinstance(index, tuple) else (index,)
        for each in index:
            if not (
                each is None or each is ... or type(each) in (int, slice) or isinstance(each, np.integer)
            ):
                raise TypeError("an array on the GPU has only views; use the device's take")
        return CudaArray(self._outline[index if ... in index else (*index, ...)])

    def reshape(self, *shape: Any) -> "CudaArray":
        return CudaArray(self._outline.reshape(*shape, copy=False))

    def view(self, dtype: Any) -> "CudaArray":
        return CudaArray(self._outline.view(dtype))

    def swapaxes(self, first: int, second: int) -> "CudaArray":
        return CudaArray(self._outline.swapaxes(first, second))

    def parts(self, ndim: int) -> "CudaArray":
        """Its real part and any imaginary one along a new first axis, and then ``ndim`` axes for its own."""
        outline = self._outline.reshape((*[1] * ndim, *self.shape, 1)[-ndim - 1 :], copy=False)
        return CudaArray(np.moveaxis(outline.view(outline.real.dtype), -1, 0))

    def overlaps(self, other: "CudaArray") -> bool:
        """Whether they have items in common, at different indices."""
        return self.place != other.place and np.shares_memory(self._outline, other._outline)
