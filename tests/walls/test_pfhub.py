"""PFHub's benchmarks with walls, against quadrature, a separate solver, the uploads and an exact solution."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.integrate import solve_ivp

import heqcore as heq

EXAMPLES = Path(__file__).parents[2] / "config" / "examples"
# The coarsest runs of each study are warned of, as they should be.
pytestmark = [
    pytest.mark.slow,
    pytest.mark.full_size,
    pytest.mark.filterwarnings("ignore::heqcore.HeqWarning"),
]


def example(name, **overrides):
    return heq.run(
        EXAMPLES / f"{name}.yaml", overrides={k.replace("_", ".", 1): v for k, v in overrides.items()}
    )


def row(*entries):
    print("|", " | ".join(f"{entry:.6g}" for entry in np.hstack(entries)), "|")


def well(c):
    return 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2


def test_1c_converges_and_ends_in_flat_interfaces():
    times = [0, 100, 1e3, 1e4, 1e6]
    runs = [example("pfhub_1c", grid_shape=[n, n * 6 // 5], output={"times": times}) for n in (100, 200, 400)]
    for run in runs:
        row(100 / run.x.size, run.mean_c[0], run.energy)
    coarse, middle, fine = (run.energy.values for run in runs)
    assert middle[0] == pytest.approx(31.8836, abs=2e-4)
    assert runs[1].mean_c.values == pytest.approx(0.501987, abs=1e-6)
    assert 13.9 < fine[1] < 14.8
    # The inner corners of the T lower the order at first.
    assert (abs(fine - middle) < abs(middle - coarse) / 2.5)[2:].all()
    assert fine == pytest.approx(middle, rel=2e-3)
    tension = 0.4**3 * np.sqrt(2 * 2 * 5) / 6
    assert fine[-1] == pytest.approx(4 * 20 * tension, rel=1e-3)


def test_1c_follows_a_separate_solver_to_its_last_state():
    times = [0, 100, 1e3, 1e4, 1e5]
    run = example(
        "pfhub_1c", grid_shape=[100, 120], time={"t_end": 1e5, "tolerance": 1e-6}, output={"times": times}
    )
    start = run.c[0].values
    numbers = np.where(np.isfinite(start), np.isfinite(start).cumsum().reshape(start.shape) - 1, -1)
    pairs = np.hstack([[each[:-1].ravel(), each[1:].ravel()] for each in (numbers, numbers.T)])
    identity = sparse.eye_array(numbers.max() + 1, format="csr")
    left, right = pairs[:, (pairs >= 0).all(axis=0)]
    gradient = identity[right] - identity[left]
    stiff = gradient.T @ gradient

    def rate(t, c):
        return -5 * stiff @ (20 * (c - 0.3) * (c - 0.5) * (c - 0.7) + 2 * stiff @ c)

    def jacobian(t, c):
        return -5 * stiff @ (sparse.diags_array(60 * (c - 0.5) ** 2 - 0.8) + 2 * stiff)

    states = solve_ivp(
        rate, (0, 1e5), start[numbers >= 0], "BDF", times, jac=jacobian, rtol=1e-7, atol=1e-9
    ).y.T
    energies = [well(c).sum() + ((gradient @ c) ** 2).sum() for c in states]
    row(energies)
    assert run.energy.values == pytest.approx(energies, rel=1e-4)


def test_6a_converges_to_near_the_uploads():
    def reported(points):
        output = {"times": [0, 5, 10, 20, 50], "series": {"reported": "integral(chemical + 0.045*c*P)"}}
        run = example("pfhub_6a", grid_shape=[points] * 2, time_t_end=50, output=output)
        found = run.reported.values
        bulk = (well(run.c[-1]) + 0.045 * run.c[-1] * run.P[-1]).mean() * 1e4
        assert found[-1] == pytest.approx(
            float(bulk + sum((run.c[-1].diff(axis) ** 2).sum() for axis in "xy"))
        )
        row(100 / points, found)
        return found

    coarse, middle, fine = map(reported, (100, 200, 400))
    assert fine[0] == pytest.approx(183.064, abs=2e-3)
    assert (abs(fine - middle) < abs(middle - coarse) / 2.5).all()
    assert fine[1:] == pytest.approx([171.4, 154.0, 144.5, 138.2], rel=0.015)


def l2(gap):
    return float(np.sqrt((gap**2).mean() / 2))


def error_of_7a(run):
    height = 0.25 + 0.06 * np.sin(8 * np.pi * run.x) + 0.03 * np.sin(22 * np.pi * run.x + np.pi / 2)
    return l2(run.eta[-1] - (1 - np.tanh((run.y - height) / np.sqrt(8e-4))) / 2)


def test_7a_is_of_second_order_in_space():
    points = np.array([104, 192, 384, 768])
    errors = [error_of_7a(example("pfhub_7a", grid_shape=[n, n // 2], time_tolerance=1e-5)) for n in points]
    row(points)
    row(errors)
    assert errors[0] > 4e-3
    assert errors[-1] < 1e-4
    orders = -np.diff(np.log(errors)) / np.diff(np.log(points))
    assert orders[0] > 2
    assert orders[1:] == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(("scheme", "order"), [("icn", 2), ("ibdf2", 2), ("radau3", 3), ("gauss4", 4)])
def test_7a_has_the_design_order_in_time(scheme, order):
    """Against a far more accurate run on the same grid, since the error in space would hide the rest."""
    exact, steps = example("pfhub_7a", time_tolerance=1e-9), 2 / 2.0 ** np.arange(5)
    errors = [l2(example("pfhub_7a", time_scheme=scheme, time_dt=dt).eta[-1] - exact.eta[-1]) for dt in steps]
    row(steps, errors, np.log2(errors[-2] / errors[-1]))
    assert np.log2(errors[-2] / errors[-1]) == pytest.approx(order, abs=0.3)
