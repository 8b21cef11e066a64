"""Transforms into given arrays, as operations to perform.

The common ones on large grids are compiled for this processor. The others are ducc0's, or SciPy's where ducc0
is absent.

Compiled transforms need even lengths with no prime factor above 7. ducc0 is under the GPL, and is absent on
Windows.
"""

import itertools
from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np

from heqcore.kernels.cpu.butterflies import complex_passes, radices, real_passes, sine_passes
from heqcore.kernels.cpu.lines import Layout, LineKernel, lines_along
from heqcore.kernels.cpu.routines import bind_copy
from heqcore.kernels.cpu.team import together
from heqcore.kernels.device import Operation

try:
    from ducc0 import fft as ducc
except ImportError:
    ducc = None

# On fewer numbers than this, a run is usually over before compiling has paid.
LEAST_COMPILED = 4_000
# A block of lines must fit on a thread's stack, and have work enough for its calls.
SHORTEST_LINE, LONGEST_LINE = 8, 2048


def _by_scipy(name: str, forward: bool, source: np.ndarray, out: np.ndarray, axes: Sequence[int]) -> None:
    import scipy.fft

    function = getattr(scipy.fft, f"{'' if forward else 'i'}{name.removesuffix('1')}n")
    sizes = [(source if forward else out).shape[axis] for axis in axes]
    out[...] = function(source, s=sizes, axes=axes, norm="forward", **({"type": 1} if "1" in name else {}))


def _bind_one(
    name: str, forward: bool, source: np.ndarray, out: np.ndarray, axes: Sequence[int]
) -> Operation:
    scaling = 2 if forward else 0
    if not ducc:
        return partial(_by_scipy, name, forward, source, out, axes)
    if name == "fft":
        return partial(ducc.c2c, source, axes, forward, scaling, out)
    if name != "rfft":
        kind = 1 if "1" in name else 2 if forward else 3
        return partial(getattr(ducc, name.removesuffix("1")), source, kind, axes, scaling, out)
    if forward:
        return partial(ducc.r2c, source, axes, True, scaling, out)
    return partial(ducc.c2r, source, axes, out.shape[axes[-1]], False, scaling, out)


def _bind_library(
    name: str, forward: bool, source: np.ndarray, out: np.ndarray, axis: int, threads: int
) -> Operation:
    if threads == 1 or source.ndim == 1:
        return _bind_one(name, forward, source, out, [axis])
    others = [other for other in range(out.ndim) if other != axis]
    across = max(others, key=lambda other: min(out.shape[other], 8 * threads))
    cuts = sorted({out.shape[across] * share // threads for share in range(threads + 1)})
    blocks = ((slice(None),) * across + (slice(*ends),) for ends in itertools.pairwise(cuts))
    return partial(together, *(_bind_one(name, forward, source[b], out[b], [axis]) for b in blocks))


def _is_large(array: np.ndarray) -> bool:
    return array.size * (1 + np.iscomplexobj(array)) >= LEAST_COMPILED


@lru_cache(maxsize=64)
def _compile(name: str, forward: bool, length: int, source: Layout, out: Layout) -> LineKernel:
    if name in ("rfft", "dct"):
        passes = real_passes(length, forward, cosine=name == "dct")
    else:
        passes = (complex_passes if name == "fft" else sine_passes)(length, forward)
    return LineKernel(passes, source, out)


def _bind_axis(
    name: str, forward: bool, source: np.ndarray, out: np.ndarray, axis: int, threads: int
) -> list[Operation]:
    length, lanes = (source if forward else out).shape[axis], Layout.of(source).lanes
    if not (
        name in ("fft", "rfft", "dct", "dst")
        and _is_large(source)
        and SHORTEST_LINE <= length <= LONGEST_LINE
        and (radices(length) if name == "fft" else length % 2 == 0 and radices(length // 2))
        and source.flags.c_contiguous
        and out.flags.c_contiguous
        and (lines := lines_along(source, axis)).shape[1] >= lanes
    ):
        return [_bind_library(name, forward, source, out, axis, threads)]
    in_place, source, out = np.may_share_memory(source, out), lines, lines_along(out, axis)
    layout, whole = Layout.of(source), source.shape[1] // lanes * lanes
    kernel = _compile(name, forward, length, layout, Layout.of(out))
    main = kernel.bind(source, out, threads)
    if whole == source.shape[1]:
        return [main]
    if len(source) > 1:
        return [main, _bind_one(name, forward, source[:, whole:], out[:, whole:], [2])]
    # The last lines go as one more block. It overlaps the others, so in place it needs a spare.
    if not in_place:
        return [main, kernel.bind(source[:, -lanes:], out[:, -lanes:], 1)]
    spare = np.empty_like(out[:, -lanes:])
    last = _compile(name, forward, length, layout, Layout.of(spare)).bind(source[:, -lanes:], spare, 1)
    ends = out[0, whole:], spare[0, whole - out.shape[1] :]
    return [last, main, bind_copy(*(end if out.strides[2] == out.itemsize else end.T for end in ends))]


def bind(
    name: str, forward: bool, source: np.ndarray, out: np.ndarray, axes: Sequence[int], threads: int
) -> list[Operation]:
    """The lines along each axis are shared among the threads that also run the kernels."""
    if threads == 1 and not _is_large(source):
        return [_bind_one(name, forward, source, out, axes)]
    operations: list[Operation] = []
    for axis in reversed(axes):
        operations += _bind_axis(name, forward, source, out, axis, threads)
        source, name = out, "fft" if name == "rfft" else name
    return operations
