"""The claims and figures on made-up datasets, whose right verdicts are known."""

import json

import numpy as np
import pytest
import xarray as xr

from heqcore import plots

TIMES = np.round(np.linspace(0, 10, 101), 10)
POINTS = np.arange(8) * 32.0
RUN_FILE = {"model": {"mobility": 1, "epsilon": 1}, "grid": {"length": [256, 256]}}


def run(scheme, dt, *, error=0.0, energy_gap=0.0, rate=1.0, seconds=1.0, diverged_at=None):
    """A run with this L² error, this gap in an energy that falls by 10, and this share of the disk's rate."""
    energy = 20 - TIMES + energy_gap * (TIMES > 0)
    area = np.pi * 96**2 - 2 * np.pi * rate * TIMES
    series = {"energy": energy, "modified_energy": energy.copy(), "mean_phi": 2 * area / 256**2 - 1}
    if diverged_at is not None:
        error = np.nan
        for values in series.values():
            values[diverged_at == TIMES] = 1e300
            values[diverged_at < TIMES] = np.nan
    data = xr.Dataset(
        {name: ("time", values) for name, values in series.items()}
        | {
            "phi": (("snapshot", "x", "y"), np.full((1, 8, 8), error / 256)),
            "status": np.array("completed" if diverged_at is None else "diverged", dtype=object),
            "max_energy_rise": 0.0 if diverged_at is None else 1e300,
            "wall_seconds": seconds,
            "transforms": 10.0,
        },
        coords={"time": TIMES, "snapshot": [10.0], "x": POINTS, "y": POINTS},
    )
    return data.expand_dims(scheme=np.array([scheme], dtype=object), dt=[dt])


def sweep(*runs):
    data = xr.merge([run("gauss6", 1e-4), *runs], join="outer", compat="no_conflicts")
    return data.assign(status=data.status.fillna("not_run")).assign_attrs(run_file=json.dumps(RUN_FILE))


def refined(scheme, order, constant=1e-2):
    return [run(scheme, dt, error=constant * dt**order) for dt in (0.4, 0.2, 0.1)]


@pytest.fixture
def verdict(script):
    def judge(statement, runs):
        (claim,) = (claim for claim in script("summarize").CLAIMS if claim.statement.startswith(statement))
        return claim.judge(sweep(*runs))[1]

    return judge


CASES = [
    ("gauss4 reaches order", lambda: refined("gauss4", 4), "yes"),
    ("gauss4 reaches order", lambda: refined("gauss4", 3.5), "no"),
    ("gauss4 reaches order", lambda: [*refined("gauss4", 4), run("gauss4", 0.001, error=5e-13)], "yes"),
    ("gauss4 reaches order", lambda: refined("gauss4", 4, constant=1e-13), "not measured"),
    ("gauss4 reaches order", lambda: [], "not measured"),
    ("bdf6 reaches order", lambda: [*refined("bdf6", 6), run("bdf6", 0.05, diverged_at=1)], "no"),
    ("bdf6 reaches order", lambda: [run("bdf6", 0.05, diverged_at=1)], "no"),
    ("icn shows order 2 at larger", lambda: refined("icn", 2) + refined("lcn", 1), "yes"),
    ("icn shows order 2 at larger", lambda: refined("icn", 2) + refined("lcn", 2), "no"),
    ("icn has a much smaller", lambda: refined("icn", 2, 1e-3) + refined("lcn", 2), "yes"),
    ("icn has a much smaller", lambda: refined("icn", 2, 5e-3) + refined("lcn", 2), "no"),
    ("icn costs", lambda: [run("lcn", 0.1), run("icn", 0.1, seconds=1.5)], "yes"),
    ("icn costs", lambda: [run("lcn", 0.1), run("icn", 0.1, seconds=2.5)], "no"),
    (
        "gauss6 is more accurate",
        lambda: [run("gauss6", 0.1, error=1e-9), run("bdf6", 0.1, diverged_at=1)],
        "yes",
    ),
    (
        "gauss6 is more accurate",
        lambda: [run("gauss6", 0.1, diverged_at=1), run("bdf6", 0.1, error=1e-9)],
        "no",
    ),
    ("icn is accurate at", lambda: [run("icn", 0.1, energy_gap=0.19)], "yes"),
    ("icn is accurate at", lambda: [run("icn", 0.1, energy_gap=0.21)], "no"),
    ("icn is accurate at", lambda: [run("icn", 0.1, diverged_at=1)], "no"),
    ("icn is accurate at", lambda: [run("icn", 0.2)], "not measured"),
    ("bdf4 breaks", lambda: [run("bdf4", 0.1, diverged_at=1)], "yes"),
    ("bdf4 breaks", lambda: [run("bdf4", 0.1)], "no"),
    ("gauss4 allows much", lambda: [run("gauss4", 0.4), run("bdf4", 0.1)], "yes"),
    (
        "gauss4 allows much",
        lambda: [run("gauss4", 0.4), run("gauss4", 0.2, energy_gap=1), run("bdf4", 0.1)],
        "no",
    ),
    ("icn gives the slope", lambda: [run("icn", 0.5, rate=1.01)], "yes"),
    ("icn gives the slope", lambda: [run("icn", 0.5, rate=1.03)], "no"),
    ("icn gives the slope", lambda: [run("icn", 0.5, diverged_at=9)], "no"),
    ("bdf4 needs a step", lambda: [run("bdf4", 0.025), run("bdf4", 0.1, rate=2)], "yes"),
    ("bdf4 needs a step", lambda: [run("bdf4", 0.025), run("bdf4", 0.1)], "no"),
]


@pytest.mark.parametrize(("statement", "runs", "expected"), CASES)
def test_a_claim_follows_the_data(verdict, statement, runs, expected):
    assert verdict(statement, runs()) == expected


@pytest.mark.parametrize(("gaps", "holds"), [((0.3, 0.5), True), ((0.5, 0.3), False), ((1.5, 3), False)])
def test_a_larger_step_must_beat_the_rival_and_be_fairly_accurate(script, gaps, holds):
    data = sweep(run("icn", 0.2, energy_gap=gaps[0]), run("lcn", 0.1, energy_gap=gaps[1]))
    assert script("claims.energies").beats_at_larger_step(data, "icn", "lcn")[1] == holds


def test_the_exact_area_starts_from_the_radius_and_not_from_the_grid_count(script):
    data = sweep()
    area = script("measure").exact_area(data.assign(mean_phi=data.mean_phi - 0.002))
    np.testing.assert_allclose(area, np.pi * 96**2 - 2 * np.pi * TIMES)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["ch_convergence", "ch_energy", "ac_volume"])
def test_a_blow_up_is_marked_and_does_not_stretch_the_axes(script, name):
    data = sweep(*refined("bdf6", 6), run("bdf6", 0.05, diverged_at=3), run("bdf6", 0.025, error=1e200))
    with plots.style():
        figure = script("draw").compose(vars(script(f"figures.{name}")), data, "")
        figure.draw_without_rendering()
    panel = figure.axes[3]
    assert [line.get_marker() for line in panel.lines].count("x") == 1
    assert max(map(abs, panel.get_ylim())) < 1e5
    assert not figure.get_suptitle()
