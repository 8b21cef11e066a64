"""Constant-coefficient derivatives."""

from collections.abc import Sequence
from typing import Any, NamedTuple

# In the place of a multiplier: the sum of a cell's two first differences along x, y or z. Beside a wall,
# whose face has none, that is the field's slope toward the wall.
INNER_SLOPES = ("slope_x", "slope_y", "slope_z")
# Likewise: a derivative for an output, which assumes nothing of the field at the walls.
ONE_SIDED = "one_sided"


class Closure(NamedTuple):
    """What finite volumes take for the difference across a closed face. By default it is 0.

    It is the nearest open face's if the field is ``sloping``, or with ``curved`` unless all walls are flat.
    The walls that are named are exceptions. A ``quadratic`` one is extrapolated from two faces, and a
    ``rounded`` one follows the true edge of a mask.
    """

    sloping: bool = False
    curved: bool = False
    level_at: tuple[str, ...] = ()
    sloping_at: tuple[str, ...] = ()
    quadratic: bool = False
    rounded: bool = False


class Derivative(NamedTuple):
    """∂x^i ∂y^j ∂z^k Δ^p, with ``orders`` (i, j, k) and p ``laplacians``. The default is the identity.

    A nonlocal one also has a ``multiplier`` of each mode, as an expression of k, kx, ky and kz.
    """

    orders: tuple[int, ...] = (0, 0, 0)
    laplacians: int = 0
    multiplier: str = ""
    closure: Closure | None = None
    """Only as ``Space.of_field`` gives it; a channel's own derivative has none."""

    @property
    def order(self) -> int:
        return sum(self.orders) + 2 * self.laplacians

    @property
    def is_nonlocal(self) -> bool:
        return bool(self.multiplier) and self.multiplier not in (*INNER_SLOPES, ONE_SIDED)

    @property
    def odd_axes(self) -> tuple[int, ...]:
        return tuple(axis for axis, order in enumerate(self.orders) if order % 2)

    def along(self, axis: int) -> "Derivative":
        return self._replace(orders=tuple(order + (axis == at) for at, order in enumerate(self.orders)))

    def laplacian(self) -> "Derivative":
        return self._replace(laplacians=self.laplacians + 1)

    def multiplied(self, multiplier: str) -> "Derivative":
        return self._replace(
            multiplier=f"({self.multiplier})*({multiplier})" if self.multiplier else multiplier
        )

    def even(self) -> "Derivative":
        """This less one derivative along each odd axis."""
        return self._replace(orders=tuple(order - order % 2 for order in self.orders))

    def even_symbol(self, squares: Sequence[Any]) -> Any:
        """The symbol less the multiplier and a factor i k for each odd axis, from each axis's k²."""
        symbol = (-sum(squares)) ** self.laplacians if self.laplacians else 1.0
        for square, order in zip(squares, self.orders, strict=False):
            if order > 1:
                symbol = symbol * (-square) ** (order // 2)
        return symbol


IDENTITY = Derivative()
