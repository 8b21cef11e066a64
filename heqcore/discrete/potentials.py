"""The true chemical potentials of one state, for checks."""

import numpy as np

from heqcore.discrete.system import System
from heqcore.kernels import perform, rows


def potential(system: System, coefficients: np.ndarray, values: np.ndarray, field: int) -> np.ndarray:
    """The coefficients of δF/δφ for one field."""
    form, potentials = system.form, rows((1, system.fields), system.space.size)
    perform(system.operators.bind_linear(potentials, coefficients[None], None))
    for force, channel in zip(form.forces, form.channels, strict=True):
        if channel.field == field:
            system.space.forward(
                system.evaluate(values, force), potentials[0, field], channel.derivative, add=True
            )
    return potentials[0, field]
