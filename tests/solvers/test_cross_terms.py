"""Constant cross terms in L, and equilibrium fields that a run does without, against dense matrices."""

import numpy as np
import pytest
import scipy.linalg
from independent import box_of, simulate, smooth_field

import heqcore as heq
from heqcore.diagnostics.posedness import Cause
from heqcore.runfiles import read_document, resolve
from heqcore.schemes.stepper import Stepper

pytestmark = pytest.mark.filterwarnings("ignore::heqcore.HeqWarning")

SLOW = pytest.mark.slow
# The shortest wave of an even grid has no first derivative, and a squared one keeps it.
EVEN, ODD = heq.Grid((6, 4), (7, 6)), heq.Grid((5, 7), (6, 8))
SLAB, WALLED = (heq.Grid((5, 4), (6, 5), boundary=[kind, "no_flux"]) for kind in ("periodic", "no_flux"))
WELL = "(u^2 + v^2 - 1)^2/4 + grad2(u)/2 + grad2(v)"


def well(b, u, v):
    return (u**2 + v**2 - 1) ** 2 / 4 + b.grad2(u) / 2 + b.grad2(v)


# Each has its grid, its terms beside the well, and the number of channels that are left.
FLOWS = {
    "chiral": (EVEN, "2*u*dx(v) - v*dy(u)", lambda b, u, v: 2 * u * b.d(v, 0) - v * b.d(u, 1), 2),
    "slanted": (
        EVEN,
        "dx(u)*dy(u)/2 + dx(u)*dx(v) + u*dx(u)",
        lambda b, u, v: b.d(u, 0) * (b.d(u, 1) / 2 + b.d(v, 0) + u),
        2,
    ),
    "walled": (
        WALLED,
        "dx(u)*dx(v) + u*lap(v)/4",
        lambda b, u, v: b.d(u, 0) * b.d(v, 0) + u * b.lap(v) / 4,
        2,
    ),
    "slab": (SLAB, "u*dx(v) + dy(u)*dy(v)", lambda b, u, v: u * b.d(v, 0) + b.d(u, 1) * b.d(v, 1), 2),
    # Shorter waves would need ever more to keep L positive, so it stays with the nonlinear terms.
    "indefinite": (ODD, "1.5*dx(u)*dx(v)", lambda b, u, v: 1.5 * b.d(u, 0) * b.d(v, 0), 4),
}
FIELDS = {"u": {"mobility": 2}, "v": {"conserved": True}}
SCHEMES = [
    ({"tolerance": 1e-8}, 1e-7),
    ({"scheme": "etdrk4", "dt": 0.002}, 1e-7),
    pytest.param({"scheme": "gauss4", "dt": 0.002}, 1e-7, marks=SLOW),
    pytest.param({"scheme": "ibdf2", "dt": 0.0004}, 1e-4, marks=SLOW),
    pytest.param({"scheme": "lcn", "dt": 0.0005, "auxiliary": "sav"}, 1e-4, marks=SLOW),
]


def rough(grid, count):
    return 0.2 + 0.3 * np.random.default_rng(0).normal(size=(count, *grid.shape))


@pytest.mark.parametrize(("time", "error"), SCHEMES)
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[SLOW] * (n not in ("chiral", "walled"))) for n in FLOWS]
)
def test_a_flow_follows_its_equations(name, time, error):
    grid, energy, terms, channels = FLOWS[name]
    model, box, start = heq.GradientFlow(f"{WELL} + {energy}", FIELDS), box_of(grid), rough(grid, 2)

    def density(b, u, v):
        return well(b, u, v) + terms(b, u, v)

    expected = box.flow(density, lambda b, _, mu: [-2 * mu[0], b.lap(mu[1])], start, 0.2)
    result = simulate(model, grid, dict(zip("uv", start, strict=True)), t_end=0.2, **time)
    found = np.array([result.u[-1], result.v[-1]])
    np.testing.assert_allclose(found, expected, atol=error)
    assert result.energy[-1] == pytest.approx(box.energy(density, found), rel=1e-11)
    assert len(model.derive_on(grid).energy.form.channels) == channels


def test_what_is_borrowed_keeps_the_linear_part_positive():
    grid, energy, terms, _ = FLOWS["chiral"]
    model, box = heq.GradientFlow(f"{WELL} + {energy}", FIELDS), box_of(grid)
    lent = {str(m): value for m, value in model.derive_on(grid).energy.stabiliser.items()}
    weights = [lent[f"channel_{field}_0_0_0_0**2"] for field in (0, 1)]

    def linear(b, u, v):
        return b.grad2(u) / 2 + b.grad2(v) + terms(b, u, v) + weights[0] * u**2 + weights[1] * v**2

    matrix = [box.potentials(linear, unit.reshape(2, -1)).ravel() for unit in np.eye(2 * grid.size)]
    assert -1e-12 < np.linalg.eigvalsh(matrix).min() < 0.2


@SLOW
@pytest.mark.parametrize("scheme", ["bdf1", "lcn", "radau3"])
def test_long_steps_keep_the_energy_law(scheme):
    grid, energy, *_ = FLOWS["chiral"]
    start = dict(zip("uv", rough(grid, 2), strict=True))
    result = simulate(
        heq.GradientFlow(f"{WELL} + {energy}", FIELDS), grid, start, t_end=50, dt=2.5, scheme=scheme
    )
    assert (np.diff(result.modified_energy) < 1e-9).all()


@pytest.mark.parametrize(("third", "error"), [(0, 1e-12), pytest.param(1, 1e-6, marks=SLOW)])
def test_an_exponential_step_takes_a_block_exactly(third, error):
    energy = "(lap(u) - 2*dx(v))^2 + (lap(v) + 2*dx(u))^2 + grad2(w) + (dy(w) + dx(u) + lap(v))^2"
    energy = energy if third else energy.rpartition(" + (dy(w)")[0]
    model, box = heq.GradientFlow(energy, FIELDS | {"w": {}}), box_of(ODD)

    def density(b, u, v, w):
        first = (b.lap(u) - 2 * b.d(v, 0)) ** 2 + (b.lap(v) + 2 * b.d(u, 0)) ** 2 + b.grad2(w)
        return first + third * (b.d(w, 1) + b.d(u, 0) + b.lap(v)) ** 2

    potentials = (box.potentials(density, unit.reshape(3, -1)) for unit in np.eye(3 * ODD.size))
    matrix = np.transpose([np.ravel([-2 * mu[0], box.lap(mu[1]), -mu[2]]) for mu in potentials])
    start = rough(ODD, 3)
    given = dict(zip("uvw", start, strict=True))
    result = simulate(model, ODD, given, t_end=0.5, dt=0.5, scheme="etdrk2", snapshots=[0.2, 0.5])
    for at, t in enumerate([0.2, 0.5]):
        expected = scipy.linalg.expm(t * matrix) @ start.ravel()
        np.testing.assert_allclose(np.ravel([result[name][at] for name in "uvw"]), expected, atol=error)


# Two species swell a lattice, one of them only along x, and a third field screens them.
SWELLING = {
    "model": {
        "free_energy": f"{WELL} + 3*exx^2 + 2*eyy^2 + exx*eyy + exy^2 + p*(u - dx(v)) - p^2 - grad2(p)",
        "definitions": {"exx": "dx(r) - (u - 0.3)/2 - v/3", "eyy": "dy(s) - u/2", "exy": "dy(r) + dx(s)"},
        "fields": {"r": {"equilibrium": True}, "u": FIELDS["u"], "s": {"equilibrium": True}, "v": FIELDS["v"]}
        | {"p": {"equilibrium": True}},
    },
    "grid": {"shape": [5, 7], "length": [6, 8], "refine": False},
    "initial": {"u": "0.2 + 0.3*randn()", "v": "0.2 + 0.3*randn()"},
    "time": {"t_end": 0.2},
    "output": {"series": {"strain": "mean(exx^2)", "pull": "mean(mu(u)*dx(r))"}, "derived": {"shear": "exy"}},
}


def swelling(b, u, v, r, s, p):
    exx, eyy, exy = b.d(r, 0) - (u - 0.3) / 2 - v / 3, b.d(s, 1) - u / 2, b.d(r, 1) + b.d(s, 0)
    return (
        well(b, u, v) + 3 * exx**2 + 2 * eyy**2 + exx * eyy + exy**2 + p * (u - b.d(v, 0)) - p**2 - b.grad2(p)
    )


@pytest.mark.parametrize(("time", "error"), SCHEMES)
def test_condensed_fields_follow_at_no_cost(time, error):
    result, box = heq.run(SWELLING | {"time": SWELLING["time"] | time}), box_of(ODD)

    def pulls(fields):
        return box.potentials(swelling, fields.reshape(5, -1))[2:].ravel()

    load = pulls(np.zeros(5 * ODD.size))
    matrix = np.transpose([pulls(unit) - load for unit in np.eye(5 * ODD.size)])
    inverse = np.linalg.pinv(matrix[:, 2 * ODD.size :], 1e-10)

    def whole(fields):
        others = -inverse @ (load + matrix[:, : 2 * ODD.size] @ fields.ravel())
        return np.append(fields, others).reshape(5, -1)

    def rates(b, fields, _):
        mu = b.potentials(swelling, whole(fields))
        return [-2 * mu[0], b.lap(mu[1])]

    expected = whole(box.flow(well, rates, np.array([result.u[0], result.v[0]]), 0.2))
    u, v, r, s, p = found = np.array([result[name][-1].values.ravel() for name in "uvrsp"])
    np.testing.assert_allclose(found, expected, atol=error)
    assert result.energy[-1] == pytest.approx(box.energy(swelling, found), rel=1e-11)
    assert result.mean_p[-1] == pytest.approx(p.mean(), rel=1e-12)
    assert result.strain[-1] == pytest.approx(((box.d(r, 0) - (u - 0.3) / 2 - v / 3) ** 2).mean(), rel=1e-12)
    assert result.pull[-1] == pytest.approx(
        (box.potentials(swelling, found)[0] * box.d(r, 0)).mean(), rel=1e-9
    )
    np.testing.assert_allclose(result.shear[-1].values.ravel(), box.d(r, 1) + box.d(s, 0), atol=1e-13)
    if time.get("scheme") == "etdrk4":  # One pair for each stage of u and v
        assert result.transforms <= 4 * result.iterations + 20


def test_a_load_with_no_equilibrium_is_still_refused():
    model = heq.GradientFlow("c^4 + grad2(c) + c*p - grad2(p)", {"c": {}, "p": {"equilibrium": True}})
    with pytest.raises(heq.InputError, match="net charge"):
        simulate(model, ODD, {"c": 0.5 + smooth_field(ODD)}, t_end=1)


@SLOW
@pytest.mark.parametrize("time", [{"tolerance": 1e-7}, {"scheme": "ibdf2", "dt": 0.002}])
def test_a_checkpoint_that_has_the_condensed_fields_resumes(monkeypatch, time):
    spec = resolve(read_document(SWELLING | {"time": SWELLING["time"] | time}))
    with monkeypatch.context() as patch:
        patch.setattr("heqcore.schemes.driver.condensed", lambda model, grid: model)
        earlier = spec.integrator(1)
    while earlier.t < 0.1:
        earlier.step(0.2)
    resumed = spec.integrator(1)
    resumed.restore(earlier.state() | {"revision": np.array(8)})
    for each in (earlier, resumed):
        while each.t < 0.2:
            each.step(0.2)
    np.testing.assert_allclose(resumed.present_fields(), earlier.present_fields(), atol=2e-5)


@SLOW
def test_finite_volumes_take_the_condensed_fields_back(monkeypatch):
    fields = {"p": {"equilibrium": True}, "c": {"conserved": True, "mobility": "1 + c^2"}}
    model = heq.GradientFlow("(c^2 - 1)^2/4 + grad2(c) + (dx(p) - c/3)^2", fields)
    problem = model, heq.Grid((128,), 20), {"c": "0.5*cos(pi*x/10)"}
    expected = simulate(*problem, t_end=20)
    cause = Cause("", "", spatial=True)
    monkeypatch.setattr(Stepper, "obstacle", lambda self: cause if self.memory.t > 1 else None)
    result = simulate(*problem, t_end=20)
    assert "then finite_volume" in result.computed_on.item()
    for name in "cp":
        np.testing.assert_allclose(result[name][-1], expected[name][-1], atol=2e-3)
