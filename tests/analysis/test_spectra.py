import numpy as np
import pytest
from numpy import cos, pi

from heqcore import HeqWarning, analysis

WAVES = [
    (lambda x: cos(3 * x), 15, 2 * pi, "periodic", 3),
    (lambda x: cos(2.5 * x), 16, 2 * pi, "no_flux", 2.5),
    (lambda x, y: cos(3 * x + 4 * y), (16, 21), (2 * pi, 4 * pi), "periodic", 5),
    (lambda x, y: cos(2 * x) * cos(1.5 * y), (12, 13), 2 * pi, ("periodic", "no_flux"), 2.5),
    (lambda x, y, z: cos(x / 2) * cos(y) * cos(z), (8, 9, 10), 2 * pi, "no_flux", 1.5),
]


@pytest.mark.parametrize(("wave", "shape", "length", "boundary", "k"), WAVES)
def test_one_wave_fills_one_shell_and_gives_its_wavelength(make_field, wave, shape, length, boundary, k):
    field = make_field(lambda *x: 0.3 + wave(*x), shape, length, boundary)
    factor = analysis.structure_factor(field)
    assert factor.idxmax("k") == pytest.approx(k)
    assert factor.sum() == pytest.approx(factor.max())
    assert analysis.characteristic_length(field) == pytest.approx(2 * pi / k)


def test_height_of_a_peak(make_field):
    # The integral of A cos(3x) exp(-3ix) is A L / 2.
    factor = analysis.structure_factor(make_field(lambda x: 2 * cos(3 * x), 32, 2 * pi))
    assert factor.sel(k=3, method="nearest") == pytest.approx((2 * pi) ** 2 / (2 * pi))


@pytest.mark.parametrize("boundary", ["periodic", "no_flux"])
def test_white_noise_is_flat(make_field, boundary):
    noise = np.random.default_rng(0).normal(scale=2, size=(256, 256))
    factor = analysis.structure_factor(make_field(lambda x, y: noise, (256, 256), 128, boundary))
    for band in (slice(1, 3), slice(3, 6)):
        assert factor.sel(k=band).mean() == pytest.approx(4 * 0.25, rel=0.04)


def test_length_is_the_first_moment_of_the_radial_factor(make_field):
    k = np.hypot(*np.meshgrid(*2 * [np.fft.fftfreq(128, 1 / 128)]))
    ring = np.fft.ifft2(np.exp(-(((k - 20) / 8) ** 2))).real
    field = make_field(lambda x, y: ring, (128, 128), 2 * pi)
    assert analysis.characteristic_length(field) == pytest.approx(2 * pi / 20, rel=1e-3)


def test_lazy_sweep_over_grids_with_a_missing_run(make_field, stack):
    fields = {
        size: make_field(lambda x, y: cos(3 * x + 4 * y), (size, size), 2 * pi) for size in (12, 15, 16)
    }
    fields[15] = fields[15] * np.nan
    sweep = stack("shape", fields).chunk(shape=1)
    lengths, factor = analysis.characteristic_length(sweep), analysis.structure_factor(sweep)
    assert lengths.chunks and factor.chunks
    np.testing.assert_allclose(lengths, [2 * pi / 5, np.nan, 2 * pi / 5])
    peak = factor.sel(k=5, method="nearest").compute()
    assert peak.k == pytest.approx(5)
    assert peak[0] == pytest.approx(float(peak[2])) and peak[0] > 0.1 and np.isnan(peak[1])


def test_sweep_over_lengths_reaches_the_smallest_box(make_field, stack):
    fields = {side: make_field(lambda x, side=side: cos(14 * pi * x / side), 16, side) for side in (1, 10)}
    peaks = analysis.structure_factor(stack("length", fields)).idxmax("k")
    np.testing.assert_allclose(peaks, [14 * pi, 1.4 * pi], atol=0.35)


def test_sweep_over_boundaries(make_field, stack):
    fields = {
        "periodic": make_field(lambda x: np.sin(2 * x), 16, 2 * pi),
        "no_flux": make_field(lambda x: cos(x / 2), 16, 2 * pi, "no_flux"),
    }
    np.testing.assert_allclose(analysis.characteristic_length(stack("boundary", fields)), [pi, 4 * pi])


def test_a_uniform_field_has_no_length(make_field):
    assert np.isnan(analysis.characteristic_length(make_field(lambda x, y: 0.1, (5, 7), 1)))


def test_round_off_has_no_length(make_field):
    assert np.isnan(
        analysis.characteristic_length(make_field(lambda x: 1 + 3e-16 * np.sin(x), 16, 2 * np.pi))
    )


@pytest.mark.parametrize(
    ("name", "key", "labels"),
    [
        ("grid", "grid", ['{"boundary": ["periodic"]}', '{"boundary": ["no_flux"]}']),
        ("grid_boundary", "grid.boundary", ["periodic", "no_flux"]),
        ("boundary_0", "grid.boundary.0", ["periodic", "no_flux"]),
    ],
)
def test_walls_are_followed_however_they_were_swept(make_field, stack, name, key, labels):
    runs = [make_field(np.cos, 16, 2 * np.pi), make_field(lambda x: np.cos(x / 2), 16, 2 * np.pi, "no_flux")]
    sweep = stack(name, dict(zip(labels, runs, strict=True)))
    sweep[name].attrs["key"], sweep["x"].attrs = key, {"long_name": "x"}
    np.testing.assert_allclose(analysis.characteristic_length(sweep), [2 * np.pi, 4 * np.pi])
    with pytest.warns(HeqWarning, match="boundary on x"):
        analysis.characteristic_length(sweep.isel({name: 1}, drop=True))
