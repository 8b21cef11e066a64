"""The true chemical potentials of one state, for checks."""

import numpy as np

from heqcore.discrete.system import System
from heqcore.discrete.transfers import bind_to_potentials
from heqcore.kernels import perform
from heqcore.models.channels import partial


def potential(system: System, coefficients: np.ndarray, values: np.ndarray, field: int) -> np.ndarray:
    """The coefficients of δF/δφ for one field."""
    form, potentials = system.form, system.device.rows((1, system.fields), system.space.size)
    perform(system.operators.bind_linear(potentials, coefficients[None], None))
    parts = [(1.0, form.remainder)]
    for symbol, density, extensive in reversed(form.means):
        pulls = (
            weight * system.space.mean_of(system.evaluate(values, partial(part, symbol)))
            for weight, part in parts
        )
        parts.append((sum(pulls) * (system.space.volume if extensive else 1.0), density))
    channels = [c for c in form.channels if any(term.field == field for term, _ in form.terms_of(c))]
    forces = system.device.rows((1, len(form.channels)), system.space.points)
    for channel in channels:
        pulls = (weight * system.evaluate(values, partial(part, channel.symbol)) for weight, part in parts)
        system.device.write(forces[0, form.channels.index(channel)], sum(pulls))
    perform(bind_to_potentials(form, system.space, forces, potentials, channels, add=True))
    return potentials[0, field]
