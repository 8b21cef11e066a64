"""The part of a box that is material."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from heqcore.errors import InputError
from heqcore.expressions import evaluate
from heqcore.space.grid import Grid


@dataclass(frozen=True, eq=False)
class Material:
    """The cells whose centres are ``inside``, an array of the grid's shape.

    A mask that was written as a formula also has a ``test`` of any position, which finds its edge between the
    centres. The position has a row for each axis.
    """

    inside: np.ndarray
    test: Callable[[np.ndarray], np.ndarray] | None = None
    image: "tuple[Grid, Material] | None" = None
    """That whose cells have been divided to give these, if any."""

    def __post_init__(self) -> None:
        if not self.inside.any():
            raise InputError("the mask leaves no material at any point of the grid", "grid.mask")

    @classmethod
    def from_text(cls, text: str, grid: Grid, parameters: Mapping[str, float]) -> "Material":
        values = np.broadcast_to(evaluate(text, {**parameters, **grid.mesh()}), grid.shape)
        # A sum of tests is their union.
        if not ((values >= 0) & (values == np.round(values))).all():
            raise InputError(
                f"the mask must be a test, such as x^2 + y^2 < 100, but {text} is not true or false",
                "grid.mask",
            )

        def test(position: np.ndarray) -> np.ndarray:
            wrapped = {
                axis: origin + (along - origin) % length if boundary == "periodic" else along
                for axis, along, origin, length, boundary in zip(
                    grid.axes, position, grid.origin, grid.length, grid.boundary, strict=True
                )
            }
            return np.broadcast_to(evaluate(text, {**parameters, **wrapped}) > 0, position.shape[1:])

        return cls(values > 0, test)

    @classmethod
    def of(cls, grid: Grid) -> "Material | None":
        """For a mask that needs neither a file nor a model's parameters."""
        if grid.mask is None or isinstance(grid.mask, str):
            return None if grid.mask is None else cls.from_text(grid.mask, grid, {})
        if np.shape(grid.mask) != grid.shape:
            raise InputError("here the mask must be a test, or an array of the grid's shape", "grid.mask")
        return cls(np.asarray(grid.mask) != 0)
