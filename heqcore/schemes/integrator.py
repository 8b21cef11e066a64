"""The solver as a run sees it."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from heqcore.diagnostics.steadiness import is_stable, stays_the_same
from heqcore.discrete.confinement import Confinement
from heqcore.discrete.observables import SnapshotProbe, StateProbe
from heqcore.discrete.state import Reading, State
from heqcore.discrete.system import System
from heqcore.models.observables import Formulas
from heqcore.schemes.driver import Driver
from heqcore.schemes.instant import InstantProbe
from heqcore.schemes.refining import named
from heqcore.schemes.warnings import find_warnings
from heqcore.space.refinement import Refinement, with_means

# On very few points, a field's samples miss its mean by more than this share of its range. To mend that would
# make them wrong.
LARGEST_MENDING = 0.005


class Sample(NamedTuple):
    """The solution at one time. ``fields`` may be overwritten by the next sample or step."""

    fields: np.ndarray
    energy: float
    modified_energy: float
    means: np.ndarray
    work: float
    series: list[float]


def _moving(system: System, fields: np.ndarray) -> np.ndarray:
    following = [*system.form.equilibria, *system.form.eliminated]
    return np.delete(fields, following, axis=0) if 0 < len(following) < len(fields) else fields


class Integrator(Driver):
    """What a run reads of its steps, in the model's own fields and on the given points."""

    def sample(
        self, t: float, fields: bool = True, series: Formulas | None = None, copy: bool = True
    ) -> Sample:
        """The solution at a time within the last step, with or without its ``fields`` and ``series``.

        It does not change the steps to come. With no ``copy``, the fields may be the solver's own.
        """
        with np.errstate(all="ignore"):
            state, reading = self._stepper.state_at(self._elapsed(t))
        values = self._model_fields(state, copy) if fields else np.empty(0)
        if fields and self._is_refined and t == self.clock.start:
            given = self._packing.spread(self._given.masked(self._given.fields))
            values = np.where(np.isnan(given), values, given)
        energy, modified_energy, work = self._totals(state, reading)
        numbers = self._measure(series, state, (t, energy, modified_energy, work)) if series else []
        means = self._packing.spread(self._shifted(self._system.means(state, reading), 1))
        return Sample(values, energy, modified_energy, means, work, numbers)

    def _model_fields(self, state: State, copy: bool) -> np.ndarray:
        system, state = self._on_base_grid(state)
        fields = system.space.to_box(system.in_model_basis(system.on_cells(state)))
        fields = self._shifted(self._at_given_points(fields) if self._is_refined else fields, 1)
        return self._packing.spread(fields.copy() if copy else fields)

    def _at_given_points(self, fields: np.ndarray) -> np.ndarray:
        """From a finer grid. A conserved field keeps its mean."""
        system, refinement = self._system, Refinement(self._given.grid, self._grid)
        values = refinement.at_coarse_points(fields, by_series=not system.space.keeps_tails)
        means = np.where(system.whole.conserves, system.grid.mean(fields), np.nan)
        values = with_means(self._given.masked(values), means, self._given.grid, most=LARGEST_MENDING)
        return self._given_confinement.in_box(values) if self._stepper.confine else values

    @functools.cached_property
    def _given_confinement(self) -> Confinement:
        """Interpolation may pass a bound, or leave a curved constraint."""
        return Confinement(self._system_on(self._given.grid.shape))

    def grains_in(self, fields: np.ndarray) -> list[np.ndarray]:
        """For a sample's fields, the map of each family that keeps its grains apart."""
        return [polycrystal.numbers(fields) for polycrystal in self._polycrystals]

    def present_fields(self) -> np.ndarray:
        """At the end of the last whole step, until the next."""
        return self._model_fields(self._stepper.history.state(), copy=False)

    def _totals(self, state: State, reading: Reading) -> tuple[float, float, float]:
        background = self._system.background(state)
        energies = float(reading.energy) + background, float(reading.modified_energy) + background
        return *energies, float(state.work) + background - self._initial_background

    def measure(self, formulas: Formulas, t: float) -> list[float]:
        """The number that each formula comes to at a time within the last step."""
        with np.errstate(all="ignore"):
            state, reading = self._stepper.state_at(self._elapsed(t))
        return self._measure(
            formulas, state, (t, *self._totals(state, reading)) if formulas.uses_totals else (t,)
        )

    def _measure(self, formulas: Formulas, state: State, given: Sequence[float]) -> list[float]:
        system, state = self._on_base_grid(state)
        if formulas.needs_motion:
            fields = system.space.to_box(system.in_model_basis(system.on_cells(state)))
            return self._probe(formulas, given[0], False, self._grid.shape)(fields, given).tolist()
        if (probe := self._state_probes.get(formulas)) is None:
            probe = self._state_probes[formulas] = StateProbe(
                self._packing.formulas(formulas).from_levels(self._levels.tolist()), system
            )
        return probe(state, given)

    def on_snapshot(
        self, formulas: Formulas, fields: np.ndarray, given: Sequence[float], pointwise: bool
    ) -> np.ndarray:
        """Fields or numbers from a snapshot of this run. ``given`` are its time, and any totals."""
        probe = self._probe(formulas, given[0], pointwise, self._given.grid.shape)
        return probe(self._shifted(self._packing.take(fields), -1), given)

    def _system_on(self, shape: tuple[int, ...]) -> System:
        """The given points, or those that decide the result."""
        system = self._system.whole
        inputs = self._inputs if shape == self._grid.shape else self._given
        if system.grid.shape != shape:
            grid = replace(inputs.grid, method=system.grid.method, dealias=system.grid.dealias)
            system = System(
                system.model, grid, system.derivation, self._device, inputs.arrays, inputs.material
            )
        return system

    def _probe(
        self, formulas: Formulas, t: float, pointwise: bool, shape: tuple[int, ...]
    ) -> SnapshotProbe | InstantProbe:
        """For fields on the given points, or on those that decide the result."""
        method = "spectral" if t <= self._course.fallback_time else self.space
        if (key := (formulas, method, shape)) not in self._snapshot_probes:
            kind = InstantProbe if formulas.needs_motion else SnapshotProbe
            moved = self._packing.formulas(formulas).from_levels(self._levels.tolist())
            self._snapshot_probes[key] = kind(moved, self._system_on(shape), method, pointwise)
        return self._snapshot_probes[key]

    def moving_fields(self) -> np.ndarray:
        """A row of cells for each of the solver's fields as it is now, but for those in equilibrium."""
        system, state = self._on_base_grid(self._stepper.history.state())
        return _moving(system, system.on_cells(state))

    def stays_at_rest(self, t: float, t_end: float) -> bool:
        """Whether fields that are at rest from ``t`` on have nothing ahead that would rouse them."""
        stepper, system = self._stepper, self._system
        state, reading = stepper.history.state(), stepper.history.reading
        t, t_end = self._elapsed(t), self._elapsed(t_end)
        with np.errstate(all="ignore"):
            return stays_the_same(system, stepper.switches, state, t, t_end) and is_stable(
                system, state, reading, t, t_end, stepper.settler
            )

    def round_off_sizes(self) -> np.ndarray:
        """What the round-off of each of the ``moving_fields`` is in proportion to."""
        return _moving(self._system, np.array(self._system.sizes(self._stepper.history.reading)))

    def warnings(self) -> list[str]:
        """Reasons to doubt the run so far."""
        with np.errstate(all="ignore"):
            self._system.observe(self._stepper.history.state(), eliminate=False)
            found = find_warnings(self._stepper, self._method)
        of_grid = self._judge.warning(self._stepper, self._grid.shape)
        return [*filter(None, (of_grid, self._course.fallback)), *found]

    @property
    def space_error(self) -> float:
        """The worst estimate so far, as a share of the motion."""
        return self._stepper.memory.space_error.worst

    @property
    def computed_on(self) -> str:
        """The grid that decides the result, and its methods."""
        methods = "spectral, then " * (self._course.fallback_time > -np.inf) + self.space
        return f"{named(self._grid.shape)} {methods}"
