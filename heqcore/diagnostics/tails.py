"""Tails that run toward an edge of the energy's domain, which a spectral grid holds only so far."""

from collections.abc import Iterator

import numpy as np

from heqcore.diagnostics.posedness import FINITE_VOLUMES, VANISHED, Cause
from heqcore.discrete.system import System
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
