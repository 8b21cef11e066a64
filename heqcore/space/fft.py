"""Transforms into given arrays, as operations to perform: ducc0's, or SciPy's where ducc0 is absent.

Forward transforms divide by the length, so that the first coefficient is the mean. Cosine and sine
transforms are of type II forward and type III back, for values at cell centres. Those named ``dct1`` and
``dst1`` are of type I, for values on the faces between cells.
"""

import itertools
from collections.abc import Sequence
from functools import partial

import numpy as np

from heqcore.kernels import Operation, together

try:
    from ducc0 import fft as ducc
except ImportError:
    ducc = None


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


def bind(
    name: str, forward: bool, source: np.ndarray, out: np.ndarray, axes: Sequence[int], threads: int
) -> list[Operation]:
    """The transform that SciPy calls ``name``, or its inverse. ``out`` may be the ``source``.

    The lines along each axis are shared among the threads that also run the kernels. An inverse ``rfft``
    takes one axis only.
    """
    if threads == 1 or source.ndim == 1:
        return [_bind_one(name, forward, source, out, axes)]
    operations: list[Operation] = []
    for axis in reversed(axes):
        others = [other for other in range(out.ndim) if other != axis]
        across = max(others, key=lambda other: min(out.shape[other], 8 * threads))
        cuts = sorted({out.shape[across] * share // threads for share in range(threads + 1)})
        blocks = ((slice(None),) * across + (slice(*ends),) for ends in itertools.pairwise(cuts))
        parts = [_bind_one(name, forward, source[block], out[block], [axis]) for block in blocks]
        operations.append(partial(together, *parts))
        source, name = out, "fft" if name == "rfft" else name
    return operations
