"""Steps of Newton's method that respect the edges of the energy's domain, at the cell that a kernel traces.

Toward an edge, a step that would use more than half of the room is shortened so that some is always left.
Away from it, a step of more than twice the room is taken in the logarithm of the room, which is the entropy
variable. Only the way to the solution changes, and the equations stay as they are.
"""

from typing import Any

import numpy as np

from heqcore.kernels import Evaluator, larger, smaller, where_less
from heqcore.models.channels import Channel
from heqcore.models.domain import Edge
from heqcore.models.form import Form

# A stage is a sum of the base and the slopes, and stays this far from an edge as a share of each.
BASE_ROUND_OFF, SLOPE_ROUND_OFF = 1e-15, 1e-13


def fields_and_rooms(
    edges: tuple[Edge, ...], form: Form, base: np.ndarray, positions: np.ndarray, fields: int
) -> tuple[np.ndarray, list["Room"]]:
    """The fields among the variables in ``base``, or 0 for one that is no channel, and their rooms."""
    values = dict(zip(form.channels, base, strict=False))
    own = np.array([values.get(Channel(field), 0.0) for field in range(fields)], object)
    return own, [Room(edge, form, own, positions) for edge in edges]


class Room:
    """One edge, as seen from the side on which the step's ``base`` lies."""

    def __init__(self, edge: Edge, form: Form, base: np.ndarray, positions: np.ndarray) -> None:
        self._edge, self._fields, self._base = edge, list(edge.fields), base
        self._positions = dict(zip(form.coordinates, positions, strict=True))
        self._side = where_less(self._at(base)(edge.room), 0.0, -1.0, 1.0)

    def _at(self, fields: np.ndarray) -> Evaluator:
        return Evaluator(self._positions | {Channel(f).symbol: fields[f] for f in self._fields})

    def size(self, fields: np.ndarray) -> Any:
        return self._side * self._at(fields)(self._edge.room)

    def _normal(self, fields: np.ndarray) -> np.ndarray:
        return np.array([self._side * self._at(fields)(part) for part in self._edge.normal])

    def _widen(self, fields: np.ndarray, move: np.ndarray, amount: Any) -> None:
        """Add to ``move`` what adds ``amount`` to the room. A field that is near 0 itself is spared."""
        if len(self._fields) == 1:
            direction = [self._side * self._at(fields)(1 / self._edge.normal[0])]
        else:
            normal = self._normal(fields)
            shape = normal * abs(fields[self._fields])
            direction = list(shape / (shape @ normal))
        move[self._fields] += [where_less(0.0, amount, amount * part, 0.0) for part in direction]

    def excess_change(self, fields: np.ndarray, move: np.ndarray, share: float) -> Any:
        """Positive if the ``move`` changes the room by more than this ``share``."""
        room = self.size(fields)
        return abs(self.size(fields + move) - room) - share * room

    def lengthen(self, fields: np.ndarray, move: np.ndarray, explicit: np.ndarray) -> None:
        """A tail is stiff only until it has grown, but cannot grow by more than the ``explicit`` move."""
        room, normal = self.size(fields), self._normal(fields)
        rise = normal @ move[self._fields]
        exponent = smaller(650.0, rise / room - 2)
        wanted = smaller(2 * room * room.trace.call("exp", exponent), abs(normal) @ explicit[self._fields])
        self._widen(fields, move, where_less(2 * room, rise, wanted - rise, 0.0))

    def shorten(self, fields: np.ndarray, move: np.ndarray) -> None:
        room = self.size(fields)
        fall = room - self.size(fields + move)
        ratio = room / fall
        move[self._fields] *= where_less(larger(room, 0.0), 2 * fall, ratio * (1 - ratio / 4), 1.0)

    def clear_round_off(self, fields: np.ndarray, spans: np.ndarray, move: np.ndarray) -> None:
        """``spans`` are the sizes of the slopes' terms in the ``fields``."""
        noise = BASE_ROUND_OFF * abs(self._base[self._fields]) + SLOPE_ROUND_OFF * spans[self._fields]
        self._widen(fields, move, abs(self._normal(fields)) @ noise + 1e-290 - self.size(fields + move))
