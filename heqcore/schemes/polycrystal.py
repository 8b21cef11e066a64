"""A family whose grains are followed through a run, and moved between its members before they meet.

Before a step, two alike members change places around a grain, in all that the step reads. Empty members are
left out of the model; if one is needed, the run starts again.
"""

from collections.abc import Mapping, Sequence
from typing import Annotated

import numpy as np

from heqcore.discrete.state import State
from heqcore.discrete.system import System
from heqcore.errors import DivergedError
from heqcore.grains.atlas import NO_GRAIN, Atlas
from heqcore.grains.parting import GAIN, LEAST, URGENT, WATCHED, Parting, Swap
from heqcore.kernels import Axes, Kernel, Number, Row, larger, where_less
from heqcore.models import GradientFlow
from heqcore.models.channels import Channel
from heqcore.schemes.inputs import Inputs
from heqcore.schemes.stepper import Stepper
from heqcore.space import Grid

# Moves that are not urgent are made once in so many steps, and the tails are measured once in the second.
GATHER_STEPS, MEASURE_STEPS = 8, 64
# A tail counts as at least this share of a cell, as at a sharp start.
LEAST_TAIL = 0.5
# All gaps are looked at again once the tails have grown by this factor.
LONGER_TAIL = 1.4
# A point has an owner if the members add up to this share of a grain's height, and one has the second.
FILLED, LEAST_OWNED = 0.5, 0.15
# What a checkpoint holds of a polycrystal, and of its atlas
_OWN, _OF_ATLAS = (
    ("count", "height", "tail", "surveyed_tail", "gaps", "due"),
    ("labels", "numbers", "members"),
)


class Crowded(Exception):
    """The run should start again, with the ``count`` that the polycrystal now has."""


@Kernel
def _owners(out: Row, members: Annotated[np.ndarray, Axes("member", "point")], *, height: Number) -> None:
    largest, owner = LEAST_OWNED * height, float(NO_GRAIN)
    for index, member in enumerate(members):
        largest, owner = larger(largest, member), where_less(largest, member, float(index), owner)
    out[...] = where_less(FILLED * height, members.sum(), owner, float(NO_GRAIN))


def owners_of(members: np.ndarray, height: float) -> np.ndarray:
    """The place of the largest of the ``members`` at each point, or ``NO_GRAIN``."""
    out = np.empty(members[0].size)
    _owners(out, np.ascontiguousarray(members).reshape(len(members), -1), height=height)
    return out.reshape(members.shape[1:]).astype(np.int16)


class Polycrystal:
    """The family ``name`` of a model. Its atlas is that of the last step's start."""

    def __init__(self, name: str, model: GradientFlow, given: Inputs, numbers: np.ndarray | None) -> None:
        """With the ``numbers`` of the ``given`` grains, if those are known."""
        self.name, self._whole = name, model
        members = given.masked(given.fields[self._rows(model)])
        self._first_height = float(np.fmax.reduce(members, None))
        self._first = Atlas.of(given.grid, owners_of(members, self._first_height), numbers)
        self.count = max((at for at, each in enumerate(members, 1) if np.nan_to_num(each).any()), default=1)
        """The members that it needs. Any others are empty."""

    def _rows(self, model: GradientFlow) -> slice:
        first = model.members.index(f"{self.name}[1]")
        return slice(first, first + model.counts[self.name])

    def start(self, grid: Grid) -> None:
        """At the start of the run, on the grid of its steps."""
        first, self.height = self._first.on(grid), self._first_height
        self.atlas = Atlas(grid, first.labels, first.numbers, first.members.copy())
        self.tail = self.surveyed_tail = 0.0
        """The length over which a member decays: as it is, and when all gaps were last looked at."""
        self.gaps, self.due = np.zeros((2, 0))
        """For each grain, the least gap seen since its last try, and the one that calls for the next."""

    def numbers(self, fields: np.ndarray) -> np.ndarray:
        """The grain at each point of the whole model's ``fields``, from within the last step."""
        members = fields[self._rows(self._whole)]
        numbers = self.atlas.on(self._first.grid).numbers_at(owners_of(members, self.height))
        return np.where(np.isnan(members[0]), np.nan, numbers)

    def keep_apart(self, stepper: Stepper, t: float) -> None:
        """Before a step. If grains cannot be parted, it raises Crowded or DivergedError and moves none."""
        system, state, steps = stepper.system, stepper.history.state(), stepper.history.count
        rows = self._rows(system.model)
        if steps.bit_count() == 1 or steps % MEASURE_STEPS == 0:
            self._measure(_model_fields(system, state)[rows])
        won = self.atlas.update(self._present_owners(system, state, rows))
        new = len(self.atlas.members) - len(self.gaps)
        self.gaps, self.due = np.append(self.gaps, [0.0] * new), np.append(self.due, [WATCHED] * new)
        if self.tail > LONGER_TAIL * self.surveyed_tail:
            self.surveyed_tail, self.gaps[:], self.due[:] = self.tail, 0.0, WATCHED
        elif len(won):
            np.minimum(self.gaps, self.atlas.rough_gaps(won, WATCHED * self.tail) / self.tail, out=self.gaps)
        (suspects,) = np.nonzero(
            self.gaps < np.minimum(self.due, URGENT if steps % GATHER_STEPS else WATCHED)
        )
        if len(suspects) and (swaps := self._part(suspects, rows.stop - rows.start, t)):
            stepper.rearrange(lambda state: _swap(swaps, system, state, rows))

    def _measure(self, members: np.ndarray) -> None:
        """Across a boundary a member is like height/(1 + exp(x/tail)), so its steepest slope tells."""
        grid, self.height = self.atlas.grid, float(np.fmax.reduce(members, None))
        sides = {axis: h for axis, h in enumerate(grid.spacing) if grid.shape[axis] > 1}
        slopes = (abs(np.diff(each, axis=axis)) / h for each in members for axis, h in sides.items())
        tail = self.height / 4 / np.fmax.reduce([0.0, *(np.fmax.reduce(each, None) for each in slopes)])
        has_boundaries = 0 < tail < max(grid.length) / WATCHED
        least = LEAST_TAIL * max(sides.values(), default=1.0)
        self.tail = max(tail if has_boundaries else self.tail, least)

    def _present_owners(self, system: System, state: State, fields: slice) -> np.ndarray:
        space, device, own = system.space, system.device, set(map(Channel, range(fields.start, fields.stop)))
        rows = [row for row, channel in enumerate(system.form.channels) if channel in own]
        if system.derivation.basis is not None or len(rows) < len(own) or len(set(np.diff(rows))) != 1:
            return owners_of(_model_fields(system, state)[fields], self.height)
        members = state.values[rows[0] : rows[-1] + 1 : rows[1] - rows[0], : space.cells]
        _owners(
            out := space.workspace.rows("owners", (), space.cells), members, height=self.height, device=device
        )
        return np.fmax(space.to_box(device.download(out)), NO_GRAIN).astype(np.int16)

    def _part(self, suspects: np.ndarray, count: int, t: float) -> list[Swap]:
        """Among ``count`` members."""
        parting, before = Parting(self.atlas, count, self.tail), self.atlas.members.copy()
        for grain in sorted(suspects.tolist(), key=parting.gap):
            parting.widen(grain)
        gaps, most = (
            np.array([parting.gap(grain) for grain in suspects.tolist()]),
            self._whole.counts[self.name],
        )
        if count < most and gaps.min() < URGENT:
            self.count = min(parting.members_needed(), most)
            raise Crowded
        if gaps.min() < LEAST:
            self.atlas.members[:], number = before, self.atlas.numbers[suspects[gaps.argmin()]]
            raise DivergedError(
                f"the family {self.name} has too few members: at t = {t:.6g} grain {number} is about to "
                f"merge with another of its member, and none of the {count} has room for it. It needs "
                f"count: {parting.members_needed()}. Set merge to true to let grains of one member merge."
            )
        self.gaps[suspects], self.due[suspects] = np.inf, np.clip(gaps / GAIN, LEAST, WATCHED)
        return parting.swaps

    def state(self) -> dict[str, np.ndarray]:
        own = {name: getattr(self, name) for name in _OWN} | {n: getattr(self.atlas, n) for n in _OF_ATLAS}
        return {self._key(name): np.array(value) for name, value in own.items()}

    def count_in(self, state: Mapping[str, np.ndarray]) -> int:
        """It is 0 in the state of a run that let its grains merge."""
        return int(state.get(self._key("count"), 0))

    def restore(self, state: Mapping[str, np.ndarray], grid: Grid) -> None:
        self.atlas = Atlas(grid, *(state[self._key(name)].copy() for name in _OF_ATLAS))
        vars(self).update({name: state[self._key(name)].copy()[()] for name in _OWN})

    def _key(self, name: str) -> str:
        return f"grains.{self.name}.{name}"


def _model_fields(system: System, state: State) -> np.ndarray:
    return system.space.to_box(system.in_model_basis(system.on_cells(state)))


def _swap(swaps: Sequence[Swap], system: System, state: State, rows: slice) -> None:
    fields, basis = _model_fields(system, state).copy(), system.derivation.basis
    for swap in swaps:
        swap.apply(fields[rows])
    cells = system.space.from_box(fields)
    system.set_fields(cells if basis is None else np.linalg.solve(basis, cells), state)
