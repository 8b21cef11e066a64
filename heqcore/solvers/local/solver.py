"""Newton's method on the cells, with Anderson mixing in the place of an inner Krylov iteration."""

from dataclasses import replace
from typing import Annotated, Any

import numpy as np

from heqcore.discrete.arrays import Positions, StageCells, StageMatrix, Values
from heqcore.discrete.state import State
from heqcore.kernels import Axes, Call, Kernel, Max, Sums, larger, padded, smaller, where_less
from heqcore.models.domain import Edge
from heqcore.models.form import Form
from heqcore.solvers.anderson import Anderson
from heqcore.solvers.iteration import Iteration, Target
from heqcore.solvers.local.edges import fields_and_rooms
from heqcore.solvers.local.stages import LocalStages
from heqcore.solvers.penalties import Penalties
from heqcore.solvers.residual_test import ResidualTest
from heqcore.solvers.stages import Problem
from heqcore.space.pieces import Pieces

# The matrix is renewed when a room has changed by this share, or a field by the second of its fluctuation.
ROOM_CHANGE, FIELD_CHANGE = 0.3, 0.1
MAX_CONTINUATION_STEPS = 60
# A guess below this share of the state is taken as 0.
AT_REST = 1e-8
# With no guess, conserved fields are first moved this share of the way to their means.
LIFT = 1e-4


@Kernel
def _move(
    slopes: StageCells,
    correction: StageCells,
    extra: StageCells | None,
    base: Values,
    positions: Positions,
    *,
    form: Form,
    edges: tuple[Edge, ...],
    a: StageMatrix,
    inverse: StageMatrix,
) -> Sums:
    """Add the ``correction`` and the mixing's ``extra`` as far as the edges allow, and amend ``extra``.

    With no ``extra``, the correction is a guess, and the slopes start from 0.
    """
    fields, rooms = fields_and_rooms(edges, form, base, positions, slopes.shape[1])
    before, change = (0 * slopes, correction.copy()) if extra is None else (slopes.copy(), correction + extra)
    stages = fields + a @ before

    def excess_change(moves: np.ndarray) -> list[Any]:
        pairs = zip(stages, moves, strict=True)
        return [room.excess_change(stage, move, ROOM_CHANGE) for stage, move in pairs for room in rooms]

    if rooms and extra is not None:
        # Mixing assumes that the equations are nearly linear over the last moves.
        excess = larger(*excess_change(a @ correction), *excess_change(a @ extra))
        change = correction + where_less(excess, 0.0, 1.0, 0.0) * extra
    if rooms:
        wanted = a @ change
        moves = wanted.copy()
        for stage, move in zip(stages, moves, strict=True):
            for room in rooms:
                room.shorten(stage, move)
        for field in range(len(fields)):
            # Through the inverse, so that a long move which is cut short leaves no round-off of its size
            cut, short = abs(moves - wanted)[:, field].sum(), inverse @ moves[:, field]
            change[:, field] = [
                where_less(0.0, cut, *pair) for pair in zip(short, change[:, field], strict=True)
            ]
        after, lifts = before + change, np.zeros(slopes.shape, object)
        for stage, spans, lift in zip(fields + a @ after, abs(a) @ abs(after), lifts, strict=True):
            for room in rooms:
                room.clear_round_off(stage, spans, lift)
        change = change + inverse @ lifts
    slopes[...] = before + change
    if extra is not None:
        extra[...] = change - correction
    moves = a @ change
    return {
        "rooms": Max(larger(0.0, *excess_change(moves))),
        "fields": Max([larger(*m) for m in abs(moves.T)]),
    }


@Kernel
def _masses(
    slopes: StageCells,
    shapes: StageCells,
    base: Values,
    positions: Positions,
    *,
    form: Form,
    edges: tuple[Edge, ...],
    a: StageMatrix,
    inverse: StageMatrix,
) -> Sums:
    """Write the shape in which each field's slopes are best shifted: where they move, and have room to."""
    fields, rooms = fields_and_rooms(edges, form, base, positions, slopes.shape[1])
    stages = fields + a @ slopes
    for field in range(len(fields)):
        near = [
            room.size(stage)
            for room, e in zip(rooms, edges, strict=True)
            if field in e.fields
            for stage in stages
        ]
        shapes[0, field] = smaller(abs(slopes[:, field]).sum(), *near)
    return {"masses": slopes, "shapes": shapes[0]}


@Kernel
def _shift(
    slopes: StageCells, shapes: StageCells, *, amounts: Annotated[np.ndarray, Axes("stage", "field")]
) -> None:
    slopes[...] = slopes - amounts * shapes[0]


class LocalIteration(Iteration):
    """Its number of iterations depends neither on the grid nor on how widely the coefficients range."""

    stages: LocalStages

    def __init__(self, stages: LocalStages, residual_test: ResidualTest) -> None:
        system = stages.system
        mixer = Anderson((*stages.shape[:-1], padded(system.space.cells)), system.threads, np.float64)
        super().__init__(stages, mixer)
        self._residual_test = residual_test
        self._conserved = system.keeps_mass
        fed = system.conserves & system.space.keeps_tails
        self._known_masses = [
            field for field in system.walls.sealed if system.keeps_mass[field] or fed[field]
        ]
        self._stale = True
        self.linearisations = 0

    def _bind_move(self, base: State, correction: np.ndarray, extra: np.ndarray | None) -> Call:
        stages, cells = self.stages, self.stages.system.space.cells
        arrays = stages.cells, correction[..., :cells], None if extra is None else extra[..., :cells]
        return stages.bind_at_cells(_move, base, *arrays)

    def _begin(self, problem: Problem) -> None:
        stages = self.stages
        stages.load(problem.slopes)
        sizes = np.maximum(stages.cells.max(axis=(0, 2)), -stages.cells.min(axis=(0, 2)))
        if not sizes.any() and stages.edges and not stages.system.space.keeps_tails:
            # Newton's method finds a tail from above, but from below a spectral grid's ripples throw it off.
            fields = stages.system.on_cells(problem.base)
            blend = LIFT * self._conserved[:, None] * (fields.mean(axis=1, keepdims=True) - fields)
            stages.cells[...] = stages.inverse.sum(axis=1)[:, None, None] * blend
        elif (sizes < AT_REST * np.array(stages.system.sizes(problem.reading))).all():
            # An interface at rest can slide at no cost, so a drift from round-off would stay in every guess.
            stages.cells.fill(0)
        if stages.edges:
            stages.once(self._bind_move, problem.base, stages.cells, None).run()
        self._mixer.start(None)
        self._stale = True

    def _take_up(self, problem: Problem, penalties: Penalties) -> None:
        self.stages.store(problem.slopes, with_values=True)
        penalties.begin(problem)
        self._correct(problem, 0)  # For its matrix and its mobilities
        self._stale = False
        penalties.linearise(problem)

    def _correct(self, problem: Problem, iteration: int) -> list[list[float]]:
        self.stages.store(problem.slopes, with_values=True)
        self.linearisations += self._stale
        return self.stages.newton_step(problem, self._mixer.slot, self._stale)

    def _update(self, problem: Problem) -> None:
        correction = self._mixer.slot
        move = self.stages.once(self._bind_move, problem.base, correction, self._mixer.update())
        move.run()
        moved = (move.results["fields"] > FIELD_CHANGE * problem.reading.fluctuations).any()
        self._stale = not self.stages.linear and bool(moved or move.results["rooms"] > 0)

    def _mend_masses(self, problem: Problem) -> None:
        """Multigrid and the edges keep a known mass only as well as the equations are solved."""
        stages, system = self.stages, self.stages.system
        call = stages.once(stages.bind_at_cells, _masses, problem.base, stages.cells, stages.residuals)
        call.run()
        overall = np.zeros(stages.shape[:-1])
        for field in self._known_masses:
            slopes, shape, sealed = (
                stages.cells[:, field],
                stages.residuals[0, field],
                system.walls.sealed[field],
            )
            pieces, excess, room = (
                Pieces(len(shape)),
                call.results["masses"][:, [field]],
                call.results["shapes"][[field]],
            )
            if system.space.pieces.count > 1 and not system.model.keeps_mean[field]:
                pieces = system.space.pieces
                excess, room = pieces.sums(slopes), pieces.sums(shape)
            if not system.keeps_mass[field]:
                excess -= problem.dt * pieces.sums(stages.sources.of_field[field])
            amounts = np.where(sealed[: pieces.count] & (room > 0), excess / room, 0.0)
            if pieces.count == 1:
                overall[:, field] = amounts[:, 0]
            else:
                slopes -= pieces.spread(amounts) * shape
        _shift(stages.cells, stages.residuals, amounts=overall, threads=system.threads)

    def _accept(self, problem: Problem, sizes: list[list[float]]) -> bool:
        stages, space, walls = self.stages, self.stages.system.space, self.stages.system.walls
        if self._known_masses:
            self._mend_masses(problem)
        walls.remove_free_motions(stages.cells)
        stages.store(problem.slopes, with_values=False)
        changes = space.mean_products(stages.potentials, problem.slopes.coefficients) @ stages.moving
        works = problem.dt * stages.sources.powers(stages.potentials)
        return self._residual_test.balances(problem, changes, problem.dt * stages.dissipations, works)

    def _persist(self, problem: Problem, target: Target) -> bool:
        """Continuation: the solution for a shorter step is the guess for a longer one."""
        solved, reached, stride = 0 * problem.slopes.coefficients, 0.0, 0.25
        for _ in range(MAX_CONTINUATION_STEPS):
            share = min(1.0, reached + stride)
            problem.slopes.coefficients[...] = solved
            self.contraction = 1.0
            if self.iterate(replace(problem, dt=share * problem.dt), target, limit=60, patience=10):
                if share == 1:
                    return True
                solved, reached, stride = problem.slopes.coefficients.copy(), share, 2 * stride
            elif (stride := stride / 4) < 1e-3 * reached:
                break
        return False
