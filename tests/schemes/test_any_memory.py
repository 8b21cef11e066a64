"""A run takes the same steps whatever memory the machine has, or says that it will not fit."""

import pytest
from hard_flows import FLOWS, conserved

import heqcore as heq
from heqcore import machine
from heqcore.runfiles import read_document, resolve
from heqcore.solvers.local.memory import local_bytes


def blend(initial, t_end=2):
    return {
        "model": {
            "free_energy": "c*log(c) + (1 - c)*log(1 - c) + 3*c*(1 - c) + grad2(c)/2",
            "fields": {"c": {"conserved": True, "mobility": "c*(1 - c)"}},
        },
        "grid": {"shape": [24, 24], "length": 12},
        "initial": initial,
        "time": {"t_end": t_end},
    }


def test_the_steps_are_the_same_with_little_memory(monkeypatch, assert_same):
    given = blend("0.5 + 0.45*cos(pi*x/6)*cos(pi*y/6)", t_end=50)
    spec, plenty = resolve(read_document(given)), heq.run(given)
    limit = spec.memory_bytes() + 2 * spec.snapshot_bytes()
    assert limit < 2 * local_bytes(spec.model, spec.grid, 3)
    monkeypatch.setattr(machine, "memory_limit", lambda: limit)
    assert_same(heq.run(given), plenty)
    monkeypatch.setattr(machine, "memory_limit", lambda: limit // 2)
    with pytest.raises(heq.InputError, match="will not fit in memory"):
        heq.run(given)


@pytest.fixture
def little_memory(monkeypatch):
    """Enough for the run on its spectral grid, and not for a second method beside that."""

    def limit(given):
        enough = 1.1 * resolve(read_document(given)).memory_bytes()
        monkeypatch.setattr(machine, "memory_limit", lambda: enough)

    return limit


def test_a_start_that_needs_finite_volumes_is_refused(little_memory):
    given = blend("where(x < 6, 1e-14, 0.5)")
    little_memory(given)
    with pytest.raises(heq.InputError, match=r"finite volumes .* will not fit in memory"):
        heq.run(given)


@pytest.mark.filterwarnings("ignore::heqcore.HeqWarning")
def test_a_run_that_comes_to_need_them_can_go_on_elsewhere(tmp_path, monkeypatch, little_memory, assert_same):
    energy, mobility, grid, initial, _ = FLOWS["polymer"]
    model = conserved(energy, mobility).to_spec()
    given = blend(initial, t_end=400) | {"model": model, "grid": grid.to_spec()}
    plenty = heq.run(given)
    assert plenty.method == "finite_volume"
    little_memory(given)
    with pytest.warns(heq.HeqWarning, match="will not fit in memory"):
        assert heq.run(given).energy[:2].notnull().all()
    with pytest.raises(heq.InputError, match="will not fit in memory"):
        heq.run(given, tmp_path / "run.zarr")
    monkeypatch.undo()
    assert_same(heq.run(given, tmp_path / "run.zarr"), plenty)
