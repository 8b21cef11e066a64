"""From a free energy and a mobility to the quadratized system Ψ' = N(Ψ) B Ψ."""

from heqcore.models.builtin import (
    BUILT_IN,
    AllenCahn,
    CahnHilliard,
    PhaseFieldCrystal,
    ThinFilm,
    model_from_spec,
)
from heqcore.models.flow import GradientFlow

__all__ = [
    "BUILT_IN",
    "AllenCahn",
    "CahnHilliard",
    "GradientFlow",
    "PhaseFieldCrystal",
    "ThinFilm",
    "model_from_spec",
]
