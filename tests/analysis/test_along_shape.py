"""Errors and orders in a sweep over the grid's shape."""

import numpy as np
import pytest

import heqcore as heq
from heqcore import analysis

END = 0.5


def diffusion(client, boundary, start, ndim, sweep, overrides=None):
    """On finite volumes, a mode decays at the rate of the second difference."""
    spec = {
        "model": {"fields": {"u": {}}, "free_energy": "grad2(u)/2"},
        "grid": {"shape": [8] * ndim, "length": "2*pi", "boundary": boundary, "method": "finite_volume"},
        "initial": {"u": start},
        "time": {"scheme": "gauss4", "dt": 0.025, "t_end": END},
        "sweep": sweep,
    }
    return heq.sweep(spec, client, overrides=overrides).sel(snapshot=END)


def amplitude(points, axes=1):
    spacing = 2 * np.pi / np.asarray(points)
    return np.exp(-axes * END * (2 * np.sin(spacing / 2) / spacing) ** 2)


@pytest.mark.parametrize("boundary", ["periodic", "no_flux"])
@pytest.mark.parametrize(("ndim", "refined"), [(1, 1), (2, 2), (2, 1), (3, 3)])
def test_each_run_is_compared_with_the_finest_and_the_order_is_two(client, boundary, ndim, refined):
    sizes = np.array([12, 24, 8, 16])
    start = "*".join(f"cos({axis})" for axis in "xyz"[:refined])
    shapes = [[size] * refined + [4] * (ndim - refined) for size in sizes.tolist()]
    result = diffusion(client, boundary, start, ndim, {"grid.shape": shapes})
    errors = analysis.error(result, along="shape", norm="rms")
    gaps = (amplitude(sizes, refined) - amplitude(24, refined)) / 2 ** (refined / 2)
    np.testing.assert_allclose(errors, np.where(sizes == 24, np.nan, gaps), rtol=1e-5)
    assert set(errors.compared_with.values[sizes != 24]) == {result["shape"].values[1]}
    order = analysis.observed_order(errors, along="shape")
    np.testing.assert_allclose(order, [2, np.nan, np.nan, 2], atol=0.05)

    exact = analysis.error(result, f"exp(-{refined}*t)*{start}")
    np.testing.assert_allclose(analysis.observed_order(exact, along="shape"), [2, 2, np.nan, 2], atol=0.05)


@pytest.mark.parametrize("norm", ["l2", "max"])
@pytest.mark.parametrize(
    ("start", "overrides"),
    [
        ("sin(x)", {"walls": {side: {"value": {"u": 0}} for side in ("x_low", "x_high")}}),
        ("cos(x)", {"grid.mask": "x < pi"}),
    ],
    ids=["walls", "mask"],
)
def test_interpolation_does_not_spoil_the_order(client, start, overrides, norm):
    shapes = [[size, 4] for size in (16, 24, 36, 54)]
    result = diffusion(client, "no_flux", start, 2, {"grid.shape": shapes}, overrides)
    order = analysis.observed_order(analysis.error(result, along="shape", norm=norm), along="shape")
    np.testing.assert_allclose(order[1:3], 2, atol=0.15)


@pytest.mark.parametrize("along", ["dt", "shape"])
def test_steps_and_shapes_may_be_refined_together(client, along):
    rows = [[0.05, [8, 8]], [0.025, [16, 16]], [0.0125, [32, 32]]]
    result = diffusion(client, "no_flux", "cos(x)", 2, {"time.dt, grid.shape": rows})
    errors = analysis.error(result.chunk(), along=along)
    assert analysis.observed_order(errors, along=along)[1].compute() == pytest.approx(2, abs=0.03)


def test_one_axis_may_be_swept_by_its_index(client):
    result = diffusion(client, "periodic", "cos(x)", 2, {"grid.shape.0": [8, 16, 32]})
    (along,) = result.status.dims
    order = analysis.observed_order(analysis.error(result, along=along), along=along)
    assert order[1] == pytest.approx(2, abs=0.03)


def test_runs_that_chose_their_shapes_are_compared_along_the_grids_tolerance(client):
    spec = {
        "model": {"fields": {"u": {}}, "free_energy": "(grad2(u) - u^2)/2"},
        "grid": {"length": ["40*pi"], "method": "finite_volume", "refine": False},
        "initial": "cos(x/2)",
        "time": {"scheme": "gauss4", "dt": 0.025, "t_end": END},
        "sweep": {"grid.tolerance": [0.1, 0.001]},
    }
    result = heq.sweep(spec, client).sel(snapshot=END)
    spacings = 40 * np.pi / result.u.count("x").values
    exact = np.exp(END * (1 - (2 * np.sin(spacings / 4) / spacings) ** 2))
    errors = analysis.error(result, along="tolerance", norm="max")
    assert errors.sel({"tolerance": 0.1}) == pytest.approx(exact[0] - exact[1], rel=1e-3)
