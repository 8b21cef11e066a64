"""Which cells and pieces of the material a model's walls touch."""

import functools
from collections.abc import Iterable, Iterator

import numpy as np

from heqcore.models.channels import WallMeasure, channels_in, symbols_in
from heqcore.models.derivation import Derivation
from heqcore.space.finite_volume import FiniteVolume
from heqcore.space.interface import Space


class Walls:
    def __init__(self, space: Space, derivation: Derivation) -> None:
        self._space, self._derivation, self._terms = space, derivation, derivation.equations.walls

    def measure(self, measure: WallMeasure) -> np.ndarray:
        assert isinstance(self._space, FiniteVolume)
        return self._space.at_wall(*measure)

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

    def free_constants(self, field: int, cells: np.ndarray) -> np.ndarray:
        """The mean of each piece in which this field is ``floating``, as something to subtract."""
        pieces = self._space.pieces
        return pieces.spread(self.floating[field] * pieces.means(cells))

    @functools.cached_property
    def sealed(self) -> dict[int, np.ndarray]:
        """The fields whose sources do not depend on the state, and whether each piece has no reservoir."""
        form, equations = self._derivation.energy.form, self._derivation.equations
        # A change of variables mixes the sources, and is made only if there are no reservoirs.
        sources = enumerate(equations.sources) if form.reservoirs else form.sources
        means = {mean.symbol for mean in form.means}
        reacting = {field for field, source in sources if channels_in(source) or symbols_in(source) & means}
        return {
            field: self._apart_from(each.wall for each in form.reservoirs if field in each.fields)
            for field in range(len(equations.names))
            if field not in reacting
        }

    def warnings(self) -> Iterator[str]:
        yield from self._terms.doubts
        for wall in self._terms.names:
            if not len(self.cells([wall])):
                yield f"no material touches the wall {wall}, so it has no effect"
