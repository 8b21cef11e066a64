"""The fields' rates of change in any state, outside a solve."""

import functools

import numpy as np

from heqcore.discrete.state import Reading, State
from heqcore.discrete.system import System
from heqcore.kernels import cached_method
from heqcore.solvers.local.stages import LocalStages
from heqcore.solvers.spectral_stages import SpectralStages
from heqcore.solvers.stages import Problem, Stages


def make_stages(system: System, a: np.ndarray) -> Stages:
    """The stage equations of the matrix ``a``, with the preconditioner that every run on this space has."""
    return SpectralStages(system, a) if system.space.name == "spectral" else LocalStages(system, a, False)


class Rates:
    """An equilibrium field has the rate 0."""

    def __init__(self, system: System) -> None:
        self._system, self.stages = system, make_stages(system, np.zeros((1, 1)))

    @functools.cached_property
    def _slopes(self) -> State:
        return self._system.allocate(1, slopes=True)

    @functools.cached_property
    def _nearby(self) -> State:
        return self._system.allocate()

    def at(self, state: State, t: float, reading: Reading, out: State | None = None) -> np.ndarray:
        """A row of coefficients for each field. The ``reading`` is that of any state nearby.

        The next result overwrites it, unless it goes ``out`` to the slopes of one stage.
        """
        out = out or self._slopes
        out.clear(self._system.device)
        self.stages.correct(Problem(state, out, 1.0, reading, t=t), None)
        rates = self._first_stage(out)
        for field in self._system.form.equilibria:
            self._system.device.copy(rates[field], 0.0)
        return rates

    @cached_method
    def _first_stage(self, slopes: State) -> np.ndarray:
        """The same view each time, so that a kernel knows it again."""
        return slopes.coefficients[0]

    def moved(self, state: State, change: np.ndarray, t: float) -> State:
        """A copy for the time ``t``, with a ``change`` of the coefficients."""
        system, nearby = self._system, self._nearby
        nearby.copy_from(state, system.device)
        system.device.map(np.add, nearby.coefficients, nearby.coefficients, system.device.upload(change))
        nearby.time[...] = np.clip(t, *system.window)
        system.fill_values(nearby)
        system.observe(nearby)
        system.relax(nearby, nearby, 1.0)
        return nearby
