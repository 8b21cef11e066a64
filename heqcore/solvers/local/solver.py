"""Newton's method on the cells, with Anderson mixing in the place of an inner Krylov iteration."""

from typing import Annotated, Any

import numpy as np

from heqcore.discrete.arrays import Positions, StageCells, StageMatrix, Values
from heqcore.discrete.state import State
from heqcore.kernels import Axes, Call, Kernel, Max, Sums, cached_method, larger, padded, smaller, where_less
from heqcore.models.domain import Edge
from heqcore.models.form import Form
from heqcore.solvers.anderson import MIXING_DEPTH, Anderson, stacks_for
from heqcore.solvers.interface import Accuracy
from heqcore.solvers.iteration import Iteration
from heqcore.solvers.local.edges import fields_and_rooms
from heqcore.solvers.local.memory import has_stiff_valley
from heqcore.solvers.local.stages import LocalStages
from heqcore.solvers.penalties import Penalties
from heqcore.solvers.residual_test import LARGEST_SHARE, ResidualTest
from heqcore.solvers.stages import Problem
from heqcore.solvers.unknowns import Unknowns

# The matrix is renewed when a room has changed by this share, or a field by the second of its fluctuation.
ROOM_CHANGE, FIELD_CHANGE = 0.3, 0.1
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


class LocalSolver(Iteration):
    """Its number of iterations depends neither on the grid nor on how widely the coefficients range."""

    stages: LocalStages
    balance_share, balance_slack = LARGEST_SHARE, 0.0

    def __init__(self, stages: LocalStages, test: ResidualTest) -> None:
        self.stages, self._test, system = stages, test, stages.system
        shape = stacks_for(MIXING_DEPTH), *stages.shape[:-1]
        self._mixer = Anderson(system.device.rows(shape, padded(system.space.cells)), system.device)
        self._conserved = system.keeps_mass
        fed = system.conserves & system.space.keeps_tails
        self._known_masses = [
            field for field in system.walls.sealed if system.keeps_mass[field] or fed[field]
        ]
        self._stale = True
        energy = system.derivation.energy
        self._in_valley = energy.wells and has_stiff_valley(energy, system.grid)
        """Then the least move across it changes the curvature along it, so the matrix is always stale."""

    @cached_method
    def _bind_move(self, base: State, correction: np.ndarray, extra: np.ndarray | None) -> Call:
        stages, cells = self.stages, self.stages.system.space.cells
        arrays = stages.cells, correction[..., :cells], None if extra is None else extra[..., :cells]
        return stages.bind_at_cells(_move, base, *arrays)

    @cached_method
    def _bind_masses(self, base: State) -> Call:
        stages, volumes = self.stages, self.stages.system.space.cell_volumes
        return stages.bind_at_cells(_masses, base, stages.stored, stages.residuals, weighted_by=volumes)

    def _begin(self, problem: Problem, accuracy: Accuracy) -> Accuracy:
        stages, device = self.stages, self.stages.system.device
        stages.load(problem.slopes)
        highs, lows = (device.reduce(extreme, stages.cells) for extreme in (np.maximum, np.minimum))
        sizes = np.maximum(highs, -lows).max(axis=0)
        if not sizes.any() and stages.edges and not stages.system.space.keeps_tails:
            # Newton's method finds a tail from above, but from below a spectral grid's ripples throw it off.
            fields = stages.system.on_cells(problem.base)
            blend = LIFT * self._conserved[:, None] * (fields.mean(axis=1, keepdims=True) - fields)
            device.write(stages.cells, stages.inverse.sum(axis=1)[:, None, None] * blend)
        elif (sizes < AT_REST * np.array(stages.system.sizes(problem.reading))).all():
            # An interface at rest can slide at no cost, so a drift from round-off would stay in every guess.
            device.copy(stages.cells, 0.0)
        if stages.edges:
            self._bind_move(problem.base, stages.cells, None).run()
        self._mixer.start(None)
        self._stale = True
        return accuracy.cautious(1.0)

    def _take_up(self, problem: Problem, penalties: Penalties | Unknowns) -> None:
        self.stages.store(problem.slopes, with_values=True)
        penalties.begin(problem)
        self._correct(problem, 0)  # For its matrix and its mobilities
        self._stale = False
        penalties.linearise(problem)

    def _correct(self, problem: Problem, iteration: int) -> list[list[float]]:
        self.stages.store(problem.slopes, with_values=True)
        return self.stages.newton_step(problem, self._mixer.slot, self._stale)

    def _update(self, problem: Problem, units: list[float] | None) -> None:
        if units:
            self._mixer.restart_with(units)
        correction = self._mixer.slot
        move = self._bind_move(problem.base, correction, self._mixer.update())
        move.run()
        moved = (move.results["fields"] > FIELD_CHANGE * problem.reading.fluctuations).any()
        self._stale = not self.stages.linear and bool(moved or self._in_valley or move.results["rooms"] > 0)

    def _mend_masses(self, problem: Problem) -> None:
        """Multigrid and the edges keep a known mass only as well as the equations are solved."""
        stages, system = self.stages, self.stages.system
        call = self._bind_masses(problem.base)
        call.run()
        overall = np.zeros(stages.shape[:-1])
        for field in self._known_masses:
            if system.space.pieces.count > 1 and not system.model.keeps_mean[field]:
                self._mend_pieces(field, problem.dt)
            elif system.walls.sealed[field][0] and (room := call.results["shapes"][field]) > 0:
                fed = 0.0 if system.keeps_mass[field] else system.space.total(stages.sources.of_field[field])
                overall[:, field] = (call.results["masses"][:, field] - problem.dt * fed) / room
        _shift(stages.stored, stages.residuals, amounts=overall, device=system.device)

    def _mend_pieces(self, field: int, dt: float) -> None:
        """The same for each separate piece of a mask, on the host."""
        stages, system = self.stages, self.stages.system
        device, pieces = system.device, system.space.pieces
        fed = (
            0.0 if system.keeps_mass[field] else pieces.sums(device.download(stages.sources.of_field[field]))
        )
        shape = device.download(stages.residuals[0, field])
        with device.on_host(stages.stored[:, field]) as slopes:
            excess, room = pieces.sums(slopes) - dt * fed, pieces.sums(shape)
            slopes -= (
                pieces.spread(np.where(system.walls.sealed[field] & (room > 0), excess / room, 0.0)) * shape
            )

    def _accept(self, problem: Problem, accuracy: Accuracy, sizes: list[list[float]]) -> bool:
        stages, space, walls = self.stages, self.stages.system.space, self.stages.system.walls
        if self._known_masses:
            self._mend_masses(problem)
        walls.remove_free_motions(stages.stored)
        stages.store(problem.slopes, with_values=False)
        changes = space.mean_products(stages.potentials, problem.slopes.coefficients) @ stages.moving
        works = problem.dt * stages.sources.powers(stages.potentials)
        return self._test.balances(
            problem,
            accuracy,
            changes,
            problem.dt * stages.dissipations,
            works,
            self.balance_share,
            self.balance_slack,
        )
