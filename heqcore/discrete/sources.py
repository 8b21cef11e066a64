"""What is added to the rates Gμ: the sources, the reservoirs' inflow, and the present step's noise.

Their work follows the scheme's own linear combinations, as a field does.
"""

from functools import partial

import numpy as np
import sympy

from heqcore.discrete.system import System
from heqcore.kernels import Operation
from heqcore.space.spectral import Spectral


class Sources:
    """Whoever evaluates μ fills in the ``values`` of the form's drives at each stage."""

    def __init__(self, system: System, stages: int) -> None:
        self._system, form, space = system, system.form, system.space
        self.values = space.device.rows((stages, len(form.drives)), space.points) if form.drives else None
        self._others = space.device.rows((stages, len(form.drives) - len(form.feeds)), space.size)
        self.of_field = {field: space.device.rows((stages,), space.size) for field, _ in form.sources}
        """The coefficients of each source at each stage, as last evaluated."""
        self._terms = list(self.of_field.items())
        self._terms += [(field, system.forcing[row]) for row, (field, _) in enumerate(form.noises)]
        self.losses = np.zeros(stages)
        """The mean power that is dissipated between the reservoirs and the cells beside them."""
        self._beside = [system.walls.cells([reservoir.wall]) for reservoir in form.reservoirs]
        self._rows = {drive: row for row, drive in enumerate(form.drives[len(form.feeds) :])}

    def bind(self, rates: np.ndarray, potentials: np.ndarray) -> list[Operation]:
        """Take them off ``rates``, which holds −Gμ for these ``potentials``."""
        operations = self._bind_feeds() if self.values is not None else []
        if self._beside:
            operations.append(partial(self._exchange, potentials))
        subtract = partial(self._system.device.map, np.subtract)
        return operations + [partial(subtract, rates[:, f], rates[:, f], term) for f, term in self._terms]

    def _bind_feeds(self) -> list[Operation]:
        assert self.values is not None
        space, form, values = self._system.space, self._system.form, self.values.swapaxes(0, 1)
        operations, written = list[Operation](), set[int]()
        for row, drive in enumerate(values[len(form.feeds) :]):
            operations += space.bind_source(drive, self._others[:, row])
        for feed, pull in zip(form.feeds, values, strict=False):
            out, add = self.of_field[feed.field], feed.field in written
            if feed.factor == 1:
                operations += space.bind_source(pull, out, feed.derivative, add)
            else:
                term = space.device.rows(out.shape[:-1], space.size)
                operations += space.bind_source(pull, term, feed.derivative)
                factor = self._others[:, self._rows[feed.factor]]
                operations.append(partial(space.device.map, np.multiply, term, term, factor))
                operations.append(partial(space.device.map, np.add, out, out if add else 0.0, term))
            written.add(feed.field)
        for field, out in self.of_field.items():
            if field not in written:
                operations.append(partial(space.device.copy, out, 0.0))
            elif field in form.balanced and isinstance(space, Spectral):  # Aliasing gives it a mean.
                operations += [partial(space.match_mass, stage, None, False) for stage in out]
        return operations

    def _drive(self, expression: sympy.Expr, cells: np.ndarray) -> np.ndarray:
        return self._system.device.take(self._others[:, self._rows[expression]], cells)

    def _exchange(self, potentials: np.ndarray) -> None:
        """Add the inflow from the reservoirs that have a potential, and find the ``losses`` of all."""
        device, space = self._system.device, self._system.space
        self.losses.fill(0)
        for reservoir, cells in zip(self._system.form.reservoirs, self._beside, strict=True):
            volumes = 1.0 if space.volumes is None else space.volumes[cells]
            if not reservoir.potentials:
                self.losses += (volumes * self._drive(reservoir.loss, cells)).sum(axis=-1)
                continue
            drops = {
                f: self._drive(level, cells) - device.take(potentials[:, f], cells)
                for f, level in reservoir.potentials
            }
            for field, other, conductance in reservoir.conductances:
                inflow = self._drive(conductance, cells) * drops[other]
                device.add_at(self.of_field[field], cells, inflow)
                self.losses += (volumes * inflow * drops[field]).sum(axis=-1)
        self.losses /= space.cells

    def powers(self, potentials: np.ndarray) -> np.ndarray:
        """The mean of μ·S at each stage. What flows in through a wall counts with the μ of the wall."""
        products = self._system.space.mean_products
        return sum((products(potentials[:, f], term) for f, term in self._terms), self.losses.copy())

    def largest_powers(self, potentials: np.ndarray) -> np.ndarray:
        """The same, if each source lay along its μ. This is the scale of the errors in the power."""
        products = self._system.space.mean_products
        squares = (products(potentials[:, f], potentials[:, f]) * products(s, s) for f, s in self._terms)
        return sum(map(np.sqrt, squares), np.abs(self.losses))
