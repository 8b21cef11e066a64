"""Anderson acceleration of the fixed-point iteration x ← x + f(x).

Anderson, J. ACM 12 (1965). Walker and Ni, SIAM J. Numer. Anal. 49 (2011), show that on a linear problem it
is in essence GMRES.
"""

import functools
import math
from typing import Annotated, NamedTuple

import numpy as np

from heqcore.kernels import Axes, Device, Kernel, Operation, Row, Sums, cached_method, side_by_side

# How many earlier iterates are kept.
MIXING_DEPTH = 5

PerIterate = Annotated[np.ndarray, Axes("iterate")]
IterateRows = Annotated[np.ndarray, Axes("iterate", "point")]


@Kernel
def _products(
    newest: Annotated[np.ndarray, Axes("stage", "point")],
    corrections: Annotated[np.ndarray, Axes("iterate", "stage", "point")],
) -> Sums:
    """Of one field."""
    return {"products": (newest * corrections).sum(axis=1, keepdims=True)}


@Kernel
def _weigh(
    weights: IterateRows,
    gram: Annotated[np.ndarray, Axes("iterate", "iterate", "point")],
    *,
    of_fields: Annotated[np.ndarray, Axes("iterate", "field")],
    units: Annotated[np.ndarray, Axes("field")],
    newest: PerIterate,
    to_weights: Annotated[np.ndarray, Axes("iterate", "iterate")],
) -> None:
    """Solve the normal equations of the least-squares problem for the iterates' shares.

    The products first go in the row and column of the Gram matrix where ``newest`` is 1.
    This is a kernel of one point, because a call into LAPACK from empty caches takes as long as a pass.
    """
    older, products = 1 - newest, (of_fields / units / units).sum(axis=1)
    gram[...] = (
        np.outer(older, older) * gram + np.outer(newest, products) + np.outer(older * products, newest)
    )
    # The matrix is positive definite once its diagonal is raised, so elimination needs no pivoting.
    system = np.column_stack([gram + np.diag(1e-10 * gram.diagonal() + 1e-80), np.ones(len(gram))])
    for row in range(len(gram)):
        pivot = system[row] * (1 / system[row, row])
        system = system - np.outer(system[:, row], pivot)
        system[row] = pivot
    weights[...] = to_weights @ system[:, -1] / system[:, -1].sum()


@Kernel
def _mix(
    x: Row | None,
    newest: Row,
    moves: Annotated[np.ndarray, Axes("move", "point")],
    last: Row | None,
    following: Row,
    report: Row | None,
    *,
    weights: PerIterate,
) -> Sums:
    """``moves`` are differences of successive x + f. The ``last`` still lacks this f, and is one of them.

    The ``weights`` are those of the moves, and then that of the last again.
    """
    extra = 0.0
    if last is not None:
        extra = weights[:-1] @ moves + weights[-1] * newest[()]
        last[...] = last + newest
    following[...] = extra
    if x is not None:
        x[...] = x + newest + extra
    if report is None:
        return {}
    report[...] = newest + extra
    return {"squares": report * report}


def stacks_for(depth: int) -> int:
    """How many arrays of the unknowns' shape it takes to mix this many earlier iterates."""
    return 2 * depth + 1


class _Update(NamedTuple):
    run: Operation
    squares: tuple[np.ndarray, np.ndarray]
    """Where it leaves the sums of squares of the correction and of the move."""


class Anderson:
    """Takes the combination of recent iterates whose correction is least.

    To store the history in single precision halves the memory traffic. It only steers the
    iteration: iterates and residuals are computed in double precision, so the limit is the same.
    """

    def __init__(self, memory: np.ndarray, device: Device) -> None:
        """The ``memory`` is ``stacks_for`` some depth, with no gaps. Nothing in it outlasts a solve."""
        self._device, self._depth, shape = device, len(memory) // 2, memory.shape[1:]
        depth, flat = self._depth, memory.reshape(len(memory), -1)
        self._corrections, self._moves = flat[: depth + 1], flat[depth + 1 :]
        self.slots = [row.reshape(shape) for row in self._corrections]
        self._extras = [row.reshape(shape) for row in self._moves]
        self._gram = np.zeros((depth + 1, depth + 1, 1))
        self.units = np.ones(shape[1])
        """What each field's corrections are measured against. They may change only at a start."""
        self._count = 0
        self._squares = np.zeros(1), np.zeros(())

    def start(self, x: np.ndarray | None, reports: bool = False) -> None:
        """Begin to iterate on ``x``, in place. With None, the caller makes each move.

        An ``x`` in single precision is mixed in that. If it ``reports``, each update leaves its whole move
        in the new ``slot``.
        """
        self._x, self._reports = x, reports
        self._count = 0
        self._gram.fill(0)  # The last solve may have ended in NaN.

    def restart_with(self, units: list[float]) -> None:
        """Forget all iterates but the one whose correction is in the ``slot``."""
        if self.place:
            self._device.copy(self.slots[0], self.slot)
        self.units[:] = units
        self.start(self._x, self._reports)

    @property
    def place(self) -> int:
        """Which of the ``slots`` the next correction goes to."""
        return self._count % len(self.slots)

    @property
    def slot(self) -> np.ndarray:
        return self.slots[self.place]

    @property
    def shortening(self) -> float:
        """The size of the last correction over that of the move, if that was reported."""
        correction, move = sum(self._squares[0].tolist()), float(self._squares[1])
        return math.sqrt(correction / move) if move else 1.0

    def update(self) -> np.ndarray:
        """Move x by the correction in ``slot``, and by the extra that mixing with the earlier ones adds.

        Returns that extra. A caller who moves by another amount must put the true extra in its place.
        """
        extra = self._extras[self._count % self._depth]
        run, self._squares = self._bind(self._x, self._count)
        run()
        self._count += 1
        # From the first full history on, the two rings return to the same places with this period.
        if self._count == self._depth + self._depth * len(self.slots):
            self._count = self._depth
        return extra

    @cached_method
    def _bind(self, x: np.ndarray | None, count: int) -> _Update:
        """The update after ``count`` others."""
        depth, slot, device = min(count, self._depth), count % len(self.slots), self._device
        newest, weights = self._corrections[slot], np.zeros(depth + 1)
        last, following = (self._moves[index % self._depth] for index in (count - 1, count))
        single = x is not None and x.dtype == np.float32
        stages, fields, _ = self.slots[0].shape
        by_field = self._corrections[: depth + 1].reshape(depth + 1, stages if fields > 1 else 1, fields, -1)
        products = side_by_side(
            [
                _products.bind(by_field[slot, :, field], by_field[:, :, field], device=device, single=single)
                for field in range(fields)
            ],
            ["products"],
        )
        weigh = _weigh.bind(
            *(weights[:, None], self._gram[: depth + 1, : depth + 1]),
            of_fields=products.results["products"],
            units=self.units,
            newest=np.eye(depth + 1)[slot],
            to_weights=_move_weights(count, self._depth),
        )
        mix = _mix.bind(
            None if x is None else x.reshape(-1),
            *(newest, self._moves[:depth], last if depth else None, following),
            self._corrections[(count + 1) % len(self.slots)] if self._reports else None,
            weights=weights,
            device=device,
            single=single,
        )
        squares = products.results["products"][slot, ...], mix.results.get("squares", np.zeros(()))
        return _Update(device.chain([products.run, weigh.run, mix.run]), squares)


@functools.cache
def _move_weights(count: int, full_depth: int) -> np.ndarray:
    """The matrix from the iterates' shares, which sum to 1, to the weights of ``_mix``, in ring order."""
    depth = min(count, full_depth)
    iterations = np.arange(count - depth, count + 1)
    matrix = np.zeros((depth + 1, depth + 1))
    matrix[np.ix_(iterations[:-1] % full_depth, iterations % (full_depth + 1))] = -np.tri(depth, depth + 1)
    matrix[-1] = matrix[(count - 1) % full_depth if depth else 0]
    return matrix
