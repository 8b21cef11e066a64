"""Tails that run toward an edge of the energy's domain, which a spectral grid holds only so far."""

import itertools
from collections.abc import Iterator

import numpy as np

from heqcore.diagnostics.posedness import FINITE_VOLUMES, VANISHED, Cause
from heqcore.discrete.state import State
from heqcore.discrete.system import System
from heqcore.kernels import perform
from heqcore.models.domain import Edge

# As shares of the largest room: where the ripples of a resolved field, or only its round-off, reach the edge.
THIN, LOST_IN_ROUND_OFF = 5e-4, 1e-12


def _tails(system: System, values: np.ndarray, share: float) -> Iterator[tuple[Edge, int]]:
    """Each edge with a point at which less than this ``share`` of its largest room is left."""
    for edge in () if system.space.keeps_tails else system.edges:
        rooms = np.abs(system.evaluate(values, edge.room))
        if rooms.min() < share * rooms.max():
            yield edge, int(rooms.argmin())


def has_tail(system: System, values: np.ndarray, share: float) -> bool:
    return any(_tails(system, values, share))


def stranded_tail(system: System, values: np.ndarray) -> Cause | None:
    """A tail that is lost in round-off, where the mobility vanishes. Any other is lifted at once."""
    for edge, point in _tails(system, values, LOST_IN_ROUND_OFF):
        for field in set(edge.fields) & set(system.varying):
            mobility = system.evaluate(values, system.form.mobility_entries[field, field])
            if mobility[point] < VANISHED * mobility.max():
                what = f"The field is at the edge of the energy's domain {system.place(point, values)}."
                return Cause(what, FINITE_VOLUMES, spatial=True)
    return None


def rippled_tail(system: System, state: State) -> str:
    """A warning if ripples cross an edge between the points, where they shut off a varying mobility."""
    moving = set(system.varying_fields(conserved=True))
    edges = [edge for edge in system.edges if moving & set(edge.fields) and not system.space.keeps_tails]
    on_faces = system.device.rows((len(system.form.channels),), system.space.points if edges else 0)
    for edge, axis in itertools.product(edges, range(system.grid.ndim)):
        for row, (field, derivative) in zip(on_faces, system.form.channels, strict=True):
            perform(system.space.bind_inverse(state.coefficients[field], row, derivative, axis))
        rooms = system.evaluate(state.values, edge.room)
        if (crossed := rooms * system.evaluate(on_faces, edge.room) < 0).any():
            return (
                "a tail is lost in the ripples of the spectral grid "
                f"{system.place(int(crossed.argmax()), state.values)}, so distances from the edge of the "
                f"energy's domain below about {np.abs(rooms[crossed]).max():.0e} mean nothing; set "
                "grid.method to finite_volume to follow it"
            )
    return ""
