"""Grains that move between members, against a solver that gives each grain a field of its own."""

import functools
import re

import numpy as np
import pytest
import xarray as xr

import heqcore as heq
from heqcore import analysis, plots
from heqcore.errors import InputError
from heqcore.grains.parting import Swap
from heqcore.runfiles import read_document, resolve

ENERGY = "sum(i, eta[i]^4/4 - eta[i]^2/2 + grad2(eta[i])) + 1.5*sum(i, sum(j, (j > i)*eta[i]^2*eta[j]^2))"
POINTS, LENGTH, GRAINS, END = 48, 72, 18, 60
RUN = {
    "model": {"free_energy": ENERGY, "fields": {"eta": {"count": 6}}},
    "grid": {"shape": [POINTS, POINTS], "length": LENGTH},
    "initial": {"eta": {"voronoi": GRAINS}},
    "seed": 0,
    "time": {"t_end": END},
    "output": {"snapshots": {"every": END / 4}, "times": {"every": 5}},
}
QUICK = {"time.scheme": "etdrk4", "time.dt": 0.25}
CROWD = {"initial.eta.voronoi": 60, "seed": 1}
SLOW = pytest.mark.slow

pytestmark = pytest.mark.filterwarnings("error::heqcore.HeqWarning")


def run(*changes, path=None):
    return heq.run(RUN, path, overrides={k: v for each in changes for k, v in each.items()}, threads=1)


@pytest.fixture
def moves(monkeypatch):
    made, apply = [], Swap.apply
    monkeypatch.setattr(Swap, "apply", lambda self, family: (made.append(self.members), apply(self, family)))
    return made


@functools.cache
def quick():
    return run(QUICK)


@functools.cache
def reference():
    """Heun's method in NumPy, with a field for each grain."""
    eta = 1.0 * (quick().eta_grain.values[0] == np.arange(1, GRAINS + 1)[:, None, None])
    k = 2 * np.pi * np.fft.fftfreq(POINTS, LENGTH / POINTS)
    squares = k[:, None] ** 2 + k[: POINTS // 2 + 1] ** 2

    def rate(eta):
        bulk = eta * (1 + 2 * eta**2 - 3 * (eta**2).sum(axis=0))
        return bulk - 2 * np.fft.irfft2(squares * np.fft.rfft2(eta))

    for dt in [0.02] * 50 + [0.08] * 700 + [0.075] * 40:
        eta = eta + dt / 2 * ((first := rate(eta)) + rate(eta + dt * first))
    return eta


def misses(result):
    """The share of the points that are in another grain, and the largest error of Σ η²."""
    last, eta = result.isel(snapshot=-1), reference()
    wrong = np.mean(last.eta_grain.values != eta.argmax(axis=0) + 1)
    return wrong, abs((last.eta.values**2).sum(axis=0) - (eta**2).sum(axis=0)).max()


@pytest.mark.parametrize(
    "method",
    [
        {},
        QUICK,
        pytest.param({"time.scheme": "etdrk2"}, marks=SLOW),
        pytest.param({"time.scheme": "gauss4", "time.dt": 0.1}, marks=SLOW),
        pytest.param({"time.scheme": "icn", "time.dt": 0.05, "time.auxiliary": "sav"}, marks=SLOW),
        pytest.param({"model.mobility_matrix": (np.eye(6) + 1e-4).tolist()}, marks=SLOW),
    ],
    ids=lambda method: method.get("time.scheme", "matrix" if method else "default"),
)
def test_few_members_give_what_a_field_for_each_grain_does(method, moves):
    result = run(method)
    assert result.status == "completed" and moves
    wrong, error = misses(result)
    assert wrong < 0.004 and error < 0.03
    assert (result.energy.diff("time") < 0).all()


def test_grains_merge_if_that_is_asked_for(moves):
    result = run(QUICK, {"model.fields.eta.merge": True})
    assert "eta_grain" not in result and not moves
    assert analysis.domains(result).number[-1] < analysis.domains(quick()).number[-1]


def test_the_analysis_and_the_picture_go_by_the_numbers():
    result = quick()
    found, plain = analysis.domains(result), analysis.domains(result.eta)
    xr.testing.assert_allclose(found.drop_vars("grain"), plain)
    last = found.isel(snapshot=-1).dropna("domain")
    cells = np.bincount(reference().argmax(axis=0).ravel() + 1)[last.grain.values.astype(int)]
    np.testing.assert_allclose(last.volume, cells * (LENGTH / POINTS) ** 2, atol=15)

    first, *_, final = (ax.images[0].get_array() for ax in plots.overview(result).axes if ax.images)
    inside = (result.eta.max("eta_index") > 0.999) & (result.eta_grain == result.eta_grain[0])
    stays = (inside[0] & inside[-1]).values.T & (first.max(axis=-1) > 0.5)
    assert (result.eta[0].argmax("eta_index") != result.eta[-1].argmax("eta_index")).values.T[stays].any()
    np.testing.assert_allclose(first[stays], final[stays], atol=0.02)


@pytest.mark.parametrize(
    "method", [QUICK | {"time.dt": 1}, pytest.param({}, marks=SLOW)], ids=["etdrk4", "default"]
)
def test_a_resumed_run_has_the_same_bits(method, interrupt, moves):
    method = method | {"output.derived": {"order": "sum(i, eta[i]^2)"}}
    whole, made = run(method), len(moves)
    interrupt(resolve(read_document(RUN).override(method)), "run.zarr", int(whole.steps) * 2 // 3)
    assert len(moves) > made
    resumed = run(method, path="run.zarr")
    for name in ("eta", "eta_grain", "order", "energy"):
        np.testing.assert_array_equal(resumed[name], whole[name])


@pytest.mark.parametrize(("form", "scheme"), [("file", "etdrk4"), ("array", "etdrk4"), ("dataset", "ibdf2")])
def test_a_stored_state_goes_on_keeping_its_grains_apart(form, scheme):
    half = run(QUICK, {"time.t_end": END / 4}, path="half.zarr").isel(snapshot=-1)
    start = {"file": {"file": "half.zarr"}, "dataset": half, "array": half.eta}[form]
    result = run(QUICK, {"initial": start, "time.t_start": END / 4, "time.scheme": scheme})
    wrong, error = misses(result)
    assert error < 0.03 and (form == "array" or wrong < 0.004)


def test_labels_are_the_numbers_and_a_mask_has_none():
    labels = 10 * quick().eta_grain.values[0] - 10
    np.save("labels.npy", labels)
    start = {"initial.eta": {"file": "labels.npy", "labels": True}, "time.t_end": 2, "grid.refine": False}
    result = run(start, {"grid.mask": "hypot(x - 36, y - 36) > 12", "grid.tolerance": 0.9})
    inside = result.eta[0, 0].notnull().values
    np.testing.assert_array_equal(result.eta_grain[0], np.where(inside, labels, np.nan))
    assert (result.eta_grain[-1].values == labels)[inside].mean() > 0.95
    assert analysis.domains(result).number[0] == len(np.unique(labels[inside]))


def test_a_linear_scheme_takes_a_sharp_start():
    result = run({"time.scheme": "icn", "time.dt": 0.05, "time.t_end": 1})
    assert float(result.energy[-1]) == pytest.approx(
        float(run(QUICK, {"time.t_end": 1, "time.dt": 0.05}).energy[-1]), rel=1e-3
    )


def test_members_that_are_not_needed_stay_empty_and_count_in_every_output():
    model = {
        "model.fields": {"eta": {"count": 14}, "c": {}},
        "model.free_energy": f"{ENERGY} + c^2/2",
        "initial.c": 1,
    }
    series = {"all": "mean(sum(i, (1 - eta[i])^2))", "last": "mean(c + mu(eta[14]) + rate(c)/2)"}
    result = run(QUICK, model, {"output.series": series, "output.derived": {"gap": "c + eta[14] - eta[1]"}})
    assert (result.eta[:, -1] == 0).all() and (result.mean_eta[:, -1] == 0).all() and misses(result)[1] < 0.03
    np.testing.assert_allclose(result.mean_c, np.exp(-result.time), atol=1e-9)
    np.testing.assert_allclose(result["last"], result.mean_c / 2, atol=1e-9)
    np.testing.assert_allclose(result["all"][-1], ((1 - result.eta[-1]) ** 2).sum("eta_index").mean())
    np.testing.assert_allclose(result.gap, result.c - result.eta[:, 0], atol=1e-12)


@pytest.mark.parametrize("term", ["sum(i, 0.01*eta[i])", "sum(i, 1)"])
def test_all_members_are_computed_if_an_empty_one_counts(term):
    change = {"model.fields.eta.count": 14, "model.free_energy": f"{ENERGY} + {term}"}
    assert resolve(read_document(RUN).override(change)).initial_fields().any(axis=(1, 2)).all()


@SLOW
def test_a_run_takes_up_more_members_when_it_needs_them_and_resumes_so(interrupt):
    start = np.concatenate([run(QUICK, CROWD, {"time.t_end": 0}).eta[0], np.zeros((6, POINTS, POINTS))])
    change = QUICK | {"initial.eta": start, "model.fields.eta": {"count": 12, "merge": False}}
    change |= {"time.dt": 0.5, "time.stop": "steady"}
    whole = run(change)
    assert whole.status == "completed" and 6 < whole.eta[-1].any(["x", "y"]).sum() < 12
    interrupt(resolve(read_document(RUN).override(change)), "run.zarr", 60)
    np.testing.assert_array_equal(run(change, path="run.zarr").eta, whole.eta)


def test_too_few_members_stop_the_run_and_say_how_many_do():
    crowded = QUICK | CROWD | {"output.times": {"every": 0.25}}
    with pytest.warns(heq.HeqWarning, match=r"eta has too few members.* needs count: \d+"):
        result = run(crowded)
    assert result.status == "diverged" and result.energy.count() >= 1 and result.eta_grain[0].max() == 60
    needed = int(re.search(r"count: (\d+)", result.message.item())[1])
    assert needed <= 12 and run(crowded, {"model.fields.eta.count": needed}).status == "completed"


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"model.free_energy": f"{ENERGY} - 0.01*(t > 500)*eta[6]^2"}, "the free energy"),
        ({"model.free_energy": f"{ENERGY} + sum(i, (mean(eta[i]) - 0.1)^2)"}, "a mean"),
        ({"model.free_energy": f"{ENERGY} + sum(i, eta[i]^2*eta[mod(i, 6) + 1]^2)"}, "the free energy"),
        ({"model.fields.eta.mobility": "1 + (i == 3)"}, "the mobility"),
        ({"model.fields.eta.source": "0.01*i*eta[i]"}, "a source"),
        ({"model.fields.eta.conserved": True}, "its mass"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_grains_stay_where_the_members_differ(change, reason):
    spec = resolve(read_document(RUN).override(change))
    (warning,) = spec.initial_warnings
    assert not spec.kept and "18 grains in 6 members" in warning and reason in warning
    assert not resolve(
        read_document(RUN).override(change | {"model.fields.eta.merge": True})
    ).initial_warnings
    with pytest.raises(InputError, match=f"eta.merge: grains cannot move .*{reason}"):
        resolve(read_document(RUN).override(change | {"model.fields.eta.merge": False}))


@pytest.mark.parametrize(
    "change",
    [
        {"model.free_energy": f"{ENERGY} + sum(i, sum(j, (j > i)*x*(eta[i] - eta[j])^4))"},
        {"model.free_energy": f"{ENERGY} + mean(sum(i, eta[i]^2))^2"},
        {"model.fields.eta.mobility": "1 + eta[i]^2", "model.fields.eta.source": "eta[i]*sum(j, eta[j])"},
    ],
)
def test_members_are_alike_however_that_is_written(change):
    assert "eta" in resolve(read_document(RUN).override(change)).kept


def test_an_array_keeps_its_grains_apart_if_asked_and_warns_if_nothing_is_said():
    start = {"initial.eta": quick().eta.values[0]}
    (warning,) = resolve(read_document(RUN).override(start)).initial_warnings
    assert "18 grains in 6 members" in warning and "merge to false" in warning
    assert misses(run(QUICK, start, {"model.fields.eta.merge": False}))[1] < 0.03


@SLOW
def test_grains_of_an_obstacle_potential_move_within_their_bounds(moves):
    model = {
        "free_energy": "sum(i, 2*grad2(eta[i]) + eta[i]*(1 - eta[i])/2)",
        "fields": {"eta": {"count": 6, "bounds": [0, 1]}},
        "constraints": ["sum(i, eta[i]) == 1"],
    }
    result = run({"model": model, "time.t_end": 20, "time.tolerance": 1e-2, "grid.tolerance": 0.9})
    assert result.status == "completed" and moves and (result.energy.diff("time") < 0).all()
    assert result.eta.min() >= 0 and abs(result.eta.sum("eta_index") - 1).max() < 1e-9
    xr.testing.assert_equal(*(analysis.domains(each).number for each in (result, result.eta)))


@SLOW
def test_a_run_that_refines_its_grid_keeps_the_numbers(moves):
    with pytest.warns(heq.HeqWarning, match="started again"):
        result = run({"grid.shape": [24, 24]})
    assert moves and result.eta_grain.shape[1:] == (24, 24)
    assert np.mean(result.eta_grain[-1].values == reference().argmax(axis=0)[::2, ::2] + 1) > 0.9


@SLOW
def test_a_sweep_holds_runs_with_and_without_numbers():
    swept = RUN | {"time": {"t_end": END, "scheme": "etdrk4", "dt": 0.25}}
    result = heq.sweep(swept | {"sweep": {"initial.eta.voronoi": [5, GRAINS]}}, output="all.zarr", workers=1)
    np.testing.assert_array_equal(result.eta_grain[1], quick().eta_grain)
    assert result.eta_grain[0].isnull().all()
    assert analysis.domains(result).number.isel(snapshot=0).values.tolist() == [5, GRAINS]
    plots.overview(result)
