"""Threads, which only large grids use, change nothing but the cost."""

import tracemalloc

import numpy as np
import pytest

import heqcore as heq
from heqcore.schemes import Integrator, Method, memory_bytes

FLORY_HUGGINS = heq.GradientFlow(
    "c*log(c) + (1 - c)*log(1 - c) + 3*c*(1 - c) + grad2(c)*(2 + cos(pi*x/8))",
    {"c": {"conserved": True, "mobility": "c*(1 - c)"}},
)


def test_threads_give_the_same_answer():
    problem = heq.CahnHilliard(0.1), heq.Grid((451, 450), 22), "0.5*sin(2*pi*x/11)*cos(4*pi*y/11)"
    one, two = (heq.simulate(*problem, t_end=0.02, dt=0.01, scheme="gauss4", threads=n) for n in (1, 2))
    np.testing.assert_allclose(one.phi, two.phi, atol=1e-12)
    np.testing.assert_allclose(one.energy, two.energy, rtol=1e-13)


def test_threads_give_the_same_answer_on_finite_volumes():
    grid = heq.Grid((451, 450), 200, boundary=("periodic", "no_flux"), method="finite_volume")
    start = "0.5 + 0.45*sin(pi*x/10)*cos(pi*y/10)"
    one, two = (
        heq.simulate(FLORY_HUGGINS, grid, start, t_end=0.1, dt=0.1, scheme="radau1", threads=n)
        for n in (1, 2)
    )
    assert abs(one.c[-1] - one.c[0]).max() > 1e-3
    np.testing.assert_allclose(one.c, two.c, atol=1e-11)


def test_the_memory_of_a_quench_is_within_its_estimate():
    """From 104³ on, each array is allocated by itself."""
    model, grid = heq.CahnHilliard(epsilon=1, mobility=1), heq.Grid((104,) * 3, 104)
    initial, method = np.random.default_rng(0).uniform(-1, 1, (1, *grid.shape)), Method()
    model.derive_on(grid, "root")
    tracemalloc.start()
    try:
        integrator = Integrator(model, grid, method, initial)
        for _ in range(2):
            integrator.step(1.0)
        arrays = tracemalloc.take_snapshot().filter_traces(
            [tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)]
        )
    finally:
        tracemalloc.stop()
    held = sum(trace.size for trace in arrays.traces)
    assert held < 280 * grid.size
    assert memory_bytes(model, grid, method) == pytest.approx(held, rel=0.1)
