"""The shipped sweep files say what the paper says."""

from pathlib import Path

import pytest

import heqcore as heq
from heqcore.sweeps.plan import make_plan

CONFIG = Path(__file__).parents[2] / "config"
# Points a side, end time, and the runs that the paper's text names.
EXPERIMENTS = {
    "ch_convergence": (256, 1, [("gauss6", 1e-5)]),
    "ch_energy": (256, 2, [("lcn", 0.0125), ("icn", 0.1), ("gauss4", 0.2), ("gauss6", 0.2)]),
    "ch_coarsening": (256, 380, [("gauss6", 0.01)]),
    "ac_volume": (
        256,
        500,
        [("lcn", 0.0125), ("icn", 0.5), ("bdf4", 0.025), ("bdf6", 0.025), ("gauss4", 5), ("gauss6", 5)],
    ),
    "ac_disk": (256, 3000, [("icn", 0.1)]),
    "pfc_growth": (512, 1000, [("gauss4", 0.5)]),
    "mbe_energy": (256, 15, []),
}


def specs(preset, figure):
    return [run.spec for run in make_plan(CONFIG / preset / f"{figure}.yaml").runs.values()]


@pytest.mark.parametrize("figure", EXPERIMENTS)
def test_the_paper_preset_has_the_papers_sizes_and_steps(figure):
    points, t_end, named = EXPERIMENTS[figure]
    runs = specs("paper", figure)
    assert {(run.grid.shape, run.t_end, run.method.relaxation) for run in runs} == {
        ((points, points), t_end, False)
    }
    assert set(named) <= {(run.method.scheme, run.method.dt) for run in runs}


@pytest.mark.parametrize("figure", EXPERIMENTS)
@pytest.mark.parametrize("preset", ["quick", "tiny"])
def test_a_reduced_preset_keeps_the_model(preset, figure):
    assert specs(preset, figure)[0].model.to_spec() == specs("paper", figure)[0].model.to_spec()


@pytest.mark.filterwarnings("ignore::heqcore.HeqWarning")
@pytest.mark.parametrize(
    ("figure", "energies"),
    [
        ("ch_convergence", [0.16114321044]),
        ("ch_energy", [39.478570285]),
        ("ch_coarsening", [39.478570285]),
        ("pfc_growth", [651.76233467]),
        ("mbe_energy", [19.956648524, 20.299385958]),
    ],
)
def test_the_initial_energies_are_those_of_an_independent_solver(figure, energies):
    starts = {spec.initial_key: spec.run_file() for spec in specs("paper", figure)}
    briefly = {"time": {"scheme": "lcn", "dt": 1e-6, "t_end": 1e-6}, "output": {"times": [0]}}
    found = [float(heq.run(start | briefly, threads=1).energy[0]) for start in starts.values()]
    assert sorted(found) == pytest.approx(energies, rel=1e-9)
