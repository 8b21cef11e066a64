import pytest

import heqcore as heq


@pytest.fixture(scope="session")
def make_run():
    """A short Allen-Cahn run with snapshots at t = 0, 0.2, ..., 1."""

    def make(ndim=2, **method):
        grid = heq.Grid((12, 8, 6)[:ndim], (6, 4, 3)[:ndim])
        method = {"scheme": "icn", "dt": 0.1} | method
        snapshots = [0, 0.2, 0.4, 0.6, 0.8, 1]
        return heq.simulate(
            heq.AllenCahn(epsilon=0.5), grid, "rand() - 0.2", t_end=1, snapshots=snapshots, **method
        )

    return make


@pytest.fixture(scope="session")
def diverged(make_run):
    """A run that ended after t = 0.4, with a message that would be broken mathematics."""
    run = make_run()
    for name, dim in [("phi", "snapshot"), ("energy", "time"), ("modified_energy", "time")]:
        run[name] = run[name].where(run[dim] <= 0.4)
    return run.assign(status="diverged", message=r"it blew up: $\nonsense_$")
