"""A gradient flow, given by its free energy and the mobility of each field."""

import copy
import functools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from heqcore.errors import InputError
from heqcore.expressions import RESERVED, nearest, number
from heqcore.models import display
from heqcore.models.channels import OPERATORS, Channel, channels_in, read_density
from heqcore.models.frozen import FreezesWhenMade, Parameters
from heqcore.models.linear import check_bounded, of_field, split_derivatives, stiffness
from heqcore.models.mobility import (
    check_matrix,
    cross_entries,
    diagonalise,
    in_basis,
    is_constant,
    read_entries,
)
from heqcore.models.polynomials import degree
from heqcore.models.quadratize import Quadratized, quadratize
from heqcore.space import AXES, Grid


@dataclass(frozen=True)
class Derivation:
    """A model on some number of axes, in fields ψ that each have their own mobility; φ = ``basis`` ψ."""

    energy: Quadratized
    mobilities: tuple[sympy.Expr, ...]
    basis: np.ndarray | None
    polynomial: bool


class GradientFlow(metaclass=FreezesWhenMade):
    """The flow that lowers F = ∫ ``free_energy``.

    With μ = δF/δφ, a field follows φ' = −M μ, or φ' = ∇·(M ∇μ) if it is conserved. A model cannot be
    changed once it is made.

    Args:
        free_energy: The density, an expression of the fields, the parameters, ``x``, ``y``, ``z``,
            ``grad2(u)``, ``lap(u)``, ``dx(u)``, ``dy(u)`` and ``dz(u)``.
        fields: For each field's name, ``conserved`` (false by default) and ``mobility`` (1 by
            default), a number or an expression.
        parameters: The values of the other names in those expressions.
        mobility_matrix: A symmetric matrix of numbers or expressions between the fields, in place of their
            own mobilities.
        linear: The density ½ φ Lφ of the part that every scheme treats implicitly. Derived if absent.
        auxiliary: The auxiliary variables q, such that the density is ``linear`` + ½ Σ q² up to
            quadratic terms. Derived if absent.
    """

    _frozen = False

    def __init__(
        self,
        free_energy: str,
        fields: Mapping[str, Mapping[str, Any]],
        parameters: Mapping[str, float | str] | None = None,
        *,
        mobility_matrix: Sequence[Sequence[float | str]] | None = None,
        linear: str | None = None,
        auxiliary: Sequence[str] | None = None,
    ) -> None:
        if not isinstance(fields, Mapping) or not fields:
            raise InputError(
                "fields must map names to settings, as in {'c': {'conserved': True}}", "model.fields"
            )
        self.field_names = tuple(fields)
        values = {
            name: read_parameter(name, value, "model.parameters")
            for name, value in (parameters or {}).items()
        }
        self.parameters: dict[str, float] = Parameters(values, self._refusal)
        _check_names(self.field_names, tuple(self.parameters))
        settings = {name: _field_settings(name, fields[name]) for name in fields}
        self.conserved = tuple(field["conserved"] for field in settings.values())
        self._mobilities = [str(field["mobility"]) for field in settings.values()]
        self._free_energy = str(free_energy)
        self._linear = None if linear is None else str(linear)
        definitions = [auxiliary] if isinstance(auxiliary, str) else auxiliary
        self._auxiliary = None if definitions is None else list(map(str, definitions))
        self._matrix = None
        if mobility_matrix is not None:
            if any(field["mobility"] != 1 for field in settings.values()):
                raise InputError(
                    "give mobility_matrix or each field's mobility, not both", "model.mobility_matrix"
                )
            self._matrix = read_entries(mobility_matrix, len(fields))
            self._mobilities = [str(row[field]) for field, row in enumerate(self._matrix)]
        optional = {
            "mobility_matrix": self._matrix,
            "linear": self._linear,
            "auxiliary": self._auxiliary,
        }
        self._definition: dict[str, Any] = {
            "free_energy": self._free_energy,
            "parameters": values,
            "fields": settings,
            **{key: value for key, value in optional.items() if value is not None},
        }
        self._spec = self._definition
        # Mistakes show at once, on two axes unless the model speaks of the third.
        self._shown_ndim = 3 if re.search(r"\bd?z\b", str(self._spec)) else 2
        self.derive(self._shown_ndim)

    def to_spec(self) -> dict[str, Any]:
        """The run file's ``model`` block."""
        return copy.deepcopy(self._spec)

    def mobility_text(self, field: int) -> str:
        """A field's mobility as it was written."""
        return self._mobilities[field]

    def check(self, grid: Grid) -> None:
        """Raise InputError if the model cannot work on ``grid``."""
        self.derive(grid.ndim)

    def derive(
        self, ndim: int, kind: str = "convex", curvatures: Mapping[Channel, float] | None = None
    ) -> Derivation:
        """The quadratized model on ``ndim`` axes; see ``quadratize`` for the other arguments."""
        return _derived(self, ndim, kind, tuple((curvatures or {}).items()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, GradientFlow) and str(self._definition) == str(other._definition)

    def __hash__(self) -> int:
        return hash(str(self._definition))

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

    def _read(self, text: str, key: str, ndim: int) -> sympy.Expr:
        return read_density(text, f"model.{key}", self.field_names, self.parameters, ndim)

    def _mobility_matrix(self, ndim: int) -> np.ndarray:
        """Expressions between all fields, whichever way they were given."""
        matrix = np.full((len(self.field_names),) * 2, sympy.S.Zero)
        if self._matrix is not None:
            matrix[...] = [[self._read(str(e), "mobility_matrix", ndim) for e in row] for row in self._matrix]
            check_matrix(matrix, self.field_names, self.conserved)
        for field, (name, text) in enumerate(zip(self.field_names, self._mobilities, strict=True)):
            key = f"fields.{name}.mobility" if self._matrix is None else "mobility_matrix"
            matrix[field, field] = mobility = self._read(text, key, ndim)
            if mobility.is_nonpositive and not mobility.is_zero:
                fault = f"the mobility {text} of {name} is negative, so the energy would rise"
                raise InputError(fault, f"model.{key}")
        return matrix

    def _derive(self, ndim: int, kind: str, curvatures: Mapping[Channel, float]) -> Derivation:
        show = functools.partial(display.plain, names=self.field_names, ndim=ndim)
        density = self._read(self._free_energy, "free_energy", ndim)
        if not channels_in(density) and not any(name in self._free_energy for name in self.field_names):
            raise InputError(
                f"the free energy {self._free_energy!r} depends on no field", "model.free_energy"
            )
        check_bounded(density, self.field_names, ndim, show)
        matrix = self._mobility_matrix(ndim)
        mobilities, cross = list(matrix.diagonal()), cross_entries(matrix)
        linear = None if self._linear is None else self._read(self._linear, "linear", ndim)
        auxiliary = [self._read(text, "auxiliary", ndim) for text in self._auxiliary or ()]
        basis = None
        if self._matrix is not None and is_constant(matrix):
            spectral, _ = split_derivatives(density)
            stiffnesses = [stiffness(of_field(spectral, field), ndim) for field in range(len(mobilities))]
            basis, values = diagonalise(matrix.astype(float), self.conserved, stiffnesses)
            mobilities, cross = [sympy.Float(value) for value in values], []
            density, linear = in_basis(density, basis), linear and in_basis(linear, basis)
            auxiliary = [in_basis(definition, basis) for definition in auxiliary]
        energy = quadratize(
            density, mobilities, cross, ndim, kind, linear, auxiliary or None, show, curvatures
        )
        return Derivation(energy, tuple(mobilities), basis, degree(density) < math.inf)

    def _equations(self, latex: bool) -> list[tuple[str, str]]:
        derivation = self.derive(self._shown_ndim)
        density = self._read(self._free_energy, "free_energy", self._shown_ndim)
        return display.equations(
            display.Printer(self.field_names, self._shown_ndim, latex),
            density,
            self.conserved,
            self._mobility_matrix(self._shown_ndim),
            derivation.energy,
            derivation.basis,
        )

    def __str__(self) -> str:
        return "\n".join(f"{label:20}{equation}" for label, equation in self._equations(latex=False))

    def _repr_latex_(self) -> str:
        lines = (rf"&\text{{{label}}} && {equation}" for label, equation in self._equations(latex=True))
        return r"$$\begin{aligned}" + r" \\ ".join(lines) + r"\end{aligned}$$"

    def __repr__(self) -> str:
        return self._call(self._spec)


@functools.lru_cache(maxsize=256)
def _derived(model: GradientFlow, ndim: int, kind: str, curvatures: tuple[Any, ...]) -> Derivation:
    """Equal models share their derivations."""
    return model._derive(ndim, kind, dict(curvatures))


def read_parameter(name: str, value: Any, block: str) -> float:
    try:
        return number(value)
    except InputError as error:
        raise InputError(f"{name}: {error}", f"{block}.{name}") from None


def _check_names(fields: Sequence[str], parameters: Sequence[str]) -> None:
    for block, names in (("fields", fields), ("parameters", parameters)):
        for name in names:
            key = f"model.{block}.{name}"
            if not (isinstance(name, str) and name.isidentifier()):
                raise InputError(f"{name!r} is not a name; use letters, digits and underscores", key)
            if name in RESERVED or name in AXES or name in OPERATORS:
                raise InputError(
                    f"the name {name!r} already has a meaning in expressions; choose another", key
                )
            if name in fields and name in parameters:
                raise InputError(f"{name!r} is both a field and a parameter", key)


def _field_settings(name: str, given: Any) -> dict[str, Any]:
    key, settings = f"model.fields.{name}", {"conserved": False, "mobility": 1.0}
    if not isinstance(given, Mapping | None):
        raise InputError(f"the field {name} needs settings such as {{'conserved': True, 'mobility': 1}}", key)
    for word in given or {}:
        if word not in settings:
            raise InputError(
                f"unknown key {word!r} of the field {name}; {nearest(word, settings)}", f"{key}.{word}"
            )
    conserved, mobility = (settings | dict(given or {})).values()
    if not isinstance(conserved, bool | np.bool_):
        raise InputError(f"conserved must be true or false, not {conserved!r}", f"{key}.conserved")
    if not isinstance(mobility, str):
        mobility = read_parameter("mobility", mobility, key)
    return {"conserved": bool(conserved), "mobility": mobility}
