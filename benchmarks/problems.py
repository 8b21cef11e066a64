"""The four problems on which solvers are compared.

Each is u' = M G (L u + u³ − a u) on a periodic square, with G = Δ if u is conserved and −1 if not.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

import heqcore as heq
from heqcore.expressions import evaluate


@dataclass(frozen=True)
class Problem:
    """``model`` and ``initial`` are what heqcore is given; its field is ``centre`` + ``amplitude`` × u."""

    title: str
    model: heq.GradientFlow
    grid: heq.Grid
    initial: str
    t_end: float
    mobility: float
    epsilon2: float | None
    """L = −ε²Δ, or (1 + Δ)² if None."""
    stabiliser: float
    """The S that serves the exponential integrators best, if they move S u from the cubic into L."""
    a: float = 1.0
    centre: float = 0.0
    amplitude: float = 1.0

    @property
    def conserved(self) -> bool:
        return self.model.conserved[0]

    def field(self) -> np.ndarray:
        generator = np.random.default_rng(0)
        return evaluate(self.initial, self.grid.mesh(), lambda: generator.random(self.grid.shape))

    def scaled(self, field: np.ndarray) -> np.ndarray:
        return (field - self.centre) / self.amplitude

    def symbols(self, laplacian: Any) -> tuple[Any, Any]:
        """M G and L − a, from the symbol of Δ."""
        linear = (1 + laplacian) ** 2 if self.epsilon2 is None else -self.epsilon2 * laplacian
        return self.mobility * (laplacian if self.conserved else -1 + 0 * laplacian), linear - self.a


_RADIUS2 = "((x - 75)^2 + (y - 75)^2)/625"
PROBLEMS = {
    "pfhub_1a": Problem(
        "PFHub 1a, 200², t = 1000",
        heq.GradientFlow("5*(c - 0.3)^2*(0.7 - c)^2 + grad2(c)", {"c": {"conserved": True, "mobility": 5}}),
        heq.Grid((200, 200), 200),
        "0.5 + 0.01*(cos(0.105*x)*cos(0.11*y) + (cos(0.13*x)*cos(0.087*y))^2"
        " + cos(0.025*x - 0.15*y)*cos(0.07*x - 0.02*y))",
        t_end=1000,
        mobility=4,
        epsilon2=2.5,
        stabiliser=0.9,
        centre=0.5,
        amplitude=0.2,
    ),
    "coarsening": Problem(
        "Coarsening, 256², t = 100",
        heq.CahnHilliard(epsilon=0.05, mobility=0.1),
        heq.Grid((256, 256), "4*pi"),
        "0.001*(2*rand() - 1)",
        t_end=100,
        mobility=0.1,
        epsilon2=0.05**2,
        stabiliser=1.0,
    ),
    "disk": Problem(
        "Disk, 256², t = 1000",
        heq.AllenCahn(epsilon=1),
        heq.Grid((256, 256), 256, origin=-128),
        "where(x^2 + y^2 < 100^2, 1, -1)",
        t_end=1000,
        mobility=1,
        epsilon2=1,
        stabiliser=0.7,
    ),
    "crystal": Problem(
        "Crystal, 512², t = 100",
        heq.PhaseFieldCrystal(a=0.325),
        heq.Grid((512, 512), 150),
        f"sqrt(0.325)/2 + where({_RADIUS2} <= 1, (1 - {_RADIUS2})^2, 0)"
        " * 0.8*(sqrt(0.325)/2 + sqrt(6*0.325)/3) * (cos(y/2)*cos(sqrt(3)/2*x) - cos(y)/2)",
        t_end=100,
        mobility=1,
        epsilon2=None,
        stabiliser=0.3,
        a=0.325,
    ),
}
