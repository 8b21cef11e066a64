"""Fourier, cosine and sine transforms of one line, as passes for a ``LineKernel``.

The complex transform is Cooley and Tukey's, by decimation in frequency. A real line is taken as a complex one
of half the length, and a cosine transform is that of a reordered real line, as in Makhoul, IEEE Trans.
Acoust. Speech Signal Process. 28 (1980). Signs and scales are those of ``Device.bind_transform``.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from heqcore.kernels.cpu.lines import Pass

# A larger butterfly overflows the registers by more than it saves in passes.
MAX_RADIX = 8

Pair = tuple[Any, Any]
"""The real and the imaginary part of a traced number."""


@functools.cache
def radices(length: int) -> tuple[int, ...] | None:
    """The fewest and most even factors up to ``MAX_RADIX``, if it has such."""
    if length <= MAX_RADIX:
        return (length,)
    splits = ((radix, radices(length // radix)) for radix in range(2, MAX_RADIX + 1) if length % radix == 0)
    options = [(radix, *rest) for radix, rest in splits if rest]
    return min(options, key=lambda option: (len(option), sum(option), option), default=None)


def _turn(numerator: Any, denominator: int) -> np.ndarray:
    """exp(2πi numerator/denominator), correctly rounded where the processor has a longer format."""
    angle = 8 * np.arctan(np.longdouble(1)) * (np.asarray(numerator) % denominator) / denominator
    cosine, sine = (
        np.where(abs(part) < 1e-15, 0, part).astype(float) for part in (np.cos(angle), np.sin(angle))
    )
    return cosine + 1j * sine


def _times(z: Pair, w: Pair) -> Pair:
    if isinstance(w[0], float) and abs(w[0]) == abs(w[1]):
        if w[0] == w[1]:
            return (z[0] - z[1]) * w[0], (z[0] + z[1]) * w[0]
        return (z[0] + z[1]) * w[0], (z[1] - z[0]) * w[0]
    return z[0] * w[0] - z[1] * w[1], z[0] * w[1] + z[1] * w[0]


def _sum_and_difference(left: Pair, right: Pair) -> list[Pair]:
    return [(left[0] + right[0], left[1] + right[1]), (left[0] - right[0], left[1] - right[1])]


def _prime_transform(z: list[Pair], sign: int) -> list[Pair]:
    """For an odd length. It is written so that equal entries cancel exactly."""
    length, half = len(z), len(z) // 2
    sums, gaps = zip(*(_sum_and_difference(z[j], z[-j]) for j in range(1, half + 1)), strict=True)
    out = [(sum((s[0] for s in sums), z[0][0]), sum((s[1] for s in sums), z[0][1]))] * length
    for k in range(1, half + 1):
        turns = _turn(sign * k * np.arange(1, half + 1), length).tolist()
        even = [sum((s[p] - 2 * z[0][p]) * w.real for s, w in zip(sums, turns, strict=True)) for p in (0, 1)]
        odd = [sum(gap[p] * w.imag for gap, w in zip(gaps, turns, strict=True)) for p in (0, 1)]
        out[k], out[-k] = (even[0] - odd[1], even[1] + odd[0]), (even[0] + odd[1], even[1] - odd[0])
    return out


def _short_transform(z: list[Pair], sign: int) -> list[Pair]:
    length = len(z)
    if length == 2:
        return _sum_and_difference(*z)
    radix = 4 if length % 4 == 0 and length > 4 else next(r for r in range(2, length + 1) if length % r == 0)
    if radix == length:
        return _prime_transform(z, sign)
    rest = length // radix
    columns = [_short_transform(z[j::rest], sign) for j in range(rest)]
    out = list(z)
    for q in range(radix):
        turns = _turn(sign * q * np.arange(rest), length).tolist()
        turned = [_times(column[q], (w.real, w.imag)) for column, w in zip(columns, turns, strict=True)]
        out[q::radix] = _short_transform(turned, sign)
    return out


def _pairs(numbers: list[Any]) -> list[Pair]:
    return list(zip(numbers[::2], numbers[1::2], strict=True))


@functools.cache
def _butterfly(sign: int) -> Callable[[list[Any], list[Any]], list[Any]]:
    def butterfly(numbers: list[Any], constants: list[Any]) -> list[Any]:
        """The constants are a twiddle factor for each result but the first, or one scale, or none."""
        first, *others = _short_transform(_pairs(numbers), sign)
        if len(constants) > 1:
            others = list(map(_times, others, _pairs(constants)))
        scale = constants[0] if len(constants) == 1 else 1
        return [scale * part for pair in (first, *others) for part in pair]

    return butterfly


def _numbers(entries: np.ndarray) -> np.ndarray:
    """The places of both parts of each complex entry in each row."""
    return (2 * entries[..., None] + [0, 1]).reshape(len(entries), -1)


def _in_place(length: int, sign: int) -> tuple[list[Pass], np.ndarray]:
    """The passes of a complex transform, and the frequency that they leave at each entry."""
    passes, frequencies, span = [], np.zeros(length, int), length
    for radix in radices(length) or ():
        rest = span // radix
        entries = np.arange(length).reshape(-1, radix, rest).swapaxes(1, 2).reshape(-1, radix)
        turns = _turn(sign * (entries[:, :1] % rest) * np.arange(1, radix if rest > 1 else 1), span)
        passes.append(Pass(_butterfly(sign), _numbers(entries), _numbers(entries), turns.view(float)))
        frequencies[entries] += np.arange(radix) * (length // span)
        span = rest
    return passes, frequencies


def _to_places(last: Pass, frequencies: np.ndarray, places: np.ndarray) -> Pass:
    """The ``last`` pass, with number n of the result in its natural order written to ``places[n]``."""
    return last._replace(writes=places[_numbers(frequencies[last.writes[:, ::2] // 2])])


def complex_passes(length: int, forward: bool) -> list[Pass]:
    passes, frequencies = _in_place(length, -1 if forward else 1)
    last = _to_places(passes[-1], frequencies, np.arange(2 * length))
    return [*passes[:-1], last._replace(constants=np.full((len(last.reads), int(forward)), 1 / length))]


def _mapped(matrix: list[Any], z: Pair) -> Pair:
    return matrix[0] * z[0] + matrix[1] * z[1], matrix[2] * z[0] + matrix[3] * z[1]


def _mirror(low: Pair, high: Pair, twiddle: Pair) -> tuple[Pair, Pair]:
    """Between modes k and n/2 − k of a real line and those of its complex form, in either direction."""
    even, odd = (low[0] + high[0], low[1] - high[1]), (low[0] - high[0], low[1] + high[1])
    turned = _times(odd, twiddle)
    return (even[0] + turned[0], even[1] + turned[1]), (even[0] - turned[0], turned[1] - even[1])


def _separate(numbers: list[Any], constants: list[Any]) -> list[Any]:
    """The constants are the twiddle factor, and a matrix for each of the two modes."""
    low, high = _pairs(numbers)
    low, high = _mirror(low, high, (constants[0], constants[1]))
    return [*_mapped(constants[2:6], low), *_mapped(constants[6:], high)]


def _combine(numbers: list[Any], constants: list[Any]) -> list[Any]:
    low, high = map(_mapped, (constants[2:6], constants[6:]), _pairs(numbers))
    return [part for pair in _mirror(low, high, (constants[0], constants[1])) for part in pair]


def real_passes(length: int, forward: bool, cosine: bool) -> list[Pass]:
    """For an even ``length``."""
    half, sign = length // 2, -1 if forward else 1
    low = np.arange(half // 2 + 1)
    modes = np.column_stack([low, half - low])
    order, stored = np.arange(length), _numbers(modes)
    matrices = np.tile(np.eye(2), (*modes.shape, 1, 1))
    matrices[0, :, 1, 1] = 0  # The first and the last mode are real.
    if cosine:  # Cosines k and n − k are the parts of mode k, turned by a quarter of a point.
        order = np.append(order[::2], order[::-2])
        stored = np.stack([modes, -modes % length], axis=-1).reshape(-1, 4)
        turns = _turn(modes, 4 * length)
        matrices = np.stack([turns.real, turns.imag, turns.imag, -turns.real], axis=-1).reshape(
            matrices.shape
        )
        # The first and the last mode have one cosine each, which is read once or written twice.
        matrices[0, :, :, 1] = 0
        matrices[0, :, :, 0] = np.outer([1, math.sqrt(0.5 if forward else 2)], [1, forward])
    twiddles = sign * 1j * _turn(sign * low[:, None], length)
    constants = np.hstack([twiddles.view(float), matrices.reshape(-1, 8) / (2 * length if forward else 1)])

    passes, frequencies = _in_place(half, sign)
    if not forward:
        first = Pass(_combine, stored, _numbers(modes % half), constants)
        return [first, *passes[:-1], _to_places(passes[-1], frequencies, order)]
    last = Pass(_separate, _numbers(frequencies.argsort()[modes % half]), stored, constants)
    return [passes[0]._replace(reads=order[passes[0].reads]), *passes[1:], last]


@functools.cache
def _with_signs(function: Callable[..., Any], of_reads: bool) -> Callable[[list[Any], list[Any]], list[Any]]:
    def signed(numbers: list[Any], constants: list[Any]) -> list[Any]:
        """The constants begin with a sign for each number."""
        signs, others = constants[: len(numbers)], constants[len(numbers) :]
        if of_reads:
            return function(list(map(operator.mul, numbers, signs)), others)
        return list(map(operator.mul, function(numbers, others), signs))

    return signed


def sine_passes(length: int, forward: bool) -> list[Pass]:
    """The sines of a line are the cosines, in reverse, of that line with every other sign changed."""
    first, *middle, last = real_passes(length, forward, cosine=True)

    def signed(outer: Pass, places: np.ndarray) -> Pass:
        constants = np.hstack([(-1.0) ** places, outer.constants])
        return outer._replace(function=_with_signs(outer.function, forward), constants=constants)

    if forward:
        return [signed(first, first.reads), *middle, last._replace(writes=length - 1 - last.writes)]
    return [first._replace(reads=length - 1 - first.reads), *middle, signed(last, last.writes)]
