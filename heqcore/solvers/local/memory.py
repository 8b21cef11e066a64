"""Which runs have the local iteration, and the memory that it takes."""

import math

import numpy as np

from heqcore.models import GradientFlow
from heqcore.models.linear import pair_of
from heqcore.models.quadratize import Quadratized
from heqcore.solvers.anderson import MIXING_DEPTH
from heqcore.space import Grid

# With more fields, it takes each alone and is no better than the Fourier iteration.
MAX_FIELDS = 12
# A spectral run goes without it beyond this size. That is the same on every machine, and so are the steps.
MAX_BYTES = 2**33
# A well is a penalty if it is this many times as stiff as the grid's shortest wave.
STIFF_VALLEY = 2.0


def local_bytes(model: GradientFlow, grid: Grid, stages: int, cells: int | None = None) -> int:
    """About the size of its arrays, from those of a Cahn-Hilliard flow and the count of coupled fields."""
    form, fields = model.derive_on(grid).energy.form, len(model.members)
    partners = min(fields, 2) if form.coupled_channels or form.cross_mobilities else 1
    # Coupled fields have more entries, and store them in double precision.
    matrix = (stages + 2 + 4 * grid.ndim) * partners**2 / 2
    levels = (matrix + 8) / (1 - 2.0 ** -max(grid.ndim, 2))
    factors = 72 * stages * fields if grid.size == max(grid.shape) else 0
    copies = 2 if form.limits.bounds else 1  # With the bounds and without
    transfers = 0 if grid.method == "finite_volume" else 7
    per_stage = fields * (levels + factors + transfers + 2 * MIXING_DEPTH + 20 + grid.ndim)
    return copies * math.ceil(8 * (cells or grid.size) * (stages * per_stage + 6 * grid.ndim))


def has_stiff_valley(energy: Quadratized, grid: Grid) -> bool:
    """Whether a well that couples fields is so stiff that it only holds them on its floor, as a penalty does.

    The stiff direction turns from point to point, so no constant coefficients can stand for it.
    """
    shortest, waves = math.pi / min(grid.spacing), np.zeros(1 + energy.form.channels[-1].field)
    for monomial, value in energy.spectral.items():
        left, right = pair_of(monomial)
        waves[left.field] += abs(value) * shortest ** (left.derivative.order + right.derivative.order)
    return any(
        0 < STIFF_VALLEY * waves[channel.field] < energy.stabiliser.get(channel.symbol**2, 0.0)
        for channel in energy.form.coupled_channels
        if not channel.derivative.order
    )


def may_solve_locally(model: GradientFlow, grid: Grid, a: np.ndarray) -> bool:
    """On a spectral grid, it is there for coefficients that can range widely, unless the run is huge."""
    derivation = model.derive_on(grid)
    form = derivation.energy.form
    hard = (
        form.varying
        or not derivation.polynomial
        or (
            form.coupled_channels
            and (not derivation.energy.wells or has_stiff_valley(derivation.energy, grid))
        )
    )
    reacts = form.fed_fields or form.feedback or not all(sink.is_number for sink in form.sinks.values())
    # Differences hold the short waves of a displacement far more stiffly than spectral derivatives do.
    elastic = any(channel.field in form.equilibria and channel.derivative.order for channel in form.channels)
    usable = (
        (hard or reacts)
        and not elastic
        and np.triu(a).any()
        and not grid.dealias
        and len(model.members) <= MAX_FIELDS
    )
    return bool(usable) and local_bytes(model, grid, len(a)) < MAX_BYTES
