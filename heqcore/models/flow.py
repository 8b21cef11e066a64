"""A gradient flow, given by its free energy and the mobility of each field."""

import copy
import functools
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from heqcore.errors import InputError
from heqcore.models.channels import Channel
from heqcore.models.closures import spectral_obstacles
from heqcore.models.condensation import condense
from heqcore.models.cross_terms import cross_terms_in
from heqcore.models.datum import Datum
from heqcore.models.derivation import Derivation, derive
from heqcore.models.description import describe
from heqcore.models.equations import Equations
from heqcore.models.fields import members_of, read_fields
from heqcore.models.frozen import FreezesWhenMade, Parameters
from heqcore.models.likeness import difference
from heqcore.models.mobility import read_entries
from heqcore.models.names import Names
from heqcore.models.texts import Texts, read_equations
from heqcore.models.walls import check_wall
from heqcore.space import Grid


class GradientFlow(metaclass=FreezesWhenMade):
    """The flow that lowers F = ∫ ``free_energy``.

    With μ = δF/δφ, a field follows φ' = −M μ, or φ' = ∇·(M ∇μ) if it is conserved. A model cannot be
    changed once it is made.

    Args:
        free_energy: The density, an expression of the fields, the parameters, ``x``, ``y``, ``z``, ``t``,
            ``grad2(u)``, ``lap(u)``, ``dx(u)``, ``dy(u)``, ``dz(u)``, ``invlap(u)``, ``convolve(u, symbol)``,
            ``mean(e)``, ``integral(e)`` and ``sum(i, e)``.
        fields: For each field's name, its settings. ``conserved`` is false (the default), true or
            ``"mean"``. ``mobility`` (1 by default), ``source`` and ``noise`` (kT) are numbers or expressions.
            ``count`` makes it a family, and ``equilibrium`` keeps μ = 0 at every instant. The field never
            leaves its ``bounds``, a lower and an upper one, of which one may be None. ``merge`` says whether
            a family's grains merge if they share a member and meet.
        parameters: Numbers, arrays on the grid, or expressions of each other, the position and ``t``.
        definitions: Named expressions, which may also use the fields and each other. A mapping with
            ``tdb``, ``phase``, ``fractions`` and ``temperature`` is a Gibbs energy from a CALPHAD database.
        unknowns: For each name, the equation that fixes this number at every instant.
        mobility_matrix: A symmetric matrix of numbers or expressions between the fields, in place of their
            own mobilities.
        constraints: Equations among the fields that hold at each point, such as ``"a + b + c == 1"``.
        linear: The density ½ φ Lφ of the part that every scheme treats implicitly. Derived if absent.
        auxiliary: The auxiliary variables q, such that the density is ``linear`` + ½ Σ q² up to
            quadratic terms. Derived if absent.
    """

    _frozen = False
    _condensation: "Condensation | None" = None

    def __init__(
        self,
        free_energy: str,
        fields: Mapping[str, Mapping[str, Any]],
        parameters: Mapping[str, Any] | None = None,
        *,
        definitions: Mapping[str, Any] | None = None,
        unknowns: Mapping[str, str] | None = None,
        mobility_matrix: Sequence[Sequence[float | str]] | None = None,
        constraints: Sequence[str] | None = None,
        linear: str | None = None,
        auxiliary: Sequence[str] | None = None,
    ) -> None:
        settings = read_fields(fields)
        names = Names(list(fields), parameters, definitions, unknowns)
        self.field_names = tuple(fields)
        self.unknown_names = tuple(names.unknowns)
        self.counts = {field.name: field.count for field in settings if field.count}
        """The size of each family."""
        self.members = tuple(members_of(settings))
        """The fields one by one, with a family's as ``eta[1]``, ``eta[2]``, ..."""
        self.equilibrium_names = tuple(field.name for field in settings if field.equilibrium)
        each = members_of(settings).values()
        self.conserved = tuple(field.conserved is True for field in each)
        self.keeps_mean = tuple(field.conserved == "mean" for field in each)
        known = names.numbers | names.formulas
        values = {name: known[name] for name in names.given if name in known}
        self.parameters: dict[str, Any] = Parameters(values, self._refusal)
        """All but the arrays: numbers, and the texts of those that vary."""
        self._mobilities = [str(field.mobility) for field in each]
        matrix = None
        if mobility_matrix is not None:
            if any(field.mobility != 1 for field in settings):
                raise InputError(
                    "give mobility_matrix or each field's mobility, not both", "model.mobility_matrix"
                )
            matrix = read_entries(mobility_matrix, [not field.equilibrium for field in each])
            self._mobilities = [str(row[field]) for field, row in enumerate(matrix)]
        auxiliary = [auxiliary] if isinstance(auxiliary, str) else auxiliary
        constraints = [constraints] if isinstance(constraints, str) else constraints
        self._texts = texts = Texts(
            free_energy=str(free_energy),
            fields=settings,
            names=names,
            matrix=matrix,
            linear=None if linear is None else str(linear),
            auxiliary=None if auxiliary is None else list(map(str, auxiliary)),
            constraints=list(map(str, constraints or ())),
        )
        optional = {
            "definitions": names.definitions or None,
            "unknowns": names.unknowns or None,
            "mobility_matrix": matrix,
            "constraints": texts.constraints or None,
            "linear": texts.linear,
            "auxiliary": texts.auxiliary,
        }
        self._spec: dict[str, Any] = {
            "free_energy": texts.free_energy,
            "parameters": names.given,
            "fields": {field.name: field.to_spec() for field in settings},
            **{key: value for key, value in optional.items() if value is not None},
        }
        self._definition = str(self._spec | {"parameters": names.fingerprints()})
        written = str(self._spec | {"parameters": names.formulas})
        self._needs_grid = bool(
            self.equilibrium_names or any(self.keeps_mean) or re.search(r"\b(invlap|convolve)\b", written)
        )
        # Mistakes show at once, on two axes unless the model speaks of the third.
        third = r"\b[dk]?z\b" if "convolve" in written else r"\bd?z\b"
        self._shown_ndim = 3 if re.search(third, written) else 2
        self._needs_grid |= any(feed.derivative.order for feed in self._shown.equations.feeds)
        self._has_cross_terms = bool(cross_terms_in(self._shown.energy.form.remainder))

    @property
    def _shown(self) -> Derivation:
        """The model with no grid."""
        return _derived(self, self._shown_ndim, None, "convex", ())

    @property
    def driven(self) -> bool:
        """Whether a source, noise, an open wall or the time in the free energy does work."""
        return self._shown.energy.form.driven

    @property
    def noisy(self) -> bool:
        return bool(self._shown.energy.form.noises)

    @property
    def array_parameters(self) -> dict[str, Any]:
        """As they were given."""
        return dict(self._texts.names.arrays)

    def parameters_behind(self, names: Iterable[str]) -> set[str]:
        """The parameters among ``names``, and all that they depend on."""
        return self._texts.names.behind(names)

    def parameter_values(
        self, names: Collection[str], coordinates: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
    ) -> dict[str, Any]:
        """Those of ``names`` that are parameters, given t and a grid's mesh, and the arrays' values."""
        return self._texts.names.values(names, coordinates, arrays)

    def to_spec(self) -> dict[str, Any]:
        """The run file's ``model`` block."""
        kept = {id(v): v for v in self.array_parameters.values() if not isinstance(v, Mapping | np.ndarray)}
        return copy.deepcopy(self._spec, kept)

    def mobility_text(self, field: int) -> str:
        """A field's mobility as it was written."""
        return self._mobilities[field]

    def merges(self, family: str) -> bool | None:
        """Its setting ``merge``."""
        return self._texts.fields[self.field_names.index(family)].merge

    def difference_within(self, family: str, grid: Grid) -> str:
        """Why a grain cannot move between its members, if it cannot."""
        return difference(self.derive_on(grid).equations, family)

    def check(self, grid: Grid) -> None:
        """Raise InputError if the model cannot work on ``grid``."""
        self.derive_on(grid)

    def derive_on(
        self, grid: Grid, kind: str = "convex", curvatures: Mapping[Channel, float] | None = None
    ) -> Derivation:
        """The quadratized model on ``grid``; see ``quadratize`` for the other arguments."""
        lent = tuple((curvatures or {}).items())
        needs_grid = (
            self._needs_grid or grid.power or (self._has_cross_terms and grid.method != "finite_volume")
        )
        return _derived(self, grid.ndim, grid if needs_grid else None, kind, lent)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, GradientFlow) and self._definition == other._definition

    def __hash__(self) -> int:
        return hash(self._definition)

    def __setattr__(self, name: str, value: Any) -> None:
        # Private names and properties are left to subclasses, for their own state.
        own = name.startswith("_") or isinstance(getattr(type(self), name, None), property)
        if self._frozen and not own:
            raise AttributeError(f"cannot set {name}: {self._refusal({name: value})}")
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        if self._frozen and not name.startswith("_"):
            raise AttributeError(f"cannot delete {name}: {self._refusal({})}")
        super().__delattr__(name)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._freeze()

    def _freeze(self) -> None:
        vars(self).update(parameters=Parameters(self.parameters, self._refusal), _frozen=True)

    def _refusal(self, changes: Mapping[str, Any]) -> str:
        """How to get the changed model, with those of ``changes`` that are parameters or arguments."""
        spec = self.to_spec()
        for name, value in changes.items():
            for block in (spec.get("parameters", {}), spec):
                if name in block:
                    block[name] = value
                    break
        return f"a model cannot be changed once it is made; make a new one, as in {self._call(spec)}"

    def _call(self, spec: Mapping[str, Any]) -> str:
        arguments = ", ".join(f"{key}={value!r}" for key, value in spec.items() if key != "name")
        return f"{type(self).__name__}({arguments})"

    def __str__(self) -> str:
        return "\n".join(f"{label:20}{equation}" for label, equation in describe(self._shown, latex=False))

    def _repr_latex_(self) -> str:
        lines = (rf"&\text{{{label}}} && {equation}" for label, equation in describe(self._shown, latex=True))
        return r"$$\begin{aligned}" + r" \\ ".join(lines) + r"\end{aligned}$$"

    def __repr__(self) -> str:
        return self._call(self._spec)


def with_method(model: GradientFlow, grid: Grid) -> Grid:
    """The grid, with finite volumes if the cosines of a spectral one would solve another problem."""
    if grid.method == "finite_volume":
        return grid
    equations, key = model.derive_on(grid).equations, "dealias" if grid.dealias else "method"
    cause = next(spectral_obstacles(equations, grid), "")
    if not (grid.dealias or grid.method):
        return (
            replace(grid, method="finite_volume") if cause or any(f.jumps for f in equations.feeds) else grid
        )
    if cause:
        raise InputError(f"{cause}; that needs finite volumes, so leave out {key}", f"grid.{key}")
    return grid


def with_walls(model: GradientFlow, walls: Mapping[str, Mapping[str, Any]], grid: Grid) -> GradientFlow:
    """The model with the terms of a run file's ``walls``, for finite volumes on this grid."""
    if not walls:
        return model
    for name in walls:
        check_wall(name, grid)
    walled = copy.copy(model)
    walled._texts, walled._definition = model._texts._replace(walls=walls), f"{model._definition} {walls}"
    walled._needs_grid, walled._shown_ndim = True, grid.ndim
    return walled


def about(model: GradientFlow, datum: Datum) -> GradientFlow:
    """The model in a time and in fields that count from the ``datum``."""
    if datum == Datum():
        return model
    moved = copy.copy(model)
    moved._texts, moved._definition = model._texts._replace(datum=datum), f"{model._definition} {datum}"
    return moved


class Condensation(NamedTuple):
    """Where a condensed model comes from."""

    whole: GradientFlow
    ordered: GradientFlow
    """The same with its equilibrium fields last."""
    rows: list[int]
    """The place in the whole model of each field of that."""


def condensation_of(model: GradientFlow) -> Condensation | None:
    return model._condensation


def condensed(model: GradientFlow, grid: Grid) -> GradientFlow:
    """The model without its equilibrium fields, if steps on this grid can do without them."""
    texts = model._texts
    if not model.equilibrium_names or grid.method == "finite_volume" or texts.matrix is not None:
        return model
    fields, ordered = tuple(sorted(texts.fields, key=lambda field: field.equilibrium)), model
    if fields != texts.fields:
        ordered = copy.copy(model)
        ordered._texts, ordered._definition = texts._replace(fields=fields), f"{model._definition} ordered"
    if not (equations := _condensed(ordered, grid)):
        return model
    rows, smaller = list(map(model.members.index, members_of(fields))), copy.copy(model)
    for name in ("members", "conserved", "keeps_mean", "_mobilities"):
        vars(smaller)[name] = tuple(getattr(model, name)[row] for row in rows[: len(equations.names)])
    smaller._condensation = Condensation(model, ordered, rows)
    smaller._definition = f"{model._definition} condensed"
    return smaller


# Equal models share these.
@functools.lru_cache(maxsize=256)
def _read(model: GradientFlow, ndim: int, grid: Grid | None) -> Equations:
    return read_equations(model._texts, ndim, grid)


@functools.lru_cache(maxsize=256)
def _condensed(model: GradientFlow, grid: Grid) -> Equations | None:
    return condense(_read(model, grid.ndim, grid))


@functools.lru_cache(maxsize=256)
def _derived(
    model: GradientFlow, ndim: int, grid: Grid | None, kind: str, curvatures: tuple[Any, ...]
) -> Derivation:
    given_matrix = model._texts.matrix is not None or bool(model._texts.constraints)
    if model._condensation:
        equations = _condensed(model._condensation.ordered, grid)
    elif grid and not (model._needs_grid or grid.power):  # Only its cross terms need the grid.
        equations = replace(_read(model, ndim, None), grid=grid)
    else:
        equations = _read(model, ndim, grid)
    assert equations
    return derive(equations, given_matrix, kind, dict(curvatures))
