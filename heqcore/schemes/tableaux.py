"""Butcher tableaux: the paper's Schemes 3.3 (Runge-Kutta) and 3.4 (collocation).

For the Gauss and Radau IIA methods, see Hairer and Wanner, Solving Ordinary Differential Equations II,
Section IV.5. The condition for the energy to fall is the algebraic stability of their Section IV.12.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre


@dataclass(frozen=True, eq=False)
class Tableau:
    """Stage i is Ψⁿ + Σ a_ij K_j and the step ends at Ψⁿ + Σ b_j K_j, where K is Δt times the slope."""

    a: np.ndarray
    b: np.ndarray

    @property
    def stages(self) -> int:
        return len(self.b)

    @property
    def nodes(self) -> np.ndarray:
        return self.a.sum(axis=1)

    @functools.cached_property
    def damping(self) -> tuple[np.ndarray, np.ndarray]:
        """The nonzero eigenvalues of m_ij = b_i a_ij + b_j a_ji − b_i b_j, and their vectors as rows.

        A step changes the energy by Δt Σ b_i (μ_i, G μ_i) − ½ Σ m_ij (K_i, B K_j). Gauss has m = 0, the
        paper's condition; m ≥ 0, as in Radau IIA, is enough for the energy to fall.
        """
        weighted = self.b[:, None] * self.a
        values, vectors = np.linalg.eigh(weighted + weighted.T - np.outer(self.b, self.b))
        kept = np.abs(values) > 1e-13
        return values[kept], vectors.T[kept]

    @property
    def energy_stable(self) -> bool:
        # The slack admits coefficients typed to ten digits.
        return bool(self.b.min() >= -1e-10 and self.damping[0].min(initial=0) >= -1e-10)

    @property
    def keeps_quadratic_invariants(self) -> bool:
        return bool(np.abs(self.damping[0]).max(initial=0) <= 1e-10)


def legendre_values(points: np.ndarray, degree: int) -> np.ndarray:
    """The Legendre polynomials of [0, 1], one in each column, at ``points``."""
    rows = []
    for x in (2 * points - 1).tolist():  # At every step, where NumPy's own takes ten times as long
        rows.append(row := [1.0, x])
        for n in range(2, degree + 1):
            row.append((row[-1] * x * (2 * n - 1) - row[-2] * (n - 1)) / n)
    return np.array(rows)[:, : degree + 1]


def fitting(nodes: np.ndarray, degree: int) -> np.ndarray:
    """The matrix from values at ``nodes`` to the Legendre coefficients of the nearest polynomial."""
    return _fitting(tuple(nodes.tolist()), degree).copy()


@functools.lru_cache(maxsize=64)
def _fitting(nodes: tuple[float, ...], degree: int) -> np.ndarray:
    return np.linalg.pinv(legendre_values(np.array(nodes), degree))


def antiderivative(nodes: np.ndarray) -> np.ndarray:
    """The matrix from values at ``nodes`` to the Legendre coefficients of their polynomial's integral."""
    integrals = legendre.legint(np.eye(len(nodes)), lbnd=-1, scl=0.5)
    return np.linalg.solve(legendre_values(nodes, len(nodes) - 1).T, integrals.T).T


def integration(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The matrix from values at ``nodes`` to their polynomial's integrals from 0 to ``points``."""
    return legendre_values(points, len(nodes)) @ antiderivative(nodes)


def collocation(nodes: Sequence[float] | np.ndarray) -> Tableau:
    nodes = np.asarray(nodes, dtype=float)
    return Tableau(integration(nodes, nodes), integration(nodes, np.ones(1))[0])


@functools.cache
def gauss(stages: int) -> Tableau:
    """Collocation at the Gauss-Legendre nodes, of order 2s."""
    return collocation((legendre.leggauss(stages)[0] + 1) / 2)


@functools.cache
def radau(stages: int) -> Tableau:
    """Radau IIA: collocation at the zeros of P_s − P_(s−1), of order 2s − 1."""
    polynomial = legendre.Legendre.basis(stages) - legendre.Legendre.basis(stages - 1)
    inner = np.sort(polynomial.roots().real)[:-1]
    inner -= polynomial(inner) / polynomial.deriv()(inner)  # One Newton step restores the last digits.
    return collocation(np.append((inner + 1) / 2, 1.0))
