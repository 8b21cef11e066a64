"""What a user asks to see of a run, as expressions: series, derived fields, and the test that stops it.

A chain of series that each use a later one is limited to 12. A derived field that another output uses may
have 2,000 parts when written out.
"""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import sympy

from heqcore.errors import InputError
from heqcore.expressions.symbolic import is_test
from heqcore.expressions.syntax import Node, quoted, read
from heqcore.models.channels import (
    Channel,
    Shared,
    all_symbols,
    channels_in,
    is_late,
    means_behind,
    orders_of,
    symbols_in,
    with_floats,
)
from heqcore.models.closures import free_fields
from heqcore.models.feedback import inflow_symbol
from heqcore.models.flow import GradientFlow
from heqcore.models.mobility import in_basis
from heqcore.models.names import under_key
from heqcore.models.polynomials import degree, opened
from heqcore.models.reader import Reader
from heqcore.models.wall_energy import with_wall_differences
from heqcore.models.walls import walled_axes
from heqcore.space import IDENTITY, Grid
from heqcore.space.derivative import ONE_SIDED

# The numbers that the solver has measured already
TOTALS = {name: sympy.Symbol(name, real=True) for name in ("energy", "modified_energy", "work")}
STEADY = sympy.Symbol("steady", real=True)
# The sign of NaN
UNDEFINED = 2
MAX_CHAIN = 12
# An output that another uses is written out there, so a chain of them could double with each link. A number
# with more parts than the first figure is computed apart, and a field with more than the second is refused.
_FEW_PARTS = 40
MAX_PARTS = 2_000


class Reduction(NamedTuple):
    """``symbol`` is the ``mean``, the ``integral`` or the ``largest`` value of ``density``."""

    symbol: sympy.Symbol
    kind: str
    density: sympy.Expr


@dataclass(frozen=True, eq=False)
class Formulas:
    """Expressions that are evaluated together, their ``reductions`` with inner ones first, and the arrays."""

    expressions: tuple[sympy.Expr, ...] = ()
    reductions: tuple[Reduction, ...] = ()
    arrays: Mapping[sympy.Symbol, str] = field(default_factory=dict)

    @functools.cached_property
    def symbols(self) -> frozenset[sympy.Symbol]:
        return all_symbols(*self.expressions, *(reduction.density for reduction in self.reductions))

    @functools.cached_property
    def uses_totals(self) -> bool:
        return not self.symbols.isdisjoint(TOTALS.values())

    @functools.cached_property
    def given(self) -> list[sympy.Symbol]:
        """The unknowns and the inflows."""
        return sorted((s for s in self.symbols if "unknown_" in s.name or "inflow_" in s.name), key=str)

    @functools.cached_property
    def needs_motion(self) -> bool:
        return bool(self.given) or any(map(is_late, self.symbols))

    def in_basis(self, basis: Any) -> "Formulas":
        """In the solver's fields ψ, where the model's are ``basis`` ψ."""
        return self.changed(lambda expression: in_basis(expression, basis))

    def from_levels(self, levels: Sequence[float]) -> "Formulas":
        """In fields that count from these ``levels``."""
        moved = {Channel(f).symbol: Channel(f).symbol + level for f, level in enumerate(levels) if level}
        return self.changed(lambda expression: expression.xreplace(moved))

    def changed(self, change: Callable[[sympy.Expr], sympy.Expr]) -> "Formulas":
        reductions = tuple(r._replace(density=change(r.density)) for r in self.reductions)
        return Formulas(tuple(map(change, self.expressions)), reductions, self.arrays)


class StopTest(NamedTuple):
    """A ``condition`` made of ``comparisons`` and ``STEADY``. ``gaps`` has each left side less its right."""

    condition: Any
    comparisons: tuple[Any, ...]
    gaps: Formulas

    @property
    def awaits_rest(self) -> bool:
        return STEADY in self.condition.free_symbols

    def holds(self, signs: Iterable[int], steady: bool) -> bool:
        """Given the sign of each gap. A comparison with NaN fails."""
        outcomes = {
            comparison: comparison.func(sign, 0) if sign != UNDEFINED else sympy.false
            for comparison, sign in zip(self.comparisons, signs, strict=True)
        }
        return bool(self.condition.xreplace({**outcomes, STEADY: sympy.Integer(steady)}))


class Observables(NamedTuple):
    series: Formulas
    derived: Formulas
    stop: StopTest | None

    def rows(self, grid: Grid, fields: int) -> int:
        """About how many arrays of the grid's size it takes to evaluate them."""
        corners = 2**grid.ndim if grid.method == "finite_volume" else 1
        parts = self.series, self.derived, *([self.stop.gaps] if self.stop else [])
        derivatives = sum(c.derivative != IDENTITY for part in parts for c in channels_in(*part.symbols))
        copies = 2 * len(channels_in(*self.derived.symbols)) + 2 * len(self.derived.expressions)
        copies += 30 * fields * sum(part.needs_motion for part in parts)
        return corners * derivatives + copies + (4 * fields if self.stop and self.stop.awaits_rest else 0)


def _by_sign(comparison: Any) -> Any:
    """Without abs(), so that a narrow band such as abs(a - b) < 1e-3 shows as changes of sign."""
    for size in sorted(comparison.atoms(sympy.Abs), key=str)[:1]:
        (inner,) = size.args
        above, below = (_by_sign(comparison.xreplace({size: value})) for value in (inner, -inner))
        return sympy.And(inner >= 0, above) | sympy.And(inner < 0, below)
    return comparison


@functools.lru_cache(maxsize=2**14)
def _parts(expression: sympy.Basic) -> int:
    """A long sum over a family counts as its longest term, since it is computed once."""
    if isinstance(expression, Shared):
        return max(map(_parts, sympy.Add.make_args(expression.args[0])))
    return 1 + sum(map(_parts, expression.args))


class _Largest(sympy.Function):
    """Marks the density of a ``Mean`` that stands for its largest value."""

    is_number = False


class _OutputReader(Reader):
    """Also knows the outputs by their names. In the stop these win over the model's, and elsewhere lose."""

    def __init__(self, model: GradientFlow, grid: Grid, outputs: Mapping[str, tuple[str, str]]) -> None:
        """``outputs`` has the text and the run-file key of each."""
        texts = model._texts
        super().__init__(texts.fields, texts.names, grid.ndim, grid)
        self._outputs, self._taken = outputs, {*self.names, *texts.names.texts}
        self._averages = {f"mean_{field.name}": field.name for field in texts.fields if not field.count}
        self._chain: list[str] = []
        self._found: dict[str, sympy.Expr] = {}
        self._in_stop = False
        new = {**TOTALS, **dict.fromkeys([*self._averages, *outputs], sympy.S.Zero)}
        self.names = {**new, **self.names}
        self.functions = {**self.functions, "largest": self._largest, "least": lambda e: -self._largest(-e)}
        equations = model.derive_on(grid).equations
        self._density, self._free = equations.bulk_densities[0], free_fields(equations, grid)
        self._patches, self._inflows = equations.walls.patches, equations.walls.inflows
        self._has_walls = grid.method == "finite_volume" and bool(walled_axes(grid))

    def _largest(self, density: sympy.Expr) -> sympy.Expr:
        return self._mean(False, _Largest(density))

    @property
    def uniforms(self) -> set[sympy.Symbol]:
        return super().uniforms | set(map(inflow_symbol, self._inflows))

    def _inflow(self, field: int) -> sympy.Expr:
        return inflow_symbol(field) if field in self._inflows else sympy.S.Zero

    def _name(self, name: str) -> sympy.Expr:
        if name not in self._indices:
            if name in self._outputs and (self._in_stop or name not in self._taken):
                return self._used_output(name)
            if name in self._averages and name not in self._taken:
                return self._mean(False, self.names[self._averages[name]])
        return super()._name(name)

    def _used_output(self, name: str) -> sympy.Expr:
        value = self.output(name)
        # The outcome of a test cannot be compared, but a symbol that stands for it can.
        if (_parts(value) > _FEW_PARTS or value.has(sympy.Piecewise)) and self._uniform(value):
            return self._largest(value)
        if _parts(value) > MAX_PARTS:
            self.fail(
                f"with the outputs that it uses written out, {name} has {_parts(value):,} parts; the limit "
                f"for a field that another output uses is {MAX_PARTS:,}"
            )
        return value

    def _written_out(self, name: str) -> sympy.Expr:
        with self._within(_in_stop=False):
            return super()._written_out(name)

    def output(self, name: str) -> sympy.Expr:
        if name not in self._found:
            text, key = self._outputs[name]
            if name in self._chain:
                cycle = " uses ".join([*self._chain[self._chain.index(name) :], name])
                raise InputError(f"these outputs form a cycle: {cycle}", key)
            if len(self._chain) > MAX_CHAIN:
                raise InputError(f"outputs may use each other {MAX_CHAIN} deep", key)
            with self._within(text=text, _indices={}, _in_stop=False, _chain=[*self._chain, name]):
                self._found[name] = self.read(text, key.partition(".")[2], "output")
        return self._found[name]

    def _uniform(self, expression: sympy.Expr) -> bool:
        return symbols_in(expression) <= {*self.uniforms, *TOTALS.values()}

    def check_uniform(self, expression: sympy.Expr, text: str, key: str) -> None:
        if not self._uniform(expression):
            raise InputError(
                f"{quoted(text)} varies from point to point, where one number is needed; use mean(...), "
                "integral(...), largest(...) or least(...)",
                key,
            )

    def stop_test(self, text: str) -> StopTest:
        if "steady" not in {*self._outputs, *self._taken} or (
            text.strip() == "steady" and "steady" not in self._outputs
        ):
            self.names, self._taken = {**self.names, "steady": STEADY}, {*self._taken, "steady"}
        self.text, self._in_stop, tree = text, True, read(text)
        self.check_names(text)
        if not self._is_test(tree):
            raise InputError(f"expected a test such as energy < 0.5, or steady, not {quoted(text)}")
        self._outline.check(tree)
        self.translate(text)  # For its limits and its messages
        condition = self.condition(tree).replace(lambda part: part.is_Relational, _by_sign)
        comparisons = sorted(
            condition.atoms(sympy.core.relational.Relational) - {sympy.Ne(STEADY, 0)}, key=str
        )
        gaps = [with_floats(comparison.lhs - comparison.rhs) for comparison in comparisons]
        for gap in gaps:
            if STEADY in symbols_in(gap):
                self.fail("steady is true or false, and can only be joined to other tests with 'and' or 'or'")
            self.check_uniform(gap, text, "time.stop")
        return StopTest(condition, tuple(comparisons), self.formulas(gaps, "time.stop"))

    def _is_test(self, node: Node) -> bool:
        if node.kind == "name" and node.text in self._outputs:
            return is_test(read(self._outputs[node.text][0]))
        return is_test(node) or (node.kind == "name" and node.text == "steady")

    def formulas(self, expressions: list[sympy.Expr], key: str) -> Formulas:
        """With only the reductions that they need, and with derivatives that reach to the walls."""
        reductions = []
        for symbol, density, extensive in means_behind(self.means, *expressions):
            if isinstance(density, _Largest):
                reductions.append(Reduction(symbol, "largest", self._to_walls(density.args[0], key, False)))
            else:
                derivatives = [c.symbol for c in channels_in(density) if c.derivative.order]
                summed = self._to_walls(density, key, as_energy=degree(density, derivatives) > 1)
                reductions.append(Reduction(symbol, "integral" if extensive else "mean", summed))
        reaching = tuple(self._to_walls(e, key, opened(e) == self._density) for e in expressions)
        return Formulas(reaching, tuple(reversed(reductions)), self.arrays)

    def _to_walls(self, expression: sympy.Expr, key: str, as_energy: bool) -> sympy.Expr:
        """``as_energy``, the fields with gradient terms have the free energy's own derivatives."""
        alike = orders_of(self._density).keys() if as_energy else set[int]()
        for fields, is_alike in ((alike, True), ({c.field for c in channels_in(expression)} - alike, False)):
            held = []
            for patch in self._patches:
                values = patch.extrapolated(but=self._free).values if is_alike else patch.values
                held.append(patch._replace(values={f: Shared(v) for f, v in values.items() if f in fields}))
            try:
                expression = with_wall_differences(expression, held, self._free, is_alike)
            except InputError:
                fault = "beside a wall with a value or an energy, a field has no mixed or third derivative"
                raise InputError(fault, key) from None
        one_sided = {
            Channel(field, derivative).symbol: Channel(field, derivative.multiplied(ONE_SIDED)).symbol
            for field, derivative in channels_in(expression)
            if derivative.order and not derivative.multiplier and field not in alike
            if field not in self._free or derivative.order > 1
        }
        return expression.xreplace(one_sided) if self._has_walls else expression


Texts = tuple[tuple[str, str], ...]


@functools.lru_cache(maxsize=256)
def read_observables(
    model: GradientFlow, grid: Grid, series: Texts, derived: Texts, stop: str | None
) -> Observables:
    """``series`` and ``derived`` pair each name with its text."""
    blocks = {"output.series": series, "output.derived": derived}
    outputs = {name: (text, f"{block}.{name}") for block, pairs in blocks.items() for name, text in pairs}
    reader = _OutputReader(model, grid, outputs)
    for name, text in series:
        reader.check_uniform(reader.output(name), text, outputs[name][1])
    for name, _ in derived:
        used = reader.formulas([reader.output(name)], outputs[name][1]).symbols
        for total in (total for total, symbol in TOTALS.items() if symbol in used):
            fault = f"a derived field is computed from a snapshot alone, so it cannot use {total}"
            raise InputError(fault, outputs[name][1])
    found = [
        reader.formulas([reader.output(name) for name, _ in pairs], key) for key, pairs in blocks.items()
    ]
    with under_key("time.stop"):
        return Observables(found[0], found[1], None if stop is None else reader.stop_test(stop))
