"""The separate pieces of a material, between which nothing passes."""

import numpy as np


def connected(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A label for each of ``count`` nodes, which those share that a chain of these pairs links.

    The labels rise with their first node.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = coo_array((np.ones(len(first), bool), (first, second)), shape=(count, count))
    return np.asarray(connected_components(links, directed=False)[1], np.int32)


class Pieces:
    """Sums over each piece. With no ``labels``, the ``cells`` are all one piece.

    Cells of unequal ``volumes``, whose mean is 1, count by those.
    """

    def __init__(
        self, cells: int, labels: np.ndarray | None = None, volumes: np.ndarray | None = None
    ) -> None:
        self.sizes = np.array([cells]) if labels is None else np.bincount(labels, volumes)
        self.count, self._volumes = len(self.sizes), volumes
        self._labels = labels.astype(np.intp) if labels is not None and self.count > 1 else None

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Of a row of cells or a stack of rows, with a last axis for the pieces."""
        values = values if self._volumes is None else values * self._volumes
        if self._labels is None:
            return values.sum(axis=-1, keepdims=True)
        sums = [np.bincount(self._labels, values[row]) for row in np.ndindex(values.shape[:-1])]
        return np.reshape(sums, (*values.shape[:-1], self.count))

    def means(self, values: np.ndarray) -> np.ndarray:
        return self.sums(values) / self.sizes

    def spread(self, amounts: np.ndarray) -> np.ndarray:
        """Each piece's amount in all of its cells, or what broadcasts to that."""
        return amounts if self._labels is None else amounts.take(self._labels, axis=-1)

    def containing(self, cells: np.ndarray) -> np.ndarray:
        """Whether each piece has any of these cells."""
        labels = np.zeros(len(cells), int) if self._labels is None else self._labels[cells]
        return np.bincount(labels, minlength=self.count) > 0
