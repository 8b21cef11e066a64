"""The stage equations with bounds, as a variational inequality.

Each stage has a point W = base + c K that must lie within the bounds, and a multiplier λ that adds to its μ.
That is 0 unless W is on a bound, and then pushes inward. Both follow from one unknown Z, as W = Π(Z) and λ =
ρ (Z − W), where Π is the nearest allowed point (Robinson's normal map). Newton's method in Z is an active-set
method: where a field is *held* on a bound, the matrix has an immense curvature, and the correction is one of
λ. The number ρ and that curvature only steer the iteration.

In a simplex, Π also keeps the sum, and λ includes the multiplier of that.
"""

import functools
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np

from heqcore.discrete.arrays import FieldModes, PerField, PerStage, Positions, StageCells, StageMatrix, Values
from heqcore.discrete.state import State
from heqcore.discrete.system import System
from heqcore.kernels import (
    Axes,
    Call,
    Evaluator,
    Kernel,
    Number,
    Operation,
    Record,
    Sums,
    cached_method,
    larger,
    smaller,
    where_less,
)
from heqcore.models.channels import Channel
from heqcore.models.form import Form
from heqcore.models.limits import Bound
from heqcore.solvers.interface import Accuracy
from heqcore.solvers.local.jacobian import HOLD
from heqcore.solvers.local.solver import LocalSolver
from heqcore.solvers.local.stages import LocalStages
from heqcore.solvers.residual_test import ResidualTest
from heqcore.solvers.stages import Problem

# A field is on a bound within this share of its size.
TOUCH = 1e-13
# A multiplier has settled once it changes by less than this share, and is then right to the second.
SLIGHT, UNSETTLED = 1e-5, 1e-4
# Where a field meets or leaves a bound, its polynomial errs by these shares of its moves up to the first and
# the last stage; by the third figure if it lands before the first. The worst instant has five times as much.
OF_FIRST_MOVE, OF_LAST_MOVE, OF_EARLY_LANDING = 0.06, 0.02, 0.2
# A solve may err by this share of what the kinks do.
SHARE_OF_KINKS = 0.5


@dataclass(frozen=True, eq=False)
class Obstacle(Record):
    """What the kernels here know of the bounds. The arrays are changed in place for each solve."""

    form: Form
    conserved: tuple[bool, ...]
    reach: StageMatrix
    """The matrix c."""
    from_reach: StageMatrix
    """Its inverse."""
    ahead: StageMatrix | None
    """c a⁻¹, unless that is the identity."""
    stiffnesses: PerField
    """Each field's ρ."""
    touches: PerField


class _Group(NamedTuple):
    """One bounded field, or a simplex, in the moves from the base, times the constraint's ``weights``."""

    fields: list[int]
    weights: np.ndarray
    lows: list[Any]
    highs: list[Any]
    total: Any
    """What the moves sum to; None for a lone field."""

    def clipped(self, moves: np.ndarray) -> np.ndarray:
        pairs = zip(moves, self.lows, self.highs, strict=True)
        raised = ((move if low is None else larger(move, low), high) for move, low, high in pairs)
        return np.array([move if high is None else smaller(move, high) for move, high in raised], object)

    def nearest(self, moves: np.ndarray, touches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Π, and 1 for each field that is held, or within its entry in ``touches`` of that."""
        if self.total is None:
            inside = (s * (side[0] - moves[0]) for s, side in self._sides() if side[0] is not None)
            return self.clipped(moves), np.array([where_less(smaller(*inside), touches[0], 1.0, 0.0)])
        # All moves shift alike until they have the total. A field is held if it meets its bound before that.
        held, near, kept = np.zeros(len(moves), object), np.zeros(len(moves), object), moves.copy()
        for sign, sides in self._sides():
            for row in (row for row, side in enumerate(sides) if side is not None):
                inside = sign * (self.clipped(moves - (moves[row] - sides[row])).sum() - self.total)
                held[row], kept[row] = (
                    where_less(inside, 0.0, *p) for p in ((1.0, held[row]), (sides[row], kept[row]))
                )
                near[row] = where_less(inside, touches[row], 1.0, near[row])
        shift = (kept.sum() - self.total) / larger(1.0, (1 - held).sum())
        return self.clipped(kept - (1 - held) * shift), near

    def _sides(self) -> tuple[tuple[int, list[Any]], ...]:
        return (-1, self.lows), (1, self.highs)


def _groups(form: Form, base: np.ndarray, positions: np.ndarray) -> list[_Group]:
    at = Evaluator(dict(zip((*form.coordinates, *form.variables), (*positions, *base), strict=True)))
    bounds, groups = {bound.field: bound for bound in form.limits.bounds}, []

    def group(weights: dict[int, float], total: Any, implied: bool = False) -> _Group:
        sides = []
        for field, weight in weights.items():
            _, low, high = bounds.pop(field, Bound(field))
            ends = (low, None if implied else high)[:: 1 if weight > 0 else -1]
            sides.append(
                [None if end is None else weight * (at(end) - at(Channel(field).symbol)) for end in ends]
            )
        lows, highs = map(list, zip(*sides, strict=True))
        return _Group(list(weights), np.array(list(weights.values())), lows, highs, total)

    for simplex in form.limits.simplices:
        weights = {field: float(weight) for field, weight in simplex.normal.items()}
        groups.append(group(weights, -at(simplex.gap), _implies_highs(simplex.gap, weights, bounds)))
    return groups + [group({field: 1.0}, None) for field in list(bounds)]


def _implies_highs(gap: Any, weights: dict[int, float], bounds: dict[int, Bound]) -> bool:
    """Whether the lower bounds imply the upper ones, whose multipliers would then be arbitrary."""
    own = [bounds.get(field, Bound(field)) for field in weights]
    if any(low is None or weights[field] < 0 for field, low, _ in own):
        return False
    spare = -gap.xreplace({Channel(field).symbol: low for field, low, _ in own})
    return all(
        high is None or (weights[f] * (high - low) - spare * (1 - 1e-14)).is_nonnegative
        for f, low, high in own
    )


@Kernel
def _guess(
    unknowns: StageCells, last: FieldModes, base: Values, positions: Positions, *, obstacle: Obstacle
) -> None:
    """From guessed slopes and the ``last`` multipliers. A field on a bound is expected to stay there."""
    for group in _groups(obstacle.form, base, positions):
        for field, weight, *sides in zip(group.fields, group.weights, group.lows, group.highs, strict=True):
            room = smaller(np.inf, *(abs(side / weight) for side in sides if side is not None))
            moves = where_less(room, obstacle.touches[field], 0.0, 1.0)
            pushed = obstacle.from_reach.sum(axis=1) * (last[field] / obstacle.stiffnesses[field])
            unknowns[:, field] = moves * unknowns[:, field] + pushed


@Kernel
def _split(
    slopes: StageCells,
    multipliers: StageCells,
    holds: StageCells,
    unknowns: StageCells,
    base: Values,
    positions: Positions,
    *,
    obstacle: Obstacle,
) -> Sums:
    """The slopes, the multipliers and the matrix's curvatures, from the ``unknowns`` c⁻¹(Z − base)."""
    slopes[...], changes = unknowns, 0.0
    pressures, kinks = np.zeros((2, slopes.shape[1]), object)
    for group in _groups(obstacle.form, base, positions):
        fields, stiffnesses = group.fields, obstacle.stiffnesses[group.fields]
        # With no λ yet, a conserved field is best taken as held: its λ reaches across the bulk at once.
        is_conserved = obstacle.conserved[fields[0]]
        touches = obstacle.touches[fields] * abs(group.weights) * int(is_conserved)
        wanted = obstacle.reach @ unknowns[:, fields]
        allowed = np.zeros(wanted.shape, object)
        for stage, moves in enumerate(wanted):
            nearest, held = group.nearest(moves * group.weights, touches)
            if group.total is not None and not is_conserved:  # The last that is free cannot move either.
                held = np.array([where_less((1 - held).sum(), 1.5, 1.0, each) for each in held])
            allowed[stage], curvatures = nearest / group.weights, HOLD * stiffnesses * held
            changes = changes + sum(
                where_less(0.0, abs(gap), 1.0, 0.0) for gap in curvatures - holds[stage, fields]
            )
            holds[stage, fields] = curvatures
        slopes[:, fields] = obstacle.from_reach @ allowed
        multipliers[:, fields] = stiffnesses * (wanted - allowed)
        pressures[fields] = ((wanted - allowed) ** 2).sum(axis=0)
        free = _free(holds[:, fields])
        first = (OF_FIRST_MOVE * free[0] + OF_EARLY_LANDING * (1 - free[0])) * allowed[0]
        kinks[fields] = (1 - free.prod(axis=0)) * (first**2 + (OF_LAST_MOVE * allowed[-1]) ** 2)
    return {"changes": changes, "pressures": pressures, "kinks": kinks}


def _free(holds: np.ndarray) -> np.ndarray:
    return np.array([where_less(0.0, hold, 0.0, 1.0) for hold in holds.flat], object).reshape(holds.shape)


@Kernel
def _relieve(
    residuals: StageCells,
    reliefs: StageCells,
    holds: StageCells,
    mobilities: Annotated[np.ndarray, Axes("stage", "pair", "point")] | None,
    *,
    obstacle: Obstacle,
    varying: tuple[int, ...],
    typical: PerField,
    dt: Number,
) -> None:
    """Take from a simplex's residuals what a change of its multiplier removes, which is in ``reliefs``."""
    for simplex in obstacle.form.limits.simplices:
        fields, weights = list(simplex.normal), np.array(list(simplex.normal.values()), float)
        for stage in () if obstacle.conserved[fields[0]] else range(len(holds)):
            own = [
                larger(1e-6 * typical[f], mobilities[stage, varying.index(f)])
                if mobilities is not None and f in varying
                else typical[f]
                for f in fields
            ]
            normal = _free(holds[stage, fields]) * weights
            push = dt * (normal * own)
            relief = normal @ residuals[stage, fields] / (normal @ push + 1e-300)
            residuals[stage, fields] -= push * relief
            reliefs[stage, fields] = normal * relief


@Kernel
def _amend(
    out: StageCells, moves: StageCells, reliefs: StageCells | None, holds: StageCells, *, obstacle: Obstacle
) -> None:
    """Make a correction one of the unknowns, given the matrix's ``moves``, which are of λ/ρ where held."""
    bounded = {bound.field for bound in obstacle.form.limits.bounds}
    for field in sorted(bounded.union(*(simplex.normal for simplex in obstacle.form.limits.simplices))):
        free, steps = _free(holds[:, field]), moves[:, field]
        if obstacle.ahead is not None:
            steps = free * (obstacle.ahead @ (free * steps)) + (1 - free) * steps
        if reliefs is not None:
            steps = steps + reliefs[:, field] / obstacle.stiffnesses[field]
        out[:, field] = obstacle.from_reach @ steps


@Kernel
def _sizes(
    correction: StageCells,
    unknowns: StageCells,
    slopes: StageCells,
    base: Values,
    positions: Positions,
    *,
    obstacle: Obstacle,
) -> Sums:
    """Of what it does to the slopes, and of the new slopes. A change of λ counts unless it is slight."""
    changes, pushes = correction.copy(), np.zeros(slopes.shape, object)
    for group in _groups(obstacle.form, base, positions):
        steps, wanted, before = (
            obstacle.reach @ each[:, group.fields] for each in (correction, unknowns, slopes)
        )
        nearest = [group.nearest(z * group.weights, 0 * group.weights)[0] for z in wanted + steps]
        after = np.array(nearest) / group.weights
        changes[:, group.fields] = obstacle.from_reach @ (after - before)
        excess = abs(steps - (after - before)) - SLIGHT * abs(wanted + steps - after)
        pushes[:, group.fields] = [[larger(0.0, each) for each in stage] for stage in excess]
    return {"squares": [(changes**2 + pushes**2).sum(axis=0), ((slopes + changes) ** 2).sum(axis=0)]}


@Kernel
def _as_slopes(out: StageCells, correction: StageCells, holds: StageCells, *, obstacle: Obstacle) -> None:
    """What a small ``correction`` does to the slopes."""
    moves = _free(holds) * (obstacle.reach @ correction)
    for simplex in obstacle.form.limits.simplices:
        fields, weights = list(simplex.normal), np.array(list(simplex.normal.values()), float)
        for stage, free in enumerate(_free(holds[:, fields])):
            moves[stage, fields] -= (
                free / weights * (weights @ moves[stage, fields] / larger(1.0, free.sum()))
            )
    out[...] = obstacle.from_reach @ moves


@Kernel
def _errors(moves: StageCells, holds: StageCells, *, weights: PerStage) -> Sums:
    """The filter's ``weights`` cancel between the stages, so they serve only where none of those is held."""
    return {"squares": _free(holds).prod(axis=0) * (weights @ moves) ** 2}


class ObstacleStages(LocalStages):
    """The ``cells`` hold the unknowns c⁻¹(Z − base) during a solve, and ``allowed`` the slopes."""

    sums: Sums
    """Those of the last ``split``."""

    def __init__(self, system: System, a: np.ndarray, linear: bool, reach: np.ndarray) -> None:
        shape, cells, conserved = (len(a), system.fields), system.space.cells, system.model.conserved
        self.allowed, self.multipliers = system.device.rows((2, *shape), cells)
        self._holds, self._next_holds = system.device.rows((2, *shape), cells)
        """Those that the matrix has, and those of the present unknowns."""
        super().__init__(system, a, linear, self._holds)
        sizes, ahead = np.ones((2, system.fields)), None if np.array_equal(reach, a) else reach @ self.inverse
        self.obstacle = Obstacle(
            system.form, conserved, np.array(reach, float), np.linalg.inv(reach), ahead, *sizes
        )
        self.stored, self.edges = self.allowed, tuple(filter(self._can_be_met, self.edges))
        self._reliefs = None
        if any(not conserved[fields[0]] for fields, _ in system.simplices):
            self._reliefs = system.device.rows(shape, cells)
            self._to_cells = [*self._to_cells, self._bind_relief()]
        self._linear_stiffnesses = abs(system.operators.waves(0 * system.operators.channel_norms)[1]).mean(
            axis=1
        )

    def _can_be_met(self, edge: Any) -> bool:
        """Z lies beyond the bounds, so it must not be kept from an edge that they shield."""
        for field, *sides in self.system.form.limits.bounds:
            ends = [edge.room.xreplace({Channel(field).symbol: side}) for side in sides if side is not None]
            if edge.fields == (field,) and len(ends) == 2:
                return not all(end.is_positive for end in ends)
            if edge.fields == (field,) and ends[0].is_positive:
                return not (edge.normal[0] * (1 if sides[1] is None else -1)).is_positive
        return True

    def tune(self, problem: Problem) -> None:
        """ρ is about the force that moves one cell by a unit in this step."""
        system, operators, reading = self.system, self.system.operators, problem.reading
        owners = [channel.field for channel in system.form.channels]
        curvatures = np.bincount(
            owners, np.maximum(reading.curvatures[0], 0) * operators.channel_norms / 2, system.fields
        )
        rates = problem.dt * system.mobilities_of(reading)[2] * operators.mobility_norms * abs(self.a).max()
        stiffnesses = self._linear_stiffnesses + curvatures + 1 / np.where(rates > 0, rates, 1.0)
        for fields, weights in system.simplices:
            stiffnesses[fields] = np.median(stiffnesses[fields] / weights**2) * weights**2
        self.obstacle.stiffnesses[:] = stiffnesses
        self.obstacle.touches[:] = TOUCH * np.array(system.sizes(reading))

    @cached_method
    def bind(self, kernel: Kernel, base: State, *arrays: Any) -> Call:
        """One that ends with the arguments of ``_split`` from ``base`` on."""
        system, cells = self.system, self.system.space.cells
        arrays = *(a if a is None else a[..., :cells] for a in arrays), base.values[:, :cells]
        return kernel.bind(*arrays, system.positions[:, :cells], obstacle=self.obstacle, device=system.device)

    def split(self, base: State) -> None:
        call = self.bind(_split, base, self.allowed, self.multipliers, self._next_holds, self.cells)
        call.run()
        self.sums = call.results

    def take_up_holds(self) -> None:
        self.system.device.copy(self._holds, self._next_holds)

    def bind_added_potentials(self) -> list[Operation]:
        space, add, operations = self.system.space, functools.partial(self.system.device.map, np.add), []
        for field in self.system.form.limits.fields:
            term, out = self.multipliers[:, field], self.potentials[:, field]
            if not space.keeps_tails:
                operations += space.bind_from_cells(term, term := self.flux.rates[:, field])
            operations.append(functools.partial(add, out, out, term))
        return operations

    def _bind_relief(self) -> Operation:
        system, kept = self.system, [sites.mobilities for sites in self.flux.sites if not sites.conserved]
        return _relieve.bind(
            *(self.residuals, self._reliefs, self._holds),
            next((each[0, ..., : system.space.cells] for each in kept if each is not None), None),
            obstacle=self.obstacle,
            varying=system.varying_fields(False),
            typical=system.constants.mobilities,
            dt=self._dt,
            device=system.device,
        ).run

    @cached_method
    def _bind_amendment(self, correction: np.ndarray) -> Operation:
        assert self._jacobian
        arrays = correction[..., : self.system.space.cells], self._jacobian.moves, self._reliefs, self._holds
        return _amend.bind(*arrays, obstacle=self.obstacle, device=self.system.device).run

    def amend(self, base: State, correction: np.ndarray) -> list[list[float]]:
        """Make that of a Newton step one of the unknowns. Returns its size and the slopes', by field."""
        self._bind_amendment(correction)()
        (call := self.bind(_sizes, base, correction, self.cells, self.allowed)).run()
        return np.sqrt(self.to_mean_square * call.results["squares"]).tolist()

    def answer(self, problem: Problem, out: np.ndarray) -> None:
        assert self._jacobian
        super().answer(problem, out)
        arrays = out, self._jacobian.moves, self._reliefs, self._holds
        _amend(*arrays, obstacle=self.obstacle, device=self.system.device)

    def as_slopes(self, correction: np.ndarray) -> np.ndarray:
        _as_slopes(self.residuals, correction, self._holds, obstacle=self.obstacle, device=self.system.device)
        return self.residuals

    def error_squares(self, moves: np.ndarray, weights: np.ndarray, of_step: bool) -> np.ndarray:
        smooth = _errors(moves, self._holds, weights=weights, device=self.system.device)["squares"]
        return smooth + of_step * self.sums["kinks"]


class ObstacleSolver(LocalSolver):
    """It starts from the ``last`` multipliers, which it only reads."""

    stages: ObstacleStages
    # The dissipation is measured with the last multipliers but one, whose error does not show in the fields.
    balance_share = 0.005

    def __init__(self, stages: ObstacleStages, test: ResidualTest, last: np.ndarray) -> None:
        super().__init__(stages, test)
        self._last, self.pressure = last, 0.0
        """How far the last solve's bounds have pushed a field, over the error that it was allowed."""

    def _begin(self, problem: Problem, accuracy: Accuracy) -> Accuracy:
        stages, accuracy = self.stages, super()._begin(problem, accuracy)
        stages.tune(problem)
        stages.bind(_guess, problem.base, stages.cells, self._last).run()
        stages.split(problem.base)
        scales = stages.system.shared(accuracy.scales)
        kinks = SHARE_OF_KINKS * np.sqrt(stages.sums["kinks"] / stages.system.space.cells)
        slacks = np.fmin(np.fmax(kinks / scales / accuracy.of_scale, 1.0), accuracy.slack)
        return accuracy._replace(scales=scales, factors=(slacks * accuracy.factors).tolist())

    def _correct(self, problem: Problem, iteration: int) -> list[list[float]]:
        if self._stale:
            self.stages.take_up_holds()
        super()._correct(problem, iteration)
        return self.stages.amend(problem.base, self._mixer.slot)

    def _update(self, problem: Problem, units: list[float] | None) -> None:
        super()._update(problem, units)
        self.stages.split(problem.base)
        self._stale |= bool(self.stages.sums["changes"])

    def _accept(self, problem: Problem, accuracy: Accuracy, sizes: list[list[float]]) -> bool:
        stages, system, space = self.stages, self.stages.system, self.stages.system.space
        pushes = np.sqrt(stages.to_mean_square * stages.sums["pressures"])
        # A field that is held everywhere dissipates nothing, but for what its multipliers leave unsettled.
        unsettled = np.equal(sizes[1], 0) * UNSETTLED * stages.obstacle.stiffnesses * pushes
        mobilities = system.mobilities_of(problem.reading)[2] * system.operators.mobility_norms
        self.balance_slack = problem.dt * float(mobilities @ unsettled**2)
        if not super()._accept(problem, accuracy, sizes):
            return False
        # A field that lands on a bound loses energy there too.
        landing = space.total(stages.multipliers, stages.allowed).sum(axis=1) / space.cells
        stages.dissipations += landing / problem.dt
        self.pressure = float((pushes / np.maximum(accuracy.allowed(sizes[1]), 1e-300)).max())
        return True
