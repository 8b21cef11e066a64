"""What is added to the rates Gμ: the sources, the reservoirs' inflow, and the present step's noise."""

from functools import partial

import numpy as np
import sympy

from heqcore.discrete.system import System
from heqcore.kernels import Operation, rows


class Sources:
    """Whoever evaluates μ fills in the ``values`` of the form's drives at each stage."""

    def __init__(self, system: System, stages: int) -> None:
        self._system, form, space = system, system.form, system.space
        self.values = rows((stages, len(form.drives)), space.points) if form.drives else None
        self._coefficients = rows((stages, len(form.drives)), space.size)
        self.of_field = {field: self._coefficients[:, row] for row, (field, _) in enumerate(form.sources)}
        """The coefficients of each source at each stage, as last evaluated."""
        self._terms = list(self.of_field.items())
        self._terms += [(field, system.forcing[row]) for row, (field, _) in enumerate(form.noises)]
        self.losses = np.zeros(stages)
        """The mean power that is dissipated between the reservoirs and the cells beside them."""
        self._beside = [system.walls.cells([reservoir.wall]) for reservoir in form.reservoirs]
        self._rows = {drive: row for row, drive in enumerate(form.drives)}

    def bind(self, rates: np.ndarray, potentials: np.ndarray) -> list[Operation]:
        """Take them off ``rates``, which holds −Gμ for these ``potentials``."""
        space, values = self._system.space, self.values
        operations: list[Operation] = []
        for row, source in enumerate(() if values is None else values.swapaxes(0, 1)):
            operations += space.bind_forward(source, self._coefficients[:, row])
        if self._beside:
            operations.append(partial(self._exchange, potentials))
        return operations + [partial(np.subtract, rates[:, f], term, rates[:, f]) for f, term in self._terms]

    def _drive(self, expression: sympy.Expr, cells: np.ndarray) -> np.ndarray:
        return self._coefficients[:, self._rows[expression], cells]

    def _exchange(self, potentials: np.ndarray) -> None:
        """Add the inflow from the reservoirs that have a potential, and find the ``losses`` of all."""
        self.losses.fill(0)
        for reservoir, cells in zip(self._system.form.reservoirs, self._beside, strict=True):
            if not reservoir.potentials:
                self.losses += self._drive(reservoir.loss, cells).sum(axis=-1)
                continue
            drops = {
                f: self._drive(level, cells) - potentials[:, f, cells] for f, level in reservoir.potentials
            }
            for field, other, conductance in reservoir.conductances:
                inflow = self._drive(conductance, cells) * drops[other]
                self.of_field[field][:, cells] += inflow
                self.losses += (inflow * drops[field]).sum(axis=-1)
        self.losses /= self._system.space.cells

    def powers(self, potentials: np.ndarray) -> np.ndarray:
        """The mean of μ·S at each stage. What flows in through a wall counts with the μ of the wall."""
        products = self._system.space.mean_products
        return sum((products(potentials[:, f], term) for f, term in self._terms), self.losses.copy())

    def largest_powers(self, potentials: np.ndarray) -> np.ndarray:
        """The same, if each source lay along its μ. This is the scale of the errors in the power."""
        products = self._system.space.mean_products
        squares = (products(potentials[:, f], potentials[:, f]) * products(s, s) for f, s in self._terms)
        return sum(map(np.sqrt, squares), np.abs(self.losses))
