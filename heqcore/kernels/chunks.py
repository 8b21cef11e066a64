"""Kernels that take many independent fields a few at a time.

Every chunk runs the same short code, which is compiled once and reads few arrays at once. So the time to
compile does not grow with the number of fields, and the time to run grows only in proportion.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from heqcore.kernels.arguments import axes_of
from heqcore.kernels.device import Call, Device
from heqcore.kernels.kernel import Kernel, Positional

CHUNK, LARGEST_WHOLE = 4, 6


def chunks_of(length: int) -> list[slice]:
    size = CHUNK if length > LARGEST_WHOLE else max(length, 1)
    return [slice(start, min(start + size, length)) for start in range(0, max(length, 1), size)]


class Calls(Call):
    """Several as one. The results that are ``joined`` lie side by side on their last axis; others add up."""

    def __init__(self, calls: Sequence[Call], joined: Sequence[str]) -> None:
        self._calls, self._joined, self.buffers = calls, joined, []
        self.results = {name: self._gathered(name) for name in calls[0].results}

    def _gathered(self, name: str) -> np.ndarray:
        parts = [call.results[name] for call in self._calls]
        return np.concatenate(parts, axis=-1) if name in self._joined else np.array(np.sum(parts, axis=0))

    def run(self) -> None:
        for call in self._calls:
            call.buffers = self.buffers or call.buffers
            call.run()
        for name, result in self.results.items():
            result[...] = self._gathered(name)


def side_by_side(calls: Sequence[Call], joined: Sequence[str]) -> Call:
    """As ``Calls``, at no cost if there is only one."""
    return calls[0] if len(calls) == 1 else Calls(calls, joined)


class _ChunkedKernel(Kernel):
    def __init__(self, axis: str, joined: Sequence[str], function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._joined, self._places = joined, []
        for parameter in inspect.signature(function).parameters.values():
            names = getattr(axes_of(parameter.annotation), "names", ())
            self._places.append(len(names) - 1 - names.index(axis) if axis in names else None)

    def _prepare(self, arrays: Sequence[Positional], device: Device, keywords: dict[str, Any]) -> Call:
        places: list[tuple[Any, int | None]] = list(zip(arrays, self._places, strict=False))
        length = next(array.shape[-1 - place] for array, place in places if array is not None and place)
        if len(chunks := chunks_of(length)) == 1 or keywords.get("pairs"):
            return super()._prepare(arrays, device, keywords)
        calls = []
        for chunk in chunks:
            parts = [a[(..., chunk, *[slice(None)] * p)] if p and a is not None else a for a, p in places]
            calls.append(super()._prepare(parts, device, keywords))
            calls[-1].buffers = []
        return Calls(calls, self._joined)


def in_chunks(axis: str, *joined: str) -> Callable[[Callable[..., Any]], Kernel]:
    """As ``Kernel``, for a function that treats each entry of an ``axis`` alone.

    Only positional arguments may have that axis. A call whose keyword ``pairs`` couples some entries is
    not split. For ``joined``, see ``Calls``.
    """
    return functools.partial(_ChunkedKernel, axis, joined)
