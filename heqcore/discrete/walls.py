"""Which cells and pieces of the material a model's walls touch."""

import functools
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import sympy

from heqcore.discrete.body import Body
from heqcore.models.channels import TIME, WallMeasure, symbols_in
from heqcore.models.closures import displacement, free_fields, walled_axes
from heqcore.models.derivation import Derivation
from heqcore.space.finite_volume import FiniteVolume
from heqcore.space.interface import Space
from heqcore.space.mesh import LOW
from heqcore.space.slopes import lenders
from heqcore.space.surfaces import SIDES


def measure_on(space: Space, measure: WallMeasure, array: Callable[[sympy.Symbol], np.ndarray]) -> np.ndarray:
    """With a row for each block of values, or one for all. ``array`` gives an array's value in each cell."""
    assert isinstance(space, FiniteVolume)
    if measure.array:
        return space.surfaces.extrapolated(measure.wall, measure.axis, array(measure.array))[None]
    return space.at_wall(*measure)


class Walls:
    def __init__(self, space: Space, derivation: Derivation) -> None:
        self._space, self._derivation, self._terms = space, derivation, derivation.equations.walls

    def cells(self, walls: Iterable[str]) -> np.ndarray:
        """Those with a face on any of these."""
        found = [np.zeros(0, int)]
        for wall in walls:
            assert isinstance(self._space, FiniteVolume)
            found.append(self._space.surfaces.faces(wall).cells)
        return np.unique(np.concatenate(found))

    def away(self, values: np.ndarray) -> np.ndarray:
        """Those of a row of values that have no wall's term, if there are any."""
        if 0 < len(cells := self.cells(self._terms.names)) < self._space.cells:
            return np.delete(self._space.blocks(values), cells, axis=-1).ravel()
        return values

    def _apart_from(self, walls: Iterable[str]) -> np.ndarray:
        return ~self._space.pieces.containing(self.cells(walls))

    @functools.cached_property
    def floating(self) -> dict[int, np.ndarray]:
        """The equilibrium fields whose constant is free in some pieces, and whether it is in each."""
        pieces = {
            field: self._apart_from(wall for anchored, wall in self._terms.anchors if anchored == field)
            for field in self._derivation.free_fields
        }
        return {field: free for field, free in pieces.items() if free.any()}

    @functools.cached_property
    def body(self) -> Body | None:
        """If the model has an elastic one with free walls."""
        space, equations = self._space, self._derivation.equations
        if not (self._derivation.free_fields and isinstance(space, FiniteVolume)):
            return None
        loose = self._derivation.free_fields.keys() & free_fields(equations, space.grid)
        fields = displacement(equations, loose, space.grid.ndim)
        anchors = [sorted(wall for held, wall in self._terms.anchors if held == field) for field in fields]
        sides = {
            wall for wall, (axis, _) in SIDES.items() if "no_flux" in space.grid.boundary[axis : axis + 1]
        }
        is_clamped = sides and not space.mesh.masked and all(sides <= set(held) for held in anchors)
        return Body(space, fields, anchors) if fields and not is_clamped else None

    def remove_free_motions(self, stack: np.ndarray) -> None:
        """Take off the constants and the rotations that the energy leaves free, in a stack of states."""
        if not (self.body or self.floating):
            return
        pieces = self._space.pieces
        with self._space.device.on_host(stack) as cells:
            if self.body:
                self.body.remove_free_motions(cells)
            for field, floats in self.floating.items():
                cells[:, field] -= pieces.spread(floats * pieces.means(cells[:, field]))

    @functools.cached_property
    def sealed(self) -> dict[int, np.ndarray]:
        """The fields that gain a mass which no state changes, and whether each piece has no reservoir."""
        form, equations = self._derivation.energy.form, self._derivation.equations
        # A change of variables mixes the sources, and is made only if there are no reservoirs.
        feeds = equations.feeds if form.reservoirs else form.feeds
        terms = (
            (f.field, f.value * f.factor) for f in feeds if not (f.conserves or f.field in form.balanced)
        )
        reacting = {field for field, term in terms if not symbols_in(term) <= {TIME, *form.coordinates}}
        return {
            field: self._apart_from(each.wall for each in form.reservoirs if field in each.fields)
            for field in range(len(equations.names))
            if field not in reacting
        }

    def warnings(self) -> Iterator[str]:
        yield from self._terms.doubts
        space, equations = self._space, self._derivation.equations
        if (
            isinstance(space, FiniteVolume)
            and space.mesh.masked
            and (free := free_fields(equations, space.grid))
        ):
            flat = (lenders(space.mesh)[walled_axes(space.grid), LOW] < 0).any(axis=0).sum()
            if flat:
                yield (
                    f"{flat} cells lie in pieces that are only one cell thick, across which "
                    f"{equations.names[min(free)]} can have no slope; leave them out of the mask, "
                    "or use more points"
                )
        for wall in self._terms.names:
            if not len(self.cells([wall])):
                yield f"no material touches the wall {wall}, so it has no effect"
