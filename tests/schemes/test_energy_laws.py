"""The paper's schemes written out again with dense matrices, on noise and at large steps."""

import numpy as np
import pytest
from independent import Box, simulate
from scipy.linalg import block_diag
from scipy.optimize import root

import heqcore as heq
from heqcore.schemes import Method

GRID = heq.Grid((6, 5), (6, 7))
BOX = Box(GRID)
N = GRID.size
ONE, LAP = np.eye(N), BOX.laplacian
INITIAL = np.random.default_rng(0).uniform(-0.7, 0.9, N)
DT, STEPS = 0.8, 4


class Paper:
    """Ψ' = Aᵀ G A B Ψ with γ₀ = 1, for q = (s − level)/√2, where s is φ² or |∇φ|²."""

    def __init__(self, model, mobility, linear, level, constant, derivatives=(ONE,)):
        self.model, self.g, self.l, self.constant, self.derivatives = (
            model,
            mobility,
            linear,
            constant,
            derivatives,
        )
        self.b = block_diag(linear, ONE)
        self.start = np.append(INITIAL, (sum((d @ INITIAL) ** 2 for d in derivatives) - level) / np.sqrt(2))

    def jacobian(self, psi):
        return np.sqrt(2) * sum((d @ psi[:N])[:, None] * d for d in self.derivatives)

    def n(self, psi):
        a = np.hstack([ONE, self.jacobian(psi).T])
        return a.T @ self.g @ a

    def half_square(self, psi):
        return psi @ self.b @ psi / 2 * GRID.cell_volume

    def energy(self, psi):
        return self.half_square(psi) - self.constant * GRID.volume

    def dissipation(self, frozen, psi):
        return DT * (self.b @ psi) @ self.n(frozen) @ (self.b @ psi) * GRID.cell_volume

    def correct(self, base, theta, frozen):
        return np.linalg.solve(np.eye(2 * N) - theta * DT * self.n(frozen) @ self.b, base)

    def sweep(self, base, theta, old):
        right = base[:N] + theta * DT * self.g @ self.jacobian(old).T @ old[N:]
        phi = np.linalg.solve(ONE - theta * DT * self.g @ self.l, right)
        return np.append(phi, base[N:] + self.jacobian(old) @ (phi - base[:N]))

    def predict(self, base, theta, frozen, case):
        for _ in range(0 if case == 1 else 5):
            frozen = (self.correct if case == 2 else self.sweep)(base, theta, frozen)
        return frozen


FIRST = tuple(BOX.first)
MODELS = {
    "allen_cahn": Paper(heq.AllenCahn(0.5), -ONE, ONE - LAP / 4, 2, 0.75),
    "cahn_hilliard": Paper(heq.CahnHilliard(0.5, 0.5), LAP / 2, ONE - LAP / 4, 2, 0.75),
    "crystal": Paper(
        heq.PhaseFieldCrystal(0.5, b=0.1), LAP, ONE - LAP / 10 + (ONE + LAP) @ (ONE + LAP), 1.5, 1.5**2 / 4
    ),
    "thin_film": Paper(
        heq.ThinFilm(1, 0.5), -ONE / 2, LAP @ LAP + sum(d.T @ d for d in FIRST), 2, 0.75, FIRST
    ),
}


def check(paper, states, **settings):
    times = DT * np.arange(STEPS + 1)
    result = simulate(
        paper.model,
        GRID,
        INITIAL.reshape(GRID.shape),
        t_end=times[-1],
        dt=DT,
        times=times,
        snapshots=times,
        **settings,
    )
    energies = [paper.energy(psi) for psi in states]
    np.testing.assert_allclose(result.phi.values.reshape(-1, N), np.array(states)[:, :N], atol=1e-9)
    np.testing.assert_allclose(result.modified_energy, energies, atol=1e-8)
    assert result.energy[0] == pytest.approx(energies[0], rel=1e-13)
    assert result.energy_law_residual < 1e-10 * energies[0]
    assert result.max_modified_energy_rise == 0
    if paper.model.conserved[0]:
        np.testing.assert_allclose(result.phi.mean(["x", "y"]), INITIAL.mean(), atol=1e-15)
    return result


@pytest.mark.parametrize("case", [1, 2, 3])
@pytest.mark.parametrize("scheme", ["icn", "ibdf2"])
@pytest.mark.parametrize("name", MODELS)
def test_prediction_correction(name, scheme, case):
    paper = MODELS[name]
    states = [paper.start]
    for n in range(STEPS):
        now, before = states[n], states[max(n - 1, 0)]
        if scheme == "icn" or n == 0:
            frozen = paper.predict(now, 1 / 2, (3 * now - before) / 2, case if n or case == 2 else 3)
            middle = paper.correct(now, 1 / 2, frozen)
            states.append(2 * middle - now)
            change, dissipation = (
                paper.energy(states[-1]) - paper.energy(now),
                paper.dissipation(frozen, middle),
            )
        else:
            base = (4 * now - before) / 3
            frozen = paper.predict(base, 2 / 3, 2 * now - before, case)
            states.append(new := paper.correct(base, 2 / 3, frozen))
            squares = map(
                paper.half_square, (new, 2 * new - now, now, 2 * now - before, new - 2 * now + before)
            )
            change, dissipation = np.dot([1, 1, -1, -1, 1], list(squares)) / 2, paper.dissipation(frozen, new)
        assert change == pytest.approx(dissipation, rel=1e-9)
    check(paper, states, scheme=scheme, predictor=case)


@pytest.mark.parametrize("scheme", ["gauss2", "gauss4", "gauss6", "radau1", "radau5"])
@pytest.mark.parametrize("name", MODELS)
def test_runge_kutta(name, scheme):
    paper, tableau = MODELS[name], Method(scheme).tableau
    a, b = tableau.a, tableau.b
    states = [paper.start]
    for _ in range(STEPS):

        def residual(slopes):
            stages = states[-1] + a @ slopes.reshape(len(b), -1)
            return slopes - DT * np.ravel([paper.n(stage) @ paper.b @ stage for stage in stages])

        # Newton starts from the solution with N frozen at the last state.
        linear = DT * paper.n(states[-1]) @ paper.b
        guess = np.linalg.solve(
            np.eye(2 * N * len(b)) - np.kron(a, linear), np.tile(linear @ states[-1], len(b))
        )
        slopes = root(residual, guess, tol=1e-13).x.reshape(len(b), -1)
        dissipation = b @ [paper.dissipation(stage, stage) for stage in states[-1] + a @ slopes]
        m = b[:, None] * a + (b[:, None] * a).T - np.outer(b, b)
        damping = np.sum(m * (slopes @ paper.b @ slopes.T)) / 2 * GRID.cell_volume
        states.append(states[-1] + b @ slopes)
        assert paper.energy(states[-1]) - paper.energy(states[-2]) == pytest.approx(
            dissipation - damping, rel=1e-8
        )
    result = check(paper, states, scheme=scheme, relaxation=False)
    if scheme.startswith("gauss"):
        np.testing.assert_allclose(result.energy, result.modified_energy, rtol=1e-12)


@pytest.mark.parametrize("scheme", ["lcn", "ibdf2", "gauss4", "radau3"])
def test_the_identity_shows_a_careless_solve(scheme):
    careless, careful = (
        simulate(
            heq.CahnHilliard(0.5),
            GRID,
            "2*rand() - 1",
            t_end=3,
            dt=1,
            scheme=scheme,
            solver_tolerance=tolerance,
        )
        for tolerance in (1e-2, None)
    )
    assert careless.energy_law_residual > 1e-6
    assert careful.energy_law_residual < 1e-10


@pytest.mark.parametrize(
    ("scheme", "dt"),
    [
        ("lcn", 100),
        ("icn", 100),
        ("lbdf2", 100),
        ("ibdf2", 100),
        ("gauss2", 10),
        ("gauss6", 1),
        ("radau5", 1),
    ],
)
def test_steps_far_beyond_the_time_scale_stay_stable(scheme, dt):
    result = simulate(
        heq.CahnHilliard(0.15), heq.Grid((24, 24), 5), "2*rand() - 1", t_end=3 * dt, dt=dt, scheme=scheme
    )
    assert result.status == "completed"
    assert result.max_modified_energy_rise == 0
    assert result.energy_law_residual < 1e-10 * result.energy[0]
    assert np.ptp(result.phi.mean(["x", "y"]).values) < 1e-15
