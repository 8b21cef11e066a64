"""The fastest way in which a state can grow: the rightmost eigenvalue of the flow's Jacobian J.

It is found by Davidson's method (J. Comput. Phys. 17, 1975), preconditioned with C ≈ (I − τJ)⁻¹ as a step is.
Products with J are differences of the rates, so couplings, sources, walls and means all count.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from heqcore.discrete.confinement import Faces
from heqcore.discrete.state import Reading, State
from heqcore.discrete.system import System
from heqcore.kernels import perform
from heqcore.models.channels import Channel
from heqcore.solvers.equilibrium import Settler
from heqcore.solvers.interface import StepFailure
from heqcore.solvers.rates import Rates, make_stages
from heqcore.solvers.stages import Problem

# The step of a central difference, as a share of a field's unit
DIFFERENCE = 3e-6
# A slower growth than this share of the flow's other rates is lost in the error of those differences.
RESOLUTION = 1e-7
# A growth rate counts once its residual is below this share of it.
ACCURACY = 0.15
# After this many iterations, a mode that grows would have stood out from one that has settled to this share.
SETTLING, SETTLED = 10, 0.3
# The search keeps so many numbers, in no fewer and no more vectors than the other two figures.
KEPT_NUMBERS, FEWEST_VECTORS, MOST_VECTORS = 2**22, 5, 24


class Growth(NamedTuple):
    rate: float
    """The real part of the eigenvalue, or 0 if nothing was found to grow."""
    pace: float
    """Its modulus, which is larger for an oscillation."""
    mode: np.ndarray
    """The coefficients of the eigenvector, on the device."""
    iterations: int


def may_grow(system: System, reading: Reading, horizon: float) -> bool:
    """False if even the least curvature, at every point, lets nothing grow by a factor e in this time."""
    form = system.form
    if form.coupled_channels or form.sources or form.means or form.equilibria or form.cross_mobilities:
        return True
    rates = system.mobilities_of(reading)[2] * system.operators.growth_rates(reading.curvatures[0])[1]
    return bool(rates.max() * horizon > 1)


class Linearisation:
    """The flow near one state, for the ``free`` fields with the others held still."""

    def __init__(
        self,
        system: System,
        state: State,
        reading: Reading,
        t: float,
        ranges: np.ndarray,
        free: np.ndarray,
        settle: Settler,
    ) -> None:
        """``ranges`` are how far the fields have varied. ``settle`` solves for the equilibrium fields."""
        self._system, self._state, self._reading, self._t, self._settle = system, state, reading, t, settle
        sizes = np.maximum(reading.sizes, ranges)
        sizes[sizes == 0] = 1.0
        # Between the round-off of a field's level and the curvature over its range
        self.units = (np.cbrt(sizes) * np.cbrt(np.maximum(ranges, 1e-4 * sizes)) ** 2)[:, None]
        self._free = free.copy()
        self._free[[*system.form.equilibria, *system.form.eliminated]] = False
        self._rates, self._stages = Rates(system), make_stages(system, np.ones((1, 1)))
        self._faces = Faces(system, state) if system.form.limits.bounds else None

    def fastest_growth(self, horizon: float, most_iterations: int) -> Growth:
        """It looks only for what grows by a factor e within the ``horizon``."""
        if not self._free.any():
            return Growth(0.0, 0.0, np.zeros(0), 0)
        system, slopes = self._system, self._system.allocate(1, slopes=True)
        self._problem = Problem(self._state, slopes, horizon, self._reading, t=self._t)
        self._scratch = slopes.coefficients[0]
        try:
            self._stages.correct(self._problem, None)
            return self._search(horizon, most_iterations)
        except StepFailure:  # Of an equilibrium field
            return Growth(0.0, 0.0, np.zeros(0), 0)
        finally:
            system.observe(self._state, eliminate=False)

    def _packed(self, coefficients: np.ndarray) -> np.ndarray:
        """What the flow can change of the free fields, as one vector in their units."""
        perform(self._system.space.bind_make_real(coefficients))
        self._system.match_masses(coefficients, None)
        if self._faces:
            self._faces.keep(coefficients)
        return (self._system.device.download(coefficients)[self._free] / self.units[self._free]).ravel()

    def _unpacked(self, vector: np.ndarray) -> np.ndarray:
        with self._system.device.on_host(self._scratch) as coefficients:
            coefficients.fill(0)
            coefficients[self._free] = vector.reshape(-1, self._system.space.size) * self.units[self._free]
        return self._scratch

    def _damped(self, vector: np.ndarray) -> np.ndarray:
        self._stages.damp(self._problem, self._unpacked(vector))
        return self._packed(self._scratch)

    def _times_jacobian(self, vector: np.ndarray, difference: float = DIFFERENCE) -> np.ndarray:
        by_field = self._system.device.upload(vector.reshape(-1, self._system.space.size))
        product = np.zeros_like(vector)
        length = difference / math.sqrt(self._system.space.mean_squares(by_field).sum())
        for step in (length, -length):
            nearby = self._rates.moved(self._state, self._unpacked(step * vector), self._t)
            self._settle(nearby)
            product += self._packed(self._rates.at(nearby, self._t, self._reading)) / (2 * step)
        return product

    def _bears_out(self, mode: np.ndarray, pulled: np.ndarray) -> bool:
        """Whether C J times a ``mode`` is as the search has it. Across a jump, differences are not linear."""
        again = self._damped(self._times_jacobian(mode, 4 * DIFFERENCE))
        return _norm(again - pulled) < _norm(pulled) / 2

    def _noise(self) -> np.ndarray:
        """It is fainter in a logarithm's tail, which has no room for more."""
        system, form = self._system, self._system.form
        cells = np.random.default_rng(0).standard_normal((system.fields, system.space.cells))
        for field in {field for edge in system.edges for field in edge.fields}:
            curvature = form.curvatures[form.channels.index(Channel(field))]
            stiffnesses = np.abs(system.evaluate(self._state.values, curvature)[: system.space.cells])
            cells[field] /= np.fmax(1.0, stiffnesses / (np.quantile(stiffnesses, 0.05) or np.inf))
        for row, coefficients in zip(cells * self.units, self._scratch, strict=True):
            system.space.project(row, coefficients)
        return self._packed(self._scratch)

    def _search(self, horizon: float, most_iterations: int) -> Growth:
        direction, scale, iteration = self._damped(self._noise()), 0.0, 0
        subspace, stable_share = _Subspace(len(direction)), min(0.02, 0.3 / math.sqrt(len(direction)))
        while iteration < most_iterations and (vector := subspace.new_part(direction)) is not None:
            iteration += 1
            pulled, damped = self._damped(self._times_jacobian(vector)), self._damped(vector)
            if not math.isfinite(_norm(pulled) + _norm(damped)):
                break
            scale = max(scale, _norm(pulled))
            value, (mode, pulled), residual, size = subspace.add(vector, horizon * pulled, damped)
            error = math.hypot(*map(_norm, residual)) / size
            if 1 < value.real > error / ACCURACY and value.real * size > RESOLUTION * scale * horizon:
                if not self._bears_out(mode, pulled / horizon):
                    break
                return Growth(
                    value.real / horizon,
                    abs(value) / horizon,
                    self._unpacked(mode),
                    iteration,
                )
            if error < (stable_share if iteration < SETTLING else SETTLED) * (1 - value.real):
                break
            direction = max(residual, key=_norm)
        return Growth(0.0, 0.0, np.zeros(0), iteration)


# These products do without BLAS, whose threads would fight the solver's.
def _norm(vector: np.ndarray) -> float:
    return math.sqrt(np.einsum("n,n", vector, vector))


class _Subspace:
    """An orthonormal basis V, with C J V and C V, and the pencil that they project."""

    def __init__(self, length: int) -> None:
        room = min(max(KEPT_NUMBERS // length, FEWEST_VECTORS), MOST_VECTORS)
        self._stacks, self._pencil = np.empty((3, room, length)), np.zeros((2, room, room))
        self._count, self._previous = 0, np.zeros(0)

    def new_part(self, direction: np.ndarray) -> np.ndarray | None:
        """As a unit vector, unless it is all round-off."""
        basis, before = self._stacks[0, : self._count], _norm(direction)
        for _ in range(2):
            direction = direction - np.einsum("v,vn", np.einsum("vn,n", basis, direction), basis)
        return direction / _norm(direction) if _norm(direction) > 1e-10 * before else None

    def add(self, *vectors: np.ndarray) -> tuple[complex, np.ndarray, np.ndarray, float]:
        """The rightmost eigenvalue, the real parts of v and C J v, both parts of the residual, and |C v|."""
        last, self._count = self._count, self._count + 1
        stacks, pencil = self._stacks[:, : last + 1], self._pencil[:, : last + 1, : last + 1]
        stacks[:, last] = vectors
        pencil[:, last] = np.einsum("n,kvn->kv", stacks[0, last], stacks[1:])
        pencil[:, :, last] = np.einsum("vn,kn->kv", stacks[0], stacks[1:, last])
        values, weights = scipy.linalg.eig(*pencil)
        order = np.argsort(-np.nan_to_num(values.real, nan=-np.inf, posinf=-np.inf))
        value, best = complex(values[order[0]]), weights[:, order[0]]
        parts = np.array([best.real, best.imag] if value.imag else [best.real])
        modes, pulled, damped = np.einsum("pv,kvn->kpn", parts, stacks)
        residual = pulled - value.real * damped + value.imag * damped[::-1] * [[1.0], [-1.0]][: len(parts)]
        if (
            self._count == self._stacks.shape[1]
        ):  # Go on from the best vectors, and the last for its momentum.
            leading = weights[:, order[: self._count // 4]]
            kept = scipy.linalg.orth(
                np.column_stack([leading.real, leading.imag, [*self._previous, 0.0]]), 1e-12
            )
            self._count, best = kept.shape[1], best @ kept
            pencil[:, : self._count, : self._count] = kept.T @ pencil @ kept
            for stack in stacks:
                stack[: self._count] = np.einsum("vw,vn->wn", kept, stack)
        self._previous = best.real
        return value, np.array([modes[0], pulled[0]]), residual, math.hypot(*map(_norm, damped))
