"""Tails that run toward an edge of the energy's domain, which a spectral grid holds only so far."""

import numpy as np

from heqcore.diagnostics.posedness import FINITE_VOLUMES, Cause
from heqcore.discrete.system import System

# As shares of the largest room: where the ripples of a resolved field, or only its round-off, reach the edge.
THIN, LOST_IN_ROUND_OFF = 5e-4, 1e-12


def thin_tail(system: System, values: np.ndarray, share: float) -> Cause | None:
    """A place at which less than this ``share`` of an edge's largest room is left, on such a grid."""
    for edge in () if system.space.keeps_tails else system.edges:
        rooms = np.abs(system.evaluate(values, edge.room))
        if rooms.min() < share * rooms.max():
            place = system.place(int(rooms.argmin()), values)
            return Cause(f"The field is at the edge of the energy's domain {place}.", FINITE_VOLUMES, True)
    return None
