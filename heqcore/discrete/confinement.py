"""Putting a state back within its bounds and on its constraints.

A step keeps a curved constraint only to its order, and its polynomial may pass a bound between the nodes.
Each point takes the shortest way back, and the mass that a conserved field gains by that is taken off where
there is room for it.
"""

import itertools
from typing import Annotated, Any

import numpy as np
import sympy

from heqcore.discrete.arrays import Positions
from heqcore.discrete.state import State
from heqcore.discrete.system import System
from heqcore.errors import InputError
from heqcore.kernels import (
    Axes,
    Call,
    Evaluator,
    Kernel,
    Max,
    Operation,
    Sums,
    cached_method,
    larger,
    perform,
    smaller,
    where_less,
)
from heqcore.models.channels import Channel
from heqcore.models.form import Form

Cells = Annotated[np.ndarray, Axes("limited_field", "point")]
PerLimited = Annotated[np.ndarray, Axes("limited_field")]

# A start may be off by this share of its fields' size, as one that was stored in single precision is.
START_SLACK = 1e-6
ROUND_OFF = 1e-15
MAX_PASSES = 60
# A field that is on a bound takes this share of a move, beside one that is not.
HELD_SHARE = 1e-30


def _evaluator(form: Form, cells: np.ndarray, positions: np.ndarray) -> Evaluator:
    symbols = (*(Channel(field).symbol for field in form.limits.fields), *form.coordinates)
    return Evaluator(dict(zip(symbols, (*cells, *positions), strict=True)))


def _clip(form: Form, at: Evaluator, cells: np.ndarray) -> np.ndarray:
    """In place. Returns each field's distance from its nearest bound, or 1 if it has none."""
    rooms = np.ones(len(cells), object)
    for field, low, high in form.limits.bounds:
        row = form.limits.fields.index(field)
        cells[row] = cells[row] if low is None else larger(cells[row], at(low))
        cells[row] = cells[row] if high is None else smaller(cells[row], at(high))
        rooms[row] = smaller(*(abs(cells[row] - at(side)) for side in (low, high) if side is not None))
    return rooms


@Kernel
def _project(out: Cells, rooms: Cells, cells: Cells, positions: Positions, *, form: Form) -> Sums:
    """Clip, and take a Newton step toward each constraint with the fields that are not on a bound."""
    new, fields = cells.copy(), form.limits.fields
    left = _clip(form, _evaluator(form, new, positions), new)
    for constraint in form.limits.constraints:
        at = _evaluator(form, new, positions)
        normal = np.array(
            [at(constraint.normal[f]) if f in constraint.normal else 0.0 for f in fields], object
        )
        push = normal * [where_less(0.0, room, 1.0, HELD_SHARE) for room in left]
        new = new - push * (at(constraint.gap) / (normal @ push + 1e-300))
        left = _clip(form, at, new)
    moves = abs(new - cells)
    out[...], rooms[...] = new, left
    return {"moves": Max(moves), "sizes": Max(abs(new))}


@Kernel
def _take_off(cells: Cells, rooms: Cells, *, shares: PerLimited) -> None:
    cells[...] = cells - shares * rooms


class Confinement:
    """For the fields that have bounds or are in a constraint."""

    def __init__(self, system: System) -> None:
        self._system, self._fields = system, system.form.limits.fields
        rows = system.device.rows((3, len(self._fields)), system.space.cells)
        self._cells, self._before, self._rooms = rows
        self._positions = system.positions[:, : system.space.cells]
        self._conserves = system.conserves[self._fields]
        self._rows = [system.form.channels.index(Channel(field)) for field in self._fields]

    def __call__(self, state: State) -> bool:
        """Returns whether it had to move by more than round-off. Its auxiliary variables stay."""
        system, space, device = self._system, self._system.space, self._system.device
        for before, row in zip(self._before, self._rows, strict=True):
            device.copy(before, state.values[row, : space.cells])
        if not (move := self._confine()):
            return False
        if move > 100 * ROUND_OFF or space.keeps_tails:
            perform(self._bind_coefficients(state))
        if move > 100 * ROUND_OFF and len(self._rows) < len(system.form.channels):
            system.fill_values(state)
        for cells, row in zip(self._cells, self._rows, strict=True):
            device.copy(space.blocks(state.values[row]), cells)
        return move > 100 * ROUND_OFF

    @cached_method
    def _bind_coefficients(self, state: State) -> list[Operation]:
        pairs, space = zip(self._fields, self._cells, strict=True), self._system.space
        return [
            op for field, cells in pairs for op in space.bind_from_cells(cells, state.coefficients[field])
        ]

    @cached_method
    def _bind_pass(self, source: np.ndarray) -> Call:
        arrays = self._cells, self._rooms, source, self._positions
        return _project.bind(*arrays, form=self._system.form, device=self._system.device)

    def on_host(self, cells: np.ndarray) -> np.ndarray:
        """The same for a row of cells for each field."""
        device, confined = self._system.device, cells.copy()
        device.write(self._before, cells[self._fields])
        self._confine()
        confined[self._fields] = device.download(self._cells)
        return confined

    def in_box(self, fields: np.ndarray) -> np.ndarray:
        """The same for fields in the shape of the grid."""
        return self._system.space.to_box(self.on_host(self._system.space.from_box(fields)))

    def _confine(self) -> float:
        """From the cells before to the new ones. Returns the largest move, as a share of the fields' size."""
        first = move = self._pass(self._before)
        is_box = not (self._system.form.limits.constraints or self._conserves.any())
        for _ in range(0 if is_box else MAX_PASSES):
            if move <= ROUND_OFF:
                break
            move = max(self._restore_masses(), self._pass(self._cells))
        return first

    def _pass(self, source: np.ndarray) -> float:
        (call := self._bind_pass(source)).run()
        system, sums = self._system, call.results
        sizes = np.full(system.fields, 1e-300)
        sizes[self._fields] += sums["sizes"]
        self._sizes = np.take(system.shared(sizes.tolist()), self._fields)
        return float((sums["moves"] / self._sizes).max())

    def _restore_masses(self) -> float:
        """Returns the largest excess, as a share of the fields' size."""
        if not self._conserves.any():
            return 0.0
        space, device = self._system.space, self._system.device
        arrays = self._cells, self._before, self._rooms
        sums: Any = map(space.pieces.sums, map(device.download, arrays))
        is_whole = space.pieces.count == 1 or any(self._system.model.keeps_mean)
        after, before, room = (space.total(each)[:, None] for each in arrays) if is_whole else sums
        excess = self._conserves[:, None] * (after - before)
        shares = np.divide(excess, room, out=0 * room, where=room > 0)
        if is_whole:
            _take_off(self._cells, self._rooms, shares=shares[:, 0], device=device)
        else:
            with device.on_host(self._cells) as cells:
                cells -= space.pieces.spread(shares) * device.download(self._rooms)
        return float((abs(excess * (room > 0)).max(axis=1) / self._sizes).max() / space.cells)


def on_bounds(system: System, state: State) -> np.ndarray:
    """For each field and cell, on the host."""
    found = np.zeros((system.fields, system.space.cells), bool)
    for field, *sides in system.form.limits.bounds:
        for side in (side for side in sides if side is not None):
            gaps = abs(system.evaluate(state.values, Channel(field).symbol - side)[: system.space.cells])
            found[field] |= gaps <= 1e-12 * max(gaps.max(), system.constants.peak_sizes[field])
    return found


def kinks(system: System, state: State) -> np.ndarray:
    """Each field's squared second differences where it leaves a bound, summed and divided by all cells."""
    found, space = np.zeros(system.fields), system.space
    if not system.form.limits.bounds:
        return found
    fields, held = space.to_box(system.on_cells(state)), space.to_box(on_bounds(system, state)) == 1
    for axis in range(1, fields.ndim):
        values, touches = np.moveaxis(fields, axis, -1), np.moveaxis(held, axis, -1)
        leaves = ~touches[..., 1:-1] & (touches[..., :-2] | touches[..., 2:])
        found += np.nansum((leaves * np.diff(values, 2) ** 2).reshape(system.fields, -1), axis=1)
    return found / space.cells


class Faces:
    """The ways in which a state can move while it stays on the bounds that it touches, and on its simplices.

    The cells beside those of a conserved field stay too, since their flux depends on the bound's multiplier.
    """

    def __init__(self, system: System, state: State) -> None:
        self._system, self._free = system, ~on_bounds(system, state)
        for free in itertools.compress(self._free, system.model.conserved):
            free &= free[system.space.mesh.neighbours].all(axis=(0, 1))

    def keep(self, coefficients: np.ndarray) -> None:
        """Take all else out of a change of the fields."""
        space = self._system.space
        cells = self._free * space.to_cells(coefficients)
        for fields, weights in self._system.simplices:
            normals = weights[:, None] * self._free[fields]
            cells[fields] -= normals * (weights @ cells[fields]) / np.maximum(weights @ normals, 1e-300)
        for row, out in zip(cells, coefficients, strict=True):
            space.project(row, out)


def check_start(system: System, fields: np.ndarray) -> None:
    """Refuse a row of cells for each of the model's own fields, if they break a bound or a constraint."""
    limits, names, state = system.form.limits, system.model.members, system.allocate()
    basis, fields = system.derivation.basis, np.nan_to_num(fields)
    system.set_fields(fields if basis is None else np.linalg.solve(basis, fields), state)

    def refuse(gap: sympy.Expr, size: np.ndarray, fault: str) -> None:
        gaps = system.evaluate(state.values, gap)
        if not (passes := gaps <= START_SLACK * size).all():
            worst = int(np.where(passes, 0.0, gaps).argmax())
            where = system.place(worst, state.values)
            raise InputError(f"the initial state {fault} by {gaps[worst]:.3g} {where}", "initial")

    for field, low, high in limits.bounds:
        for word, sign, side in (("below the lower", -1, low), ("above the upper", 1, high)):
            if side is not None:
                gap = sign * (Channel(field).symbol - side)
                refuse(gap, abs(fields[field]).max(), f"is {word} bound of {names[field]}")
    for constraint in limits.constraints:
        size = sympy.Add(*(abs(part * Channel(field).symbol) for field, part in constraint.normal.items()))
        size = system.evaluate(state.values, size).max() + 1e-9 * abs(fields).max() * (basis is not None)
        refuse(abs(constraint.gap), size, f"breaks the constraint {constraint.text}")
