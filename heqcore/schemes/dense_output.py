"""The state at any time within the last step, from its collocation polynomial.

Output between steps comes from here or from a side step, so more output never changes the steps.
"""

import math

import numpy as np

from heqcore.discrete.arrays import FieldModes, PerStage, StageModes
from heqcore.discrete.confinement import Confinement
from heqcore.discrete.state import Reading, State
from heqcore.discrete.system import System
from heqcore.kernels import cached_method, in_chunks
from heqcore.schemes.memory import AdaptiveMemory
from heqcore.schemes.tableaux import Tableau, antiderivative, legendre_values


@in_chunks("field")
def _interpolate(out: FieldModes, base: FieldModes, slopes: StageModes, *, weights: PerStage) -> None:
    out[...] = base + weights @ slopes


class DenseOutput:
    """It writes each state to the ``spare`` one."""

    def __init__(
        self,
        system: System,
        tableau: Tableau,
        memory: AdaptiveMemory,
        spare: State,
        confine: Confinement | None,
    ) -> None:
        self.system, self.memory, self.history, self.spare = system, memory, memory.history, spare
        self._b, self._antiderivative = tableau.b, antiderivative(tableau.nodes)
        self._confine = confine

    @cached_method
    def _channels(self, state: State) -> np.ndarray:
        """The same view each time, so that a kernel knows it again."""
        return state.values[: len(self.system.form.channels)]

    def at(self, t: float) -> tuple[State, Reading]:
        history, guess, device = self.history, self.memory.guess, self.system.device
        share = 1 + (t - self.memory.t) / guess.last_dt
        weights = legendre_values(np.array([share]), len(self._b))[0] @ self._antiderivative
        start, slopes = history.state(1), guess.last_slopes
        _interpolate(
            self.spare.coefficients, start.coefficients, slopes.coefficients, weights=weights, device=device
        )
        if guess.has_last_values and self.system.space.name == "spectral":  # This saves the transforms.
            _interpolate(
                self._channels(self.spare),
                self._channels(start),
                slopes.values,
                weights=weights,
                device=device,
            )
        else:
            self.system.fill_values(self.spare)
        if self._confine:
            self._confine(self.spare)
        if self.system.has_dependents:
            self.spare.time[...] = t
            for row in self.system.form.eliminated_rows:
                device.copy(self.spare.values[row], history.state(int(share < 0.5)).values[row])
        reading = self.system.read(self.spare)
        if not math.isfinite(reading.energy):
            reading = self._straighten(share)
        reading.modified_energy = reading.energy
        if self.system.form.driven:
            self._interpolate_work(weights, share, reading)
        return self.spare, reading

    def _interpolate_work(self, weights: np.ndarray, share: float, reading: Reading) -> None:
        history, slopes, by_balance = self.history, self.memory.guess.last_slopes.work, self.memory.by_balance
        start, end = float(history.state(1).work), float(history.state().work)
        if by_balance:  # The work is the energy plus what has been dissipated.
            start, end = start - history.previous_reading.energy, end - history.reading.energy
        missed = end - start - self._b @ slopes
        self.spare.work[...] = start + weights @ slopes + share * missed + by_balance * reading.energy

    def _straighten(self, share: float) -> Reading:
        """Where the polynomial leaves the energy's domain between the nodes, take the chord in its place.

        That happens in a tail which changes by decades within a step, and lies far below the tolerance.
        """
        system, history, spare = self.system, self.history, self.spare
        undefined = ~np.isfinite(system.evaluate(spare.values, system.form.remainder))
        fields, start, end = (system.on_cells(state) for state in (spare, history.state(1), history.state()))
        outside = system.space.blocks(undefined).any(axis=0)
        system.set_fields(np.where(outside, (1 - share) * start + share * end, fields), spare)
        if system.space.keeps_tails:
            system.match_masses(spare.coefficients, history.state().coefficients)
            system.fill_values(spare)
        return system.read(spare)
