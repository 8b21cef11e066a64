"""All that is asked of CuPy: memory, launches and cuFFT's plans, by plain addresses.

Everything goes on the card's default stream, so it happens in the order in which it is asked for.
"""

import ctypes
import functools
import threading
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from heqcore.errors import DeviceError, InputError
from heqcore.kernels.cuda import ptx

_STREAM = 0
_TRANSFORMS = {"FF": "C2C", "fF": "R2C", "Ff": "C2R", "DD": "Z2Z", "dD": "D2Z", "Dd": "Z2D"}
_PLANNING = threading.Lock()


def import_cupy() -> Any:
    import cupy

    cupy.cuda.cufft  # noqa: B018  # This loads the library.
    return cupy


def count_gpus(needed: int = 0) -> int:
    """Those that this process may use. Raises, with the cause, if none has the ``needed`` index."""
    try:
        count, cause = import_cupy().cuda.runtime.getDeviceCount(), "it finds none"
    except ImportError as error:
        cause = " ".join(str(error).split())[:300]
        raise InputError(f"the device cuda needs CuPy and cuFFT ({cause}). {ptx.INSTALL}") from None
    except RuntimeError as error:
        count, cause = 0, str(error)
    if not count:
        raise InputError(
            f"the device cuda needs an NVIDIA GPU and its driver, but CUDA says: {cause}. "
            "Check nvidia-smi and CUDA_VISIBLE_DEVICES, or use the device cpu"
        )
    if needed >= count:
        raise InputError(f"there is no device cuda:{needed}; the last that is visible is cuda:{count - 1}")
    return count


class Driver:
    """Of one card."""

    def __init__(self, index: int) -> None:
        count_gpus(index)
        cupy = import_cupy()
        self._index, self._cuda, self._pool = index, cupy.cuda, cupy.get_default_memory_pool()
        self._runtime, self.name = cupy.cuda.runtime, f"cuda:{index}"
        try:
            properties = self._call(self._runtime.getDeviceProperties, index)
        except DeviceError as error:
            raise InputError(f"the device {self.name} cannot be used: {error.__cause__}") from None
        self.name = f"{self.name} ({properties['name'].decode()})"
        if properties["major"] < ptx.LEAST_CAPABILITY:
            raise InputError(f"{self.name} is too old: it needs compute capability {ptx.LEAST_CAPABILITY}.0")
        self.load = functools.lru_cache(maxsize=1024)(self._load)

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Each thread has a current card of its own, which a user's code may change between two steps."""
        try:
            self._runtime.setDevice(self._index)
            return function(*arguments)
        except (RuntimeError, MemoryError) as error:
            causes = "OUT_OF_MEMORY", "MemoryAllocation", "ALLOC_FAILED"
            is_full = isinstance(error, MemoryError) or any(cause in str(error) for cause in causes)
            raise DeviceError(
                f"the GPU {self.name} {'is out of memory' if is_full else 'has failed'}: {error}. "
                "A stored run resumes from its last checkpoint, on this device or another"
            ) from error

    def memory(self) -> int:
        """The bytes that this process has or can get."""
        return self._call(self._runtime.memGetInfo)[0] + self._pool.total_bytes()

    def allocate(self, size: int) -> tuple[int, Any]:
        """An address, and what owns it. Work that has been asked for may outlive the owner."""
        memory = self._call(self._cuda.alloc, max(size, 1))
        return memory.ptr, memory

    def shared(self, count: int) -> np.ndarray:
        """Floats on the host, which a kernel can write at the same address."""
        return np.frombuffer(self._call(self._cuda.alloc_pinned_memory, 8 * count), float, count)

    def clear(self, address: int, size: int) -> None:
        self._call(self._runtime.memsetAsync, address, 0, size, _STREAM)

    def copy(self, target: int, source: int, size: int) -> None:
        """To or from the host, whose memory is free again on return."""
        self._call(self._runtime.memcpy, target, source, size, self._runtime.memcpyDefault)

    def wait(self) -> None:
        self._call(self._runtime.streamSynchronize, _STREAM)

    def _load(self, source: str) -> Any:
        """The kernel of some LLVM text. The driver keeps its own cache of the machine code."""
        module = self._cuda.Module()
        self._call(module.load, ptx.compiled(source))
        return self._call(module.get_function, "loop")

    def launch(self, kernel: Any, blocks: int, threads: int, parameter: bytes) -> None:
        pointer = ctypes.c_char_p(parameter)
        shape = blocks, 1, 1, threads, 1, 1
        self._call(
            self._cuda.driver.launchKernel, kernel.ptr, *shape, 0, _STREAM, ctypes.addressof(pointer), 0
        )

    def plan(
        self, types: str, lengths: tuple[int, ...], batch: int, interleaved: bool
    ) -> Callable[[int, int, bool], None]:
        """A ``batch`` of transforms between two NumPy ``types``, given the addresses and the direction.

        They are not scaled. Their arrays lie one after another, or are ``interleaved`` item by item.
        """
        cufft, kind, layouts = self._cuda.cufft, _TRANSFORMS[types], []
        for own in types:
            halved = own.isupper() and not types.isupper()
            shape = (*lengths[:-1], lengths[-1] // 2 + 1) if halved else lengths
            layouts += [shape, batch, 1] if interleaved else [shape, 1, int(np.prod(shape))]
        # CuPy 14.3 deprecates plans for nvmath's, which take whole arrays and not addresses.
        with _PLANNING, warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            code = getattr(cufft, f"CUFFT_{kind}")
            plan = self._call(cufft.PlanNd, lengths, *layouts, code, batch, "C", -1, None)
        execute = getattr(cufft, f"exec{kind}")

        def transform(source: int, out: int, forward: bool) -> None:
            direction = [cufft.CUFFT_FORWARD if forward else cufft.CUFFT_INVERSE] if types.isupper() else []
            self._call(execute, plan.handle, source, out, *direction)

        return transform


driver_of = functools.cache(Driver)
