"""Arrays on the host, taken from one grid to another on the same box."""

import numpy as np

from heqcore.space.grid import Grid


def resample(values: np.ndarray, old: Grid, new: Grid, keep_short_waves: bool = False) -> np.ndarray:
    """The Fourier or cosine series through ``values``, at the points of the ``new`` grid.

    The grids' axes are the last of ``values``. The ``old`` boundaries choose the series, and the new grid
    may have another origin. Waves that it cannot hold are dropped, so the mean is kept. With
    ``keep_short_waves`` they count too, as they must where a coarse solution is compared with a fine one.
    """
    axes = zip(old.coordinates().values(), new.coordinates().values(), old.length, old.boundary, strict=True)
    for axis, (before, after, length, boundary) in enumerate(axes, start=-old.ndim):
        count, shift = len(after), (after[0] - before[0]) / length
        if count == len(before) and shift == 0:
            continue
        lines = np.moveaxis(values, axis, -1)
        if boundary == "periodic":
            lines = _fourier(lines, count, shift, keep_short_waves)
        else:  # A cosine series is the Fourier series of the values and their mirror image.
            mirrored = np.concatenate([lines, lines[..., ::-1]], axis=-1)
            lines = _fourier(mirrored, 2 * count, shift / 2, keep_short_waves)[..., :count]
        values = np.moveaxis(lines, -1, axis)
    return values


def _fourier(lines: np.ndarray, count: int, shift: float, keep_short_waves: bool) -> np.ndarray:
    """Along the last axis, at ``count`` points that begin ``shift`` periods after the old ones."""
    size = lines.shape[-1]
    # Short waves are summed on a grid that is fine enough for them, and has the new points among its own.
    stride = size // count + 1 if keep_short_waves else 1
    modes = np.fft.rfft(lines, norm="forward")
    if size % 2 == 0:  # The shortest wave was its own mirror image, and becomes one of a pair.
        modes[..., -1] /= 2
    modes = modes[..., : (stride * count + 1) // 2]
    modes *= np.exp(2j * np.pi * shift * np.arange(modes.shape[-1]))
    return np.fft.irfft(modes, stride * count, norm="forward")[..., ::stride]
