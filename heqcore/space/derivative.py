"""Constant-coefficient derivatives."""

from collections.abc import Sequence
from typing import Any, NamedTuple


class Derivative(NamedTuple):
    """∂x^i ∂y^j ∂z^k Δ^p, with ``orders`` (i, j, k) and p ``laplacians``. The default is the identity."""

    orders: tuple[int, ...] = (0, 0, 0)
    laplacians: int = 0

    @property
    def order(self) -> int:
        return sum(self.orders) + 2 * self.laplacians

    @property
    def odd_axes(self) -> tuple[int, ...]:
        return tuple(axis for axis, order in enumerate(self.orders) if order % 2)

    def along(self, axis: int) -> "Derivative":
        return self._replace(orders=tuple(order + (axis == at) for at, order in enumerate(self.orders)))

    def laplacian(self) -> "Derivative":
        return self._replace(laplacians=self.laplacians + 1)

    def even(self) -> "Derivative":
        """This less one derivative along each odd axis."""
        return self._replace(orders=tuple(order - order % 2 for order in self.orders))

    def even_symbol(self, squares: Sequence[Any]) -> Any:
        """The symbol less one factor i k for each odd axis, from the squared wavenumbers of each axis."""
        symbol = (-sum(squares)) ** self.laplacians if self.laplacians else 1.0
        for square, order in zip(squares, self.orders, strict=False):
            if order > 1:
                symbol = symbol * (-square) ** (order // 2)
        return symbol


IDENTITY = Derivative()
