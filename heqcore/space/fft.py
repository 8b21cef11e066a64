"""Transforms into given arrays: ducc0's, or SciPy's where ducc0 is absent.

Forward transforms divide by the length, so that the first coefficient is the mean. Cosine and sine
transforms are of type II forward and type III back, for values at cell centres.
"""

from collections.abc import Sequence

import numpy as np

try:
    from ducc0 import fft as ducc
except ImportError:
    ducc = None


def fourier_forward(values: np.ndarray, out: np.ndarray, axes: Sequence[int], threads: int) -> None:
    if ducc:
        ducc.r2c(values, axes, True, 2, out, threads)
    else:
        import scipy.fft

        out[...] = scipy.fft.rfftn(values, axes=axes, norm="forward", workers=threads)


def fourier_inverse(
    coefficients: np.ndarray, out: np.ndarray, scratch: np.ndarray, axes: Sequence[int], threads: int
) -> None:
    """Leaves ``coefficients`` as they are, unless they are the ``scratch``."""
    if ducc:
        if len(axes) > 1:  # In one call, ducc0 would allocate its own scratch.
            coefficients = ducc.c2c(coefficients, axes[:-1], False, 0, scratch, threads)
        ducc.c2r(coefficients, axes[-1:], out.shape[axes[-1]], False, 0, out, threads)
    else:
        import scipy.fft

        sizes = [out.shape[axis] for axis in axes]
        out[...] = scipy.fft.irfftn(coefficients, sizes, axes, norm="forward", workers=threads)


def real_transform(
    name: str, forward: bool, source: np.ndarray, out: np.ndarray, axes: Sequence[int], threads: int
) -> None:
    """The cosine (``dct``) or sine (``dst``) transform. ``out`` may be the ``source``."""
    if ducc:
        getattr(ducc, name)(source, 2 if forward else 3, axes, 2 if forward else 0, out, threads)
    else:
        import scipy.fft

        transform = getattr(scipy.fft, f"{'' if forward else 'i'}{name}n")
        out[...] = transform(source, 2, axes=axes, norm="forward", workers=threads)
