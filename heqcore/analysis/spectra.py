"""The structure factor of a field, and the length scale that it implies.

Inside a mask, the weakest values are scatter, and may be 0.
"""

import numpy as np
import scipy.fft
import xarray as xr
from scipy import ndimage, special

from heqcore.analysis.fields import Data, is_uniform, named, over_runs, select_field, warn
from heqcore.analysis.layout import Layout, State
from heqcore.space.grid import Grid

# Inside a mask, distances that have fewer pairs of points than this share of the points are faded out.
_FEW_PAIRS = 0.25
# For a length, so are the distances beyond this many times a first estimate of it, which add only scatter.
_REACH = 1.5


def structure_factor(data: Data, *, field: str | None = None) -> xr.DataArray:
    """S(k): the mean of |∫ (φ − mean φ) exp(−i k·x) dx|² / V over shells of equal |k|.

    A ``no_flux`` axis has cosines in place of exponentials, scaled so that white noise of variance σ²
    has S = σ² × cell volume on any grid. The shells are centred on the multiples of the box's lowest
    wavenumber. One that holds no mode of a run is NaN.

    Inside a mask, S is the transform of the correlation between pairs of points that are both material.
    That has the same scale, and leaves out the spectrum of the mask itself. In a cylindrical or
    spherical geometry, the integral is over the whole body, with nothing outside it.
    """
    values = select_field(data, field)
    layout = Layout(values)
    layout.warn_of_lost_boundaries()
    width, count = _shells(layout)

    def shell_means(state: State) -> np.ndarray:
        wavenumber, power, counts = _of_curved_body(state) if state.grid.power else (*_spectrum(state), 1.0)
        counts = np.broadcast_to(counts, power.shape)
        # The nudge sends every mode on the edge between two shells the same way.
        shell = np.floor(wavenumber / width + 0.5 + 1e-9).astype(int)
        total, modes = (
            np.bincount(shell, weights, count + 1)[1 : count + 1] for weights in (counts * power, counts)
        )
        return np.divide(total.clip(0), modes, out=np.full(count, np.nan), where=modes > 0)

    k = xr.DataArray(width * np.arange(1, count + 1), dims="k", attrs={"long_name": "wavenumber"})
    return named(over_runs(shell_means, values, k), "structure_factor", "structure factor")


def characteristic_length(data: Data, *, field: str | None = None) -> xr.DataArray:
    """2π/⟨k⟩, where ⟨k⟩ = ∫ k S(k) dk / ∫ S(k) dk is the first moment of the radial structure factor.

    Stripes give their wavelength, and a uniform field gives NaN.
    """

    def length(state: State) -> float:
        if is_uniform(state.material.min(), state.material.max()):
            return np.nan
        if state.grid.power:
            wavenumber, power, counts = _of_curved_body(state)
            return _first_moment(wavenumber, counts * power, state.grid)
        return _masked_length(state) if state.masked else _first_moment(*_spectrum(state), state.grid)

    values = select_field(data, field)
    Layout(values).warn_of_lost_boundaries()
    lengths = over_runs(length, values)
    return named(lengths, "characteristic_length", "characteristic length")


def _masked_length(state: State) -> float:
    grid, (correlation, ample) = state.grid, _correlation(state)
    rough = _first_moment(*_transform(correlation, grid), grid)
    # Over two periods of a periodic axis, the fading has the room that it has on the others.
    periods = [2 if lags == size > 1 else 1 for lags, size in zip(correlation.shape, grid.shape, strict=True)]
    correlation, ample = np.tile(correlation, periods), np.tile(ample, periods)
    sides = zip(correlation.shape, grid.spacing, strict=True)
    distance = _norms([size * h * np.fft.fftfreq(size) for size, h in sides])
    if distance[ample].max() < rough:
        warn("the material is hardly wider than the pattern, so the mask limits the characteristic length")
    return _first_moment(*_transform(correlation * np.exp(-((distance / (_REACH * rough)) ** 4)), grid), grid)


def _first_moment(wavenumber: np.ndarray, power: np.ndarray, grid: Grid) -> float:
    # A shell holds about k^(d-1) modes. Dividing by that gives the radial integral without binning.
    weight = power * wavenumber ** (1.0 - grid.power - sum(size > 1 for size in grid.shape))
    # Inside a mask, taking off the mean can leave a negative sum over the longest waves. They are left out.
    shell = np.floor(wavenumber / wavenumber.min() + 0.5 + 1e-9).astype(int)
    weight *= shell > np.bincount(shell, weight).cumsum().argmin()
    return 2 * np.pi * weight.sum() / (weight * wavenumber).sum()


def _norms(components: list[np.ndarray]) -> np.ndarray:
    return np.sqrt(sum(part**2 for part in np.meshgrid(*components, indexing="ij", sparse=True)))


def _spectrum(state: State) -> tuple[np.ndarray, np.ndarray]:
    """|k| and the power of every mode but the constant one."""
    if state.masked:
        return _transform(_correlation(state)[0], state.grid)
    wavenumbers, modes = _waves(state.values - state.values.mean(), state.grid, first_axis=0)
    return _norms(wavenumbers).ravel()[1:], state.grid.cell_volume * np.abs(modes).ravel()[1:] ** 2


def _waves(modes: np.ndarray, grid: Grid, first_axis: int) -> tuple[list[np.ndarray], np.ndarray]:
    """The wavenumbers of the axes from this one on, and the orthonormal transform along those."""
    wavenumbers = []
    for axis in range(first_axis, grid.ndim):
        size, length = grid.shape[axis], grid.length[axis]
        if grid.boundary[axis] == "periodic":
            modes = scipy.fft.fft(modes, axis=axis, norm="ortho")
            wavenumbers.append(2 * np.pi * np.fft.fftfreq(size, length / size))
        else:
            modes = scipy.fft.dct(modes, axis=axis, norm="ortho")
            wavenumbers.append(np.pi / length * np.arange(size))
    return wavenumbers, modes


def _of_curved_body(state: State) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """|k| and the power of some waves, and for how many each stands as it is turned about the centre."""
    grid, radii = state.grid, state.grid.coordinates()["x"]
    count = round(2 * radii[-1] / grid.spacing[0])
    radial = np.pi / grid.spacing[0] * (np.arange(count) + 0.5) / count
    phases = np.outer(radial, radii)
    turned = special.j0(phases) if grid.power == 1 else np.sinc(phases / np.pi)
    axial, modes = _waves(
        turned @ np.nan_to_num(grid.weights * (state.values - state.mean(state.material))), grid, 1
    )
    power = grid.cell_volume * np.abs(modes) ** 2 * grid.size / (grid.shape[0] * state.weights.sum())
    counts = np.repeat(radial**grid.power, power[0].size)
    return _norms([radial, *axial]).ravel(), power.ravel(), counts


def _correlation(state: State) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of the pairs of material points at each displacement, and whether they are many.

    Zeros outside the mask would mix its spectrum into the field's. Dividing by the pairs undoes that.
    """
    grid, inside = state.grid, state.inside
    # Zeros keep the two ends of an axis apart, unless the material joins them.
    shape = [
        size if size == 1 or (wraps and (inside.take(0, axis) & inside.take(-1, axis)).any()) else 2 * size
        for axis, (size, wraps) in enumerate(zip(grid.shape, state.wraps, strict=True))
    ]

    def pair_means(values: np.ndarray) -> np.ndarray:
        return scipy.fft.irfftn(np.abs(scipy.fft.rfftn(values, shape)) ** 2, shape) / inside.sum()

    pairs = pair_means(inside.astype(float))
    # Most displacements in a porous sample have about its share of the space that it spans.
    spanned = inside[ndimage.find_objects(inside.astype(np.int8))[0]]
    few = _FEW_PAIRS * min(1, 2 * spanned.mean())
    correlation = pair_means(np.where(inside, state.values - state.material.mean(), 0))
    fade = np.sin(np.pi / 2 * np.clip(pairs / few, 0, 1)) ** 2
    return correlation * fade / np.maximum(pairs, 1e-6 * few), pairs >= few


def _transform(correlation: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """|k| and the power of every mode but the constant one. Scatter makes it negative in some weak modes."""
    sides = zip(correlation.shape, grid.spacing, strict=True)
    wavenumber = _norms([2 * np.pi * np.fft.fftfreq(size, h) for size, h in sides]).ravel()[1:]
    return wavenumber, grid.cell_volume * scipy.fft.fftn(correlation).real.ravel()[1:]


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
