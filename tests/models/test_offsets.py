"""A field that is shifted by a constant gives the shifted result, to the round-off of the shifted values."""

import numpy as np
import pytest

import heqcore as heq
from heqcore.runfiles import read_document, resolve

WELL = "w^4/4 - 0.3*w^2/2 + 0.3*w^3 + grad2(u)/2"
WAVES = "0.068 + 0.2*cos(pi*x/4) + 0.25*cos(pi*x/12)"
ADAPTIVE, LINEAR = {"t_end": 8}, {"t_end": 8, "scheme": "lcn", "dt": 0.1}


def shifted(shift, energy=WELL, fields=None, time=ADAPTIVE, initial=None, model=None, **blocks):
    own = {"free_energy": energy, "fields": fields or {"u": {}}, "definitions": {"w": "u - shift"}}
    return {
        "model": own | {"parameters": {"shift": shift}} | (model or {}),
        "grid": {"shape": [32], "length": 24},
        "initial": initial or {"u": f"shift + ({WAVES})"},
        "time": time,
        "output": {"series": {"power": "integral(w^2)"}, "derived": {"cube": "w^3"}},
        **blocks,
    }


def assert_only_shifted(shift, atol=1e-9, **problem):
    plain, moved = (heq.run(shifted(level, **problem)) for level in (0, shift))
    assert moved.status == "completed" and moved.attrs["warnings"] == plain.attrs["warnings"]
    assert np.nanmax(abs(plain.u[-1] - plain.u[0])) > 0.01
    np.testing.assert_allclose(moved.u - shift, plain.u, rtol=0, atol=atol)
    np.testing.assert_allclose(moved.mean_u - shift, plain.mean_u, rtol=0, atol=atol)
    for name in ("energy", "power", "cube"):
        np.testing.assert_allclose(moved[name], plain[name], rtol=atol, atol=atol)
    assert moved.iterations <= 1.05 * plain.iterations + 2


@pytest.mark.parametrize("shift", [300, -1e5])
def test_adaptive_steps(shift):
    assert_only_shifted(shift, time={"t_end": 100})


@pytest.mark.parametrize(
    "time",
    [{"scheme": scheme} for scheme in ("lcn", "ibdf2", "bdf4", "gauss4", "radau3")]
    + [{"scheme": "icn", "auxiliary": "sav"}],
)
def test_fixed_steps(time):
    assert_only_shifted(1e5, time={"t_end": 8, "dt": 0.1, **time})


BOX = {"shape": [16], "length": 12, "boundary": "no_flux"}
PROBLEMS = {
    "conserved": {"fields": {"u": {"conserved": True, "mobility": "1 + w^2"}}},
    "sixth degree": {"energy": "w^6/6 - w^2/2 + (1 + w^2)*grad2(u)/2", "time": LINEAR},
    "two fields": {
        "energy": f"{WELL} + (v + 2*shift)^2*(1 + w^2) + grad2(v)",
        "fields": {"u": {}, "v": {}},
        "initial": {"u": f"shift + ({WAVES})", "v": "0.3 - 2*shift"},
        "model": {"mobility_matrix": [[1, 0.2], [0.2, 1]]},
    },
    "equilibrium": {
        "energy": f"{WELL} + (v - shift)^2/2 + grad2(v)/2 + w*(v - shift)/4",
        "fields": {"u": {}, "v": {"equilibrium": True}},
    },
    "eliminated": {
        "energy": f"{WELL} + cosh(v - shift) + w*(v - shift)/4",
        "fields": {"u": {}, "v": {"equilibrium": True}},
        "initial": {"u": f"shift + ({WAVES})", "v": "shift"},
    },
    "long range": {"energy": f"{WELL} - w*invlap(w)/50 + (mean(u) - shift)^2", "time": LINEAR},
    "source": {
        "fields": {"u": {"source": "0.1*cos(t) - w^3", "noise": 1e-3}},
        "time": {"t_end": 2, "dt": 0.1},
    },
    "walls": {"grid": BOX, "walls": {"x_low": {"value": {"u": "shift + 0.5"}}, "x_high": {"energy": "w^2"}}},
    "mask": {"grid": {**BOX, "mask": "x < 9"}},
    "own linear part": {"model": {"linear": "w^2/2 + grad2(u)/2"}, "time": LINEAR},
    "family": {
        "energy": "sum(i, (u[i] - shift)^4/4 - (u[i] - shift)^2/2 + grad2(u[i]) + "
        "sum(j, (j > i)*(u[i] - shift)^2*(u[j] - shift)^2))",
        "fields": {"u": {"count": 9}},
        "model": {"definitions": {"w": "u[1] - shift"}},
        "initial": {"u": "shift + 0.3*cos(pi*x/12 + i)"},
        "time": {"t_end": 1},
    },
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_kinds_of_model(name):
    assert_only_shifted(1e5, **PROBLEMS[name])


def test_the_split_iteration():
    initial = {"u": f"shift + ({WAVES})*cos(pi*y/12)"}
    assert_only_shifted(1e5, 1e-6, grid={"shape": [72, 72], "length": 24}, initial=initial)


def test_a_well_keeps_its_digits_from_a_start_far_away():
    fields = {"u": {}, "v": {}}
    problem = {"energy": "(w^2 - 1)^2/4 + grad2(u)/2 + v^2", "fields": fields, "time": {"t_end": 30}}
    result = heq.run(shifted(12345.678, initial={"u": 0, "v": 1}, **problem))
    np.testing.assert_allclose(result.u[-1], 12344.678, rtol=0, atol=1e-6)


def test_a_field_keeps_its_digits_near_zero():
    logistic = {"u": {"source": "-u*(1 - u)"}}
    result = heq.run(
        shifted(0, "grad2(u)", logistic, {"t_end": 60, "scheme": "gauss6", "dt": 0.1}, {"u": 0.99})
    )
    np.testing.assert_allclose(result.u[-1], 1 / (1 + np.exp(60) / 99), rtol=1e-6)


def test_a_message_names_the_offset():
    with pytest.raises(heq.InputError, match=r"\(u - 300\) = -0.25"):
        heq.run(shifted(300, "w*log(w)", initial={"u": 299.75}))


@pytest.mark.parametrize("earlier_release", [False, True])
def test_a_shifted_run_resumes(tmp_path, monkeypatch, interrupt, steps, earlier_release):
    given = shifted(10, time=LINEAR)
    with monkeypatch.context() as patch:
        if earlier_release:  # Its checkpoints count every field from 0.
            patch.setattr("heqcore.schemes.start.NEAR_OFFSET", 0)
        whole = heq.run(given)
        interrupt(resolve(read_document(given)), tmp_path / "run.zarr", at=5)
    np.testing.assert_array_equal(heq.run(given, tmp_path / "run.zarr").u, whole.u)
    assert steps.count == 75
