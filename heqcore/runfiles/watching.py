"""What a run file asks to watch: its series, its derived fields and its stop."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from heqcore.errors import InputError
from heqcore.expressions import canonical, names_in
from heqcore.expressions.syntax import Node, read
from heqcore.models import GradientFlow
from heqcore.models.observables import Formulas, Observables, read_observables
from heqcore.runfiles.schema import RunFile
from heqcore.schemes.limits import check_rates
from heqcore.space import Grid
from heqcore.stores.variables import check_output_names


@dataclass(frozen=True)
class Watching:
    """The texts, with those of the outputs by their names."""

    series: Mapping[str, str]
    derived: Mapping[str, str]
    stop: str | None

    def observables(self, model: GradientFlow, grid: Grid) -> Observables:
        if not (self.series or self.derived) and self.stop is None:
            return Observables(Formulas(), Formulas(), None)
        return read_observables(
            model, grid, tuple(self.series.items()), tuple(self.derived.items()), self.stop
        )

    def output_block(self) -> dict[str, Any]:
        return {key: dict(texts) for key in ("series", "derived") if (texts := getattr(self, key))}

    def fingerprints(self) -> list[Any]:
        """What a run's key takes of this, which is nothing if nothing is watched."""
        found = [self.series_keys(), self.derived_keys(), self.stop_key()]
        return found if any(found) else []

    def series_keys(self) -> list[str]:
        """For each series, a text that is the same wherever it has the same meaning."""
        return [self._key(text, name) for name, text in self.series.items()]

    def derived_keys(self) -> list[str]:
        return [self._key(text, name) for name, text in self.derived.items()]

    def stop_key(self) -> str:
        return "" if self.stop is None else self._key(self.stop, "")

    def _key(self, text: str, name: str) -> str:
        outputs, used, fresh = {**self.series, **self.derived}, set[str](), names_in(text)
        while fresh := (fresh & outputs.keys()) - used:
            used |= fresh
            fresh = {inner for outer in fresh for inner in names_in(outputs[outer])}
        return json.dumps(
            [name, canonical(text), {other: canonical(outputs[other]) for other in sorted(used)}]
        )


def meaning(key: str) -> str:
    """An output's key without its name, so that one which is only renamed is recognised."""
    return json.dumps(json.loads(key)[1:])


def implies(stop_key: str, earlier_key: str) -> bool:
    """Whether a stop cannot hold before an earlier one: it is the same, or only has a further threshold."""
    if stop_key == earlier_key or not earlier_key:
        return stop_key == earlier_key
    (_, text, used), (_, earlier_text, earlier_used) = map(json.loads, (stop_key, earlier_key))
    new, old = _threshold(text), _threshold(earlier_text)
    return bool(new and old and used == earlier_used and new[:2] == old[:2] and new[2] > old[2])


def _threshold(text: str) -> tuple[Node, float, float] | None:
    """A quantity, a sign and a level, if the quantity times the sign is above the level."""
    try:
        test = read(text)
    except InputError:  # The canonical form of 4π does not read back.
        return None
    if test.kind != "comparison" or len(test.children) != 2 or test.operators[0][0] not in "<>":
        return None
    (left, right), sign = test.children, 1.0 if test.operators[0][0] == ">" else -1.0
    if right.constant is not None:
        return left, sign, sign * right.constant
    return None if left.constant is None else (right, -sign, -sign * left.constant)


def resolve_watching(file: RunFile, model: GradientFlow, grid: Grid) -> Watching:
    series, derived = (
        {name: str(text) for name, text in (block or {}).items() if text is not None}
        for block in (file.output.series, file.output.derived)
    )
    for block, names in (("series", series), ("derived", derived)):
        for name in names:
            if not name.isidentifier() or name in ("pi", "π", "and", "or", "not"):
                fault = f"{name!r} cannot be a name; use letters, digits and underscores, and not pi"
                raise InputError(fault, f"output.{block}.{name}")
    unknowns = {name: name for name in model.unknown_names}
    series = {name: text for name, text in series.items() if unknowns.get(name) != text}
    blocks = {"model.unknowns": unknowns, "output.series": series, "output.derived": derived}
    check_output_names(model.field_names, blocks)
    series = unknowns | series
    watching = Watching(series, derived, file.time.stop)
    observables = watching.observables(model, grid)
    check_rates(model, grid, observables.series, "model.unknowns" if series == unknowns else "output.series")
    check_rates(model, grid, observables.derived, "output.derived")
    if observables.stop:
        check_rates(model, grid, observables.stop.gaps, "time.stop")
    return watching
