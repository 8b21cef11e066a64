"""The error of a step that passes over a window, and so over a term that is off at all its stages.

The model's markers tell at which points and when that may happen. At the time when a term differs most from
what the stages saw, the step's polynomial is tested against the equation.
"""

import itertools
from typing import Annotated, Any

import numpy as np
import sympy
from numpy.polynomial.legendre import legvander

from heqcore.discrete.arrays import Channels, Eliminated, Positions, StageChannels, StageMatrix, Values
from heqcore.discrete.state import State
from heqcore.discrete.system import System
from heqcore.kernels import HOST, Axes, Kernel, Min, Number, Row, Sums, larger, smaller, where_less
from heqcore.models.form import Form
from heqcore.models.point import PerUniform, Point, StagePoints, StageUniforms
from heqcore.models.windows import Marker, Windows
from heqcore.schemes.tableaux import antiderivative, fitting
from heqcore.solvers.rates import Rates
from heqcore.solvers.stages import Defect, Problem, Stages

# A marker may reach 0 within a step if it is less than this many times its change away from that.
NEAR = 2.0
# The stages see all of a smooth term whose exponent changes by less than this.
GENTLE = 3.0
# The nearest point in each of so many parts of the grid is followed through the step.
POINTS = 16
# Uneven, so that no period can hide between them
_SHARES = np.sort(np.append(np.arange(32) * (5**0.5 - 1) / 2 % 1, 1.0))
# A term is looked into if it differs from what the stages saw by this many tolerances of its size.
NOTICEABLE = 10.0
# A defect between two stages may last for this share of the step.
GAP = 0.2


@Kernel
def _distances(
    out: Row,
    base: Values,
    slopes: StageChannels,
    eliminated: Eliminated | None,
    positions: Positions,
    *,
    form: Form,
    offset: Number,
    uniforms: PerUniform,
    at_stages: StageUniforms,
    a: StageMatrix,
    markers: tuple[Marker, ...],
) -> Sums:
    """Of the nearest marker from 0, in units of its change within the step."""
    stages = StagePoints(form, (base, slopes, None, eliminated, positions), offset, a, at_stages).at
    start, distances = Point(form, positions, offset, uniforms).at(base), [1e300]

    def change(expression: sympy.Expr) -> Any:
        return larger(1e-300, *(abs(at(expression) - start(expression)) for at in stages))

    for zero, exponent in markers:
        distance = smaller(*(abs(at(zero)) + 1e-290 for at in (start, *stages))) / change(zero)
        distances.append(
            distance if exponent is None else where_less(change(exponent), GENTLE, 1e300, distance)
        )
    out[...] = smaller(*distances)
    return {"least": Min(out[()])}


@Kernel
def _evaluate(
    out: Annotated[np.ndarray, Axes("expression", "point")],
    values: Channels,
    positions: Positions,
    uniforms: Annotated[np.ndarray, Axes("uniform", "point")],
    *,
    form: Form,
    expressions: tuple[sympy.Expr, ...],
) -> None:
    """Each point is at a time of its own."""
    out[...] = list(map(Point(form, positions, 0.0, uniforms).at(values), expressions))


class SkippedTerms:
    def __init__(self, system: System, windows: Windows, nodes: np.ndarray, tolerance: float) -> None:
        self._system, self._windows, self._nodes, self._tolerance = system, windows, nodes, tolerance
        self._rates, self._distances = Rates(system), system.device.rows((), system.space.points)
        self._seen = np.union1d([0.0], nodes.round(12))
        """The shares of a step at which its error estimate looks."""
        self._to_slope, self._to_change = fitting(nodes, len(nodes) - 1), antiderivative(nodes)
        self._to_term = fitting(self._seen, len(self._seen) - 1)

    def errors(self, problem: Problem, stages: Stages, end: State) -> np.ndarray:
        """For each field, in a solved step to this ``end``, with the values of its slopes."""
        system, dependents = self._system, stages.dependents
        least = _distances(
            *(
                self._distances,
                problem.base.values,
                problem.slopes.values,
                dependents.eliminated,
                system.positions,
            ),
            at_stages=dependents.uniforms,
            a=stages.a,
            markers=self._windows.markers,
            **system.pointwise_with(self._uniforms(problem, stages, np.zeros(1))[0]),
        )["least"]
        share = self._worst_share(problem, stages, end) if least < NEAR else None
        if share is None:
            return np.zeros(system.fields)
        at, slopes, t = np.array([share]), problem.slopes.coefficients, problem.t + share * problem.dt
        change = np.tensordot(self._change_weights(at)[0], system.device.download(slopes), 1)
        state = self._rates.moved(problem.base, change, t)
        rate, weights = self._rates.at(state, t, problem.reading), self._slope_weights(at)[0]
        errors = stages.estimate_error(
            problem, Defect(weights, weights, problem.dt, GAP), rate, slopes
        ).errors
        system.observe(end, eliminate=False)
        return np.nan_to_num(errors)  # Between the stages, the polynomial may leave the energy's domain.

    def _slope_weights(self, shares: np.ndarray) -> np.ndarray:
        return legvander(2 * shares - 1, len(self._nodes) - 1) @ self._to_slope

    def _change_weights(self, shares: np.ndarray) -> np.ndarray:
        return legvander(2 * shares - 1, len(self._nodes)) @ self._to_change

    def _uniforms(self, problem: Problem, stages: Stages, shares: np.ndarray) -> np.ndarray:
        uniforms = self._slope_weights(shares) @ stages.dependents.uniforms.values
        if self._system.form.timed:
            uniforms[:, -1] = np.clip(problem.t + shares * problem.dt, *self._system.window)
        return uniforms

    def _worst_share(self, problem: Problem, stages: Stages, end: State) -> float | None:
        system, form, windows = self._system, self._system.form, self._windows
        distances, take = system.device.download(self._distances), system.device.take
        edges = np.linspace(0, len(distances), min(POINTS, len(distances)) + 1).astype(int)
        points = np.array([low + distances[low:high].argmin() for low, high in itertools.pairwise(edges)])
        points = points[distances[points] < NEAR]
        start, slopes = (
            take(problem.base.values[: len(form.channels)], points),
            take(problem.slopes.values, points),
        )

        def evaluated(expressions: tuple[sympy.Expr, ...], shares: np.ndarray) -> np.ndarray:
            """Each of them, at each of the shares and the points."""
            channels = start + np.tensordot(self._change_weights(shares), slopes, 1)
            for row in form.eliminated_rows:
                channels[:, row] = start[row] + shares[:, None] * (take(end.values[row], points) - start[row])
            out = HOST.rows((len(expressions),), len(shares) * len(points))
            _evaluate(
                out,
                np.ascontiguousarray(np.hstack(channels)),
                take(system.positions, np.tile(points, len(shares))),
                self._uniforms(problem, stages, shares).T.repeat(len(points), axis=1),
                form=form,
                expressions=expressions,
            )
            return out.reshape(len(expressions), len(shares), -1)

        shares = _SHARES
        for _ in range(3):  # Each round finds the crossings better, and then those that lay between them.
            markers = evaluated(tuple(marker.zero for marker in windows.markers), shares)
            marker, index, point = np.nonzero(markers[:, :-1] * markers[:, 1:] < 0)
            before, after = markers[marker, index, point], markers[marker, index + 1, point]
            found = np.unique(shares[index] + np.diff(shares)[index] * before / (before - after))
            found = found[np.isfinite(found)][:: 1 + len(found) // (4 * POINTS)]
            shares = np.union1d(shares, found)
        shares = np.union1d(shares, (shares[1:] + shares[:-1]) / 2)
        terms = evaluated(windows.terms, np.append(self._seen, shares))
        seen, terms = np.split(terms, [len(self._seen)], axis=1)
        gaps = np.abs(terms - legvander(2 * shares - 1, len(self._seen) - 1) @ self._to_term @ seen).max(
            axis=2
        )
        gaps = np.nan_to_num(gaps / (np.abs(seen).max(axis=(1, 2)) + 1e-9 * gaps.max(axis=1))[:, None]).max(
            axis=0
        )
        if not gaps.max() > NOTICEABLE * self._tolerance:
            return None
        worst = shares[gaps >= 0.99 * gaps.max()]  # At a window's very edge, round-off decides.
        return float(worst[len(worst) // 2])
