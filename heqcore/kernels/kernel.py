"""Calling a kernel: specialising it to its arguments, on a device.

Arguments that travel together form a ``Record``. A ``Gather`` reads other points, such as a cell's
neighbours. A kernel that treats each field alone is declared ``in_chunks``, so that a hundred fields reuse
the code for four. Arithmetic is in double precision, unless the call says ``single=True``.
"""

import functools
import struct
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from heqcore.kernels.arguments import Gather, Record, check_axes
from heqcore.kernels.cache import compiling
from heqcore.kernels.cpu import HOST
from heqcore.kernels.device import Call, Device
from heqcore.kernels.loop import Gathered, Group, Loop, PerPoint, Uniform, times

Positional = np.ndarray | Gather | Record | None

_pack_float = struct.Struct("d").pack
_uniform = functools.cache(Uniform)


class Kernel:
    """A function of one point, applied to all points.

    The last axis of each positional argument runs over the points; the function sees the other axes
    as an array of traced values, and writes to it by assignment. None passes through. A keyword that
    is a float or an array is the same at all points; any other keyword is a constant of the compiled
    code. A ``Gather`` reads other points. The function may return a dict of values to sum over the points,
    or to reduce as their wrapper says (``Total``, ``Max``, ``Min``). Arguments may be grouped in a
    ``Record``, and those that are annotated with ``Axes`` are checked against them when the function is
    compiled.

    The positional arguments are on the ``device``, and the keywords and the results on the host. The
    arithmetic is in double precision, whatever the arrays hold. With ``single=True`` it is in single
    precision, on twice as many points at once; the function does not see that keyword. Nor does it see
    ``weighted_by``, a row on the device by which the terms of all its sums are multiplied.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._loop = functools.lru_cache(maxsize=64)(self._compile)
        self._calls: dict[tuple[Any, ...], tuple[Call, list[Any]]] = {}

    @functools.cached_property
    def _weighted(self) -> "Kernel":
        def weighted(*arguments: Any, **keywords: Any) -> dict[str, Any]:
            *own, volume = arguments
            check_axes(self._function, own, keywords)
            reductions = self._function(*own, **keywords) or {}
            return {name: times(reduction, volume[()]) for name, reduction in reductions.items()}

        return Kernel(weighted)

    def __call__(
        self,
        *arrays: Positional,
        device: Device = HOST,
        weighted_by: np.ndarray | None = None,
        **keywords: Any,
    ) -> dict[str, Any]:
        if weighted_by is not None:
            return self._weighted(*arrays, weighted_by, device=device, **keywords)
        constants = _take_uniforms(keywords)
        # A solver passes the same array objects again and again, so their addresses are looked up once.
        key = (device, *map(id, arrays), *keywords.items())
        if (known := self._calls.get(key)) is None:
            watchers = [
                weakref.ref(array, lambda _: self._calls.pop(key, None))
                for array in arrays
                if array is not None
            ]
            known = self._calls[key] = self._prepare(arrays, device, keywords), watchers
        call = known[0]
        call.buffers = constants
        call.run()
        return {name: part.copy() if part.ndim else part[()] for name, part in call.results.items()}

    def bind(
        self,
        *arrays: Positional,
        device: Device = HOST,
        weighted_by: np.ndarray | None = None,
        **keywords: Any,
    ) -> Call:
        """The same call, ready to run again and again at almost no cost in Python."""
        if weighted_by is not None:
            return self._weighted.bind(*arrays, weighted_by, device=device, **keywords)
        for name, value in keywords.items():
            if not _is_read_in_place(value):
                raise ValueError(f"{name} must be a contiguous array of floats to be read at each run")
        constants = _take_uniforms(keywords)
        call = self._prepare(arrays, device, keywords)
        call.buffers, call.arrays = constants, arrays
        return call

    def _prepare(self, arrays: Sequence[Positional], device: Device, keywords: dict[str, Any]) -> Call:
        layouts: tuple[Any, ...] = tuple(map(_layout, arrays))
        constants = tuple(item for item in keywords.items() if item[0] != "single")
        single = keywords.get("single", False)
        loop = functools.partial(self._loop, layouts, constants, single)
        return device.bind_kernel(loop, list(_parts_of(arrays)), single)

    def _compile(self, shapes: tuple[Any, ...], keywords: tuple[Any, ...], single: bool, width: int) -> Loop:
        with compiling():
            loop = Loop(self._function, shapes, dict(keywords), width, single)
        return self._loop(shapes, keywords, single, 2) if width == 1 and loop.in_pairs else loop


def _layout(argument: Positional) -> PerPoint | Gathered | Group | None:
    if isinstance(argument, Gather):
        source, indices = argument.source, argument.indices
        if indices.dtype != np.int32 or (source.shape[-1] > 1 and source.strides[-1] != source.itemsize):
            raise ValueError("a gather needs 32-bit indices into a contiguous last axis")
        return Gathered(PerPoint(source.shape[:-1], source.itemsize), indices.shape[:-1], argument.stride)
    if isinstance(argument, Record):
        return Group(type(argument), tuple((name, _layout(inner)) for name, inner in vars(argument).items()))
    return None if argument is None else PerPoint(argument.shape[:-1], argument.itemsize)


def _parts_of(arguments: Iterable[Any]) -> Iterator[Any]:
    for argument in arguments:
        if isinstance(argument, Record):
            yield from _parts_of(vars(argument).values())
        elif argument is not None:
            yield argument


def _uniforms_of(record: Record) -> tuple[list[Any], Group]:
    """They are kept with the record if they follow its arrays, which saves most of the cost of a call."""
    if not (uniforms := getattr(record, "uniforms_", None)):
        attributes = vars(record).copy()
        uniforms = _take_uniforms(attributes), Group(type(record), tuple(attributes.items()))
        if _is_read_in_place(record):
            object.__setattr__(record, "uniforms_", uniforms)
    return uniforms


def _is_read_in_place(keyword: Any) -> bool:
    arrays = (part for part in _parts_of([keyword]) if isinstance(part, np.ndarray))
    return all(array.dtype == float and array.flags.c_contiguous for array in arrays)


def _take_uniforms(keywords: dict[str, Any]) -> list[Any]:
    """The buffers of the keywords that are passed in at each run. Their shapes take their place."""
    buffers: list[Any] = []
    for name, value in keywords.items():
        if isinstance(value, np.ndarray):
            buffers.append(np.asarray(value, float, "C").data)
            keywords[name] = _uniform(value.shape)
        elif isinstance(value, float):
            buffers.append(_pack_float(value))
            keywords[name] = _uniform(())
        elif isinstance(value, Record):
            own, keywords[name] = _uniforms_of(value)
            buffers += own
    return buffers
