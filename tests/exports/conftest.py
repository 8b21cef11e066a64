import warnings

import numpy as np
import pytest
import xarray as xr

import heqcore as heq


@pytest.fixture(scope="session")
def make_run():
    """A short run with two fields, on axes that differ in size, spacing, origin and boundary."""

    def make(ndim, dt=0.1):
        model = heq.GradientFlow(
            "(a^2 - 1)^2/4 + (a - b)^2 + grad2(a) + grad2(b)",
            {"a": {"conserved": False}, "b": {"conserved": True}},
        )
        boundary = ("no_flux", "periodic", "no_flux")
        grid = heq.Grid((6, 5, 4)[:ndim], (6, 10, 12)[:ndim], (-3, 1, 0)[:ndim], boundary[:ndim])
        initial = {"a": "rand()", "b": "rand()"}
        # Noise tells every point from every other, at the price of a warning about the coarse grid.
        with warnings.catch_warnings(action="ignore", category=heq.HeqWarning):
            return heq.simulate(model, grid, initial, t_end=0.4, scheme="icn", dt=dt, snapshots=[0, 0.2, 0.4])

    return make


@pytest.fixture(scope="session")
def sweep(make_run):
    """A completed run, one that diverged after t = 0.2 and one not run, under labels that need care."""
    completed, diverged = make_run(2), make_run(2, dt=0.2)
    for name, variable in diverged.data_vars.items():
        for dim in {"time", "snapshot"} & set(variable.dims):
            diverged[name] = variable.where(variable[dim] <= 0.2)
    runs = [completed, diverged, completed.where(False)]
    labels = xr.DataArray(np.array(["=1+1", '<a & "b">, π', "last"], dtype=object), dims="case")
    joined = xr.concat(
        [run.drop_vars(["status", "message", "computed_on"]) for run in runs], labels, join="outer"
    )
    joined["status"] = ("case", np.array(["completed", "diverged", "not_run"], dtype=object))
    return joined.chunk(case=1)
