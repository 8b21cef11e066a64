"""Explicit steps on the finite volumes within a mask, where no transform applies: compiled, and in NumPy.

The flow has constant mobilities, and of derivatives only a multiple of each field's squared gradient.
"""

import functools
import itertools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse.linalg

from benchmarks.rivals.flow import DEVICE, Flow, Formulas, Method, Outcome
from heqcore.kernels import Gather, Kernel, compile_seconds
from heqcore.models.channels import Channel
from heqcore.space import IDENTITY
from heqcore.space.derivative import Closure
from heqcore.space.finite_volume import FiniteVolume
from heqcore.space.material import Material

Advance = Callable[[int, Sequence[int], Sequence[float]], None]
"""Sets one slot to the first weight times the rate at the first source, plus the weighted sources."""
SLOTS = 6
DAMPING, STABLE_REACH = 2 / 13, 0.65  # s stages are stable up to Δt λ = 0.65 (s² − 1).


def _neighbours(inside: np.ndarray, boundary: Sequence[str]) -> np.ndarray:
    """A row for each face of the cells. Beyond a closed face lies the cell itself."""
    index, rows = np.where(inside, inside.cumsum().reshape(inside.shape) - 1, -1), []
    for axis, shift in itertools.product(range(inside.ndim), (1, -1)):
        beyond = np.roll(index, shift, axis)
        if boundary[axis] != "periodic":
            beyond.swapaxes(0, axis)[min(shift, 0)] = -1
        rows.append(np.where(beyond < 0, index, beyond)[inside])
    return np.array(rows, np.int32)


def _laplacian(beyond: np.ndarray, shares: np.ndarray) -> Any:
    faces, cells = beyond.shape
    places = np.tile(np.arange(cells, dtype=np.int32), faces), beyond.ravel()
    sums = scipy.sparse.csr_array((shares.astype(float).ravel(), places), shape=(cells, cells))
    return sums - scipy.sparse.diags_array(sums.sum(axis=1), format="csr")


def _potentials(state: Any, beyond: Any, shares: Any, formulas: Formulas, kappas: Any) -> Any:
    return np.array(formulas.traced(state, ()), object) - kappas * (shares @ (beyond - state))


@Kernel
def _potential(out: Any, state: Any, beyond: Any, shares: Any, *, formulas: Formulas, kappas: Any) -> None:
    out[...] = _potentials(state, beyond, shares, formulas, kappas)


@Kernel
def _diffuse(out: Any, mu: Any, beyond: Any, *sources: Any, mobilities: Any, weights: Any) -> None:
    rest = sum(source * weight for weight, source in zip(weights[1:], sources, strict=True))
    out[...] = mobilities * (beyond.sum(axis=0) - len(beyond) * mu) * weights[0] + rest


@Kernel
def _relax(
    out: Any,
    beyond: Any,
    shares: Any,
    *sources: Any,
    formulas: Any,
    kappas: Any,
    mobilities: Any,
    weights: Any,
) -> None:
    rest = sum(source * weight for weight, source in zip(weights[1:], sources, strict=True))
    out[...] = rest - mobilities * _potentials(sources[0], beyond, shares, formulas, kappas) * weights[0]


class Volumes:
    """The states are NaN outside the mask. The ``final`` one only shows how stiff the wells become."""

    def __init__(self, flow: Flow, initial: np.ndarray, final: np.ndarray) -> None:
        grid, channels = flow.grid, [Channel(field) for field in flow.moving]
        slopes = [IDENTITY.along(axis) for axis in range(grid.ndim)]
        terms = {(left, right): value for left, right, value in flow.quadratic}
        halves = [terms[(Channel(field, slopes[0]),) * 2] for field in flow.moving]
        isotropic = {(Channel(f, slope),) * 2: half for f, half in enumerate(halves) for slope in slopes}
        simple = terms == isotropic and list(flow.forces) == channels and not flow.sources
        if not simple or len(set(grid.spacing)) > 1 or len(set(flow.conserved)) > 1:
            raise NotImplementedError("within a mask, the rivals take only plain flows on square cells")
        self._inside, self.t_end, self._conserved = ~np.isnan(initial[0]), flow.t_end, flow.conserved[0]
        self._initial, self._beyond = initial, _neighbours(self._inside, grid.boundary)
        # In the gradient's energy, a face beside a step of the wall also stands for the closed one.
        space = FiniteVolume(grid, (), material=Material(self._inside))
        self._shares = space.slopes(Closure(curved=True)).shares.reshape(self._beyond.shape)
        scale, symbols = grid.spacing[0] ** -2, [channel.symbol for channel in channels]
        self._kappas = 2 * scale * np.array(halves, float)
        self._mobilities = np.array(flow.mobilities, float) * (scale if self._conserved else 1)
        self._formulas = Formulas(list(flow.forces.values()), symbols)
        curvatures = Formulas([force.diff(c.symbol) for c, force in flow.forces.items()], symbols).in_numpy
        largest = np.nanmax(curvatures(*np.stack([initial, final], axis=1)))
        self._stiffness = _laplacian(self._beyond, self._shares)
        self._laplacian = _laplacian(self._beyond, np.ones(self._beyond.shape))
        matrix = (
            largest * scipy.sparse.eye_array(self._beyond.shape[1]) - self._kappas.max() * self._stiffness
        )
        matrix = -self._laplacian @ matrix if self._conserved else matrix
        start = np.random.default_rng(0).normal(size=matrix.shape[0])
        (top,) = scipy.sparse.linalg.eigs(matrix, 1, v0=start, tol=1e-3, return_eigenvectors=False)
        self.radius = 1.01 * self._mobilities.max() * top.real
        self._rows = DEVICE.rows((SLOTS + 1, len(channels)), self._beyond.shape[1])
        self._bound = functools.cache(self._bind)

    def _bind(self, out: int, sources: tuple[int, ...]) -> tuple[np.ndarray, Any]:
        rows, weights = self._rows, np.zeros(len(sources) + 1)
        state, mu, others = rows[sources[0]], rows[SLOTS], [rows[source] for source in sources]
        near = Gather(state, self._beyond), self._shares
        model = {"formulas": self._formulas, "kappas": self._kappas, "device": DEVICE}
        step = {"mobilities": self._mobilities, "weights": weights, "device": DEVICE}
        if not self._conserved:
            return weights, _relax.bind(rows[out], *near, *others, **model | step).run
        first = _potential.bind(mu, state, *near, **model)
        second = _diffuse.bind(rows[out], mu, Gather(mu, self._beyond), *others, **step)
        return weights, DEVICE.chain([first.run, second.run])

    def _compiled(self, out: int, sources: Sequence[int], weights: Sequence[float]) -> None:
        buffer, operation = self._bound(out, sources)
        buffer[:] = weights
        operation()

    def _plain(self, out: int, sources: Sequence[int], weights: Sequence[float]) -> None:
        rows, laplacian = self._rows, self._laplacian
        for field, force in enumerate(self._formulas.in_numpy(*rows[sources[0]])):
            mu = force - self._kappas[field] * (self._stiffness @ rows[sources[0], field])
            factor, result = weights[0] * self._mobilities[field], rows[out, field]
            np.multiply(*((laplacian @ mu, factor) if self._conserved else (mu, -factor)), out=result)
            for source, weight in zip(sources, weights[1:], strict=True):
                if weight:
                    result += rows[source, field] if weight == 1 else weight * rows[source, field]

    def solve(self, scheme: Any, effort: float, _: float, most_work: float | None = None) -> Outcome:
        """Compiled, or in NumPy if the ``most_work`` is given."""
        advance = self._compiled if most_work is None else self._plain
        self._rows[0] = self._initial[:, self._inside]
        compiled, began, work, slot = compile_seconds(), time.process_time(), 0, 0
        for slot, evaluations in scheme(self, advance, self._rows, effort):
            work += evaluations
            if work >= (most_work or math.inf) or math.isnan(self._rows[slot, 0, 0]):
                break
        seconds = time.process_time() - began if compile_seconds() == compiled else math.inf
        fields = np.full_like(self._initial, np.nan)
        fields[:, self._inside] = self._rows[slot]
        return Outcome(fields, work, seconds)


Steps = Iterator[tuple[int, int]]
"""After each step, the slot that has the state, and how many rates the step took."""


def _euler(volumes: Volumes, advance: Advance, _: np.ndarray, effort: float) -> Steps:
    weights = volumes.t_end / math.ceil(effort), 1.0
    for step in range(math.ceil(effort)):
        advance(1 - step % 2, (step % 2,), weights)
        yield 1 - step % 2, 1


def _runge_kutta(volumes: Volumes, advance: Advance, _: np.ndarray, effort: float) -> Steps:
    dt = volumes.t_end / math.ceil(effort)
    for step in range(math.ceil(effort)):
        now = step % 2
        advance(2, (now,), (dt / 2, 1))
        advance(3, (2, now), (dt / 2, 0, 1))
        advance(4, (3, now), (dt, 0, 1))
        advance(1 - now, (4, 3, 2, now), (dt / 6, 1 / 3, 2 / 3, 1 / 3, -1 / 3))
        yield 1 - now, 4


@functools.cache
def recurrence(stages: int) -> tuple[float, float, list[float], list[float]]:
    """The Runge-Kutta-Chebyshev method's w₀ and w₁, and each stage's a and b."""
    w0 = 1 + DAMPING / stages**2
    # Each Chebyshev polynomial at w0, with its first two derivatives.
    chebyshev = [(1.0, 0.0, 0.0), (w0, 1.0, 0.0)]
    for _ in range(stages - 1):
        (p, dp, ddp), (q, dq, ddq) = chebyshev[-2:]
        chebyshev.append((2 * w0 * q - p, 2 * q + 2 * w0 * dq - dp, 4 * dq + 2 * w0 * ddq - ddp))
    w1 = chebyshev[-1][1] / chebyshev[-1][2]
    b = [chebyshev[max(j, 2)][2] / chebyshev[max(j, 2)][1] ** 2 for j in range(stages + 1)]
    return w0, w1, [1 - b[j] * chebyshev[j][0] for j in range(stages + 1)], b


@Kernel
def _defect(old: Any, new: Any, start: Any, end: Any, *, dt: Any) -> Any:
    return {"error": ((old - new) * 0.8 + (start + end) * (0.4 * dt)) ** 2, "squares": new * new, "sums": new}


def _chebyshev(volumes: Volumes, advance: Advance, rows: np.ndarray, effort: float) -> Steps:
    """Adaptive, as in chebyshev.py. The slots 4 and 5 have the rates at the two ends of a step."""
    t, dt, now, start, views = 0.0, 1 / volumes.radius, 0, 4, list(rows)
    advance(start, (now,), (1, 0))
    while t < volumes.t_end * (1 - 1e-12):
        dt = min(dt, volumes.t_end - t)
        stages = max(2, math.ceil(math.sqrt(1 + dt * volumes.radius / STABLE_REACH)))
        (w0, w1, a, b), free = recurrence(stages), [slot for slot in range(4) if slot != now]
        older, old = now, free[1]
        np.add(views[now], b[1] * w1 * dt * views[start], out=views[old])
        for j in range(2, stages + 1):
            mu, nu, force = 2 * w0 * b[j] / b[j - 1], -b[j] / b[j - 2], 2 * w1 * dt * b[j] / b[j - 1]
            advance(free[j % 3], (old, older, now, start), (force, mu, nu, 1 - mu - nu, -a[j - 1] * force))
            older, old = old, free[j % 3]
        advance(9 - start, (old,), (1, 0))
        sums = _defect(views[now], views[old], views[start], views[9 - start], dt=float(dt))
        variance = (sums["squares"] - sums["sums"] ** 2 / rows.shape[-1]).sum()
        error = np.sqrt(sums["error"].sum() / variance) * effort**3
        if error <= 1:
            t, now, start = t + dt, old, 9 - start
        dt *= min(2, 0.8 / np.cbrt(error + 1e-10)) if error < 100 else 0.2
        yield now, stages


def methods(flow: Flow, initial: np.ndarray, final: np.ndarray) -> dict[str, Method]:
    """Fixed steps start at their limit of stability."""
    volumes = Volumes(flow, initial, final)
    reach = flow.t_end * volumes.radius
    schemes = {
        "Euler": (_euler, 1, reach / 2),
        "RK4": (_runge_kutta, 4, reach / 2.78),
        "RKC": (_chebyshev, 2, 3),
    }
    return {
        name: Method(solve := functools.partial(volumes.solve, scheme), order, least, in_numpy=solve)
        for name, (scheme, order, least) in schemes.items()
    }
