"""The schemes, grids and outputs that cannot go with a model's bounds or constraints."""

import itertools

import numpy as np

from heqcore.errors import InputError
from heqcore.models import GradientFlow
from heqcore.models.channels import MU, RATE, channels_in, is_late
from heqcore.models.observables import Formulas
from heqcore.schemes.method import Method
from heqcore.space import Grid


def check_rates(model: GradientFlow, grid: Grid, formulas: Formulas, key: str) -> None:
    """Refuse outputs that need a bounded field's rate or the bound's part of its μ. Only a step has them."""
    equations = model.derive_on(grid).equations
    if not (equations.limits.bounds and formulas.needs_motion):
        return
    used = {channel.field for channel in channels_in(*formulas.symbols) if channel.field >= RATE}
    if used or any(map(is_late, formulas.given)):  # These may follow from any term of the model.
        terms = *(feed.value * feed.factor for feed in equations.feeds), *equations.walls.inflows.values()
        late = equations.feedback.expressions if equations.feedback else ()
        used |= {channel.field for channel in channels_in(*terms, *late)}
    for field, (word, kind) in itertools.product(equations.limits.fields, (("rate", RATE), ("mu", MU))):
        if kind + field in used:
            fault = f"this needs {word}({model.members[field]}), which jumps at a bound"
            cure = "take differences in time, or use a logarithmic energy in place of the bounds"
            raise InputError(f"{fault}, so an output or an unknown cannot follow it; {cure}", key)


def check_limits(model: GradientFlow, grid: Grid, method: Method) -> None:
    limits, tableau = model.derive_on(grid).equations.limits, method.tableau
    what = "bounds" if limits.bounds else "a nonlinear constraint"
    if limits.can_stray and grid.dealias:
        raise InputError(f"dealiasing moves each point, so it cannot be combined with {what}", "grid.dealias")
    if limits.can_stray and method.exponential:
        fault = f"{method.scheme} solves no equations, so it cannot keep {what}"
        raise InputError(f"{fault}; leave out scheme, or use a gauss, radau, CN or BDF one", "time.scheme")
    if limits.bounds and tableau:
        if np.linalg.matrix_rank(tableau.a, 1e-8) < tableau.stages or tableau.b.min() < 0:
            fault = "bounds need a tableau with no explicit stage and no negative weight"
            raise InputError(f"{fault}, such as a gauss or radau one", "time.scheme")
        if method.adaptive and tableau.nodes[-1] < 1 - 1e-12:
            fault = f"with bounds, {method.scheme} needs a dt; adaptive steps take a radau scheme"
            raise InputError(fault, "time.scheme")
