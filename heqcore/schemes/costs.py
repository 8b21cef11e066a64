"""What a run will cost, estimated before it starts."""

import math

import numpy as np

from heqcore.models import GradientFlow
from heqcore.models.form import Form
from heqcore.schemes.method import Method
from heqcore.solvers.local.memory import local_bytes, may_solve_locally
from heqcore.solvers.split.scope import may_split, mixing_depth
from heqcore.space import Grid


def _stages(method: Method) -> int:
    return (
        method.tableau.stages
        if method.tableau
        else len(method.exponential.nodes)
        if method.exponential
        else 1
    )


def splits(model: GradientFlow, grid: Grid, method: Method) -> bool:
    """Whether a run has the split iteration. In single precision, it gains only some digits on a guess."""
    rough = method.adaptive and (method.solver_tolerance or 1.0) >= 1e-4 * (method.tolerance or 0.0)
    usual = method.auxiliary != "sav" and not method.exponential
    return rough and usual and may_split(model.derive_on(grid), grid)


def _exponential_arrays(form: Form, fields: int, stages: int) -> int:
    """Two states, the forces, the symbols of L, G and each derivative, the weights and a scratch row."""
    channels, derivatives = len(form.channels), sum(bool(c.derivative.order) for c in form.channels)
    arrays = 2 * (fields + channels) + stages * fields + 2 * fields + 2 * derivatives + 2
    arrays += form.driven * (fields + 1) + len(form.drives) + 2 * len(form.sources) + 4 * len(form.noises)
    arrays += len(form.coordinates) + 2 * len(form.eliminated)
    return arrays + bool(form.equilibria) * (20 * fields + 5 * channels)


def memory_bytes(model: GradientFlow, grid: Grid, method: Method, cells: int | None = None) -> int:
    """The size of the solver's arrays, with those of the steps that start a run or end it between steps.

    Within a mask, only its ``cells`` of material count.
    """
    derivation, split = model.derive_on(grid), splits(model, grid, method)
    form = derivation.energy.form
    fields, channels = len(model.members), len(form.channels)
    states, stages = 2 if split else 3, _stages(method)
    if method.exponential:
        return 8 * grid.size * _exponential_arrays(form, fields, stages)
    if method.formula:
        states, stages = method.formula.steps + 5, 1 + (method.formula.steps + 2) // 2
    elif not method.adaptive:
        stages *= 2
    on_volumes = grid.method == "finite_volume"
    corners = 2 ** len({axis for _, d in form.channels for axis in d.odd_axes}) if on_volumes else 1
    per_stage: float = 2 * fields + corners * channels
    per_stage += 0 if on_volumes else fields * (1.5 + mixing_depth(derivation, grid, split))
    has_flux = bool(form.varying or form.sources or form.noises)
    per_stage += has_flux * (2 * fields + len(form.varying) + len(form.mobility_channels))
    per_stage += corners * (2 * len(form.drives) + len(form.eliminated))
    per_stage += len(form.penalised) * fields * (2 + _stages(method))
    if method.tableau and not method.adaptive:
        per_stage += 2 * fields  # The misses of the guess.
    arrays = states * (fields + corners * len(form.variables)) + stages * per_stage
    # Symbols and scratch. The split has smoothing and coarse grids instead of a rate and a copy for output.
    arrays += 2 * fields + 4 if split else 4 * fields + 2 * channels + 3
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
    iterations = 1 if method.exponential else iterations
    return steps * iterations * _stages(method) * len(model.derive_on(grid).energy.form.channels) * grid.size
