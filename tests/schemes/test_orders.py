"""Each scheme's order on a mild problem, against SciPy's integration of the original equation."""

import dataclasses
import functools

import numpy as np
import pytest
from independent import box_of, simulate, smooth_field

import heqcore as heq

GRID = heq.Grid((6, 7), (12, 13))
INITIAL = smooth_field(GRID, amplitude=0.6)
T_END = 2.0
HEUN = {"a": [[0, 0], [1, 0]], "b": [0.5, 0.5]}


@functools.cache
def exact(t_end, grid):
    def density(box, u):
        return box.grad2(u) / 8 + (u**2 - 1) ** 2 / 4

    return box_of(grid).flow(density, lambda box, u, mu: -mu, [INITIAL], t_end)[0]


def error(steps, t=T_END, method=None, **settings):
    grid = dataclasses.replace(GRID, method=method)
    result = simulate(
        heq.AllenCahn(0.5),
        grid,
        INITIAL,
        t_end=T_END,
        dt=T_END / steps,
        times=[],
        snapshots=[t],
        solver_tolerance=1e-15,
        **settings,
    )
    return np.abs(result.phi.sel(snapshot=t).values - exact(t, grid)).max()


@pytest.mark.parametrize(
    ("auxiliary", "method"), [("field", None), ("sav", None), ("field", "finite_volume")]
)
@pytest.mark.parametrize(
    ("scheme", "order", "steps"),
    [
        *((name, 2, 64) for name in ("lcn", "icn", "lbdf2", "ibdf2", "bdf2", "gauss2")),
        *((f"bdf{order}", order, 128) for order in (1, 3, 4, 5, 6)),
        *((f"ibdf{order}", order, 96) for order in (3, 4, 5, 6)),
        ("gauss4", 4, 16),
        ("gauss6", 6, 8),
        ("gauss8", 8, 5),
        ("radau1", 1, 64),
        ("radau3", 3, 32),
        ("radau5", 5, 16),
        ("radau7", 7, 8),
        ({"nodes": [0, 0.5, 1]}, 4, 16),
        ({"nodes": [0.2, 0.6, 0.9]}, 3, 64),
        (HEUN, 2, 64),
    ],
    ids=str,
)
def test_design_order(scheme, order, steps, auxiliary, method):
    coarse, fine = (
        error(count, method=method, scheme=scheme, auxiliary=auxiliary) for count in (steps, 2 * steps)
    )
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize("scheme", ["icn", "ibdf2", "gauss4", "bdf4"])
def test_relaxation_keeps_the_order(scheme):
    coarse, fine = (error(count, scheme=scheme, auxiliary="sav", relaxation=True) for count in (64, 128))
    assert np.log2(coarse / fine) == pytest.approx(4 if "4" in scheme else 2, abs=0.3)


def test_a_very_high_order_reaches_round_off_in_two_steps():
    assert error(2, scheme="gauss24") < 1e-13


@pytest.mark.parametrize("scheme", ["lcn", "ibdf2", "bdf5", "gauss6"])
def test_a_time_between_steps_is_as_accurate_as_one_on_a_step(scheme):
    assert error(16, t=1.3, scheme=scheme) < 2 * error(16, t=1.25, scheme=scheme)


def test_only_a_tableau_without_the_condition_earns_its_warning():
    with pytest.warns(heq.HeqWarning, match="energy-stability condition"):
        heq.simulate(heq.AllenCahn(1), heq.Grid(32, 20), "sin(pi*x/10)", t_end=0.02, dt=0.01, scheme=HEUN)
    midpoint = {"a": [[0.5]], "b": [1]}
    result = heq.simulate(
        heq.AllenCahn(1), heq.Grid(32, 20), "sin(pi*x/10)", t_end=0.02, dt=0.01, scheme=midpoint
    )
    assert "condition" not in result.attrs["warnings"]


def test_round_off_does_not_grow_over_thousands_of_multistep_steps():
    assert error(4096, scheme="bdf6") < 1e-11
