"""The true chemical potentials of one state, for checks."""

import numpy as np

from heqcore.discrete.system import System
from heqcore.kernels import perform, rows
from heqcore.models.channels import partial


def potential(system: System, coefficients: np.ndarray, values: np.ndarray, field: int) -> np.ndarray:
    """The coefficients of δF/δφ for one field."""
    form, potentials = system.form, rows((1, system.fields), system.space.size)
    perform(system.operators.bind_linear(potentials, coefficients[None], None))
    parts = [(1.0, form.remainder)]
    for symbol, density, extensive in reversed(form.means):
        pulls = (weight * system.evaluate(values, partial(part, symbol)).mean() for weight, part in parts)
        parts.append((sum(pulls) * (system.space.volume if extensive else 1.0), density))
    for channel in (channel for channel in form.channels if channel.field == field):
        force = sum(weight * system.evaluate(values, partial(part, channel.symbol)) for weight, part in parts)
        system.space.forward(np.asarray(force), potentials[0, field], channel.derivative, add=True)
    return potentials[0, field]
