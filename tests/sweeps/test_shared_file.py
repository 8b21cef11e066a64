"""A sweep's ``run_file`` is true of whichever run is selected, and repeats the sweep."""

import json

import pytest
import xarray as xr

import heqcore as heq
from heqcore.sweeps import run_keys
from heqcore.sweeps.plan import make_plan

OWN = {
    "fields": {"phi": {}},
    "parameters": {"a": 1, "b": "2*a", "c": 3},
    "free_energy": "a*grad2(phi) + b*phi^2 + c*phi^4",
}


def test_a_selected_run_and_its_export_do_not_have_another_runs_seed(file, heq, heq_sweep):
    heq_sweep(file({"seed": [0, 1]}, seed=0), "-o", "out.zarr")
    assert heq("export", "out.zarr", "-o", "one.nc", "--select", "seed=1").status == 0
    for run in (xr.open_zarr("out.zarr").sel(seed=1), xr.load_dataset("one.nc")):
        written = json.loads(run.attrs["run_file"])
        assert "seed" not in written and run.seed == 1 and written["model"]["epsilon"] == 0.5


def leaves(value, path=()):
    if not isinstance(value, dict | list):
        return {path: value}
    entries = value.items() if isinstance(value, dict) else enumerate(value)
    return {key: leaf for name, part in entries for key, leaf in leaves(part, (*path, name)).items()}


@pytest.mark.parametrize(
    ("sweep", "changes"),
    [
        ({"time.scheme": ["icn", "gauss4"], "time.dt": [0.1, 0.2]}, {}),
        ({"time.dt": [0.1, None]}, {"time": {"t_end": 1}}),
        ({"time": [{"t_end": 1}, {"t_end": 1, "dt": 0.1}]}, {}),
        ({"model.name": ["allen_cahn", "cahn_hilliard"]}, {}),
        ({"model.parameters.a": [1, 2]}, {"model": OWN}),
        ({"grid.shape": [[8, 8], [8, 8, 8]]}, {}),
        ({"grid.shape.0": [8, 16]}, {}),
        ({"grid.mask": ["x < 3", None], "initial.phi": ["sin(x)", 0.5]}, {}),
        ({"time.t_end": [1, 2]}, {"output": {"times": {"linspace": [0, "t_end", 3]}}}),
        ([{"seed": [1, 2]}, {"time.dt": [0.2]}], {"seed": 7}),
    ],
)
def test_it_holds_only_what_all_runs_share_and_gives_the_same_runs(spec, sweep, changes):
    given = spec(sweep, **changes)
    plan = make_plan(given)
    written = json.loads(plan.layout.run_file)
    assert run_keys(written) == run_keys(given)
    del written["sweep"]
    own = [leaves(json.loads(json.dumps(run.spec.run_file()))) for run in plan.runs.values()]
    for path, value in leaves(written).items():
        # What differs from run to run may stand as its formula, but as no run's value.
        assert value is None or len({each.get(path) == value for each in own}) == 1, path


def test_a_selected_run_cannot_be_repeated_as_another(spec, client):
    run = heq.sweep(spec({"seed": [0, 1]}), client).sel(seed=1)
    with pytest.raises(heq.InputError, match="sweep"):
        heq.run(json.loads(run.attrs["run_file"]))
