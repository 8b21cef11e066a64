"""What is added to the rates Gμ: the sources, and the present step's noise."""

from functools import partial

import numpy as np

from heqcore.discrete.system import System
from heqcore.kernels import Operation, rows


class Sources:
    """Whoever evaluates μ fills in the sources' ``values`` at each stage."""

    def __init__(self, system: System, stages: int) -> None:
        self._system, form, space = system, system.form, system.space
        self.values = rows((stages, len(form.sources)), space.points) if form.sources else None
        self._coefficients = rows((stages, len(form.sources)), space.size)
        self._terms = [(field, self._coefficients[:, row]) for row, (field, _) in enumerate(form.sources)]
        self._terms += [(field, system.forcing[row]) for row, (field, _) in enumerate(form.noises)]

    def bind(self, rates: np.ndarray) -> list[Operation]:
        """Take them off ``rates``, which holds −Gμ."""
        space, values = self._system.space, self.values
        operations = [] if values is None else space.bind_forward(values, self._coefficients)
        return operations + [partial(np.subtract, rates[:, f], term, rates[:, f]) for f, term in self._terms]

    def powers(self, potentials: np.ndarray) -> np.ndarray:
        """The mean of μ·S at each stage."""
        products = self._system.space.mean_products
        return sum((products(potentials[:, f], term) for f, term in self._terms), np.zeros(len(potentials)))

    def largest_powers(self, potentials: np.ndarray) -> np.ndarray:
        """The same, if each source lay along its μ. This is the scale of the errors in the power."""
        products = self._system.space.mean_products
        squares = (products(potentials[:, f], potentials[:, f]) * products(s, s) for f, s in self._terms)
        return sum(map(np.sqrt, squares), np.zeros(len(potentials)))
