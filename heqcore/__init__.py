"""High-order, energy-stable solvers for gradient flows."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from heqcore.errors import HeqError, HeqWarning, InputError

if TYPE_CHECKING:
    from heqcore import analysis, exports, plots
    from heqcore.models import AllenCahn, CahnHilliard, GradientFlow, PhaseFieldCrystal, ThinFilm
    from heqcore.runs import open_result, run, simulate
    from heqcore.space import Grid
    from heqcore.sweeps import run_file, sweep

__all__ = [
    "AllenCahn",
    "CahnHilliard",
    "GradientFlow",
    "Grid",
    "HeqError",
    "HeqWarning",
    "InputError",
    "PhaseFieldCrystal",
    "ThinFilm",
    "analysis",
    "exports",
    "open_result",
    "plots",
    "run",
    "run_file",
    "simulate",
    "sweep",
]

# Layers load on first use, so that `heq --help` does not wait for SymPy, LLVM or dask.
_LAYERS = {
    "space": ("Grid",),
    "models": ("AllenCahn", "CahnHilliard", "GradientFlow", "PhaseFieldCrystal", "ThinFilm"),
    "runs": ("open_result", "run", "simulate"),
    "sweeps": ("run_file", "sweep"),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    for layer, names in _LAYERS.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{layer}"), name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
