"""The rate Gμ on a spectral space, where a mobility varies from point to point."""

from typing import Any

import numpy as np

from heqcore.discrete.arrays import Modes
from heqcore.discrete.spectral import SpectralOperators
from heqcore.discrete.system import System
from heqcore.kernels import Call, Kernel, Number, Operation, Row, Sums, perform, rows
from heqcore.space import IDENTITY


@Kernel
def _mean_part(out: Modes, potential: Modes, kept: Modes, conductance: Modes, *, mean: Number) -> None:
    """Move μ from ``out`` to ``potential``, and put −Gμ at the mean mobility in its place."""
    potential[...] = out * kept
    out[...] = mean * conductance * potential


@Kernel
def _varying_part(flux: Row, mobility: Row, *, mean: Number) -> None:
    flux[...] = flux * (mobility - mean)


@Kernel
def _dissipation(out: Modes, potential: Modes, kept: Modes, weights: Modes) -> Sums:
    """Dealias −Gμ in ``out``, and take the mean of its product with μ."""
    out[...] = out * kept
    return {"mean": weights[()] * potential[()] * out[()]}


class VaryingMobility:
    """G = M̄ Δ + ∇·(M − M̄)∇, or −M̄ − (M − M̄), with M̄ the initial mean mobility.

    The same derivative stands on both sides of M, so G is symmetric and dissipative. First derivatives
    drop the Nyquist mode, which under ∇·M∇ alone would keep its noise for ever; here it relaxes at M̄.
    """

    def __init__(
        self, system: System, operators: SpectralOperators, potentials: np.ndarray, mobilities: np.ndarray
    ) -> None:
        """For the ``potentials`` of each stage and field, and the ``mobilities`` that vary at each stage."""
        self._system, self._operators = system, operators
        self._flux = rows((), system.space.points)
        self._potential = rows((), system.space.size)
        self._means = np.zeros(system.fields)
        self._stages = [
            [
                self._bind(field, out, dict(zip(system.varying, varying, strict=True)))
                for field, out in enumerate(stage)
            ]
            for stage, varying in zip(potentials, mobilities, strict=True)
        ]

    def _bind(
        self, field: int, out: np.ndarray, varying: dict[int, np.ndarray]
    ) -> tuple[list[Operation], Call]:
        system, space, potential, flux = self._system, self._operators.space, self._potential, self._flux
        common: dict[str, Any] = {"mean": self._means[field, ...], "threads": system.threads}
        conductance = self._operators.symbols.conductance[field]
        gradient = map(IDENTITY.along, range(space.grid.ndim))
        operations = [_mean_part.bind(out, potential, space.kept, conductance, **common).run]
        if field in varying:
            for derivative in gradient if system.model.conserved[field] else [IDENTITY]:
                operations += space.bind_inverse(potential, flux, derivative)
                operations.append(_varying_part.bind(flux, varying[field], **common).run)
                operations += space.bind_forward(flux, out, derivative, add=True)
        return operations, _dissipation.bind(
            out, potential, space.kept, space.weights, threads=system.threads
        )

    def apply(self) -> np.ndarray:
        """Replace each μ by −Gμ. Returns the mean of −μ·Gμ at each stage."""
        self._means[:] = self._system.mobilities
        dissipations = np.zeros(len(self._stages))
        for stage, fields in enumerate(self._stages):
            for operations, dissipation in fields:
                perform(operations)
                dissipation.run()
                dissipations[stage] += dissipation.results["mean"]
        return dissipations
