"""The rate Gμ where a mobility varies from point to point."""

import numpy as np

from heqcore.kernels import rows
from heqcore.schemes.system import System
from heqcore.space import IDENTITY


class VaryingMobility:
    """G = ∇·M∇ or −M, as Dᵀ M D with one D on both sides, so that it stays symmetric and dissipative."""

    def __init__(self, system: System) -> None:
        self._system = system
        space = system.space
        self._flux, self._force = rows((2,), system.grid.size)
        self._potential = rows((), space.size)
        # First derivatives drop the Nyquist mode, which would keep its noise for ever. It relaxes at the
        # initial mean mobility instead, as it does where the mobility is constant.
        self._nyquist = sum(
            space.product_symbol(along, along, keep_nyquist=True) - space.product_symbol(along, along)
            for along in system.gradient
        )

    def apply(self, potentials: np.ndarray, mobilities: np.ndarray) -> float:
        """Replace each field's μ by −Gμ, in coefficients. Returns the mean of −μ·Gμ."""
        system, space, potential = self._system, self._system.space, self._potential
        varying = dict(zip(system.varying, mobilities, strict=True))
        dissipation = 0.0
        for field, out in enumerate(potentials):
            np.multiply(out, system.kept, out=potential)
            conserved = system.model.conserved[field]
            symbol = self._nyquist * conserved if field in varying else system.conductance[field]
            np.multiply(potential, symbol, out=out)
            out *= system.mobilities[field]
            if field in varying:
                for derivative in system.gradient if conserved else [IDENTITY]:
                    space.inverse(potential, self._force, derivative)
                    np.multiply(self._force, varying[field], out=self._flux)
                    space.forward(self._flux, out, derivative, add=True)
                out *= system.kept
            dissipation += float(np.einsum("k,k,k", space.weights, potential, out))
        return dissipation
