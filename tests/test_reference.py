"""The paper's problems and the community benchmarks, against values from other solvers.

The values come from converged fixed-step ETDRK4 runs on the same grids, but for the Church time, which
is the published one, and the errors by scheme, which come from another implementation of the schemes.
"""

import functools
from pathlib import Path

import numpy as np
import pytest
import yaml

import heqcore as heq

EXAMPLES = Path(__file__).parents[1] / "config" / "examples"
BUMP = "((x - 75)^2 + (y - 75)^2)/625"


def run_file(model, points, length, initial, origin=0):
    return {
        "model": model,
        "grid": {"shape": [points] * 2, "length": [length] * 2, "origin": [origin] * 2},
        "initial": {"phi": initial},
    }


def thin_film(first):
    return run_file(
        {"name": "thin_film", "epsilon": "sqrt(0.1)"},
        64,
        "2*pi",
        f"0.1*(sin({first}*x)*sin(2*y) + sin(5*x)*sin(5*y))",
    )


RUNS = {
    "ch_convergence": run_file(
        {"name": "cahn_hilliard", "epsilon": 0.01, "mobility": 0.001}, 256, 1, "sin(2*pi*x)*sin(2*pi*y)"
    ),
    "ch_coarsening": run_file(
        {"name": "cahn_hilliard", "epsilon": 0.05, "mobility": 0.1}, 256, "4*pi", "0.001*(2*rand() - 1)"
    ),
    "ac_disk": run_file(
        {"name": "allen_cahn", "epsilon": 1}, 256, 256, "where(x^2 + y^2 < 100^2, 1, -1)", -128
    ),
    "pfc_growth": run_file(
        {"name": "phase_field_crystal", "a": 0.325},
        512,
        150,
        f"sqrt(0.325)/2 + where({BUMP} <= 1, (1 - {BUMP})^2, 0)"
        " * 0.8*(sqrt(0.325)/2 + sqrt(6*0.325)/3) * (cos(y/2)*cos(sqrt(3)/2*x) - cos(y)/2)",
    ),
    "mbe_as_printed": thin_film(2),
    "mbe_sin3x": thin_film(3),
}

# For each problem: the quantity, its values by time, and the relative tolerance.
VALUES = {
    "ch_convergence": ("energy", {0: 0.16114321044, 1: 0.14953997507}, 1e-9),
    "ch_coarsening": ("energy", {0: 39.478570285, 0.5: 39.472231455, 1: 33.8992775, 2: 27.0675407}, 1e-7),
    "ac_disk": ("volume", {0: 31397, 100: 30777.037, 500: 28265.49, 1000: 25126.20}, 1e-6),
    "pfc_growth": (
        "energy",
        {0: 651.76233467, 10: 647.450278, 20: 642.135535, 50: 611.63403, 100: 530.54293},
        1e-7,
    ),
    "mbe_as_printed": (
        "energy",
        {
            0: 19.956648524,
            0.05: 9.7861528,
            1: 9.5686463,
            5: 9.5508785,
            8: 8.805282,
            10: 4.585574,
            15: 4.5826947,
        },
        1e-6,
    ),
    "mbe_sin3x": (
        "energy",
        {0: 20.299385958, 0.05: 9.9978911, 1: 9.8696719, 5: 9.826934, 8: 7.99978, 10: 5.9976, 15: 4.5826947},
        1e-4,
    ),
    "pfhub_1b": (
        "energy",
        {0: 319.043114, 1: 318.837842, 5: 317.018566, 10: 304.121495, 20: 209.42734, 50: 166.68548}
        | {100: 129.88267, 200: 111.4504, 500: 92.2039, 1000: 73.9833},
        1e-5,
    ),
    "pfhub_2b": ("energy", {0: 9023.4616, 1: 3498.8, 5: 2789.3, 10: 2151.3}, 1e-4),
    "pfhub_8a": ("mean_phi", {0: 0.008528371, 50: 0.009433521, 100: 0.01538272, 200: 0.0962327}, 1e-5),
    "church_4": ("energy", {0: 9.838426007, 0.1: 4.70152}, 2e-5),
}
ERRORS = {
    "gauss4": {4: 2.184e-6, 8: 1.559e-7, 16: 1.077e-8, 32: 7.050e-10},
    "gauss6": {4: 4.897e-8, 8: 1.985e-9, 16: 6.661e-11},
    "lcn": {32: 1.771e-4, 128: 1.165e-5},
    "icn": {32: 8.112e-6, 128: 5.731e-7},
    "lbdf2": {32: 3.141e-4, 128: 2.174e-5},
    "ibdf2": {32: 3.725e-5, 128: 2.535e-6},
    "bdf4": {32: 1.461e-6, 128: 6.269e-9},
    "ibdf6": {16: 1.84e-8, 32: 4.22e-10},
}


def slow(*values):
    return pytest.param(*values, marks=[pytest.mark.slow, pytest.mark.full_size])


def check(name, result):
    """Prints the comparison, as the validation page has it."""
    quantity, values, tolerance = VALUES[name]
    ours = (result.mean_phi + 1) / 2 * 256**2 if quantity == "volume" else result[quantity]
    for t, value in values.items():
        own = float(ours.sel(time=t))
        gap = abs(own / value - 1)
        print(f"| `{name}` | {quantity} | {t:g} | {own:.10g} | {value} | {gap:.0e} | {tolerance:g} |")
    np.testing.assert_allclose(ours.sel(time=list(values)), list(values.values()), rtol=tolerance)


@pytest.mark.parametrize(
    ("name", "time"),
    [
        ("ch_convergence", {"scheme": "gauss6", "dt": 1 / 16}),
        ("ch_coarsening", {"scheme": "gauss6", "dt": 0.01}),
        ("ch_coarsening", {"tolerance": 1e-7}),
        ("ac_disk", {"tolerance": 1e-6}),
        slow("ac_disk", {"scheme": "gauss6", "dt": 0.25}),
        slow("pfc_growth", {"tolerance": 1e-7}),
        slow("pfc_growth", {"scheme": "radau5", "dt": 0.125}),
        # Gauss does not damp the stiff modes of the seed's edge; at Δt = 0.125 they hold 1e-7 of the energy.
        slow("pfc_growth", {"scheme": "gauss6", "dt": 0.0625}),
        ("mbe_as_printed", {"tolerance": 1e-8}),
        ("mbe_sin3x", {"tolerance": 1e-7}),
        slow("mbe_as_printed", {"scheme": "gauss6", "dt": 0.001}),
        slow("mbe_sin3x", {"scheme": "gauss6", "dt": 0.001}),
    ],
    ids=str,
)
def test_the_papers_problems(name, time):
    times = list(VALUES[name][1])
    check(name, heq.run({**RUNS[name], "time": {**time, "t_end": times[-1]}, "output": {"times": times}}))


@functools.cache
def final_field(scheme, steps):
    time = {"scheme": scheme, "dt": 1 / steps, "t_end": 1}
    return heq.run({**RUNS["ch_convergence"], "time": time, "output": {"times": [1]}}).phi[-1].values


@pytest.mark.parametrize("scheme", ERRORS)
def test_errors_of_the_convergence_study(scheme):
    for steps, expected in ERRORS[scheme].items():
        ratio = np.sqrt(np.mean((final_field(scheme, steps) - final_field("gauss8", 64)) ** 2)) / expected
        assert abs(ratio - 1) < 0.02 if scheme.startswith("gauss") else 1 / 2 < ratio < 2


@pytest.mark.parametrize("name", ["pfhub_1b", slow("pfhub_2b"), "pfhub_8a", slow("church_4")])
def test_benchmark_examples(name):
    check(name, heq.run(EXAMPLES / f"{name}.yaml"))


def test_a_nucleus_just_below_the_critical_radius_dissolves():
    settings = yaml.safe_load((EXAMPLES / "pfhub_8a.yaml").read_text().replace("5.05", "4.95"))
    assert heq.run(settings).mean_phi.sel(time=100) < 1e-6


def test_church_1_changes_sign_at_the_centre_on_time():
    centre = heq.run(EXAMPLES / "church_1.yaml").phi.sel(x=np.pi, y=np.pi, method="nearest")
    near = centre.sel(snapshot=slice(48, 48.3))
    crossing = np.interp(0, near, near.snapshot)
    print(
        f"| `church_1` | sign change | | {crossing:.6g} | 48.161 | {abs(crossing / 48.161 - 1):.0e} | 1e-4 |"
    )
    assert crossing == pytest.approx(48.161, rel=1e-4)
