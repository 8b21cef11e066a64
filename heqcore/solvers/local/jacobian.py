"""The matrix of Newton's method on the cells, a⁻¹ − Δt ∂(Gμ)/∂Y, and its approximate inverse."""

import itertools
from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any

import numpy as np
import sympy

from heqcore.discrete.arrays import PerStage, StageCells
from heqcore.discrete.contrast import equilibrium_stiffnesses
from heqcore.discrete.flux import Flux
from heqcore.discrete.responses import Responses
from heqcore.discrete.state import Reading, State
from heqcore.discrete.system import System
from heqcore.kernels import (
    Axes,
    Evaluator,
    Gather,
    Kernel,
    Number,
    Operation,
    Row,
    cached_method,
    perform,
    where_less,
)
from heqcore.solvers.local.banded import Banded
from heqcore.solvers.local.curvatures import bind_profile, evaluate_curvatures
from heqcore.solvers.local.level import Entries, Level, Pattern, PerUnknown
from heqcore.solvers.local.multigrid import Multigrid
from heqcore.solvers.local.short_waves import ShortWaves
from heqcore.solvers.local.terms import Linearisation, linearise
from heqcore.space.finite_volume import FiniteVolume
from heqcore.space.mesh import HIGH, LOW

# An equilibrium field's mass, as a share of the stiffness of its longest wave; and what stands for its rate
TRACE, INSTANT = 1e-3, 1e30
# The share of a body's bending that is added to the moves, which have all that is stiff already
BENDING = 0.5
# The curvature that holds a field on its bound, over that of a cell. The moves there are multiplied by it.
HOLD = 1e6

CopyCells = Annotated[np.ndarray, Axes("copy", "field", "point")]


def _is_mild(system: System, linearisation: Linearisation) -> bool:
    """Whether the matrix changes so little within a step that one serves for all stages.

    That takes about a twentieth more iterations, but a sweep has only a third as much to read.
    """
    varies = system.varying or system.edges or linearisation.profiles or linearisation.factored
    form = system.form
    return system.space.keeps_tails and not (varies or form.eliminated or form.timed or form.feedback)


def _pattern(linearisation: Linearisation, stages: int, ndim: int, coupling: np.ndarray | None) -> Pattern:
    terms, units = linearisation.terms, linearisation.units
    # A unit varies, so a difference of its unknown has an own entry too.
    own = {
        t[1:3]
        for t in terms
        if t.kind not in ("diffusion", "laplacian", "gradient", "flux") or units[t.column] is not None
    }
    links = {t[1:3] for t in terms if t.kind not in ("cell", "rate")}
    return Pattern(
        stages,
        linearisation.masses,
        linearisation.unknowns,
        2 * ndim,
        tuple(sorted(own)),
        tuple(sorted(links)),
        () if coupling is None else tuple(map(tuple, coupling.tolist())),
    )


@Kernel
def _assemble(
    out: Entries,
    weights: PerUnknown,
    inverse_sizes: Annotated[np.ndarray, Axes("field", "point")],
    mass_units: StageCells,
    units: Annotated[np.ndarray, Axes("place", "field", "point")],
    curvatures: Annotated[np.ndarray, Axes("place", "curvature", "point")],
    on_faces: Annotated[np.ndarray, Axes("face_place", "axis", "pair_on_faces", "point")] | None,
    at_points: Annotated[np.ndarray, Axes("pair_at_points", "block", "point")] | None,
    shares: Annotated[np.ndarray, Axes("closure", "axis", "side", "point")],
    volumes: Row | None,
    *,
    linearisation: Linearisation,
    pattern: Pattern,
    masses: PerStage,
    dt: Number,
    traces: Annotated[np.ndarray, Axes("equilibrium")],
    inverse_spacing: Annotated[np.ndarray, Axes("axis")],
) -> None:
    """One stage's rows. A *place* is beyond each face in turn, and then the cell itself.

    The mobilities ``on_faces`` are those of the cell below along each axis, and then the cell's own.
    An equilibrium field has only ``traces`` of a mass, which keep the matrix regular if its mean is free.
    """
    number, fields = Evaluator({sympy.Dummy(): dt}), pattern.fields
    entries: dict[Any, Any] = defaultdict(float)

    def mobility(c: int | sympy.Expr) -> Any:
        if isinstance(c, int) and at_points is not None:
            return at_points[c].sum() / at_points.shape[1]
        return number(c)

    for field, stage in np.ndindex(fields, len(masses)):
        share = (
            dt * traces[linearisation.equilibria.index(field)] if field in linearisation.equilibria else 1.0
        )
        entries[field, pattern.masses[field], stage, None] = share * masses[stage] * mass_units[stage, field]
    for kind, row, column, c, sign_of_term, along, timed, faces, rate in linearisation.terms:
        unit = (
            np.ones(len(units))
            if linearisation.units[column] is None
            else units[:, linearisation.units[column]]
        )
        own, factor = (row, column, None, None), sign_of_term * (dt if timed else 1.0) * mobility(rate)
        if kind == "rate":
            values = [mobility(c)]
        elif kind != "flux":
            values = list(curvatures[:, c]) if isinstance(c, int) else [number(c)] * len(units)
        if kind in ("cell", "rate"):
            entries[own] += factor * values[-1] * unit[-1]
            continue
        for axis, side in itertools.product([along] if along >= 0 else range(shares.shape[1]), (LOW, HIGH)):
            face, sign = 2 * axis + side, 1 if side == HIGH else -1
            if kind == "flux" and on_faces is not None:
                here = there = on_faces[axis if side == LOW else -1, axis, c]
            else:
                here, there = values[-1], values[-1 if kind == "laplacian" else face]
            # The factors of the difference across the face, and of the cell's own value
            link, rest = -inverse_spacing[axis] * (here + there) / 2, 0.0
            if kind == "gradient":
                link = sign * here / 2
            elif kind == "divergence":
                link, rest = -sign * there / 2, -sign * (here + there) / 2
            size = factor * inverse_spacing[axis] * shares[faces, axis, side]
            entries[row, column, None, face] += size * link * unit[face]
            entries[own] += size * (link * (unit[face] - unit[-1]) + rest * unit[-1])
    sizes = pattern.normalise(out, [entries[entry] for entry in pattern.entries])
    inverse_sizes[...] = 1 / sizes[:fields]
    for row, partner in enumerate(linearisation.weights):
        weights[row] = sizes[row] if partner is None else sizes[row] * units[-1, partner] + 1e-300
    if volumes is not None:
        weights[...] = volumes[()] * weights


@Kernel
def _load(right: StageCells, residuals: StageCells, inverse_sizes: CopyCells) -> None:
    right[...] = residuals * inverse_sizes


@Kernel
def _unload(moves: StageCells, solution: StageCells, units: CopyCells, holds: StageCells | None) -> None:
    moves[...] = units * solution
    for index, hold in () if holds is None else np.ndenumerate(holds):
        moves[index] *= where_less(0.0, hold, HOLD, 1.0)


class Jacobian:
    """``solve`` turns the ``residuals`` on the cells into the ``moves`` of the stages.

    The residuals' coefficients must first be multiplied by any ``residual_factors``.
    """

    def __init__(
        self,
        system: System,
        inverse: np.ndarray,
        flux: Flux,
        residuals: np.ndarray,
        uniforms: np.ndarray,
        frozen: bool,
        responses: Responses | None,
        holds: np.ndarray | None,
    ) -> None:
        """``inverse`` is that of the tableau's matrix. A linear scheme has N ``frozen``.

        Any ``holds`` are curvatures to add for the bounded fields, for each stage, field and cell.
        """
        self._system, self._residuals, self._compliance = system, residuals, 0.0
        space, grid, stages, device = system.space, system.grid, len(inverse), system.device
        on_one_axis = grid.size == max(grid.shape)
        self._linearisation = linearisation = linearise(
            system, stages, frozen, not on_one_axis, holds is not None
        )
        # Between fields or stages, large entries may cancel and leave only what lies in their last digits.
        kind = np.float64 if linearisation.couples_fields or np.abs(inverse).max() > 1e3 else np.float32
        shared = stages > 1 and not on_one_axis and holds is None and _is_mild(system, linearisation)
        self._masses = np.abs(inverse).max(keepdims=True) if shared else np.ascontiguousarray(inverse)
        pattern = _pattern(linearisation, stages, grid.ndim, inverse / self._masses if shared else None)
        self._level = level = Level(space.mesh, pattern, kind, device)
        copies, self._cells = pattern.copies, device.upload(level.cells)
        self._solver = Banded(level) if on_one_axis else Multigrid(level, grid.spacing)
        self._short_waves = None if space.keeps_tails else ShortWaves(system, stages, linearisation.orders)
        self.residual_factors = self._short_waves.residual_factors if self._short_waves else None

        extras = len(linearisation.factored) + len(linearisation.source_slopes)
        self._curvatures = device.rows((copies, linearisation.varying_curvatures + extras), space.cells)
        self._signs, self._traces = np.zeros((2, len(linearisation.equilibria)))
        self._uniforms, self._holds = uniforms, holds
        self._units, self.moves = (
            device.rows((count, system.fields), space.cells) for count in (copies, stages)
        )
        self._mass_units = (
            device.rows((stages, system.fields), space.cells) if linearisation.factored else self._units
        )
        self._dt, (self._rates, self._leaks) = np.zeros(()), np.zeros((2, system.fields))
        self._unit_rates = np.where(
            np.isin(range(system.fields), system.varying), 1.0, system.constants.mobilities
        )
        self._unit_rates[list(linearisation.equilibria)] = INSTANT
        self._unit_rates /= np.abs(np.linalg.eigvals(inverse)).min()
        inverse_sizes = device.rows((copies, system.fields), len(level.cells))
        self._assembly = [
            bind_profile(array[stage, field], self._curvatures[stage, index], device)
            for field, index in linearisation.profiles
            for stage in range(stages)
            for array in (self._units, self._mass_units)[: 1 + (field not in linearisation.factored)]
        ]
        if responses and (slopes := linearisation.source_slopes):
            call = responses.bind_in_cells(self._curvatures[:, -len(slopes) :], slopes)
            self._assembly += [call.run, partial(self._note_dampings, call.results)]
        self._assembly += [*self._bind_assembly(flux, inverse_sizes), self._solver.prepare]
        x, right = level.x[:, : system.fields], level.right[:, : system.fields]
        self._solution = [
            _load.bind(right, Gather(residuals, self._cells, 2), inverse_sizes, device=device).run,
            self._solver.solve,
            _unload.bind(
                self.moves, Gather(x, device.upload(level.places)), self._units, holds, device=device
            ).run,
            *(self._short_waves.bind(self.moves) if self._short_waves else ()),
        ]

    def _note_dampings(self, sizes: Mapping[str, np.ndarray]) -> None:
        """From the sizes of the sources' slopes."""
        system, first = self._system, self._curvatures.shape[1] - len(self._linearisation.source_slopes)
        if system.space.keeps_tails:
            system.late_dampings.fill(0)
            for term in self._linearisation.terms:
                if term.kind == "cell" and term.timed and isinstance(term.c, int):
                    of_field = term.column < system.fields
                    size = sizes["largest"] if of_field else sizes["totals"] / system.space.cells
                    system.late_dampings[int(of_field)] += size[term.c - first]

    def _bind_assembly(self, flux: Flux, inverse_sizes: np.ndarray) -> list[Operation]:
        system, level, mesh = self._system, self._level, self._level.mesh
        places = np.vstack([mesh.neighbours.reshape(2 * mesh.ndim, -1).take(level.cells, 1), level.cells])
        face_places = np.vstack([places[: 2 * mesh.ndim : 2], level.cells])
        space = system.space
        shares = [space.face_shares if isinstance(space, FiniteVolume) else mesh.open]
        volumes = None if space.volumes is None else space.device.upload(space.volumes[level.cells])
        for closure in self._linearisation.closures:
            assert isinstance(system.space, FiniteVolume)
            shares.append(system.space.slopes(closure).shares)
        places, face_places, weights = map(
            system.device.upload, (places, face_places, np.take(shares, level.cells, -1))
        )
        mobilities = {sites.conserved: sites.mobilities for sites in flux.sites}
        on_faces, at_points = mobilities.get(True), mobilities.get(False)
        return [
            _assemble.bind(
                *(level.matrix[stage], level.weights[stage], inverse_sizes[stage]),
                Gather(self._mass_units, self._cells, 2),
                Gather(self._units[stage], places, 2),
                Gather(self._curvatures[stage], places, 2),
                None if on_faces is None else Gather(on_faces[:, stage], face_places, 2),
                None
                if at_points is None
                else Gather(system.space.blocks(at_points[0, stage]), self._cells, 2),
                *(weights, volumes),
                linearisation=self._linearisation,
                pattern=level.pattern,
                masses=masses,
                dt=self._dt,
                traces=self._traces,
                inverse_spacing=1 / np.array(system.grid.spacing),
                device=system.device,
            ).run
            for stage, masses in enumerate(self._masses)
        ]

    @cached_method
    def bind_curvatures(self, base: State, slopes: State | None, a: np.ndarray) -> list[Operation]:
        """At the stages, or with no ``slopes`` at ``base``. These come after ``set_step``."""
        system, blocks = self._system, self._system.space.blocks
        a = a.mean(axis=0, keepdims=True) if self._level.pattern.coupling else a
        return [
            evaluate_curvatures.bind(
                *(self._curvatures[stage], self._units[stage]),
                self._mass_units[stage] if self._linearisation.factored else None,
                self._short_waves.overshoots[stage] if self._short_waves else None,
                None if self._holds is None else self._holds[stage],
                *(blocks(base.values), blocks(slopes.values) if slopes else None, blocks(system.positions)),
                weights=weights,
                linearisation=self._linearisation,
                bulk=(system.constants.initial_curvature + float(np.abs(system.operators.own).max())) or 1.0,
                spacing=min(system.grid.spacing),
                rates=self._rates,
                leaks=self._leaks,
                signs=self._signs,
                **system.pointwise_with(self._uniforms[stage], weighted_by=None),
            ).run
            for stage, weights in enumerate(a)
        ]

    def set_step(self, dt: float, reading: Reading) -> None:
        system = self._system
        self._dt[...], self._rates[:] = dt, dt * self._unit_rates
        if self._short_waves:
            self._leaks[:] = self._rates * self._short_waves.leaks * system.mobilities_of(reading)[1]
        if system.form.equilibria:
            stiffnesses = equilibrium_stiffnesses(system.derivation, system.grid, reading.curvatures[1])
            self._signs[:] = np.copysign(1.0, stiffnesses)
            self._traces[:] = TRACE / max(system.grid.shape) ** 2 * stiffnesses
        if body := system.walls.body:
            of_slopes = reading.curvatures[2] * [channel.derivative.order for channel in system.form.channels]
            stiffest = equilibrium_stiffnesses(system.derivation, system.grid, of_slopes)[
                np.isin(system.form.equilibria, body.fields)
            ]
            self._compliance = BENDING / (dt * stiffest.max() * min(system.grid.spacing) ** 2)

    def assemble(self) -> None:
        """After the flux has been evaluated."""
        perform(self._assembly)

    def solve(self) -> None:
        perform(self._solution)
        walls, device = self._system.walls, self._system.device
        # Multigrid charges for a rotation as for a strain, so it hardly bends a slender part.
        if walls.body and (loads := device.download(self._residuals))[:, walls.body.fields].any():
            with device.on_host(self.moves) as moves:
                moves[:, walls.body.fields] += self._compliance * walls.body.bent_by(loads)
        walls.remove_free_motions(self.moves)
