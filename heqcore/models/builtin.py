"""The paper's four models. ``gamma0`` is its γ₀, which moves a quadratic term from q into L."""

import inspect
from collections.abc import Mapping
from typing import Any, ClassVar

from heqcore.errors import InputError
from heqcore.expressions import nearest
from heqcore.models.flow import GradientFlow
from heqcore.models.names import read_parameter


class _BuiltIn(GradientFlow):
    name: ClassVar[str]
    density: ClassVar[str]
    linear_density: ClassVar[str]
    conserves: ClassVar[bool]

    def __init__(self, **given: float | str) -> None:
        values = {name: read_parameter(name, value, "model") for name, value in given.items()}
        for name in ("epsilon", "mobility", "c", "gamma0"):
            if values.get(name, 0) < 0:
                raise InputError(f"{name} must not be negative, but is {values[name]:g}", f"model.{name}")
        fields = {"phi": {"conserved": self.conserves, "mobility": values["mobility"]}}
        super().__init__(self.density, fields, values, linear=self.linear_density)
        # A run rebuilds the model from its name, which would lose what a subclass has redefined.
        named = BUILT_IN.get(self.name)
        parts = ("density", "linear_density", "conserves")
        if named and all(getattr(self, part) == getattr(named, part) for part in parts):
            self._spec = {"name": self.name, **values}


class _Interface(_BuiltIn):
    def __init__(self, epsilon: float | str, mobility: float | str = 1.0, gamma0: float | str = 1.0) -> None:
        super().__init__(epsilon=epsilon, mobility=mobility, gamma0=gamma0)


class AllenCahn(_Interface):
    """φ' = −M μ for the density ε²/2 |∇φ|² + (φ² − 1)²/4."""

    name = "allen_cahn"
    density = "epsilon^2/2*grad2(phi) + (phi^2 - 1)^2/4"
    linear_density = "epsilon^2/2*grad2(phi) + gamma0/2*phi^2"
    conserves = False


class CahnHilliard(_Interface):
    """φ' = ∇·(M ∇μ) for the density ε²/2 |∇φ|² + (φ² − 1)²/4."""

    name = "cahn_hilliard"
    density = AllenCahn.density
    linear_density = AllenCahn.linear_density
    conserves = True


class ThinFilm(_Interface):
    """φ' = −M μ for the density ε²/2 (Δφ)² + (|∇φ|² − 1)²/4: epitaxy with slope selection."""

    name = "thin_film"
    density = "epsilon^2/2*lap(phi)^2 + (grad2(phi) - 1)^2/4"
    linear_density = "epsilon^2/2*lap(phi)^2 + gamma0/2*grad2(phi)"
    conserves = False


class PhaseFieldCrystal(_BuiltIn):
    """φ' = ∇·(M ∇μ) for the density φ⁴/4 − a φ²/2 + b/2 |∇φ|² + c/2 ((1 + Δ)φ)²."""

    name = "phase_field_crystal"
    density = "phi^4/4 - a*phi^2/2 + b/2*grad2(phi) + c/2*(phi + lap(phi))^2"
    linear_density = "gamma0/2*phi^2 + b/2*grad2(phi) + c/2*(phi + lap(phi))^2"
    conserves = True

    def __init__(
        self,
        a: float | str,
        b: float | str = 0.0,
        c: float | str = 1.0,
        mobility: float | str = 1.0,
        gamma0: float | str = 1.0,
    ) -> None:
        super().__init__(a=a, b=b, c=c, mobility=mobility, gamma0=gamma0)


BUILT_IN: dict[str, type[GradientFlow]] = {
    model.name: model for model in (AllenCahn, CahnHilliard, PhaseFieldCrystal, ThinFilm)
}


def model_from_spec(spec: Mapping[str, Any]) -> GradientFlow:
    """The model of a run file's ``model`` block."""
    arguments = dict(spec)
    name = arguments.pop("name", None)
    if name is not None and name not in BUILT_IN:
        raise InputError(f"unknown model {name!r}; {nearest(name, BUILT_IN)}", "model.name")
    model = GradientFlow if name is None else BUILT_IN[name]
    known = inspect.signature(model).parameters
    if name is None and "free_energy" not in arguments:
        choices = ", ".join(BUILT_IN)
        raise InputError(f"the model has no name; give one of {choices}, or a free_energy", "model.name")
    for key in sorted(arguments.keys() - known.keys()):
        if name is None and any(key in inspect.signature(each).parameters for each in BUILT_IN.values()):
            place = "each field under fields" if key == "mobility" else "parameters"
            fault = (
                f"{key} is for a built-in model, which has a name; with a free_energy, it belongs to {place}"
            )
            raise InputError(fault, f"model.{key}")
        raise InputError(f"unknown key {key!r}; {nearest(key, known)}", f"model.{key}")
    for key in (key for key, entry in known.items() if entry.default is entry.empty and key not in arguments):
        raise InputError(f"the model needs {key}", f"model.{key}")
    return model(**arguments)
