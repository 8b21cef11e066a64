"""The rate Gμ where a mobility varies from point to point."""

import numpy as np

from heqcore.kernels import rows
from heqcore.schemes.system import System
from heqcore.space import IDENTITY


class VaryingMobility:
    """G = M̄ Δ + ∇·(M − M̄)∇, or −M̄ − (M − M̄), with M̄ the initial mean mobility.

    The same derivative stands on both sides of M, so G is symmetric and dissipative. First derivatives
    drop the Nyquist mode, which under ∇·M∇ alone would keep its noise for ever; here it relaxes at M̄.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self._flux = rows((), system.grid.size)
        self._potential = rows((), system.space.size)

    def apply(self, potentials: np.ndarray, mobilities: np.ndarray) -> float:
        """Replace each field's μ by −Gμ, using up ``mobilities``. Returns the mean of −μ·Gμ."""
        system, space, potential = self._system, self._system.space, self._potential
        varying = dict(zip(system.varying, mobilities, strict=True))
        dissipation = 0.0
        for field, out in enumerate(potentials):
            np.multiply(out, system.kept, out=potential)
            np.multiply(potential, system.conductance[field], out=out)
            out *= system.mobilities[field]
            if field in varying:
                varying[field] -= system.mobilities[field]
                for derivative in system.gradient if system.model.conserved[field] else [IDENTITY]:
                    space.inverse(potential, self._flux, derivative)
                    self._flux *= varying[field]
                    space.forward(self._flux, out, derivative, add=True)
                out *= system.kept
            dissipation += float(np.einsum("k,k,k", space.weights, potential, out))
        return dissipation
