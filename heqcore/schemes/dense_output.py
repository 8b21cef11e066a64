"""The state at any time within the last step, from its collocation polynomial."""

import functools
import math

import numpy as np

from heqcore.discrete.arrays import FieldModes, PerStage, StageModes
from heqcore.discrete.state import History, Reading, State
from heqcore.kernels import in_chunks
from heqcore.schemes.runge_kutta import RungeKutta
from heqcore.schemes.tableaux import antiderivative, legendre_values


@in_chunks("field")
def _interpolate(out: FieldModes, base: FieldModes, slopes: StageModes, *, weights: PerStage) -> None:
    out[...] = base + weights @ slopes


class DenseOutput:
    """It writes each state to the ``spare`` one."""

    def __init__(self, engine: RungeKutta, history: History, spare: State) -> None:
        self.system, self.engine, self.history, self.spare = engine.system, engine, history, spare
        self._antiderivative = antiderivative(engine.tableau.nodes)
        # The same views each time, so that a kernel knows them again
        self._channels = functools.cache(lambda state: state.values[: len(engine.system.form.channels)])

    def at(self, t: float, share: float, by_balance: bool) -> tuple[State, Reading]:
        """At this ``share`` of the step. With ``by_balance``, its slopes hold the dissipation as work."""
        history, engine = self.history, self.engine
        weights = legendre_values(np.array([share]), engine.tableau.stages)[0] @ self._antiderivative
        start, slopes, threads = history.without_values(1), engine.last_slopes, self.system.threads
        _interpolate(
            self.spare.coefficients, start.coefficients, slopes.coefficients, weights=weights, threads=threads
        )
        if engine.has_last_values and self.system.space.name == "spectral":  # This saves the transforms.
            _interpolate(
                self._channels(self.spare),
                self._channels(history.state(1)),
                slopes.values,
                weights=weights,
                threads=threads,
            )
        else:
            self.system.to_values(self.spare.coefficients, self.spare.values)
        if self.system.has_dependents:
            rows = self.system.form.eliminated_rows
            self.spare.time[...], self.spare.values[rows] = t, history.state(int(share < 0.5)).values[rows]
        reading = self.system.read(self.spare)
        if not math.isfinite(reading.energy):
            reading = self._straighten(share)
        reading.modified_energy = reading.energy
        if self.system.form.driven:
            self._interpolate_work(weights, share, reading, by_balance)
        return self.spare, reading

    def _interpolate_work(
        self, weights: np.ndarray, share: float, reading: Reading, by_balance: bool
    ) -> None:
        history, slopes = self.history, self.engine.last_slopes.work
        start, end = float(history.state(1).work), float(history.state().work)
        if by_balance:  # The work is the energy plus what has been dissipated.
            start, end = start - history.previous_reading.energy, end - history.reading.energy
        missed = end - start - self.engine.tableau.b @ slopes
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
            system.to_values(spare.coefficients, spare.values)
        return system.read(spare)
