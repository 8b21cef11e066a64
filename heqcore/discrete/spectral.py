"""L and G on a spectral space, where both act on each mode alone."""

import functools
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from heqcore.discrete.arrays import CrossModes, FieldModes, Modes, PerStage, Probes, StageModes, StageRow
from heqcore.discrete.operators import Advance, Norms, Operators, Roughness
from heqcore.kernels import (
    HOST,
    Axes,
    Call,
    Complex,
    Device,
    Kernel,
    Min,
    Number,
    Operation,
    Record,
    Sums,
    Total,
    in_chunks,
    perform,
    times,
    where_less,
)
from heqcore.models.cross_terms import Entries, add_entries, eliminate_beyond, fields_of
from heqcore.models.linear import is_diagonal
from heqcore.models.quadratize import Quadratized
from heqcore.space import IDENTITY, Derivative
from heqcore.space.spectral import Spectral

# A wave counts toward what is unresolved by its squared share of the top wavenumber, squared so often.
TOP_SQUARINGS = 3
# The harmonics of a wave with this squared share of the top wavenumber fold back onto it, and put its rate
# out by a tenth. That error grows with this power of the share.
FOLDING, FOLDING_POWER = 0.2, 5


@dataclass(frozen=True, eq=False)
class Symbols(Record):
    """The factor by which each operator multiplies a mode."""

    linear: FieldModes
    """Of L."""
    conductance: FieldModes
    """Of −G at unit mobility: |k|² for a conserved field, and otherwise 1."""
    squared_derivatives: Annotated[np.ndarray, Axes("derivative", "mode")]
    """For each channel that is a derivative D, that of DᵀD."""
    cross: CrossModes
    """Of L between each of some ``Pairs`` of fields."""


Pairs = tuple[tuple[int, int, bool], ...]
"""Two fields for each row of symbols, and whether it is the imaginary part of their entry or the real."""


def entries_of(pairs: Pairs, symbols: Any) -> Entries:
    """At the mode that a kernel is tracing."""
    entries = Entries()
    for (first, second, is_imaginary), symbol in zip(pairs, symbols, strict=True):
        part = Complex(0.0, symbol) if is_imaginary else symbol
        entries[first, second] = entries.get((first, second), 0.0) + part
    return entries


def times_linear(linear: FieldModes, cross: CrossModes, pairs: Pairs, modes: np.ndarray) -> np.ndarray:
    """L times the fields along the last axis of ``modes``."""
    product = linear * modes
    for (first, second), entry in entries_of(pairs, cross).items():
        product[..., first] += times(entry, modes[..., second])
        product[..., second] += times(entry.conjugate(), modes[..., first])
    return product


def resistance(conductance: Any) -> Any:
    """The inverse, or 0 for a mode that cannot move."""
    return where_less(0.0, conductance, 1 / conductance, 0.0)


def _quadratic(linear: FieldModes, cross: CrossModes, pairs: Pairs, modes: np.ndarray, weight: Any) -> Any:
    crossed = (times(2 * entry * modes[i], modes[j]) for (i, j), entry in entries_of(pairs, cross).items())
    return (linear * (weight * modes * modes)).sum() + weight * sum(crossed)


def _measure_mode(
    coefficients: FieldModes, linear: FieldModes, cross: CrossModes, weights: Modes, *, pairs: Pairs
) -> Sums:
    return {
        "quadratic": Total(_quadratic(linear, cross, pairs, coefficients, weights[()])),
        "fluctuations": weights[()] * coefficients * coefficients,
    }


_measure = in_chunks("field", "fluctuations")(_measure_mode)


@in_chunks("field", "fluctuations", "friction", "changes")
def _advance(
    out: FieldModes,
    base: FieldModes,
    slopes: StageModes,
    linear: FieldModes,
    cross: CrossModes,
    conductance: FieldModes,
    weights: Modes,
    *,
    b: PerStage,
    probes: Probes,
    pairs: Pairs,
) -> Sums:
    out[...] = base + b @ slopes
    return {
        **_measure_mode(out, linear, cross, weights, pairs=pairs),
        "probes": Total([_quadratic(linear, cross, pairs, base + p @ slopes, weights[()]) for p in probes]),
        "friction": weights[()] * np.array(list(map(resistance, conductance))) * slopes * slopes,
        "changes": weights[()] * (b @ slopes) ** 2,
    }


@in_chunks("field")
def _add_linear_part(
    potentials: StageModes,
    states: StageModes,
    linear: FieldModes,
    cross: CrossModes,
    kept: Modes,
    *,
    scales: PerStage | None,
    pairs: Pairs,
) -> None:
    pointwise = potentials if scales is None else scales[:, None] * potentials
    potentials[...] = kept[()] * (pointwise + times_linear(linear, cross, pairs, states))


@Kernel
def _rates(
    out: StageRow, potentials: StageRow, conductance: Modes, weights: Modes, *, mobility: Number
) -> Sums:
    out[...] = mobility * conductance[()] * potentials
    return {"dissipations": weights[()] * out * potentials}


@in_chunks("field", "least")
def _least(linear: FieldModes, weights: Modes) -> Sums:
    return {"least": Min([where_less(0.0, weights[()], each, np.inf) for each in linear])}


@in_chunks("field", "squares")
def _weighted_squares(
    coefficients: FieldModes, symbols: Annotated[np.ndarray, Axes("symbol", "mode")], weights: Modes
) -> Sums:
    square, top = symbols[0], where_less(symbols[1], 1.0, symbols[1], 1.0)
    reach = top
    for _ in range(TOP_SQUARINGS):
        reach = reach.trace.call("sqrt", reach)
    return {"squares": np.outer([square, square * reach, top], weights[()] * coefficients**2)}


@Kernel
def _follow(
    out: Annotated[np.ndarray, Axes("row", "mode")],
    coefficients: FieldModes,
    responses: CrossModes,
    *,
    pairs: Pairs,
    rows: tuple[int, ...],
) -> None:
    fields = [*coefficients, *[0.0] * (len(out) - len(coefficients))]
    for (follower, field), response in entries_of(pairs, responses).items():
        fields[follower] += times(response, coefficients[field])
    out[list(rows)] = fields


class SpectralOperators(Operators):
    """The paper's Section 4. Integrals are sums over the modes, by Parseval's identity."""

    def __init__(
        self, space: Spectral, energy: Quadratized, conserved: tuple[bool, ...], keeps_mean: tuple[bool, ...]
    ) -> None:
        self.space, self._energy, self._channels = space, energy, energy.form.channels
        device, linear = space.device, space.device.rows((len(conserved),), space.size)
        self._holds, entries = False, self._fill_linear(linear, device)
        self.pairs, cross = self._as_rows({(i, j): entry for (i, j), entry in entries.items() if i < j})

        conductance = device.rows((len(conserved),), space.size)
        squares = space.squared_wavenumbers() if any(conserved) else None
        for row, conserves, keeps in zip(conductance, conserved, keeps_mean, strict=True):
            space.fill(row, squares if conserves else 1.0, device)
            device.copy(row[: int(keeps)], 0.0)
        if space.grid.dealias:
            device.map(np.multiply, conductance, conductance, space.kept)

        derivatives = [channel.derivative for channel in self._channels if channel.derivative != IDENTITY]
        squared_derivatives = HOST.rows((len(derivatives),), space.size)
        for row, derivative in zip(squared_derivatives, derivatives, strict=True):
            row[...] = space.product_symbol(derivative, derivative)
        self.symbols = Symbols(*map(device.upload, (linear, conductance, squared_derivatives, cross)))
        self.channel_norms = np.array([np.max(symbol) for symbol in self._channel_symbols()])
        self.mobility_norms, self.own = device.reduce(np.maximum, conductance), space.means(linear)
        self.mean_conductances, self._mean_cross = space.means(conductance), cross[:, 0].tolist()
        self.linear_norms = device.reduce(np.maximum, linear)

        # The kernels leave out the mean, which would drown a small fluctuation in round-off.
        self._weights = device.rows((), space.size, np.float32)
        device.copy(self._weights[1:], space.weights[1:])

    @functools.cached_property
    def least_linear(self) -> list[float]:
        return self.least_among(self.space.weights).tolist()

    def least_among(self, weights: np.ndarray) -> np.ndarray:
        """Each field's least of L, among the modes that have a weight."""
        return _least(self.symbols.linear, weights, device=self.space.device)["least"]

    def _entries(self) -> Entries:
        """With any condensed fields. A square is integrated by parts, unless it is borrowed."""
        energy, entries = self._energy, Entries()

        def factor(by_parts: bool, left: Derivative, right: Derivative) -> Any:
            symbol = self.space.product_factor(left, right, by_parts)
            return 1j * symbol if (left.order + right.order) % 2 else symbol

        squares = {m: value for m, value in energy.condensed.items() if is_diagonal(m)}
        others = {m: value for m, value in energy.condensed.items() if m not in squares}
        for terms, by_parts in (
            *((energy.spectral, True), (energy.stabiliser, False)),
            *(({m: value}, len(fields_of(m)) == 1) for m, value in energy.modal.items()),
            *((energy.crossed, False), (squares, True), (others, False)),
        ):
            add_entries(entries, terms, functools.partial(factor, by_parts))
        return entries

    def _fill_linear(self, linear: np.ndarray, device: Device) -> Entries:
        """With the diagonal of the entries that it returns."""
        eliminate_beyond(entries := self._entries(), len(linear))
        for field, row in enumerate(linear):
            self.space.fill(row, np.real(entries.get((field, field), 0.0)), device)
        return entries

    def _as_rows(self, entries: Entries) -> tuple[Pairs, np.ndarray]:
        """On the host."""
        parts = {
            (first, second, is_imaginary): part
            for (first, second), entry in sorted(entries.items())
            for is_imaginary, part in ((False, np.real(entry)), (True, np.imag(entry)))
            if np.any(part)
        }
        rows = HOST.rows((len(parts),), self.space.size)
        for row, part in zip(rows, parts.values(), strict=True):
            self.space.fill(row, part, HOST)
        return tuple(parts), rows

    @functools.cached_property
    def _responses(self) -> tuple[Pairs, np.ndarray]:
        pairs, rows = self._as_rows(eliminate_beyond(self._entries(), len(self.own))[0])
        return pairs, self.space.device.upload(rows)

    def add_condensed(self, out: np.ndarray, coefficients: np.ndarray, rows: list[int]) -> None:
        """Write the fields, and then the condensed ones that follow from them, to these ``rows``."""
        pairs, responses = self._responses
        _follow(out, coefficients, responses, pairs=pairs, rows=tuple(rows), device=self.space.device)

    @functools.cached_property
    def mean_responses(self) -> Entries:
        """The factors from the fields' means to those of the condensed ones."""
        pairs, responses = self._responses
        means = zip(pairs, self.space.means(responses).tolist(), strict=True)
        return {(first, second): mean for (first, second, is_imaginary), mean in means if not is_imaginary}

    def hold_shortest_waves(self, curvatures: np.ndarray) -> None:
        """A first derivative drops the Nyquist mode, so a chequerboard would cost no gradient energy."""
        if not (self._holds or curvatures.any()):
            return
        self._holds, symbol = True, self.space.product_symbol
        with self.space.device.on_host(self.symbols.linear) as linear:
            self._fill_linear(linear, HOST)
            for field, row in enumerate(linear):
                dropped = sum(
                    curvature * (symbol(derivative, derivative, True) - symbol(derivative, derivative))
                    for (own, derivative), curvature in zip(self._channels, curvatures, strict=True)
                    if own == field
                )
                np.maximum(row, self.own[field] + dropped, out=row, where=dropped > 0)

    def _channel_symbols(self) -> list[np.ndarray | float]:
        derivatives = iter(self.space.device.download(self.symbols.squared_derivatives))
        return [next(derivatives) if c.derivative != IDENTITY else 1.0 for c in self._channels]

    def _quadratic(self, means: np.ndarray, other_modes: np.ndarray) -> np.ndarray:
        pairs = zip(self._mean_cross, self.pairs, strict=True)
        crossed = sum(symbol * means[..., first] * means[..., second] for symbol, (first, second, _) in pairs)
        return (other_modes + means**2 @ self.own) / 2 + crossed

    def _norms(self, coefficients: np.ndarray, sums: Sums) -> Norms:
        means = self.space.means(coefficients)
        return Norms(means, np.sqrt(sums["fluctuations"]), self._quadratic(means, sums["quadratic"]))

    def measure(self, coefficients: np.ndarray) -> Norms:
        arrays = coefficients, self.symbols.linear, self.symbols.cross, self._weights
        return self._norms(coefficients, _measure(*arrays, pairs=self.pairs, device=self.space.device))

    def advance(
        self, out: np.ndarray, base: np.ndarray, slopes: np.ndarray, b: np.ndarray, probes: np.ndarray
    ) -> Advance:
        symbols = self.symbols.linear, self.symbols.cross, self.symbols.conductance
        sums = _advance(
            *(out, base, slopes, *symbols, self._weights),
            pairs=self.pairs,
            b=b,
            probes=probes,
            device=self.space.device,
        )
        mean_slopes = self.space.means(slopes)
        return Advance(
            self._norms(out, sums),
            changes=np.sqrt(sums["changes"] + (b @ mean_slopes) ** 2),
            probed=self._quadratic(self.space.means(base) + probes @ mean_slopes, sums["probes"]),
            friction=sums["friction"] + mean_slopes**2 * self.mean_conductances,
        )

    def bind_linear(
        self, potentials: np.ndarray, states: np.ndarray, scales: np.ndarray | None
    ) -> list[Operation]:
        arrays = potentials, states, self.symbols.linear, self.symbols.cross, self.space.kept
        return [_add_linear_part.bind(*arrays, scales=scales, pairs=self.pairs, device=self.space.device).run]

    def bind_rates(self, out: np.ndarray, potentials: np.ndarray, field: int, mobility: float) -> Call:
        arrays = out, potentials, self.symbols.conductance[field], self.space.weights
        return _rates.bind(*arrays, mobility=mobility, device=self.space.device)

    def waves(self, curvatures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        hessian = self.space.device.download(self.symbols.linear).copy()
        for channel, curvature, symbol in zip(
            self._channels, curvatures, self._channel_symbols(), strict=True
        ):
            hessian[channel.field] += curvature * symbol
        return self.space.device.download(self.symbols.conductance), hessian

    def squared_wavenumbers(self) -> np.ndarray:
        return self.space.flat(self.space.squared_wavenumbers())

    @functools.cached_property
    def _roughness_weights(self) -> tuple[np.ndarray, list[Operation]]:
        grid, reaches = self.space.grid, self.space.reaches
        # The wavenumbers count in the inverse spacing, so that single precision has their range.
        squares = [
            (np.pi * min(grid.spacing) / h * r) ** 2 for h, r in zip(grid.spacing, reaches, strict=True)
        ]
        tops = [(r * (1 + grid.dealias)) ** 2 ** (1 + TOP_SQUARINGS) * (r > 0.01) for r in reaches]
        return self.space.bind_sums_over_axes(squares, tops)

    def roughness(self, coefficients: np.ndarray) -> Roughness:
        symbols, filling = self._roughness_weights
        perform(filling)
        arrays = coefficients, symbols, self._weights
        gradients, reaches, unresolved = _weighted_squares(*arrays, device=self.space.device)["squares"]
        dispersion = 0.1 * (reaches / np.maximum(FOLDING * gradients, 1e-300)) ** FOLDING_POWER
        return Roughness(
            gradients / min(self.space.grid.spacing) ** 2, unresolved, np.minimum(dispersion, 1.0)
        )
