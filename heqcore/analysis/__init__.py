"""Numbers from results: errors, orders, length scales, droplets and grains, and power laws.

Each function takes a result, or one of its fields, and keeps every dimension that it does not
reduce: snapshots, the members of a family and all swept keys. Results backed by dask stay lazy, but for
``domains``. A run that is missing or has diverged gives NaN.
"""

from heqcore.analysis.convergence import error, error_against_cost, observed_order
from heqcore.analysis.ends import final
from heqcore.analysis.morphology import domains, interface_area, phase_fraction, roughness
from heqcore.analysis.power_law import fit_power_law
from heqcore.analysis.spectra import characteristic_length, structure_factor

__all__ = [
    "characteristic_length",
    "domains",
    "error",
    "error_against_cost",
    "final",
    "fit_power_law",
    "interface_area",
    "observed_order",
    "phase_fraction",
    "roughness",
    "structure_factor",
]
