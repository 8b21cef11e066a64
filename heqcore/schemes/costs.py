"""What a run will cost, estimated before it starts."""

import math

from heqcore.models import GradientFlow
from heqcore.schemes.method import Method
from heqcore.solvers.anderson import MIXING_DEPTH
from heqcore.space import Grid


def _stages(method: Method) -> int:
    return method.tableau.stages if method.tableau else 1


def memory_bytes(model: GradientFlow, grid: Grid, method: Method) -> int:
    """The size of the solver's arrays, with those of the steps that start a run or end it between steps."""
    form = model.derive(grid.ndim).energy.form
    fields, channels = len(model.field_names), len(form.channels)
    states, stages = 3, _stages(method)
    if method.formula:
        states, stages = method.formula.steps + 5, 1 + (method.formula.steps + 2) // 2
    elif not method.adaptive:
        stages *= 2
    per_stage = 2 * (fields + channels) + fields * (1.5 + MIXING_DEPTH) + len(form.mobilities)
    if method.tableau and not method.adaptive:
        per_stage += 2 * fields  # The misses of the guess.
    arrays = states * (fields + len(form.variables)) + stages * per_stage + 5 * fields + 2 * channels + 4
    return math.ceil(8 * grid.size * arrays)


def relative_cost(model: GradientFlow, grid: Grid, method: Method, t_end: float) -> float:
    """Roughly the points transformed in the whole run; good for putting runs in order."""
    steps = 1000 if method.dt is None else t_end / method.dt + 1
    # Few steps are large steps, and those take more iterations.
    iterations = (
        2 + 200 / math.sqrt(steps + 100) + (method.predictor_sweeps if method.predictor in (2, 3) else 0)
    )
    return (
        steps * iterations * _stages(method) * len(model.derive(grid.ndim).energy.form.channels) * grid.size
    )
