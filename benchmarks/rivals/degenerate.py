"""Flows with a vanishing mobility, written out for solvers that do not derive them from the energy.

Each is c' = ∇·M(c)∇μ with μ = f'(c) − κΔc on a periodic square. The functions serve NumPy and Numba alike.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from benchmarks.cases import RunFile

compiled = numba.njit(fastmath=True, error_model="numpy")


def _function(formula: str) -> Callable[[Any], Any]:
    return eval(f"lambda c: {formula}", {"log": np.log, "max": np.maximum})


class Physics:
    """The formulas are Python expressions of c, so that Numba can compile them as they are written.

    ``slope`` is f', ``curvature`` is f'', and ``diffusivity`` is M f'', which is finite where f'' is not.
    """

    def __init__(
        self, run: RunFile, slope: str, curvature: str, mobility: str, diffusivity: str, kappa: float
    ) -> None:
        self.run, self.kappa, self.t_end = run, kappa, run["time"]["t_end"]
        self.spacing = run["grid"]["length"] / run["grid"]["shape"][0]
        self.slope, self.curvature = _function(slope), _function(curvature)
        self.mobility, self.diffusivity = _function(mobility), _function(diffusivity)


@compiled
def wrapped(values: np.ndarray, width: int) -> np.ndarray:
    """A square array, continued periodically by ``width`` points on each side."""
    points = len(values)
    out = np.empty((points + 2 * width, points + 2 * width))
    for i in range(len(out)):
        row, source = out[i], values[(i - width) % points]
        inner = row[width:]
        for j in range(points):
            inner[j] = source[j]
        for j in range(width):
            row[j], inner[points + j] = source[points - width + j], source[j]
    return out


def finite_volume_rate(physics: Physics, expanded: bool = False) -> Callable[[np.ndarray, float], np.ndarray]:
    """The compiled right-hand side with conservative fluxes, and the mobility of each face's mean c.

    With ``expanded``, the flux has M f''∇c in place of M∇f'. That is less accurate, but needs no logarithm.
    """
    slope, mobility, diffusivity = map(compiled, (physics.slope, physics.mobility, physics.diffusivity))
    kappa, scale = physics.kappa, physics.spacing**-2

    @compiled
    def flux(c: float, next_c: float, mu: float, next_mu: float) -> float:
        face = (c + next_c) / 2
        return mobility(face) * (next_mu - mu) + (diffusivity(face) * (next_c - c) if expanded else 0.0)

    @compiled
    def rate(field: np.ndarray, t: float) -> np.ndarray:
        c, out, points = wrapped(field, 1), np.empty_like(field), range(len(field))
        for i in points:
            for j in points:
                here = c[i + 1, j + 1]
                laplacian = scale * (c[i, j + 1] + c[i + 2, j + 1] + c[i + 1, j] + c[i + 1, j + 2] - 4 * here)
                out[i, j] = (0.0 if expanded else slope(here)) - kappa * laplacian
        mu = wrapped(out, 1)
        for i in points:
            for j in points:
                here, potential = c[i + 1, j + 1], mu[i + 1, j + 1]
                out[i, j] = scale * (
                    flux(here, c[i, j + 1], potential, mu[i, j + 1])
                    + flux(here, c[i + 2, j + 1], potential, mu[i + 2, j + 1])
                    + flux(here, c[i + 1, j], potential, mu[i + 1, j])
                    + flux(here, c[i + 1, j + 2], potential, mu[i + 1, j + 2])
                )
        return out

    return rate
