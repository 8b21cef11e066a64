"""The structure factor of a field, and the length scale that it implies."""

import numpy as np
import scipy.fft
import xarray as xr

from heqcore.analysis.fields import Data, Layout, is_uniform, named, over_runs, select_field
from heqcore.space.grid import Grid


def structure_factor(data: Data, *, field: str | None = None) -> xr.DataArray:
    """S(k): the mean of |∫ (φ − mean φ) exp(−i k·x) dx|² / V over shells of equal |k|.

    A ``no_flux`` axis has cosines in place of exponentials, scaled so that white noise of variance σ²
    has S = σ² × cell volume on any grid. The shells are centred on the multiples of the box's lowest
    wavenumber. One that holds no mode of a run is NaN.
    """
    values = select_field(data, field)
    layout = Layout(values)
    layout.warn_of_lost_boundaries()
    width, count = _shells(layout)

    def shell_means(state: np.ndarray, grid: Grid) -> np.ndarray:
        wavenumber, power = _spectrum(state, grid)
        # The nudge sends every mode on the edge between two shells the same way.
        shell = np.floor(wavenumber / width + 0.5 + 1e-9).astype(int)
        total, modes = (np.bincount(shell, weights, count + 1)[1 : count + 1] for weights in (power, None))
        return np.divide(total, modes, out=np.full(count, np.nan), where=modes > 0)

    k = xr.DataArray(width * np.arange(1, count + 1), dims="k", attrs={"long_name": "wavenumber"})
    return named(over_runs(shell_means, values, k), "structure_factor", "structure factor")


def characteristic_length(data: Data, *, field: str | None = None) -> xr.DataArray:
    """2π/⟨k⟩, where ⟨k⟩ = ∫ k S(k) dk / ∫ S(k) dk is the first moment of the radial structure factor.

    Stripes give their wavelength, and a uniform field gives NaN.
    """

    def length(state: np.ndarray, grid: Grid) -> float:
        if is_uniform(state.min(), state.max()):
            return np.nan
        wavenumber, power = _spectrum(state, grid)
        # A shell holds about k^(d-1) modes. Dividing by that gives the radial integral without binning.
        weight = power * wavenumber ** (1.0 - sum(size > 1 for size in grid.shape))
        return 2 * np.pi * weight.sum() / (weight * wavenumber).sum()

    values = select_field(data, field)
    Layout(values).warn_of_lost_boundaries()
    lengths = over_runs(length, values)
    return named(lengths, "characteristic_length", "characteristic length")


def _spectrum(state: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """|k| and the power of every mode but the constant one."""
    modes = state - state.mean()
    wavenumbers = []
    for axis, (size, length, boundary) in enumerate(zip(grid.shape, grid.length, grid.boundary, strict=True)):
        if boundary == "periodic":
            modes = scipy.fft.fft(modes, axis=axis, norm="ortho")
            wavenumbers.append(2 * np.pi * np.fft.fftfreq(size, length / size))
        else:
            modes = scipy.fft.dct(modes, axis=axis, norm="ortho")
            wavenumbers.append(np.pi / length * np.arange(size))
    squared = sum(k**2 for k in np.meshgrid(*wavenumbers, indexing="ij", sparse=True))
    return np.sqrt(squared).ravel()[1:], grid.cell_volume * np.abs(modes).ravel()[1:] ** 2


def _shells(layout: Layout) -> tuple[float, int]:
    """The width of a shell, and how many it takes to reach the grid's highest wavenumber."""
    lowest, highest = [], []
    for axis, (points, stated) in enumerate(zip(layout.points, layout.lengths, strict=True)):
        if len(points) == 1:
            continue
        length = np.ptp(points) * len(points) / (len(points) - 1)
        # A union of grids is uneven, so only the stated length is exact there.
        if stated and stated > np.ptp(points) and not np.allclose(np.diff(points), length / len(points)):
            length = stated
        walled = all(boundary[axis] == "no_flux" for boundary in layout.boundaries)
        lowest.append((1 if walled else 2) * np.pi / length)
        # Over a few points at a time, the union is at least as dense as the finest grid in it.
        span = min(8, len(points) - 1)
        highest.append(np.pi * span / (points[span:] - points[:-span]).min())
    width = min(lowest, default=1.0)
    return width, round(float(np.linalg.norm(highest)) / width)
