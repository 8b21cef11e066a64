"""What differences miss of a spectral space's shortest waves.

A spectral derivative on the faces is S times a difference, where the symbol S rises from 1 to π/2. That has
two effects. The flux is S ∇·M∇ S, so S spreads a large mobility over cells where it is small; taking S off
the residual and putting it on the solution undoes that. And where the flow is stiff, a correction from
differences overshoots the shortest waves by a power of S, sixfold for Cahn-Hilliard; that share is taken off.
"""

import numpy as np

from heqcore.discrete.arrays import FieldModes, StageCells, StageModes
from heqcore.discrete.system import System
from heqcore.kernels import Kernel, Operation
from heqcore.space import IDENTITY
from heqcore.space.spectral import Spectral

LARGEST_SYMBOL = np.pi / 2
# The derivative of a patch of the shortest wave dies away only as 1/distance. So even where the mobility
# vanishes, that wave meets about this share of the mean mobility. On one axis, to count it costs iterations.
LEAK = 3e-4


@Kernel
def _split(
    excess: StageModes,
    modes: StageModes,
    excess_factors: FieldModes,
    factors: FieldModes,
) -> None:
    modes[...] = modes * factors
    excess[...] = modes * excess_factors


@Kernel
def _take_off(moves: StageCells, excess: StageCells, overshoots: StageCells) -> None:
    moves[...] = moves - overshoots * excess


class ShortWaves:
    """Multiply a residual's modes by ``residual_factors``, and then ``bind`` to the solution."""

    def __init__(self, system: System, stages: int, orders: list[int]) -> None:
        """``orders`` are those of the highest derivative in each field's equation."""
        assert isinstance(system.space, Spectral)
        self._space = space = system.space
        exact = differences = np.zeros(space.size)
        for axis, spacing in enumerate(space.grid.spacing):
            squares = space.product_symbol(IDENTITY.along(axis), IDENTITY.along(axis), keep_nyquist=True)
            exact = exact + squares
            differences = differences + (2 / spacing * np.sin(np.sqrt(squares) * spacing / 2)) ** 2
        symbol = np.sqrt(np.divide(exact, differences, out=np.ones(space.size), where=exact > 0))
        self._spread = [field for field in system.varying if system.model.conserved[field]]
        self.leaks = LEAK * (len(space.grid.shape) > 1) * np.isin(range(system.fields), self._spread)
        factors = np.array([symbol ** (field in self._spread) for field in range(system.fields)])
        excess = np.array([(1 - symbol**-n) / ((1 - LARGEST_SYMBOL**-n) or 1.0) for n in orders])
        self.residual_factors, self._factors, self._excess_factors = map(
            space.device.upload, (1 / factors, factors, excess)
        )
        self.overshoots = space.device.rows((stages, system.fields), space.cells)
        """The share of the shortest wave's correction that is too much, with each cell's coefficients."""

    def bind(self, moves: np.ndarray) -> list[Operation]:
        space = self._space
        modes, excess_modes = space.device.rows((2, *moves.shape[:-1]), space.size)
        excess = space.device.rows(moves.shape[:-1], space.cells)
        operations = space.bind_from_cells(moves, modes)
        arrays = excess_modes, modes, self._excess_factors, self._factors
        operations.append(_split.bind(*arrays, device=space.device).run)
        operations += space.bind_to_cells(excess_modes, excess)
        for field in self._spread:
            operations += space.bind_to_cells(modes[:, field], moves[:, field])
        return [*operations, _take_off.bind(moves, excess, self.overshoots, device=space.device).run]
