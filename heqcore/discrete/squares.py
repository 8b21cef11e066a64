"""The mean of a density's squared derivatives, without their values at every point.

On a spectral grid it follows from the coefficients by Parseval's identity, which needs no transform and
counts the shortest wave as the free energy does. On finite volumes each face is taken once, and not again for
each corner.
"""

import functools
from collections.abc import Callable

import numpy as np
import sympy

from heqcore.discrete.arrays import Modes
from heqcore.kernels import HOST, Kernel, Number, Operation, Sums
from heqcore.models.linear import pair_of, split_derivatives
from heqcore.models.polynomials import opened, total
from heqcore.space.interface import Space
from heqcore.space.spectral import Spectral


@Kernel
def _sum_of_squares(values: Modes, weights: Modes | None, *, factor: Number) -> Sums:
    return {"total": factor * values[()] * values[()] * (1.0 if weights is None else weights[()])}


class Squares:
    """Those of ``density``, which leave the ``rest``."""

    def __init__(self, density: sympy.Expr, space: Space) -> None:
        self._space = space
        terms, rest = split_derivatives(opened(density))
        self._terms = {
            monomial: float(value)
            for monomial, value in terms.items()
            if isinstance(space, Spectral) or _is_on_faces(monomial, space)
        }
        others = total({monomial: value for monomial, value in terms.items() if monomial not in self._terms})
        self.rest = rest + others if self._terms else density

    @functools.cached_property
    def _weights(self) -> dict[int, np.ndarray]:
        """Of each field's modes."""
        space, weights = self._space, dict[int, np.ndarray]()
        assert isinstance(space, Spectral)
        counts = space.device.download(space.weights)
        for monomial, value in self._terms.items():
            (field, left), (_, right) = pair_of(monomial)
            if field not in weights:
                weights[field] = HOST.rows((), space.size)
            weights[field] += value * counts * space.product_symbol(left, right, keep_nyquist=True)
        return {field: space.device.upload(row) for field, row in weights.items()}

    def bind(self, coefficients: Callable[[int], np.ndarray]) -> tuple[list[Operation], list[np.ndarray]]:
        """Operations on the ``coefficients`` of the fields, and the numbers in which they leave the mean."""
        space, operations, calls = self._space, list[Operation](), []
        if isinstance(space, Spectral):
            for field, weights in self._weights.items():
                calls.append(
                    _sum_of_squares.bind(coefficients(field), weights, factor=1.0, device=space.device)
                )
                operations.append(calls[-1].run)
        else:
            faces = space.workspace.rows("faces", (), space.cells)
            for monomial, value in self._terms.items():
                field, derivative = pair_of(monomial)[0]
                operations += space.bind_inverse(coefficients(field), faces, derivative, *derivative.odd_axes)
                volumes = space.face_volumes(*derivative.odd_axes)
                calls.append(
                    _sum_of_squares.bind(faces, volumes, factor=value / space.cells, device=space.device)
                )
                operations.append(calls[-1].run)
        return operations, [call.results["total"] for call in calls]


def _is_on_faces(monomial: sympy.Expr, space: Space) -> bool:
    left, right = pair_of(monomial)
    return left == right and len(left.derivative.odd_axes) == 1 and not space.of_field(*left).closure
