"""The loop around a traced function: its loads, stores and reductions."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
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


# For each kind of reduction: its start, LLVM's name for it, and how the results of two ranges join.
_REDUCTIONS = {Max: (-math.inf, "fmax", np.maximum), Min: (math.inf, "fmin", np.minimum)}
_SUM = (0.0, "fadd", np.add)
_ITEMS = {4: "float", 8: "double"}
_LONG_BODY, _BLOCK_LINES, _MANY_ROWS = 3000, 200, 100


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

    The ``source`` takes a table of words, and the constants. The table has the address for the results,
    whether to join them with those already there, and the range of points, then each array's address and
    leading strides. In ``single`` precision it has only plain sums, and adds them up in double precision.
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
        self._wide = f"<{width} x double>"
        self._setup: list[str] = []
        self._carried: list[str] = []
        self._finish: list[str] = []
        self._stores: list[tuple[np.ndarray, tuple[int, ...], Value, str, int]] = []
        self._words = self._constants = 0
        self.shapes: dict[str, tuple[int, ...]] = {}
        """Of the results, which are written one after another."""
        self.joins: list[np.ufunc] = []
        """For each number among them, how those of two ranges combine."""

        self._results, goes_on, self._begin, self._end = map(self._next_word, ("ptr", "i64", "i64", "i64"))
        self._goes_on = self._set_up(f"icmp ne i64 {goes_on}, 0")
        positional = list(map(self._stand_in, arrays))
        named = {name: self._stand_in(keyword) for name, keyword in keywords.items()}
        check_axes(function, positional, named)
        for name, reduction in (function(*positional, **named) or {}).items():
            self._reduce(name, reduction)
        # Every load precedes every store, so an array may be both read and written.
        for array, index, loaded, pointer, size in self._stores:
            if array[index] is not loaded:
                item = _ITEMS[size]
                value = trace.convert(trace.operand(array[index]), trace.item, item)
                trace.lines.append(f"store <{width} x {item}> {value}, ptr {pointer}, align {size}")
        for literal in trace.literals.values():
            self._setup.append(
                f"{literal.name} = bitcast {trace.type} {self._uniform(()).name} to {trace.type}"
            )
        self.literals = np.array(list(trace.literals), float).tobytes()
        """They follow the uniform arguments among the constants."""
        # Optimising a loop over hundreds of arrays takes seconds, and gains nothing: it waits on memory.
        vast = len(trace.lines) > _LONG_BODY and len(self._stores) > _MANY_ROWS and not _branches(trace.lines)
        self.source, self.is_worth_optimising = self._source(), not vast

    def _stand_in(self, argument: Any) -> Any:
        """What the function is given for an argument."""
        if isinstance(argument, PerPoint):
            return self._array(*argument)
        if isinstance(argument, Gathered):
            return self._gathered(*argument)
        if isinstance(argument, Uniform):
            return self._uniform(argument.shape)
        if isinstance(argument, Group):
            return argument.record(**{name: self._stand_in(inner) for name, inner in argument.attributes})
        return argument

    def _set_up(self, instruction: str) -> str:
        name = f"%s{len(self._setup)}"
        self._setup.append(f"{name} = {instruction}")
        return name

    def _next_word(self, kind: str) -> str:
        address = self._set_up(f"getelementptr i64, ptr %table, i64 {self._words}")
        self._words += 1
        return self._set_up(f"load {kind}, ptr {address}, align 1")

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

    def _array(self, shape: tuple[int, ...], size: int) -> np.ndarray:
        trace, item = self._trace, _ITEMS[size]
        array = np.empty(shape, dtype=object)
        for index, row in self._rows(shape).items():
            pointer = trace.emit(f"getelementptr {item}, ptr {row}, i64 %i").name
            value = trace.emit(f"load <{trace.width} x {item}>, ptr {pointer}, align {size}")
            array[index] = value = Value(trace, trace.convert(value.name, item, trace.item))
            self._stores.append((array, index, value, pointer, size))
        return array

    def _uniform(self, shape: tuple[int, ...]) -> Any:
        trace = self._trace
        array = np.empty(shape, dtype=object)
        for index in np.ndindex(shape):
            address = self._set_up(f"getelementptr double, ptr %constants, i64 {self._constants}")
            self._constants += 1
            scalar = self._set_up(f"load <1 x double>, ptr {address}, align 1")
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
            assert kind is not Total and kind not in _REDUCTIONS
            term = trace.convert(trace.operand(term), "float", "double")
            return trace.emit(f"fadd {self._wide} {total.name}, {term}")
        if kind in _REDUCTIONS:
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
        trace, kind = self._trace, type(reduction)
        terms = np.asarray(getattr(reduction, "terms", reduction), dtype=object)
        start, operation, join = _REDUCTIONS.get(kind, _SUM)
        self.shapes[name] = terms.shape
        intrinsic = f"@llvm.vector.reduce.{operation}.v{trace.width}f64"
        seed_type, seed = ("double, ", "double 0.0, ") if operation == "fadd" else ("", "")
        trace.declarations.add(f"declare double {intrinsic}({seed_type}{self._wide})")
        both = "fadd double {}, {}"
        if kind in _REDUCTIONS:
            both = f"call double @llvm.{operation[1:]}num.f64(double {{}}, double {{}})"
            trace.declarations.add(f"declare double @llvm.{operation[1:]}num.f64(double, double)")
        for term in terms.flat:
            total = self._carry(start, lambda total, term=term: self._accumulate(kind, term, total))  # type: ignore[misc]
            slot = len(self.joins)
            self.joins.append(join)
            self._finish += [
                f"%r{slot} = call double {intrinsic}({seed}{self._wide} {total.name})",
                f"%o{slot} = getelementptr double, ptr {self._results}, i64 {slot}",
                f"%earlier{slot} = load double, ptr %o{slot}",
                f"%joined{slot} = " + both.format(f"%earlier{slot}", f"%r{slot}"),
                f"%result{slot} = select i1 {self._goes_on}, double %joined{slot}, double %r{slot}",
                f"store double %result{slot}, ptr %o{slot}",
            ]

    def _source(self) -> str:
        return "\n".join(
            [
                *sorted(self._trace.declarations),
                "define void @loop(ptr %table, ptr %constants) {",
                "entry:",
                *self._setup,
                "br label %body",
                "body:",
                f"%i = phi i64 [{self._begin}, %entry], [%next, %latch]",
                *self._carried,
                *_in_blocks(self._trace.lines),
                "br label %latch",
                "latch:",
                f"%next = add i64 %i, {self._trace.width}",
                f"%more = icmp slt i64 %next, {self._end}",
                "br i1 %more, label %body, label %exit",
                "exit:",
                *self._finish,
                "br label %return",
                "return:",
                "ret void",
                "}",
            ]
        )
