"""Time stepping for the quadratized system Ψ' = N(Ψ) B Ψ. Nothing here knows a particular model."""

from typing import TYPE_CHECKING, Any

from heqcore.schemes.costs import memory_bytes, relative_cost
from heqcore.schemes.method import Method, step_time

if TYPE_CHECKING:
    from heqcore.schemes.integrator import Integrator

__all__ = ["Integrator", "Method", "memory_bytes", "relative_cost", "step_time"]


def __getattr__(name: str) -> Any:
    if name == "Integrator":  # Planning a sweep needs no compiler.
        from heqcore.schemes.integrator import Integrator

        return Integrator
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
