"""A user's series and derived fields, evaluated on a state or on a snapshot.

Nothing here writes to the solver's arrays, so looking cannot change a run. On finite volumes an expression is
averaged over each cell's corners, as the free energy is, before anything else is done with it.

On finite volumes, dx(u) is the centred difference, and grad2(u) the mean of the squared differences across a
cell's faces. Beside a wall they reach to its value, or are extrapolated from inside.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Annotated, Any, NamedTuple

import numpy as np
import sympy

from heqcore.discrete.squares import Squares
from heqcore.discrete.state import State
from heqcore.discrete.system import System
from heqcore.discrete.walls import measure_on
from heqcore.kernels import Axes, Evaluator, Kernel, Max, Operation, Sums, cached_method, perform, where_less
from heqcore.models.channels import (
    POSITIONS,
    TIME,
    Channel,
    channel_of,
    channels_in,
    symbols_in,
    wall_measures_in,
)
from heqcore.models.observables import TOTALS, Formulas
from heqcore.models.point import PerUniform
from heqcore.space import IDENTITY
from heqcore.space.finite_volume import FiniteVolume
from heqcore.space.interface import Space
from heqcore.space.spectral import Spectral

# With one entry for all corners, if they agree
Corners = Annotated[np.ndarray, Axes("...", "point")]
Results = Annotated[np.ndarray, Axes("expression", "point")]
# A field's values in the cells and its coefficients, either of which may be missing
Held = tuple[np.ndarray | None, np.ndarray | None]
# What each corner counts for in a curved body
_VOLUME = sympy.Dummy("volume", real=True)


class _Pointwise(NamedTuple):
    """Expressions of the ``uniforms``, and of the ``inputs`` that vary from point to point."""

    expressions: tuple[sympy.Expr, ...]
    inputs: tuple[sympy.Symbol, ...]
    uniforms: tuple[sympy.Symbol, ...]


def _cell_values(what: _Pointwise, inputs: Sequence[np.ndarray], uniforms: np.ndarray) -> list[Any]:
    corners = [
        Evaluator(
            dict(zip(what.uniforms, uniforms, strict=True))
            | {symbol: row[corner % len(row)] for symbol, row in zip(what.inputs, inputs, strict=False)}
        )
        for corner in range(max(map(len, inputs), default=1))
    ]
    cornered = {symbol for symbol, row in zip(what.inputs, inputs, strict=False) if len(row) > 1}
    return [
        sum(at(e) for at in corners) / len(corners) if symbols_in(e) & cornered else corners[0](e)
        for e in what.expressions
    ]


@Kernel
def _evaluate(out: Results, *inputs: Corners, what: _Pointwise, uniforms: PerUniform) -> None:
    out[...] = _cell_values(what, inputs, uniforms)


@Kernel
def _reduce(*inputs: Corners, what: _Pointwise, uniforms: PerUniform, largest: tuple[bool, ...]) -> Sums:
    pairs = list(zip(_cell_values(what, inputs, uniforms), largest, strict=True))
    peaks = [value for value, is_peak in pairs if is_peak]
    return {
        "totals": [value for value, is_peak in pairs if not is_peak],
        "peaks": Max(peaks),
        # A maximum passes over NaN.
        "unbounded": [where_less(value, math.inf, 0.0, 1.0) for value in peaks],
    }


class Probe:
    """Formulas on a space. ``uniforms`` holds the time, the ``TOTALS``, each reduction and what is given."""

    def __init__(self, formulas: Formulas, system: System, method: str) -> None:
        self._formulas, self._arrays = formulas, system.arrays
        self.space = space = _space_for(formulas, system, method)
        self._symbols = (
            TIME,
            *TOTALS.values(),
            *(reduction.symbol for reduction in formulas.reductions),
            *formulas.given,
        )
        self.uniforms = np.zeros(len(self._symbols))
        self._squares = {r: Squares(r.density, space) for r in formulas.reductions if r.kind != "largest"}
        depths: dict[sympy.Symbol, int] = {}
        for symbol, _, density in formulas.reductions:
            depths[symbol] = 1 + max((depths.get(inner, 0) for inner in symbols_in(density)), default=0)
        self._passes = [
            [reduction for reduction in formulas.reductions if depths[reduction.symbol] == depth]
            for depth in sorted(set(depths.values()))
        ]
        self._device = space.device

    @cached_method
    def _row(self, name: Any, length: int) -> np.ndarray:
        return self._device.rows((), length)

    def _array(self, symbol: sympy.Symbol) -> np.ndarray:
        return self.space.from_box(self._arrays[self._formulas.arrays[symbol]])

    @cached_method
    def _fixed(self, symbol: sympy.Symbol) -> np.ndarray:
        """A coordinate, an array parameter or a wall's measure."""
        space = self.space
        if symbol == _VOLUME:
            assert space.point_volumes is not None
            return space.blocks(space.point_volumes)
        if symbol in POSITIONS:
            values = space.blocks(space.positions((POSITIONS.index(symbol),))[0])[:1]
        elif symbol in self._formulas.arrays:
            values = self._array(symbol)[None]
        else:
            values = measure_on(space, wall_measures_in(symbol)[0], self._array)
        return self._device.upload(np.array(values, float, order="C"))

    def bind(self, held: Callable[[int], Held], out: np.ndarray) -> list[Operation]:
        """What writes each expression to its row of ``out``, from the fields that are ``held``."""
        space, operations, ready = self.space, list[Operation](), set[Any]()

        def coefficients(field: int) -> np.ndarray:
            cells, row = held(field)
            if row is None:
                assert cells is not None
                row = self._row(field, space.size)
                operations.extend(() if field in ready else space.bind_from_cells(cells, row))
                ready.add(field)
            return row

        def values(symbol: sympy.Symbol) -> np.ndarray:
            if (channel := channel_of(symbol)) is None:
                return self._fixed(symbol)
            if channel.derivative == IDENTITY and (cells := held(channel.field)[0]) is not None:
                return cells[None]
            row = self._row(channel, space.points)
            if channel not in ready:
                source = coefficients(channel.field)
                operations.extend(space.bind_inverse(source, row, space.of_field(*channel)))
                ready.add(channel)
            return space.blocks(row)[: None if channel.derivative.odd_axes else 1]

        def pointwise(expressions: Sequence[sympy.Expr]) -> tuple[list[np.ndarray], dict[str, Any]]:
            inputs = sorted(frozenset().union(*map(symbols_in, expressions)) - set(self._symbols), key=str)
            what = _Pointwise(tuple(expressions), tuple(inputs), self._symbols)
            return list(map(values, inputs)), {"what": what, "uniforms": self.uniforms}

        for reductions in self._passes:
            volume = _VOLUME if space.metric else 1
            densities = [
                volume * self._squares[r].rest if r in self._squares else r.density for r in reductions
            ]
            inputs, keywords = pointwise(densities)
            largest = tuple(reduction.kind == "largest" for reduction in reductions)
            call = _reduce.bind(
                *inputs or [self._device.rows((1,), 1)], largest=largest, device=self._device, **keywords
            )
            operations.append(call.run)
            for index, reduction in enumerate(reductions):
                place, slot = largest[:index].count(largest[index]), self._symbols.index(reduction.symbol)
                if largest[index]:
                    operations.append(partial(self._keep_peak, slot, call.results, place))
                    continue
                squaring, parts = self._squares[reduction].bind(coefficients)
                operations += squaring
                sizes = space.cells if inputs else 1, space.volume if reduction.kind == "integral" else 1.0
                operations.append(partial(self._keep_sum, slot, call.results["totals"], place, parts, *sizes))
        inputs, keywords = pointwise(self._formulas.expressions)
        return [*operations, _evaluate.bind(out, *inputs, device=self._device, **keywords).run]

    def _keep_peak(self, slot: int, sums: Mapping[str, np.ndarray], place: int) -> None:
        peak = sums["peaks"][place]
        self.uniforms[slot] = math.nan if sums["unbounded"][place] and peak < math.inf else peak

    def _keep_sum(
        self, slot: int, totals: np.ndarray, place: int, means: list[np.ndarray], cells: int, volume: float
    ) -> None:
        self.uniforms[slot] = volume * sum(map(float, means), float(totals[place]) / cells)

    def run(self, operations: list[Operation], given: Sequence[float], numbers: Any = None) -> None:
        """``given`` are the time, and any of the ``TOTALS``. ``numbers`` has the unknowns and inflows."""
        self.uniforms[: len(given)] = given
        for symbol in self._formulas.given:
            self.uniforms[self._symbols.index(symbol)] = numbers[symbol]
        perform(operations)


def _space_for(formulas: Formulas, system: System, method: str) -> Space:
    if method == "spectral":
        return system.space if system.space.name == method else Spectral(system.grid, system.device)
    # The solver's space has only the corners that its own derivatives need.
    channels = channels_in(*formulas.symbols)
    derivatives = [channel.derivative for channel in channels]
    if system.space.name == method and set(derivatives) <= {IDENTITY}:
        return system.space
    closures = system.derivation.closures(system.grid, channels)
    return FiniteVolume(system.grid, derivatives, system.device, system.material, closures)


def held_in(system: System, state: State, field: int) -> Held:
    form, space, cells = system.form, system.space, None
    if Channel(field) in form.channels:
        cells = state.values[form.channels.index(Channel(field)), : space.cells]
    elif isinstance(space, FiniteVolume):
        cells = state.coefficients[field]
    return cells, None if field in form.eliminated else state.coefficients[field]


class StateProbe:
    """Formulas that come to one number each, on the states of a system."""

    def __init__(self, formulas: Formulas, system: System) -> None:
        basis = system.derivation.basis
        self._system = system
        self._probe = Probe(
            formulas if basis is None else formulas.in_basis(basis), system, system.space.name
        )
        self._out = system.device.rows((len(formulas.expressions),), 1)

    @cached_method
    def _operations(self, state: State) -> list[Operation]:
        return self._probe.bind(partial(held_in, self._system, state), self._out)

    def __call__(self, state: State, given: Sequence[float]) -> list[float]:
        self._probe.run(self._operations(state), given)
        return self._system.device.download(self._out)[:, 0].tolist()


class SnapshotProbe:
    """Formulas on the model's own fields, by the ``method`` of the run at that time."""

    def __init__(self, formulas: Formulas, system: System, method: str, pointwise: bool) -> None:
        self._probe = probe = Probe(formulas, system, method)
        used = {channel.field for channel in channels_in(*formulas.symbols)}
        self._cells = {field: system.device.rows((), probe.space.cells) for field in used}
        self._out = system.device.rows((len(formulas.expressions),), probe.space.cells if pointwise else 1)
        self._operations = probe.bind(lambda field: (self._cells[field], None), self._out)
        self._pointwise = pointwise

    def __call__(self, fields: np.ndarray, given: Sequence[float]) -> np.ndarray:
        """A field or a number for each formula, which the next call may overwrite."""
        space = self._probe.space
        for field, cells in self._cells.items():
            space.device.write(cells, space.from_box(fields[field]))
        self._probe.run(self._operations, given)
        out = space.device.download(self._out)
        return space.to_box(out) if self._pointwise else out[:, 0]
