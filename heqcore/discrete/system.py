"""A model on a grid: the paper's semi-discrete system Ψ' = N_d(Ψ) B_d Ψ."""

import dataclasses
import functools
import itertools
import math
import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from heqcore.discrete import measure
from heqcore.discrete.contrast import contrast
from heqcore.discrete.dependents import Dependents
from heqcore.discrete.finite_volume import FiniteVolumeOperators
from heqcore.discrete.operators import Norms, Operators
from heqcore.discrete.spectral import SpectralOperators
from heqcore.discrete.state import Reading, State
from heqcore.discrete.transfers import bind_to_values
from heqcore.discrete.walls import Walls, measure_on
from heqcore.kernels import HOST, Device, Operation, Sums, perform
from heqcore.models import GradientFlow
from heqcore.models.channels import Channel
from heqcore.models.derivation import Derivation
from heqcore.models.domain import edges_of, needs_tails
from heqcore.models.flow import condensation_of
from heqcore.space import IDENTITY, Grid
from heqcore.space.finite_volume import FiniteVolume
from heqcore.space.interface import Space
from heqcore.space.material import Material
from heqcore.space.spectral import Spectral

# A message gives the values of this many channels at most, the largest.
MAX_SHOWN = 12
# A field is not followed below this size, where the squares of its errors would underflow.
LEAST_SIZE = 1e-130


def _discretise(
    model: GradientFlow, grid: Grid, derivation: Derivation, device: Device, material: Material | None
) -> tuple[Space, Operators]:
    if grid.method == "finite_volume":
        form = derivation.energy.form
        channels = *form.channels, *form.responses
        derivatives = [c.derivative for c in channels] + [feed.derivative for feed in form.feeds]
        volumes = FiniteVolume(grid, derivatives, device, material, derivation.closures(grid, channels))
        return volumes, FiniteVolumeOperators(volumes, derivation.energy, model.conserved)
    space = Spectral(grid, device)
    return space, SpectralOperators(space, derivation.energy, model.conserved, model.keeps_mean)


class Constants:
    """What a run finds out about its own sizes at its start, and revises as it goes.

    The arrays are changed in place, so that bound kernels follow them.
    """

    def __init__(self, derivation: Derivation) -> None:
        fields = len(derivation.mobilities)
        self.offset = np.zeros(())
        """The constant A under a square root, per unit volume."""
        self.margin = 0.0
        """The room that A was last given."""
        self.mobilities = np.array([float(m) if m.is_number else 0.0 for m in derivation.mobilities])
        """Each field's, or its mean at the start if it varies."""
        self.initial_curvature = 0.0
        """The first ``bulk_curvature``."""
        self.peak_sizes = np.zeros(fields)
        self.round_off = np.zeros((2, fields))
        """The size that sets each field's round-off, if that is not its own; and its own at the time."""
        self.gradient_curvatures = np.zeros(len(derivation.energy.form.channels))
        """With which the operators hold the shortest waves."""
        count = len(derivation.equations.unknowns)
        self.unknowns = np.array([[0.0] * count, [1.0] * count]) if count else None
        """Their values after the last step, from which they are next solved for, and their scales."""


class System:
    """The passages between fields, states and readings, on any space.

    ``operators`` has L, and G at unit mobility. The fields in ``keeps_mass`` keep their mean exactly. A
    step's times stay within the ``window``, so that round-off cannot take them across a switch at either end.
    """

    def __init__(
        self,
        model: GradientFlow,
        grid: Grid,
        derivation: Derivation,
        device: Device = HOST,
        arrays: Mapping[str, np.ndarray] | None = None,
        material: Material | None = None,
    ) -> None:
        """``arrays`` are the values of the array parameters. With no ``material``, it fills the box."""
        self.model, self.grid, self.derivation, self.arrays = model, grid, derivation, arrays or {}
        self.form = form = derivation.energy.form
        self.fields, self.condensation = len(model.members), condensation_of(model)
        device = device if needs_tails(form) else device.flushing()
        self.space, self.operators = _discretise(model, grid, derivation, device, material)
        self.material, self.walls = material, Walls(self.space, derivation)
        self.device = self.space.device
        self.positions = self.positions_on(None)
        self.varying = list(form.varying)
        self.has_flux = bool(form.varying or form.sources or form.noises or form.feedback)
        """Whether a rate is more than a constant operator on μ."""
        self.has_dependents = bool(form.uniforms or form.eliminated)
        self.conserves = np.logical_or(model.conserved, model.keeps_mean)
        """Whether only its source changes a field's mean."""
        self.conserves[[field for field, _ in form.sources if derivation.mobilities[field].is_zero]] = True
        self.keeps_mass = self.conserves.copy()
        self.keeps_mass[[field for field, _ in form.sources if field not in form.balanced]] = False
        self.edges = edges_of(form)
        self.simplices = [
            (list(s.normal), np.array([*s.normal.values()], float)) for s in form.limits.simplices
        ]
        """The fields of each, and their weights."""
        self.wholes = list(self.simplices)
        """Those, and the mixtures of a constraint's fields, of which some may be 0 by symmetry."""
        if (basis := derivation.basis) is not None:
            mixed = (basis[list(c.normal)].any(axis=0) for c in derivation.equations.limits.constraints)
            self.wholes += [(np.flatnonzero(each).tolist(), np.ones(each.sum())) for each in mixed]
        self.constants = Constants(derivation)
        self._to_values = weakref.WeakKeyDictionary[State, Operation]()
        """Many states are wanted only briefly."""
        self.window = (-math.inf, math.inf)
        self._dependents = Dependents(form, self.space, self.positions, 1, self.constants.unknowns)
        self.roots = self._dependents.roots
        self.found_unknowns = np.zeros((2, 0))
        """As the ``constants`` will have them, if the step that was last formed is kept."""
        self.late_dampings = np.zeros(2)
        """On finite volumes, how strongly the drives of a model with feedback answered μ and the fields."""
        self.uniforms = self._dependents.uniforms.values[0]
        """Of the state that was last observed."""
        self.forcing = self.device.rows((len(form.noises),), self.space.size)
        """The coefficients of the present step's noise."""
        self.pointwise: dict[str, Any] = {
            "form": form,
            "offset": self.constants.offset,
            "uniforms": self.uniforms,
            "device": self.device,
            "weighted_by": self.space.point_volumes,
        }
        """The keywords of every kernel that evaluates the form at the points."""

    def positions_on(self, face: int | None) -> np.ndarray:
        """A row for each of the form's coordinates, at the points or on the faces of an axis."""
        space, form, along = self.space, self.form, self.space.positions(self.form.axes, face)
        if len(along) == len(form.coordinates):
            return self.device.upload(along)
        positions = HOST.rows((len(form.coordinates),), along.shape[-1])
        positions[: len(along)] = along
        for row, symbol in zip(positions[len(along) :], form.arrays, strict=False):
            cells = self._array(symbol)
            row.reshape(-1, space.cells)[...] = cells if face is None else space.on_faces(cells, face)
        for row, measure_of_wall in enumerate(form.wall_measures, len(along) + len(form.arrays)):
            if face is None:  # No mobility depends on a wall.
                space.blocks(positions[row])[...] = measure_on(space, measure_of_wall, self._array)
        return self.device.upload(positions)

    def _array(self, symbol: sympy.Symbol) -> np.ndarray:
        return self.space.from_box(self.arrays[self.derivation.equations.labels[symbol]])

    def pointwise_with(self, uniforms: Any, **others: Any) -> dict[str, Any]:
        """Those keywords, with the uniforms of some stages."""
        return self.pointwise | {"uniforms": uniforms} | others

    def varying_fields(self, conserved: bool) -> tuple[int, ...]:
        return tuple(field for field in self.varying if self.model.conserved[field] == conserved)

    def mobilities_of(self, reading: Reading) -> np.ndarray:
        """The least, mean and largest mobility of every field, as three rows."""
        spread = np.tile(self.constants.mobilities, (3, 1))
        spread[:, self.varying] = reading.mobilities
        return spread

    def sizes(self, reading: Reading) -> list[float]:
        """What each field's round-off is in proportion to."""
        pairs = zip(reading.sizes.tolist(), self.constants.round_off[0].tolist(), strict=True)
        sizes = [max(own, other, LEAST_SIZE) for own, other in pairs]
        return self.shared(sizes) if self.wholes else sizes

    def shared(self, given: Sequence[float]) -> list[float]:
        """Each of the fields that make up one of the ``wholes`` has the size of the largest."""
        sizes = np.array(given)
        for fields, weights in self.wholes:
            sizes[fields] = abs(sizes[fields] * weights).max() / abs(weights)
        return sizes.tolist()

    def allocate(self, *depth: int, slopes: bool = False) -> State:
        count = len(self.form.channels if slopes else self.form.variables)
        # Anderson mixing takes a stack of coefficients as one flat row; padded rows leave no gaps in it.
        return State(
            self.device.rows((*depth, self.fields), self.space.size),
            self.device.rows((*depth, count), self.space.points),
            *(np.zeros(depth) for _ in range(3)),
        )

    def borrow(self, name: str) -> State:
        """A state in the workspace's memory of this name."""
        space, count = self.space, self.fields + len(self.form.variables)
        rows = space.workspace.rows(name, (count,), max(space.size, space.points))
        arrays = rows[: self.fields, : space.size], rows[self.fields :, : space.points]
        return State(*arrays, np.zeros(()), np.zeros(()), np.zeros(()))

    def on_shape(self, shape: tuple[int, ...], device: Device) -> "System":
        """The same model in the same box, with other points. Its constants are still to be set."""
        return System(self.model, dataclasses.replace(self.grid, shape=shape), self.derivation, device)

    @property
    def whole(self) -> "System":
        """For output, with any equilibrium fields that this system has condensed."""
        return self._whole[0] if self.condensation else self

    @functools.cached_property
    def _whole(self) -> tuple["System", State]:
        assert self.condensation
        model = self.condensation.whole
        whole = System(model, self.grid, model.derive_on(self.grid), self.device, self.arrays)
        return whole, whole.allocate(slopes=True)

    def in_whole(self, state: State) -> State:
        """The same fields in the ``whole`` system, until the next call."""
        if not self.condensation:
            return state
        assert isinstance(self.operators, SpectralOperators)
        whole, out = self._whole
        self.operators.add_condensed(out.coefficients, state.coefficients, self.condensation.rows)
        for row, (field, derivative) in zip(out.values, whole.form.channels, strict=True):
            if derivative != IDENTITY:  # An output takes its derivatives from the coefficients.
                continue
            if (own := Channel(self.condensation.rows.index(field))) in self.form.channels:
                self.device.copy(row, state.values[self.form.channels.index(own)])
            else:
                perform(self.space.bind_inverse(out.coefficients[field], row))
        return out

    def fill_values(self, state: State) -> None:
        """Compute the channels of a state, or of a stack of them, from its coefficients."""
        if (operation := self._to_values.get(state)) is None:
            arrays = state.coefficients, state.values
            stacks = arrays if state.scalar.ndim else (array[None] for array in arrays)
            operation = self._to_values[state] = self.device.chain(
                bind_to_values(self.form, self.space, *stacks)
            )
        operation()

    def set_fields(self, cells: np.ndarray, state: State) -> None:
        """Fill the coefficients and the channels of ``state`` from a row of cells for each field."""
        for field, coefficients in zip(cells, state.coefficients, strict=True):
            self.space.project(field, coefficients)
        given = [
            channel.derivative == IDENTITY
            and (channel.field in self.form.eliminated or not self.grid.dealias)
            for channel in self.form.channels
        ]
        if not all(given):
            self.fill_values(state)
        for row, channel in itertools.compress(zip(state.values, self.form.channels, strict=False), given):
            self.device.write(self.space.blocks(row), cells[channel.field])
        for field in self.form.eliminated:
            self.device.copy(state.coefficients[field], 0.0)

    def observe(self, state: State, eliminate: bool = True) -> None:
        """Take the time and the means from this state, and solve for its eliminated fields."""
        if self.has_dependents:
            dependents = self._dependents
            dependents.set_times(state.time, 0.0)
            dependents.guess(state.values)
            dependents.update((state.values, None, None), np.zeros((1, 1)), self.constants.offset, eliminate)
            for index, row in enumerate(self.form.eliminated_rows):
                self.device.copy(state.values[row], dependents.eliminated[0, index])  # type: ignore[index]

    def define_auxiliaries(self, state: State) -> Reading:
        """Set the auxiliary variables to their definitions, and read the state."""
        self.device.copy(state.values[len(self.form.channels) :], 0.0)
        state.scalar[...] = 0
        self.observe(state)
        self.relax(state, state, 1.0)
        return self.read(state)

    def relax(self, out: State, state: State, share: float) -> None:
        """Add ``share`` of each auxiliary variable's gap from its definition in ``state`` to ``out``."""
        self.observe(state, eliminate=False)
        if self.form.scalar:
            total = measure.measure_values(state.values, self.positions, **self.pointwise)["remainder"]
            out.scalar += share * (self.root(self.space.average(total)) - state.scalar)
        elif self.form.definitions:
            auxiliaries = out.values[len(self.form.channels) :]
            measure.relax_values(auxiliaries, state.values, self.positions, share=share, **self.pointwise)

    def root(self, mean: np.ndarray) -> np.ndarray:
        """The scalar auxiliary variable for this mean of the remainder.

        This is the SAV method of Shen, Xu and Yang, J. Comput. Phys. 353 (2018).
        """
        return np.sqrt(2 * (mean + self.constants.offset))

    def read(self, state: State) -> Reading:
        self.observe(state)
        norms = self.operators.measure(state.coefficients)
        return self.reading(
            state, norms, measure.measure_values(state.values, self.positions, **self.pointwise)
        )

    def modified_energy(self, quadratic: float | np.ndarray, density: np.ndarray, scalar: np.ndarray) -> Any:
        """From the mean of ½ Φ·LΦ, the modified density's sum over the points, and the scalar variable."""
        scalar_part = scalar**2 / 2 - self.constants.offset if self.form.scalar else 0
        return self.space.volume * (quadratic + self.space.average(density) + scalar_part)

    def reading(self, state: State, norms: Norms, sums: Sums) -> Reading:
        """From what was measured on the state's coefficients, and on its values."""
        average, volume, quadratic = self.space.average, self.space.volume, norms.quadratic
        remainder = average(sums["remainder"])
        drifts, sizes, radicands = sums["drift"], sums["auxiliary_size"], sums["least_radicand"]
        if self.form.scalar:
            radicands = np.array([remainder])
            sizes = self.root(radicands)
            drifts = np.abs(state.scalar - sizes)
        spread = np.array([sums["least"], average(sums["summed"]), sums["largest"]])
        spread[~np.isfinite(spread)] = 0
        spreads, start = {}, 0
        for name, parts in self.form.spreads.items():
            spreads[name], start = spread[:, start : start + len(parts)], start + len(parts)
        return Reading(
            energy=volume * (quadratic + remainder),
            modified_energy=self.modified_energy(quadratic, sums["density"], state.scalar),
            energy_scale=volume * (abs(quadratic) + average(sums["scale"]) + state.scalar**2),
            drift=max(drifts.tolist(), default=0.0),
            auxiliary_size=max(sizes.tolist(), default=0.0),
            least_radicand=min(radicands.tolist(), default=math.inf),
            means=norms.means,
            fluctuations=norms.fluctuations,
            contrast=contrast(self.derivation, self.grid, spreads["curvatures"])
            if self.form.equilibria
            else 1.0,
            **spreads,
        )

    def blank_reading(self) -> Reading:
        """One of the right shapes, to be filled in."""
        spreads = {name: np.zeros((3, len(parts))) for name, parts in self.form.spreads.items()}
        means, fluctuations = np.zeros((2, self.fields))
        return Reading(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, means, fluctuations, contrast=1.0, **spreads)

    def on_cells(self, state: State) -> np.ndarray:
        """A flat row for each field on the host, to be read before the state next changes."""
        space, channels = self.space, self.form.channels
        if channels[: self.fields] == tuple(map(Channel, range(self.fields))):
            return self.device.download(state.values[: self.fields, : space.cells])
        cells = np.empty((self.fields, space.cells))
        for field, row in enumerate(cells):
            if Channel(field) in channels:
                row[...] = self.device.download(state.values[channels.index(Channel(field)), : space.cells])
            else:
                row[...] = space.to_cells(state.coefficients[field])
        return cells

    def match_masses(self, coefficients: np.ndarray, other: np.ndarray | None) -> None:
        """Give the fields that keep their mass that of the ``other`` state, or none."""
        for field in np.flatnonzero(self.keeps_mass).tolist():
            wanted = None if other is None else other[field]
            self.space.match_mass(coefficients[field], wanted, by_piece=not self.model.keeps_mean[field])

    def means(self, state: State, reading: Reading) -> np.ndarray:
        """Of the model's own fields, with any condensed ones."""
        means = reading.means.copy()
        for field, row in zip(self.form.eliminated, self.form.eliminated_rows, strict=True):
            means[field] = self.space.average(self.space.total(state.values[row]))
        if not self.condensation:
            return self.in_model_basis(means)
        assert isinstance(self.operators, SpectralOperators)
        rows, of_whole = self.condensation.rows, np.zeros(len(self.condensation.rows))
        of_whole[rows[: self.fields]] = means
        for (follower, field), response in self.operators.mean_responses.items():
            of_whole[rows[follower]] += response * means[field]
        return of_whole

    def in_model_basis(self, fields: np.ndarray) -> np.ndarray:
        return fields if self.derivation.basis is None else self.derivation.basis @ fields

    def evaluate(
        self, values: np.ndarray, expression: sympy.Expr, positions: np.ndarray | None = None
    ) -> np.ndarray:
        """An expression of the channels at every point, or at other ``positions``, on the host."""
        return self.device.download(self._evaluated(values, expression, positions))

    def extremes(self, values: np.ndarray, expression: sympy.Expr) -> np.ndarray:
        """Its least and its largest value, which are NaN if any is."""
        row = self._evaluated(values, expression, None)
        return np.array([self.device.reduce(extreme, row) for extreme in (np.minimum, np.maximum)])

    def _evaluated(
        self, values: np.ndarray, expression: sympy.Expr, positions: np.ndarray | None
    ) -> np.ndarray:
        device, positions = self.device, self.positions if positions is None else positions
        out, channels = device.rows((1,), values.shape[-1]), device.upload(values[: len(self.form.channels)])
        measure.evaluate_values(
            out,
            channels,
            positions,
            form=self.form,
            uniforms=self.uniforms,
            expressions=(expression,),
            device=device,
        )
        return out[0]

    def background(self, state: State) -> float:
        """The part of the free energy that depends on the time, and on no field."""
        if self.form.background == 0:
            return 0.0
        self.observe(state, eliminate=False)
        return self.space.volume * self.space.mean_of(self.evaluate(state.values, self.form.background))

    def show(self, expression: sympy.Expr) -> str:
        return self.derivation.equations.printer(self.grid.ndim)(expression)

    def field_name(self, field: int) -> str:
        own = self.derivation.basis is None or field in self.form.equilibria
        return self.model.members[field] if own else "the fields"

    def place(self, index: int, values: np.ndarray) -> str:
        """A point's coordinates, and the channels there in the model's own fields."""
        text = "at " + ", ".join(f"{axis} = {at:.6g}" for axis, at in self.space.locate(index).items())
        there = dict(
            zip(self.form.channels, self.device.download(values[:, index : index + 1])[:, 0], strict=False)
        )
        if self.derivation.basis is not None:
            fields = list(map(Channel, range(self.fields)))
            if not set(fields) <= set(there):
                return text
            there = dict(zip(fields, self.derivation.basis @ [there[field] for field in fields], strict=True))
        shown = sorted(there, key=lambda channel: -abs(there[channel]))[:MAX_SHOWN]
        return f"{text}, where " + ", ".join(f"{self.show(c.symbol)} = {there[c]:.6g}" for c in sorted(shown))
