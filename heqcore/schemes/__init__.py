"""Time stepping for the quadratized system Ψ' = N(Ψ) B Ψ. Nothing here knows a particular model or space.

"The paper" is Gong, Zhao and Wang, Arbitrarily High-order Unconditionally Energy Stable Schemes for
Thermodynamically Consistent Gradient Flow Models.
"""

from heqcore.schemes.costs import memory_bytes, relative_cost
from heqcore.schemes.driver import StartedAgain
from heqcore.schemes.integrator import Integrator
from heqcore.schemes.method import Method, step_time

__all__ = ["Integrator", "Method", "StartedAgain", "memory_bytes", "relative_cost", "step_time"]
