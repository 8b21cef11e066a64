"""A flow on a spectral grid as w' = λ w + gain × force, with a list of instructions for the forces.

All constant quadratic terms are in λ. Fields that these couple are turned into each mode's eigenvectors, and
equilibrium fields are eliminated mode by mode. The discrete equations are heqcore's.
"""

import itertools
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import sympy
from scipy.sparse.csgraph import connected_components

from benchmarks.rivals.flow import DEVICE, Flow, Formulas
from heqcore.models.channels import RATE, Channel, channel_of, channels_in
from heqcore.models.linear import is_diagonal
from heqcore.models.polynomials import monomials
from heqcore.space import IDENTITY, Derivative
from heqcore.space.spectral import Spectral


class Sum(NamedTuple):
    out: str
    factors: dict[str, Any]


class Inverse(NamedTuple):
    out: sympy.Symbol
    source: str
    derivative: Derivative = IDENTITY
    face: int | None = None


class Points(NamedTuple):
    outs: list[sympy.Symbol]
    formulas: Formulas


class Forward(NamedTuple):
    """The adjoint of an ``Inverse``."""

    out: str
    source: sympy.Symbol
    derivative: Derivative = IDENTITY
    face: int | None = None
    add: bool = False


class Plan(NamedTuple):
    """The ``instructions`` lead from the spectra w0, w1, ... to the ``forces``, which are named."""

    rates: list[Any]
    gains: list[Any]
    forces: list[str]
    instructions: list[Any]
    numbers: np.ndarray
    """Those of the formulas."""
    to_fields: list[Sum]
    from_fields: list[Sum]


class Transforms:
    """By scipy.fft, on a periodic grid or between walls. Sine m is kept in the place of cosine m."""

    def __init__(self, space: Spectral) -> None:
        self._space, self._grid, self._factors = space, space.grid, {}
        if len(set(space.grid.boundary)) > 1:
            raise NotImplementedError("the rivals take one kind of boundary on all axes")
        self._periodic = space.grid.boundary[0] == "periodic"

    def _factor(self, derivative: Derivative, face: int | None) -> Any:
        if (derivative, face) not in self._factors:
            self._factors[derivative, face] = self._space._plan(derivative, face)[:4]
        return self._factors[derivative, face]

    def inverse(self, modes: np.ndarray, derivative: Derivative = IDENTITY, face: int | None = None) -> Any:
        factor, _, cosines, sines = self._factor(derivative, face)
        if self._periodic:
            modes = modes if factor is None else factor * modes
            return scipy.fft.irfftn(modes, self._grid.shape, norm="forward", overwrite_x=factor is not None)
        if factor is None:
            return scipy.fft.idctn(modes, norm="forward")
        values = np.zeros(self._grid.shape)
        np.multiply(factor, modes[cosines], out=values[sines])
        for axis in range(values.ndim):
            function = scipy.fft.idst if axis in derivative.odd_axes else scipy.fft.idct
            values = function(values, axis=axis, norm="forward", overwrite_x=True)
        return values

    def forward(self, values: np.ndarray, derivative: Derivative = IDENTITY, face: int | None = None) -> Any:
        _, factor, cosines, sines = self._factor(derivative, face)
        if self._periodic:
            modes = scipy.fft.rfftn(values, norm="forward")
            return modes if factor is None else np.multiply(modes, factor, out=modes)
        if factor is None:
            return scipy.fft.dctn(values, norm="forward")
        for axis in range(values.ndim):
            function = scipy.fft.dst if axis in derivative.odd_axes else scipy.fft.dct
            values = function(values, axis=axis, norm="forward")
        modes = np.zeros(self._grid.shape)
        np.multiply(factor, values[sines], out=modes[cosines])
        return modes


class Planner:
    """``states`` are some that the run passes through, which give the ranges for the stabiliser."""

    def __init__(self, flow: Flow, states: list[np.ndarray]) -> None:
        if flow.moving != list(range(len(flow.moving))) or {c.field for c in flow.forces} - {*flow.moving}:
            raise NotImplementedError("equilibrium fields must come last, and be in quadratic terms alone")
        self.flow, self.space = flow, Spectral(flow.grid, DEVICE)
        self.transforms = Transforms(self.space)
        self._squares = self.space.squared_wavenumbers()
        self._varying = [field for field in flow.moving if not flow.mobilities[field].is_number]
        self._linear = self._quadratic_part()
        curvatures = {
            (left, right): (-1) ** ((left.derivative.order - right.derivative.order) // 2) * curvature
            for left, right in itertools.combinations_with_replacement(flow.forces, 2)
            if is_diagonal(left.symbol * right.symbol)
            if (curvature := flow.forces[left].diff(right.symbol)) != 0
        }
        self._pairs = {pair: sympy.Symbol(f"s{index}") for index, pair in enumerate(curvatures)}
        self._ranges = self._extremes([*curvatures.values(), *flow.mobilities[: len(flow.moving)]], states)
        self._potentials = self._pointwise_potentials()
        self._fluxes = {field: self._flux(field) for field in self._varying}

    def _symbol(self, left: Channel, right: Channel, keep_nyquist: bool = False) -> Any:
        factor = self.space.product_factor(left.derivative, right.derivative, keep_nyquist)
        return factor * 1j if (left.derivative.order + right.derivative.order) % 2 else factor

    def _quadratic_part(self) -> np.ndarray:
        """L, with the modes' axes first and then two for the moving fields."""
        count, moving = len(self.flow.mobilities), len(self.flow.moving)
        linear = np.zeros((*self._squares.shape, count, count), complex)
        for left, right, value in self.flow.quadratic:
            symbol = value * self._symbol(left, right, is_diagonal(left.symbol * right.symbol))
            linear[..., left.field, right.field] += symbol
            linear[..., right.field, left.field] += np.conj(symbol)
        if moving < count:
            inverse = np.linalg.pinv(linear[..., moving:, moving:], hermitian=True)
            relaxed = linear[..., :moving, moving:] @ inverse @ linear[..., moving:, :moving]
            linear = linear[..., :moving, :moving] - relaxed
        return linear if np.abs(linear.imag).max() > 1e-12 * np.abs(linear).max() else linear.real

    def _extremes(self, expressions: list[sympy.Expr], states: list[np.ndarray]) -> np.ndarray:
        channels, transforms, found = channels_in(*expressions), self.transforms, []
        function = Formulas(expressions, [c.symbol for c in channels], tidy=False).in_numpy
        for state in states:
            values = [transforms.inverse(transforms.forward(state[c.field]), c.derivative) for c in channels]
            found.append([(np.min(each), np.max(each)) for each in function(*values)])
        return np.stack([np.min(found, axis=(0, 2)), np.max(found, axis=(0, 2))])

    def _pointwise_potentials(self) -> list[Any]:
        """From the spectra u0, u1, ... to the remainder's part of μ in p0, p1, ..., less the stabiliser's."""
        flow, forces = self.flow, dict(self.flow.forces)
        for (left, right), number in self._pairs.items():
            if left.field not in self._varying and flow.mobilities[left.field] != 0:
                sign = (-1) ** ((left.derivative.order - right.derivative.order) // 2)
                for one, other in {(left, right), (right, left)}:
                    forces[one] -= sign * number * other.symbol
        pulled = [channel for channel in forces if flow.mobilities[channel.field] != 0]
        inputs = channels_in(*(forces[c] for c in pulled), *flow.mobilities[: len(flow.moving)])
        outs = [sympy.Dummy() for _ in pulled]
        formulas = Formulas([forces[c] for c in pulled], [c.symbol for c in inputs], [*self._pairs.values()])
        return [
            *(Inverse(c.symbol, f"u{c.field}", c.derivative) for c in inputs),
            Points(outs, formulas),
            *(
                Forward(f"p{c.field}", out, c.derivative, add=c.field in [d.field for d in pulled[:index]])
                for index, (c, out) in enumerate(zip(pulled, outs, strict=True))
            ),
        ]

    def _flux(self, field: int) -> list[Any]:
        """From μ in the spectrum m to the negative of the rate in r, for a mobility that varies."""
        mobility, conserved, instructions = self.flow.mobilities[field], self.flow.conserved[field], []
        channels, force, flux = channels_in(mobility), sympy.Dummy(), sympy.Dummy()
        symbols = {c.symbol: sympy.Dummy() if conserved else c.symbol for c in channels}
        points = Points([flux], Formulas([mobility.xreplace(symbols) * force], [*symbols.values(), force]))
        for face in range(self.flow.grid.ndim) if conserved else [None]:
            derivative = IDENTITY.along(face) if conserved else IDENTITY
            if conserved:
                instructions += [Inverse(symbols[c.symbol], f"u{c.field}", c[1], face) for c in channels]
            instructions += [Inverse(force, f"m{field}", derivative, face), points]
            instructions.append(Forward(f"r{field}", flux, derivative, face, add=bool(face)))
        return instructions

    def plan(self, share: float) -> Plan:
        """The stabiliser takes this ``share`` of the way from each curvature's least value to its largest."""
        flow, (low, high), pairs = self.flow, self._ranges, len(self._pairs)
        numbers = (low + share * (high - low))[:pairs]
        mobilities = (low + (1 + share) / 2 * (high - low))[pairs:]
        linear = self._linear.copy()
        for (left, right), number in zip(self._pairs, numbers, strict=True):
            symbol = (1 + (left != right)) * np.abs(self._symbol(left, right))
            linear[..., left.field, left.field] += number * symbol
        conductances = [m * (self._squares if flow.conserved[f] else 1.0) for f, m in enumerate(mobilities)]
        rates = [-conductances[f] * linear[..., f, f].real for f in flow.moving]
        gains, forces = [-each for each in conductances], [f"p{f}" for f in flow.moving]
        to_fields = [Sum(f"u{f}", {f"w{f}": 1.0}) for f in flow.moving]
        from_fields, after = [Sum(f"w{f}", {f"u{f}": 1.0}) for f in flow.moving], []

        count, groups = connected_components(self._linear.reshape(-1, *linear.shape[-2:]).any(axis=0))
        for group in (np.flatnonzero(groups == index) for index in range(count)):
            if len(group) == 1:
                continue
            if {*group} & {*self._varying}:
                raise NotImplementedError("fields that derivatives couple need constant mobilities")
            roots = np.stack([np.sqrt(conductances[f] + 0 * self._squares) for f in group], axis=-1)
            block = linear[..., group[:, None], group]
            values, vectors = np.linalg.eigh(roots[..., None] * block * roots[..., None, :])
            scales = np.where(roots > 0, roots, 1.0)
            for i, f in enumerate(group):
                into = {g: vectors[..., j, i].conj() / scales[..., j] for j, g in enumerate(group)}
                back = {f"w{g}": scales[..., i] * vectors[..., i, j] for j, g in enumerate(group)}
                to_fields[f] = Sum(f"u{f}", back)
                from_fields[f] = Sum(f"w{f}", {f"u{g}": factor for g, factor in into.items()})
                after.append(Sum(f"n{f}", {f"p{g}": conductances[g] * factor for g, factor in into.items()}))
                rates[f], gains[f], forces[f] = -values[..., i], -1.0, f"n{f}"

        for f, flux in self._fluxes.items():
            after += [Sum(f"m{f}", {f"p{f}": 1.0, f"w{f}": self._linear[..., f, f].real}), *flux]
            after.append(Sum(f"n{f}", {f"r{f}": 1.0, f"w{f}": rates[f]}))
            gains[f], forces[f] = -1.0, f"n{f}"
        fed: dict[int, dict[str, Any]] = defaultdict(dict)
        for f, source in flow.sources:
            for monomial, value in monomials(source).items():
                channel = channel_of(monomial)
                if channel and channel.field == f and flow.mobilities[f] == 0:
                    rates[f] = rates[f] + value * self._symbol(Channel(f), channel)
                elif channel and channel.field - RATE in self._varying and flow.mobilities[f] == 0:
                    fed[f][f"r{channel.field - RATE}"] = -value
                else:
                    raise NotImplementedError(f"the rivals cannot take the source {monomial}")
        for f, factors in fed.items():
            after.append(Sum(f"n{f}", factors))
            gains[f], forces[f] = 1.0, f"n{f}"
        instructions = [*to_fields, *self._potentials, *after]
        return Plan(rates, gains, forces, instructions, numbers, to_fields, from_fields)
