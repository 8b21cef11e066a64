"""Each job of the GPU against NumPy or SciPy."""

import itertools
import math

import numpy as np
import pytest
import scipy.fft
import scipy.special

from heqcore.kernels import Gather, Kernel, Max, Min, Total, perform
from heqcore.kernels.cuda import Cuda


@pytest.fixture
def device(gpu):
    return Cuda()


def numbers(shape, dtype=float):
    real, imaginary = np.random.default_rng(shape).standard_normal((2, *np.atleast_1d(shape)))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


@Kernel
def mix(out, x, near, *, matrix):
    out[...] = matrix @ x + near[0] - near[1]
    return {"sums": out, "total": Total(x[0]), "high": Max(x), "low": Min(x[1])}


@pytest.mark.parametrize("length", [1, 31, 257, 300_001])
def test_a_kernel_writes_all_its_points_and_no_others_and_its_sums_repeat(device, length):
    x, matrix = numbers((2, length)), numbers((2, 2))
    near = np.random.default_rng(0).integers(length, size=(2, length), dtype=np.int32)
    memory, source = device.rows((2,), length + 1), device.upload(x)
    call = mix.bind(memory[:, :-1], source, Gather(source, device.upload(near)), matrix=matrix, device=device)
    matrix *= 2  # It is read at each run.
    call.run()
    first, expected = {name: each.copy() for name, each in call.results.items()}, matrix @ x
    expected += x[:, near[0]] - x[:, near[1]]
    np.testing.assert_allclose(device.download(memory), np.pad(expected, [(0, 0), (0, 1)]), atol=1e-14)
    np.testing.assert_allclose(first["sums"], expected.sum(axis=1), rtol=1e-12)
    assert first["total"] == pytest.approx(math.fsum(x[0]), rel=1e-14)
    assert (first["high"] == x.max(axis=1)).all() and first["low"] == x[1].min()
    call.run()
    assert all((call.results[name] == each).all() for name, each in first.items())


def test_keywords_that_are_too_many_for_a_launch_still_arrive(device):
    scaled = Kernel(lambda x, *, table: {"sum": x * (table[0] + table[-1])})
    x = device.upload(np.ones(100))
    call = scaled.bind(x, table=(table := np.arange(600.0)), device=device)
    for last in (599.0, 7.0):
        table[-1] = last
        call.run()
        assert call.results["sum"] == 100 * last


def test_the_functions_of_the_c_library_compile_and_agree(device):
    names = ["sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "atanh"]
    names += ["exp", "log", "sqrt", "floor", "ceil"]

    @Kernel
    def apply(out, x):
        call, x = x[()].trace.call, x[()]
        out[: len(names)] = [call(name, x) for name in names]
        out[-4:] = call("acosh", 1 + x), call("erf", x), call("atan2", x, 1 - x), call("pow", x, 1 - x)

    x = np.linspace(0.01, 0.99, 500)
    apply(out := device.rows((len(names) + 4,), len(x)), device.upload(x), device=device)
    expected = [getattr(np, name)(x) for name in names]
    expected += [np.acosh(1 + x), scipy.special.erf(x), np.atan2(x, 1 - x), x ** (1 - x)]
    np.testing.assert_allclose(device.download(out), expected, rtol=2e-15)


def test_reductions_treat_nan_and_broadcasting_as_numpy_does(device):
    x = numbers((3, 1000))
    x[1, 17], x[2, 5] = np.nan, -np.inf
    for function in (np.add, np.maximum, np.minimum):
        np.testing.assert_allclose(device.reduce(function, device.upload(x)), function.reduce(x, -1), 1e-13)
    left, right, weights = numbers((2, 1, 999)), numbers((3, 999)), numbers(999, np.float32)
    product = device.dot(*map(device.upload, (left, right, weights)))
    np.testing.assert_allclose(product, (left * right * weights).sum(axis=-1), rtol=1e-12)


@pytest.mark.parametrize("dtype", ["f", "d", "D"])
def test_arithmetic_on_views_of_any_strides(device, dtype):
    host, other = numbers((5, 6, 7), dtype), numbers((6, 1), dtype)
    array, factors, number = device.upload(host), device.upload(other), host.flat[0].item()
    whole, back = np.s_[...], np.s_[::-1, :, 1::2]
    for function, out, arguments in [
        (np.multiply, back, [back, "other"]),
        (np.conjugate, np.s_[:2, 1:], [np.s_[3:, :0:-1]]),
        (np.add, whole, [whole, number]),
        (np.subtract, np.s_[:-1], [np.s_[:-1], np.s_[1:]]),  # These overlap.
        (np.divide, np.s_[2, 3, 4, ...], [np.s_[0, 0, 0, ...], 3]),
        (np.add, np.s_[:0], [np.s_[:0], 1.0]),
    ]:
        on_host, on_card = (
            [small if a == "other" else a if np.isscalar(a) else large[a] for a in arguments]
            for large, small in ((host, other), (array, factors))
        )
        function(*on_host, out=host[out])
        device.map(function, array[out], *on_card)
        np.testing.assert_allclose(device.download(array), host, atol=50 * np.finfo(dtype).eps)
    assert (device.download(array[back].swapaxes(0, 2)) == device.download(array)[back].swapaxes(0, 2)).all()
    with pytest.raises(ValueError, match="broadcast"):
        device.copy(array[0], array[:2, :, 0])


def test_entries_are_taken_added_and_written(device):
    host, places = numbers((2, 3, 40_000)), np.array([39_999, 0, 12, -2])
    device.write(array := device.rows((2, 3), 40_000), host)
    assert (device.take(array, places.reshape(2, 2)) == host[..., places.reshape(2, 2)]).all()
    assert device.take(array, places[:0]).shape == (2, 3, 0)
    host[:, 1, places] += (values := numbers((2, 4)))
    device.add_at(array[:, 1], places, values)
    host[:, 2, :1] = [[1.0], [2.0]]
    device.write(array[:, 2, :1], [[1.0], [2.0]])
    assert (device.download(array) == host).all() and (device.download(array[..., 0]) == host[..., 0]).all()


@pytest.mark.parametrize(
    "use",
    [np.asarray, bool, lambda a: a + 1, lambda a: a[:, [0, 1]], lambda a: a[True], lambda a: a.reshape(-1)],
)
def test_the_host_cannot_read_an_array_by_accident(device, use):
    with pytest.raises((TypeError, ValueError)):
        use(device.rows((2,), 5))


def test_a_band_multiplies_each_line(device):
    source, columns, weights = numbers((2, 6, 5), "f"), np.arange(12).reshape(4, 3) * 5 % 6, numbers((4, 3))
    out = device.upload(np.zeros((2, 4, 5), "f"))
    perform(device.bind_band((columns, weights), device.upload(source), out, 1))
    expected = np.einsum("rk,grkl->grl", weights, source[:, columns])
    np.testing.assert_allclose(device.download(out), expected, atol=1e-5)


CASES = [
    (shape, axes)
    for shape in [(8,), (7,), (6, 5), (4, 5, 6), (2, 1, 3), (3, 1)]
    for count in (1, 2, 3)
    for axes in itertools.combinations(range(len(shape)), count)
]


@pytest.mark.parametrize("dtype", ["d", "f"])
@pytest.mark.parametrize("name", ["fft", "rfft", "dct", "dst", "dct1", "dst1"])
def test_transforms_along_any_axes_are_scipys(device, name, dtype):
    for (shape, axes), forward in itertools.product(CASES, (True, False)):
        if name == "dct1" and any(shape[axis] == 1 for axis in axes):
            continue
        options = {"axes": axes, "norm": "forward"} | ({"type": 1} if "1" in name else {})
        source = numbers(shape, dtype.upper() if name == "fft" else dtype)
        if name == "rfft" and not forward:  # No real field has these modes.
            source = numbers(scipy.fft.rfftn(source, axes=axes).shape, dtype.upper())
        function = getattr(scipy.fft, f"{'' if forward else 'i'}{name.removesuffix('1')}n")
        expected = function(source, s=[shape[axis] for axis in axes], **options)
        given, scratch, out = (device.upload(each) for each in (source, 0 * source, 0 * expected))
        perform(device.bind_transform(name, forward, given, out, axes, scratch))
        tolerance = 20 * np.finfo(dtype).eps * abs(expected).max()
        np.testing.assert_allclose(device.download(out), expected, atol=tolerance, rtol=0, err_msg=str(axes))
        assert (device.download(given) == source).all()


def test_a_transform_takes_an_array_that_cufft_would_refuse(device):
    source = numbers(17)
    out = device.upload(np.zeros(18, complex))[::2]
    perform(device.bind_transform("rfft", True, device.upload(source)[1:], out, [0]))
    np.testing.assert_allclose(device.download(out), scipy.fft.rfft(source[1:]) / 16, atol=1e-15)
