"""Cubic flows, written out for solvers that do not derive them from the energy.

Each is u' = M G (L u + u³ − a u) on a periodic square or cube, with G = Δ if u is conserved and −1 if not.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

import heqcore as heq
from benchmarks.cases import RunFile
from heqcore.expressions import evaluate


@dataclass(frozen=True)
class Problem:
    """``run`` is what heqcore is given; its field is ``centre`` + ``amplitude`` × u."""

    run: RunFile
    conserved: bool
    mobility: float
    epsilon2: float | None
    """L = −ε²Δ, or (1 + Δ)² if None."""
    stabiliser: float
    """The S that serves the exponential integrators best, if they move S u from the cubic into L."""
    first_steps: int
    """Where exponax's ladder starts: too few for an error of 1e-3."""
    first_tolerance: float
    """Where the adaptive ETDRK4's ladder starts."""
    with_py_pde: bool = False
    a: float = 1.0
    centre: float = 0.0
    amplitude: float = 1.0

    @cached_property
    def grid(self) -> Any:
        return heq.Grid(**self.run["grid"])

    @cached_property
    def t_end(self) -> float:
        return self.run["time"]["t_end"]

    def field(self) -> np.ndarray:
        generator = np.random.default_rng(0)
        return evaluate(self.run["initial"], self.grid.mesh(), lambda: generator.random(self.grid.shape))

    def scaled(self, field: np.ndarray) -> np.ndarray:
        return (field - self.centre) / self.amplitude

    def symbols(self, laplacian: Any) -> tuple[Any, Any]:
        """M G and L − a, from the symbol of Δ."""
        linear = (1 + laplacian) ** 2 if self.epsilon2 is None else -self.epsilon2 * laplacian
        return self.mobility * (laplacian if self.conserved else -1 + 0 * laplacian), linear - self.a
