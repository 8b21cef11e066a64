"""Colouring the graph of grains: neighbours differ, and grains of one colour lie far apart.

The first colouring is Brélaz's DSATUR. It is improved by a tabu search, after Hertz and de Werra. Both are
heuristics, as finding the best colouring is NP-hard. Costs are integers and the search has a fixed seed, so
one graph always gets one colouring.
"""

import heapq

import numpy as np

# The two ends of each edge of a graph. An edge is listed once.
Pairs = tuple[np.ndarray, np.ndarray]

# Two grains of one colour cost _CLOSE/(1 + gap)^_STEEPNESS, so that the smallest gaps decide.
_CLOSE, _STEEPNESS = 10**12, 8
_TOUCHING = 50 * _CLOSE
_MAX_SWEEPS = 20


def colour_neighbours(number: int, neighbours: Pairs, count: int) -> np.ndarray:
    """A colour from 0 for each grain, unlike its neighbours'; below ``count``, if a way is found."""
    graph = _Graph(number, neighbours, np.ones(len(neighbours[0]), np.int64))
    colours = _dsatur(graph)
    if colours.max() < count:
        return colours
    search = _Search(graph, colours % count, count)
    search.explore(min(2000 + 40 * number, 50_000))
    return colours if search.total else search.colours


def colours_needed(number: int, pairs: Pairs) -> int:
    """With so many, the two grains of each pair can differ."""
    return int(_dsatur(_Graph(number, pairs, np.ones(len(pairs[0]), np.int64))).max()) + 1


def colour_apart(
    colours: np.ndarray, count: int, neighbours: Pairs, nearby: Pairs, gaps: np.ndarray
) -> np.ndarray:
    """``colours`` changed so as to widen the ``gaps`` between the ``nearby`` grains that share one."""
    pairs = np.append(neighbours[0], nearby[0]), np.append(neighbours[1], nearby[1])
    closeness = np.ceil(_CLOSE / (1 + gaps) ** _STEEPNESS).astype(np.int64)
    weights = np.append(np.full(len(neighbours[0]), _TOUCHING), closeness)
    search = _Search(_Graph(len(colours), pairs, weights), colours, count)
    search.descend()
    search.explore(min(500 + 10 * len(colours), 10_000))
    search.descend()
    touching = search.colours[neighbours[0]] == search.colours[neighbours[1]]
    return colours if touching.any() else search.colours


class _Graph:
    """For each grain, the others that it is joined to and the edges' weights. Repeated edges add up."""

    def __init__(self, number: int, pairs: Pairs, weights: np.ndarray) -> None:
        from scipy.sparse import csr_array

        half = csr_array((weights, pairs), shape=(number, number))
        self.matrix = matrix = half + half.T
        self.others = np.split(matrix.indices, matrix.indptr[1:-1])
        self.weights = np.split(matrix.data, matrix.indptr[1:-1])


def _dsatur(graph: _Graph) -> np.ndarray:
    """Give the lowest free colour, each time to the grain whose neighbours have the most colours."""
    others = [row.tolist() for row in graph.others]
    colours = [-1] * len(others)
    seen: list[set[int]] = [set() for _ in others]
    queue = sorted((0, -len(row), grain) for grain, row in enumerate(others))
    while queue:
        grain = heapq.heappop(queue)[2]
        if colours[grain] >= 0:
            continue
        colours[grain] = colour = min(set(range(len(seen[grain]) + 1)) - seen[grain])
        for other in others[grain]:
            if colours[other] < 0 and colour not in seen[other]:
                seen[other].add(colour)
                heapq.heappush(queue, (-len(seen[other]), -len(others[other]), other))
    return np.array(colours)


class _Search:
    """Lowers the ``total`` weight of the edges whose ends have one colour."""

    def __init__(self, graph: _Graph, colours: np.ndarray, count: int) -> None:
        self.graph, self.count = graph, count
        self._take(colours.copy())

    def _take(self, colours: np.ndarray) -> None:
        self.colours = colours
        # What each grain would cost in each colour, and what it costs in its own.
        self.costs = self.graph.matrix @ np.equal.outer(colours, np.arange(self.count)).astype(np.int64)
        self.own = self.costs[np.arange(len(colours)), colours]
        self.total = sum(self.own.tolist()) // 2

    def _move(self, grain: int, colour: int) -> None:
        others, weights = self.graph.others[grain], self.graph.weights[grain]
        self.total += int(self.costs[grain, colour] - self.own[grain])
        self.costs[others, self.colours[grain]] -= weights
        self.costs[others, colour] += weights
        self.colours[grain], self.own[grain] = colour, self.costs[grain, colour]
        self.own[others] = self.costs[others, self.colours[others]]

    def descend(self) -> None:
        """Give each grain in turn its cheapest colour, until none changes."""
        for _ in range(_MAX_SWEEPS):
            before = self.total
            for grain, costs in enumerate(self.costs):
                if costs[colour := int(costs.argmin())] < self.own[grain]:
                    self._move(grain, colour)
            if self.total == before:
                return

    def explore(self, moves: int) -> None:
        """Recolour the costliest grains even at a loss, with no quick return, and keep the best state met."""
        generator = np.random.default_rng(0)
        barred_until = np.zeros(self.costs.shape, int)
        best, least = self.colours.copy(), self.total
        for move in range(moves):
            if not self.total:
                break
            worst = np.flatnonzero(self.own > self.own.max() // 3)
            if len(worst) > 64:
                worst = generator.choice(worst, 64, replace=False)
            allowed = barred_until[worst] <= move
            allowed[np.arange(len(worst)), self.colours[worst]] = False
            if not allowed.any():
                continue
            changes = self.costs[worst] - self.own[worst, None]
            rows, colours = np.nonzero(allowed & (changes == changes[allowed].min()))
            pick = generator.integers(len(rows))
            grain = worst[rows[pick]]
            barred_until[grain, self.colours[grain]] = move + 2 + len(worst) + generator.integers(10)
            self._move(grain, colours[pick])
            if self.total < least:
                best, least = self.colours.copy(), self.total
        self._take(best)
