"""The loop around a traced function: its loads, stores and reductions."""

import math
import struct
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from heqcore.kernels.arguments import Record, check_axes
from heqcore.kernels.gather import gather
from heqcore.kernels.trace import Trace, Value


@dataclass
class Total:
    """A compensated sum over the points, for energies, whose differences matter down to round-off."""

    terms: Any


@dataclass
class Max:
    """The largest value over the points, NaN aside."""

    terms: Any


@dataclass
class Min:
    """The smallest value over the points, NaN aside."""

    terms: Any


def times(reduction: Any, factor: Value) -> Any:
    """A sum with each term multiplied, or an extreme as it is."""
    if isinstance(reduction, Max | Min):
        return reduction
    terms = np.array(getattr(reduction, "terms", reduction), dtype=object)
    for index in np.ndindex(terms.shape):
        terms[index] = factor * terms[index]
    return Total(terms) if isinstance(reduction, Total) else terms


class Uniform(NamedTuple):
    """The shape of an argument that is the same at all points."""

    shape: tuple[int, ...]


class PerPoint(NamedTuple):
    """The leading shape and the item size of an array that runs over the points."""

    shape: tuple[int, ...]
    size: int


class Gathered(NamedTuple):
    """What the source of a gather is, the leading shape of its indices, and their usual stride."""

    source: PerPoint
    shape: tuple[int, ...]
    stride: int


class Group(NamedTuple):
    """The class of a record, and what each of its attributes is."""

    record: type[Record]
    attributes: tuple[tuple[str, Any], ...]


# The start of each kind of reduction, by which a device knows it. That of a sum is 0.
_STARTS = {Max: -math.inf, Min: math.inf}
ITEMS = {4: "float", 8: "double"}
_LONG_BODY, _BLOCK_LINES, _MANY_ROWS = 3000, 200, 500


def constant(number: float) -> str:
    return f"double 0x{struct.pack('>d', number).hex()}"


def _branches(lines: list[str]) -> bool:
    return any(line.startswith("br ") for line in lines)


def _in_blocks(lines: list[str]) -> Iterator[str]:
    """LLVM's time grows with the square of a block's length, so branches never taken cut a long one."""
    cuts = len(lines) > _LONG_BODY and not _branches(lines)
    for number, line in enumerate(lines, 1):
        yield line
        if cuts and number % _BLOCK_LINES == 0:
            yield f"%never{number} = icmp slt i64 %i, -{number}"
            yield f"br i1 %never{number}, label %return, label %block{number}"
            yield f"block{number}:"


class Loop:
    """``function`` as LLVM text, for arguments that are each a constant, or one of the tuples above.

    A device puts a function around it. That has ``%table``, with each array's address and leading strides,
    ``%constants``, and the points' ``%begin`` and ``%end``. Its ``entry`` has the ``setup``, and it ends in
    ``return``. In ``single`` precision a loop has only plain sums, and adds them up in double precision.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        arrays: Sequence[PerPoint | Gathered | Group | None],
        keywords: Mapping[str, Any],
        width: int,
        single: bool = False,
    ) -> None:
        self._trace = trace = Trace(width, single)
        self.width, self._wide = width, f"<{width} x double>"
        self.setup: list[str] = []
        self._carried: list[str] = []
        self._stores: list[tuple[np.ndarray, tuple[int, ...], Value, str, int]] = []
        self.words = self.constants = 0
        """How many it reads from the table, and from the constants."""
        self._shapes: dict[str, tuple[int, ...]] = {}
        self.totals: list[tuple[str, float]] = []
        """For each number of the results: the vector that the last pass leaves, and its start."""

        positional = list(map(self._stand_in, arrays))
        named = {name: self._stand_in(keyword) for name, keyword in keywords.items()}
        check_axes(function, positional, named)
        for name, reduction in (function(*positional, **named) or {}).items():
            self._reduce(name, reduction)
        # Every load precedes every store, so an array may be both read and written.
        for array, index, loaded, pointer, size in self._stores:
            if array[index] is not loaded:
                item = ITEMS[size]
                value = trace.convert(trace.operand(array[index]), trace.item, item)
                trace.lines.append(f"store <{width} x {item}> {value}, ptr {pointer}, align {size}")
        for literal in trace.literals.values():
            self.setup.append(
                f"{literal.name} = bitcast {trace.type} {self._uniform(()).name} to {trace.type}"
            )
        self.literals = np.array(list(trace.literals), float).tobytes()
        """They follow the uniform arguments among the constants."""
        # Optimising a loop over hundreds of arrays takes seconds, and gains nothing: it waits on memory.
        vast = len(trace.lines) > _LONG_BODY and len(self._stores) > _MANY_ROWS and not _branches(trace.lines)
        self.declarations, self.is_worth_optimising = sorted(trace.declarations), not vast
        self.in_pairs = trace.in_pairs

    def passes(self, step: int | str) -> list[str]:
        """The blocks from ``body``, which makes at least one pass, to the label ``exit``."""
        return [
            "body:",
            "%i = phi i64 [%begin, %entry], [%next, %latch]",
            *self._carried,
            *_in_blocks(self._trace.lines),
            "br label %latch",
            "latch:",
            f"%next = add i64 %i, {step}",
            "%more = icmp slt i64 %next, %end",
            "br i1 %more, label %body, label %exit",
            "exit:",
        ]

    def results(self, numbers: np.ndarray) -> dict[str, np.ndarray]:
        """By name, views of the ``numbers`` that the ``totals`` come to."""
        results = {}
        for name, shape in self._shapes.items():
            results[name], numbers = numbers[: math.prod(shape)].reshape(shape), numbers[math.prod(shape) :]
        return results

    def _stand_in(self, argument: Any) -> Any:
        """What the function is given for an argument."""
        if isinstance(argument, PerPoint):
            return self._array(*argument, self._pointers(*argument))
        if isinstance(argument, Gathered):
            return self._gathered(*argument)
        if isinstance(argument, Uniform):
            return self._uniform(argument.shape)
        if isinstance(argument, Group):
            return argument.record(**{name: self._stand_in(inner) for name, inner in argument.attributes})
        return argument

    def _set_up(self, instruction: str) -> str:
        name = f"%s{len(self.setup)}"
        self.setup.append(f"{name} = {instruction}")
        return name

    def _next_word(self, kind: str) -> str:
        address = self._set_up(f"getelementptr i64, ptr %table, i64 {self.words}")
        self.words += 1
        return self._set_up(f"load {kind}, ptr {address}, align 8")

    def _rows(self, shape: tuple[int, ...]) -> dict[tuple[int, ...], str]:
        """The address of each row of the next array in the table."""
        start = self._next_word("ptr")
        strides = [self._next_word("i64") for _ in shape]
        rows = {}
        for index in np.ndindex(shape):
            row = start
            for position, stride in zip(index, strides, strict=True):
                offset = self._set_up(f"mul i64 {stride}, {position}")
                row = self._set_up(f"getelementptr i8, ptr {row}, i64 {offset}")
            rows[index] = row
        return rows

    def _gathered(self, source: PerPoint, shape: tuple[int, ...], stride: int) -> np.ndarray:
        tables, rows = self._rows(shape), self._rows(source.shape)
        array = np.empty(shape + source.shape, dtype=object)
        for slot, table in tables.items():
            values = gather(self._trace, table, list(rows.values()), source.size, stride)
            for index, value in zip(rows, values, strict=True):
                array[slot + index] = value
        return array

    def _pointers(self, shape: tuple[int, ...], size: int) -> Iterator[str]:
        """To the present point of each row of the next array."""
        for row in self._rows(shape).values():
            yield self._trace.emit(f"getelementptr {ITEMS[size]}, ptr {row}, i64 %i").name

    def _array(self, shape: tuple[int, ...], size: int, pointers: Iterable[str]) -> np.ndarray:
        trace, item = self._trace, ITEMS[size]
        array = np.empty(shape, dtype=object)
        for index, pointer in zip(np.ndindex(shape), pointers, strict=True):
            value = trace.emit(f"load <{trace.width} x {item}>, ptr {pointer}, align {size}")
            array[index] = value = Value(trace, trace.convert(value.name, item, trace.item))
            self._stores.append((array, index, value, pointer, size))
        return array

    def _uniform(self, shape: tuple[int, ...]) -> Any:
        trace = self._trace
        array = np.empty(shape, dtype=object)
        for index in np.ndindex(shape):
            address = self._set_up(f"getelementptr double, ptr %constants, i64 {self.constants}")
            self.constants += 1
            scalar = self._set_up(f"load <1 x double>, ptr {address}, align 8")
            if trace.single:
                scalar = self._set_up(f"fptrunc <1 x double> {scalar} to <1 x float>")
            one = f"<1 x {trace.item}>"
            spread = f"shufflevector {one} {scalar}, {one} poison, <{trace.width} x i32>"
            array[index] = Value(trace, self._set_up(f"{spread} zeroinitializer"))
        return array if shape else array[()]

    def _carry(self, start: float, update: Callable[[Value], Any]) -> Value:
        """A value that each pass hands to the next. Returns what the last pass leaves."""
        trace, slot = self._trace, len(self._carried)
        self._carried.append("")
        after = update(Value(trace, f"%c{slot}"))
        first = Trace(trace.width).operand(start)
        self._carried[slot] = (
            f"%c{slot} = phi {self._wide} [{first}, %entry], [{trace.operand(after)}, %latch]"
        )
        return after

    def _accumulate(self, kind: type, term: Any, total: Value) -> Value:
        trace = self._trace
        if trace.single:
            assert kind is not Total and kind not in _STARTS
            term = trace.convert(trace.operand(term), "float", "double")
            return trace.emit(f"fadd {self._wide} {total.name}, {term}")
        if kind in _STARTS:
            return trace.select(trace.compare("ogt" if kind is Max else "olt", term, total), term, total)
        if kind is not Total:
            return total + term
        totals = []

        def lost(before: Value) -> Value:  # Kahan's correction
            corrected = term - before
            totals.append(total + corrected)
            return (totals[0] - total) - corrected

        self._carry(0.0, lost)
        return totals[0]

    def _reduce(self, name: str, reduction: Any) -> None:
        kind, terms = type(reduction), np.asarray(getattr(reduction, "terms", reduction), dtype=object)
        self._shapes[name], start = terms.shape, _STARTS.get(kind, 0.0)
        for term in terms.flat:
            total = self._carry(start, lambda total, term=term: self._accumulate(kind, term, total))  # type: ignore[misc]
            self.totals.append((total.name, start))
