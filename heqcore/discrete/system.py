"""A model on a grid: the paper's semi-discrete system Ψ' = N_d(Ψ) B_d Ψ."""

import math
from typing import Any

import numpy as np
import sympy

from heqcore.discrete import measure
from heqcore.discrete.domain import find_violation, start_inside
from heqcore.discrete.finite_volume import FiniteVolumeOperators
from heqcore.discrete.operators import Norms, Operators
from heqcore.discrete.spectral import SpectralOperators
from heqcore.discrete.state import Reading, State
from heqcore.errors import InputError
from heqcore.kernels import Sums, perform, rows
from heqcore.models import GradientFlow, display
from heqcore.models.channels import Channel
from heqcore.models.domain import edges_of
from heqcore.models.flow import Derivation
from heqcore.space import IDENTITY, Grid
from heqcore.space.finite_volume import FiniteVolume
from heqcore.space.interface import Space
from heqcore.space.spectral import Spectral


def _discretise(
    model: GradientFlow, grid: Grid, derivation: Derivation, threads: int
) -> tuple[Space, Operators]:
    if grid.method == "finite_volume":
        volumes = FiniteVolume(
            grid, (derivative for _, derivative in derivation.energy.form.channels), threads
        )
        return volumes, FiniteVolumeOperators(volumes, derivation.energy, model.conserved)
    space = Spectral(grid, threads)
    return space, SpectralOperators(space, derivation.energy, model.conserved)


class System:
    """The passages between fields, states and readings, on any space.

    ``operators`` has L, and G at unit mobility. ``mobilities`` has each field's, which for the fields in
    ``varying`` is the mean at the start. ``offset`` is the constant A under a square root, per unit volume,
    and ``margin`` the room that it was last given. ``initial_curvature`` is the first ``bulk_curvature``.
    """

    def __init__(self, model: GradientFlow, grid: Grid, derivation: Derivation, threads: int) -> None:
        self.model, self.grid, self.derivation = model, grid, derivation
        self.form = derivation.energy.form
        self.fields = len(model.field_names)
        self.space, self.operators = _discretise(model, grid, derivation, threads)
        self.threads = self.space.threads
        self.positions = self.space.positions(self.form.axes)
        self.varying = list(self.form.varying)
        self.edges = edges_of(self.form.remainder)
        self.mobilities = np.array([float(m) if m.is_number else 0.0 for m in derivation.mobilities])
        self.offset = np.zeros(())  # An array, so that bound kernels follow it.
        self.margin = self.initial_size = self.initial_curvature = 0.0
        self.gradient_curvatures = np.zeros(len(self.form.channels))
        """With which the operators hold the shortest waves."""

    def share_constants(self, other: "System") -> None:
        """Use what ``start`` chose for the same model on another grid."""
        self.offset, self.margin = other.offset, other.margin
        self.mobilities, self.initial_size = other.mobilities, other.initial_size

    @property
    def pointwise(self) -> dict[str, Any]:
        """The keywords of every kernel that evaluates the form."""
        return {"form": self.form, "offset": self.offset, "threads": self.threads}

    def varying_fields(self, conserved: bool) -> tuple[int, ...]:
        return tuple(field for field in self.varying if self.model.conserved[field] == conserved)

    def mobilities_of(self, reading: Reading) -> np.ndarray:
        """The least, mean and largest mobility of every field, as three rows."""
        spread = np.tile(self.mobilities, (3, 1))
        spread[:, self.varying] = reading.mobilities
        return spread

    def allocate(self, *depth: int, slopes: bool = False) -> State:
        count = len(self.form.channels if slopes else self.form.variables)
        # Anderson mixing takes a stack of coefficients as one flat row; padded rows leave no gaps in it.
        return State(
            rows((*depth, self.fields), self.space.size),
            rows((*depth, count), self.space.points),
            np.zeros(depth),
        )

    def to_values(self, coefficients: np.ndarray, values: np.ndarray) -> None:
        for row, (field, derivative) in zip(values, self.form.channels, strict=False):
            self.space.inverse(coefficients[field], row, derivative)

    def set_fields(self, cells: np.ndarray, state: State) -> None:
        """Fill the coefficients and the channels of ``state`` from a row of cells for each field."""
        for field, coefficients in zip(cells, state.coefficients, strict=True):
            self.space.project(field, coefficients)
        self.to_values(state.coefficients, state.values)
        for row, channel in zip(state.values, self.form.channels, strict=False):
            if channel.derivative == IDENTITY and not self.grid.dealias:
                self.space.blocks(row)[...] = cells[channel.field]

    def start(self, fields: np.ndarray, state: State) -> Reading:
        """Fill ``state`` from the initial fields, and choose the constants that depend on them."""
        basis, form = self.derivation.basis, self.form
        fields = np.asarray(fields, dtype=float).reshape(self.fields, self.grid.size)
        fields = fields if basis is None else np.linalg.solve(basis, fields)
        self.set_fields(fields, state)
        violation = find_violation(self, state.values, with_gradient=True)
        if violation and not start_inside(self, fields, state):
            raise InputError(f"the initial state cannot be used: {violation.text}", "initial")

        self.gradient_curvatures[:] = [self._low_curvature(state, c) for c in form.channels]
        self.operators.hold_shortest_waves(self.gradient_curvatures)
        reading = self.read(state)
        self.initial_size, self.initial_curvature = reading.size, self.bulk_curvature(state, reading)
        self.mobilities[self.varying] = reading.mobilities[1]
        if form.radicand is not None:
            spread = float(np.ptp(self.evaluate(state.values, form.radicand)))
            mean = np.abs(reading.curvatures[1]).max()
            # The room that the density is expected to need, if the fields move by about 1.
            # The curvature in a logarithm's tail would make A so large that it drowned the energy.
            limit = (1e2 if self.space.keeps_tails else 1e6) * self.initial_curvature
            self.margin = 4 * max(spread, min(mean, limit)) or 1.0
            self.offset[...] = self.margin - reading.least_radicand
        return self.define_auxiliaries(state)

    def _low_curvature(self, state: State, channel: Channel) -> float:
        """Nearly the density's least one in an odd derivative, unless the model is of the paper's kind."""
        energy = self.derivation.energy
        if energy.wells or not channel.derivative.odd_axes:
            return 0.0
        curvatures = self.evaluate(state.values, self.form.curvatures[self.form.channels.index(channel)])
        lent = 2 * energy.stabiliser.get(channel.symbol**2, 0.0)
        return max(0.0, float(np.quantile(np.nan_to_num(curvatures), 0.02)) + lent)

    def bulk_curvature(self, state: State, reading: Reading) -> float:
        """The size of the energy's curvature, such that no tail near a logarithm's edge can raise it."""
        form, values, least = self.form, state.values, np.abs(reading.curvatures[0]).max()
        densities = self.evaluate(values, form.remainder)
        if self.edges:  # In a picture of pure phases, every point is in a tail. Their mixture is not.
            mixed = (values + values.mean(axis=1, keepdims=True)) / 2
            least = min(least, max(np.abs(self.evaluate(mixed, entry)).min() for entry in form.curvatures))
            densities = np.append(densities, np.nan_to_num(self.evaluate(mixed, form.remainder)))
        return float(max(least, np.ptp(densities) / (reading.size**2 or 1.0)))

    def define_auxiliaries(self, state: State) -> Reading:
        """Set the auxiliary variables to their definitions, and read the state."""
        state.values[len(self.form.channels) :] = 0
        state.scalar[...] = 0
        self.relax(state, state, 1.0)
        return self.read(state)

    def relax(self, out: State, state: State, share: float) -> None:
        """Add ``share`` of each auxiliary variable's gap from its definition in ``state`` to ``out``."""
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
        return np.sqrt(2 * (mean + self.offset))

    def make_room(self, stack: State, reading: Reading) -> None:
        """Raise A before a radicand nears 0. Each q² rises with it, so the modified energy stays."""
        room = reading.least_radicand + self.offset
        if self.form.radicand is not None and room < self.margin / 2:
            self.margin *= 2
            rise = self.margin - room
            self.offset += rise
            roots = stack.scalar if self.form.scalar else stack.values[:, -1]
            roots[...] = np.copysign(np.sqrt(roots**2 + 2 * rise), roots)

    def read(self, state: State) -> Reading:
        norms = self.operators.measure(state.coefficients)
        return self.reading(
            state, norms, measure.measure_values(state.values, self.positions, **self.pointwise)
        )

    def modified_energy(self, quadratic: float | np.ndarray, density: np.ndarray, scalar: np.ndarray) -> Any:
        """From the mean of ½ Φ·LΦ, the modified density's sum over the points, and the scalar variable."""
        scalar_part = scalar**2 / 2 - self.offset if self.form.scalar else 0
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
        channels = len(self.form.channels)
        return Reading(
            energy=volume * (quadratic + remainder),
            modified_energy=self.modified_energy(quadratic, sums["density"], state.scalar),
            energy_scale=volume * (abs(quadratic) + average(sums["scale"]) + state.scalar**2),
            drift=max(drifts.tolist(), default=0.0),
            auxiliary_size=max(sizes.tolist(), default=0.0),
            least_radicand=min(radicands.tolist(), default=math.inf),
            means=norms.means,
            fluctuations=norms.fluctuations,
            curvatures=spread[:, :channels],
            frozen_curvatures=spread[:, channels : 2 * channels],
            mobilities=spread[:, 2 * channels :],
        )

    def on_cells(self, state: State, out: np.ndarray | None = None) -> np.ndarray:
        """A flat row for each field."""
        out = np.empty((self.fields, self.space.cells)) if out is None else out
        for field, row in enumerate(out):
            if Channel(field) in self.form.channels:
                row[...] = state.values[self.form.channels.index(Channel(field)), : self.space.cells]
            else:
                perform(self.space.bind_to_cells(state.coefficients[field], row))
        return out

    def model_fields(self, state: State, out: np.ndarray) -> np.ndarray:
        """The model's own fields in the shape of the grid. ``out`` has a flat row for each."""
        return self.in_model_basis(self.on_cells(state, out)).reshape(self.fields, *self.grid.shape)

    def in_model_basis(self, fields: np.ndarray) -> np.ndarray:
        return fields if self.derivation.basis is None else self.derivation.basis @ fields

    def evaluate(self, values: np.ndarray, expression: sympy.Expr) -> np.ndarray:
        """An expression of the channels and the position, at every point."""
        out, channels = rows((1,), self.space.points), values[: len(self.form.channels)]
        measure.evaluate_values(out, channels, self.positions, form=self.form, expressions=(expression,))
        return out[0]

    def show(self, expression: sympy.Expr) -> str:
        return display.plain(expression, self.model.field_names, self.grid.ndim)

    def field_name(self, field: int) -> str:
        return self.model.field_names[field] if self.derivation.basis is None else "the fields"

    def place(self, index: int, values: np.ndarray) -> str:
        """A point's coordinates, and the channels there in the model's own fields."""
        text = "at " + ", ".join(f"{axis} = {at:.6g}" for axis, at in self.space.locate(index).items())
        there = dict(zip(self.form.channels, values[:, index], strict=False))
        if self.derivation.basis is not None:
            fields = list(map(Channel, range(self.fields)))
            if not set(fields) <= set(there):
                return text
            there = dict(zip(fields, self.derivation.basis @ [there[field] for field in fields], strict=True))
        return f"{text}, where " + ", ".join(f"{self.show(c.symbol)} = {v:.6g}" for c, v in there.items())
