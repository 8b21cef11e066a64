"""From the fields' coefficients to the values of the form's channels, and back.

Each function takes a stack of states, and returns operations to perform.
"""

from collections.abc import Iterable
from typing import Annotated

import numpy as np

from heqcore.discrete.arrays import Modes
from heqcore.kernels import Axes, Kernel, Operation, turned
from heqcore.models.channels import Channel
from heqcore.models.form import Form
from heqcore.space.interface import Space
from heqcore.space.spectral import Spectral

TermModes = Annotated[np.ndarray, Axes("term", "mode")]


@Kernel
def _combine(out: Modes, symbols: TermModes, *parts: Modes) -> None:
    out[...] = turned(sum(symbol * part[()] for symbol, part in zip(symbols, parts, strict=True)))


@Kernel
def _spread(
    total: Modes, symbols: TermModes, *parts: Modes, places: tuple[int, ...], kept: tuple[bool, ...]
) -> None:
    """Each term goes to the part in its place, and adds to it if that is ``kept``."""
    for index, part in enumerate(parts):
        own = sum(symbol for symbol, place in zip(symbols, places, strict=True) if place == index)
        part[...] = int(kept[index]) * part[()] - own * turned(total[()])


def _symbols(space: Spectral, terms: list[tuple[Channel, float]]) -> np.ndarray:
    return space.first_symbols(tuple((term.derivative.odd_axes[0], weight) for term, weight in terms))


def bind_to_values(form: Form, space: Space, coefficients: np.ndarray, values: np.ndarray) -> list[Operation]:
    operations = []
    for row, channel in form.transformed:
        if len(terms := form.terms_of(channel)) == 1:
            operations += space.bind_inverse(
                coefficients[:, channel.field], values[:, row], space.of_field(*channel)
            )
            continue
        assert isinstance(space, Spectral)
        total, symbols = space.device.rows((), space.size), _symbols(space, terms)
        for fields, out in zip(coefficients, values[:, row], strict=True):
            parts = (fields[term.field] for term, _ in terms)
            operations.append(_combine.bind(total, symbols, *parts, device=space.device).run)
            operations += space.bind_inverse(total, out)
    return operations


def bind_to_potentials(
    form: Form,
    space: Space,
    forces: np.ndarray,
    out: np.ndarray,
    channels: Iterable[Channel],
    add: bool = False,
) -> list[Operation]:
    """The adjoint, for the ``forces`` on some ``channels``, which it uses up.

    A field's row is overwritten by the first of them, unless all are to ``add``.
    """
    operations, written = [], set(range(out.shape[1] * add))
    for channel in channels:
        row, terms = form.channels.index(channel), form.terms_of(channel)
        if len(terms) == 1:
            field, derivative = channel.field, space.of_field(*channel)
            operations += space.bind_forward(forces[:, row], out[:, field], derivative, field in written)
            written.add(field)
            continue
        assert isinstance(space, Spectral)
        total, symbols = space.device.rows((), space.size), _symbols(space, terms)
        fields = [term.field for term, _ in terms]
        places = tuple(map(list(dict.fromkeys(fields)).index, fields))
        kept = tuple(field in written for field in dict.fromkeys(fields))
        for force, stage in zip(forces[:, row], out, strict=True):
            parts = (stage[field] for field in dict.fromkeys(fields))
            call = _spread.bind(total, symbols, *parts, places=places, kept=kept, device=space.device)
            operations += [*space.bind_forward(force, total), call.run]
        written.update(fields)
    return operations
