"""What a run will cost, estimated before it starts."""

import math

import numpy as np

from heqcore.models import GradientFlow
from heqcore.schemes.method import Method
from heqcore.solvers.anderson import MIXING_DEPTH
from heqcore.solvers.local.memory import local_bytes, may_solve_locally
from heqcore.space import Grid


def _stages(method: Method) -> int:
    return method.tableau.stages if method.tableau else 1


def memory_bytes(model: GradientFlow, grid: Grid, method: Method, cells: int | None = None) -> int:
    """The size of the solver's arrays, with those of the steps that start a run or end it between steps.

    Within a mask, only its ``cells`` of material count.
    """
    form = model.derive_on(grid).energy.form
    fields, channels = len(model.members), len(form.channels)
    states, stages = 3, _stages(method)
    if method.formula:
        states, stages = method.formula.steps + 5, 1 + (method.formula.steps + 2) // 2
    elif not method.adaptive:
        stages *= 2
    on_volumes = grid.method == "finite_volume"
    corners = 2 ** len({axis for _, d in form.channels for axis in d.odd_axes}) if on_volumes else 1
    per_stage = 2 * (fields + corners * channels) + (0 if on_volumes else fields * (1.5 + MIXING_DEPTH))
    has_flux = bool(form.varying or form.sources or form.noises)
    per_stage += has_flux * (2 * fields + len(form.varying) + len(form.mobility_channels))
    per_stage += corners * (2 * len(form.drives) + len(form.eliminated))
    per_stage += len(form.penalised) * fields * (2 + _stages(method))
    if method.tableau and not method.adaptive:
        per_stage += 2 * fields  # The misses of the guess.
    arrays = states * (fields + corners * len(form.variables)) + stages * per_stage
    arrays += 5 * fields + 2 * channels + 4
    arrays += (len(form.coordinates) - len(form.axes)) * (1 + corners + grid.ndim) + bool(form.equilibria) * (
        20 * fields + 5 * channels
    )
    a = method.tableau.a if method.tableau else np.ones((1, 1))
    local = local_bytes(model, grid, stages, cells) if on_volumes or may_solve_locally(model, grid, a) else 0
    return math.ceil(8 * (cells or grid.size) * arrays) + local


def relative_cost(model: GradientFlow, grid: Grid, method: Method, t_end: float) -> float:
    """Roughly the points transformed in the whole run; good for putting runs in order."""
    steps = 1000 if method.dt is None else t_end / method.dt + 1
    # Few steps are large steps, and those take more iterations.
    iterations = (
        2 + 200 / math.sqrt(steps + 100) + (method.predictor_sweeps if method.predictor in (2, 3) else 0)
    )
    return steps * iterations * _stages(method) * len(model.derive_on(grid).energy.form.channels) * grid.size
