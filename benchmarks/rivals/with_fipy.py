"""A flow of degenerate.py in FiPy, by the fastest method that was found for it.

μ is eliminated, which leaves one fourth-order equation. A step is BDF2 with one Newton iteration from the
extrapolated field, with the exact Jacobian. GMRES solves it, preconditioned by an LU factorisation that is
kept from step to step. The size of the Newton update sets the next step.
"""

import math
import time
from typing import Any, NamedTuple

import fipy
import numpy as np
from fipy.solvers.scipy.preconditioners.scipyPreconditioner import ScipyPreconditioner
from scipy import special
from scipy.sparse.linalg import LinearOperator, splu

from benchmarks.rivals.degenerate import Physics, finite_volume_rate
from benchmarks.timing import Run

# Backward Euler steps, which damp what is rough in the start before anything is extrapolated.
FIRST_STEPS = 3


class Settings(NamedTuple):
    first_dt: float
    tolerance: float
    """The RMS Newton update to aim for."""
    linear_tolerance: float
    most_solves: int
    """The LU factors are renewed after a step that used them more often than this."""
    growth: float = math.inf
    """A step is at most this share of t + t_end/100."""
    logit: bool = False
    """Extrapolate log(c/(1 − c)), and reject a step that takes c out of (0, 1)."""


class _KeptFactors(ScipyPreconditioner):
    def __init__(self, most_solves: int) -> None:
        self._most_solves, self._solves = most_solves, math.inf

    def _solve(self, vector: np.ndarray) -> np.ndarray:
        self._solves += 1
        return self._factors.solve(vector)

    def _applyToMatrix(self, matrix: Any) -> tuple[LinearOperator, Any]:
        if self._solves > self._most_solves:
            self._factors = splu(
                matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
            )
        self._solves = 0
        return LinearOperator(matrix.shape, self._solve, dtype=float), matrix


class _Newton:
    """The linearised equation of a step. Its coefficients are set from arrays, which FiPy does fastest."""

    def __init__(self, physics: Physics, initial: np.ndarray, settings: Settings) -> None:
        self._physics, self._shape, h = physics, initial.shape, physics.spacing
        self._rate = finite_volume_rate(physics)
        self._rate(initial, 0.0)
        mesh = fipy.PeriodicGrid2D(dx=h, dy=h, nx=len(initial), ny=len(initial))
        self._sides, self._normals = np.asarray(mesh._adjacentCellIDs), np.asarray(mesh.faceNormals) / h
        self._update, self._source = (fipy.CellVariable(mesh, value=0.0) for _ in range(2))
        self._mobility, self._diffusivity = (fipy.FaceVariable(mesh, value=1.0) for _ in range(2))
        self._drift = fipy.FaceVariable(mesh, rank=1, value=0.0)
        self._equation = fipy.TransientTerm() == (
            fipy.DiffusionTerm(self._diffusivity)
            - fipy.DiffusionTerm((self._mobility, physics.kappa))
            + fipy.CentralDifferenceConvectionTerm(self._drift)
            + self._source
        )
        self._solver = fipy.LinearGMRESSolver(
            settings.linear_tolerance,
            criterion="initial",
            iterations=60,
            precon=_KeptFactors(settings.most_solves),
        )

    def update(self, guess: np.ndarray, base: np.ndarray, dt: float) -> np.ndarray:
        """What to add to ``guess`` so that (c − base)/dt is the rate at c."""
        physics, square = self._physics, guess.reshape(self._shape)
        around = sum(np.roll(square, shift, axis) for shift in (-1, 1) for axis in (0, 1)).ravel()
        mu = (physics.slope(guess) - physics.kappa * (around - 4 * guess) / physics.spacing**2)[self._sides]
        face, curvature = guess[self._sides].mean(axis=0), physics.curvature(guess)[self._sides]
        mobility = physics.mobility(face)
        change = (physics.mobility(face + 1e-6) - physics.mobility(face - 1e-6)) / 2e-6
        self._mobility.value, self._diffusivity.value = mobility, mobility * curvature.mean(axis=0)
        self._drift.value = self._normals * (
            change * (mu[1] - mu[0]) + mobility * (curvature[1] - curvature[0])
        )
        self._source.value = self._rate(square, 0.0).ravel() - (guess - base) / dt
        self._update.value = 0.0
        self._equation.solve(self._update, self._solver, dt=dt)
        return self._update.value.copy()


def _extrapolated(old: np.ndarray, new: np.ndarray, ratio: float, logit: bool) -> np.ndarray:
    if not logit:
        return new + ratio * (new - old)
    old, new = special.logit(np.clip([old, new], 1e-5, 1 - 1e-5))
    return np.clip(special.expit(new + ratio * (new - old)), 1e-6, 1 - 1e-6)


def solve(physics: Physics, initial: np.ndarray, settings: Settings, patience: float) -> Run:
    """Only the time loop counts. The field is NaN if the run was stopped after ``patience`` seconds."""
    newton = _Newton(physics, initial, settings)
    old = new = initial.ravel()
    t, dt, last_dt, steps = 0.0, settings.first_dt, settings.first_dt, 0
    began = time.perf_counter()
    while t < physics.t_end:
        if time.perf_counter() - began > patience:
            return Run(np.full_like(initial, np.nan), patience, steps)
        dt = min(dt, physics.t_end - t)
        ratio = dt / last_dt if steps >= FIRST_STEPS else 0.0  # With 0, BDF2 is backward Euler.
        guess = _extrapolated(old, new, ratio, settings.logit)
        base = new + ratio**2 / (1 + 2 * ratio) * (new - old)
        update = newton.update(guess, base, dt * (1 + ratio) / (1 + 2 * ratio))
        error = np.sqrt(np.mean(update**2)) / settings.tolerance
        if settings.logit and np.abs(guess + update - 0.5).max() >= 0.5:
            error = max(error, 4)
        if error < 3 or steps < FIRST_STEPS:
            t, last_dt, steps, old, new = t + dt, dt, steps + 1, new, guess + update
        if steps >= FIRST_STEPS:
            dt *= min(2, error**-0.5) if error < 25 else 0.2
            dt = min(dt, settings.growth * (t + physics.t_end / 100))
    return Run(new.reshape(initial.shape), time.perf_counter() - began, steps)
