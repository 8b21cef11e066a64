"""The split iteration's arrays, and its passes over them."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from heqcore.discrete import measure
from heqcore.discrete.state import State
from heqcore.kernels import Call, Kernel, Operation, cached_method, side_by_side
from heqcore.solvers.anderson import Anderson, stacks_for
from heqcore.solvers.preconditioner import SchurForm
from heqcore.solvers.spectral_stages import SpectralStages
from heqcore.solvers.split import modes
from heqcore.solvers.split.points import Split, scaled_residuals, survey
from heqcore.solvers.split.sliding import Sliding
from heqcore.solvers.stages import ITERATES

# With so good a preconditioner, mixing more earlier iterates than this costs more than it saves.
DEPTH = 2


class Setting(NamedTuple):
    """What the passes of a solve are bound to."""

    base: State
    slopes: State
    single: bool
    """Whether τ, the slopes' values and the arithmetic are in single precision. The moves always are."""
    slides: bool


class Start(NamedTuple):
    to_modes: Operation
    """It runs the ``survey``, and leaves the coefficients of τ in the ``forces``."""
    forces: np.ndarray
    survey: Call
    to_points: Operation


class Round(NamedTuple):
    """One iteration. Any sliding and mixing come between its two halves."""

    at_points: Operation
    slide: Operation | None
    at_modes: Operation
    residuals: Call
    response: Call


class Passes:
    """Its arrays lie in the Fourier solver's memory, and in the potentials of ``stages``."""

    def __init__(self, stages: SpectralStages, depth: int, split: Split, schur: SchurForm) -> None:
        """``depth`` is that to which the Fourier solver mixes."""
        self._stages, self._split, self._schur = stages, split, schur
        self._space, self._symbols = stages.operators.space, stages.operators.symbols
        self.eases = np.zeros(len(split.rates))
        """The rates times the spectral radius of a."""
        self.adds = np.ones(())
        """0 while no moves are ``pending``."""
        self._device, (*shape, size) = stages.system.device, stages.shape
        depth = min(DEPTH, depth - 1)  # As much as fits beside the moves and the profiles
        memory = self._borrow((stacks_for(depth) + 2, *shape), size, np.float32)
        self.mixer, (self._moves, profiles) = Anderson(memory[:-2], self._device), memory[-2:]
        self._slots = memory[: depth + 1]
        halves = stages.potentials.reshape(-1).view(np.float32)
        self._single_forces, self._single_slopes = halves.reshape(2, *stages.shape)
        profiles, products = self._at_points(profiles), self._at_points(self._moves[:, 0])
        self.sliding = Sliding(stages.operators, stages.a, profiles, products, split.curvatures)

    def _borrow(self, shape: tuple[int, ...], length: int, dtype: type = np.float64) -> np.ndarray:
        return self._space.workspace.rows(ITERATES, shape, length, dtype)

    def _at_points(self, array: np.ndarray) -> np.ndarray:
        return array[..., : self._space.points]

    def forces(self, setting: Setting) -> np.ndarray:
        """τ at the points."""
        return self._single_forces if setting.single else self._stages.potentials

    def pending(self, slopes: State) -> np.ndarray:
        """In single precision, the moves of their coefficients add up where the slopes had their values."""
        return slopes.values.view(np.float32)[..., : self._space.size]

    def start_mixing(self, setting: Setting) -> None:
        """Mixing takes the rows whole, with what lies beyond their points."""
        for rows in (self._slots, self.forces(setting)):
            self._device.copy(rows[..., self._space.points :], 0.0)
        self.mixer.start(self.forces(setting), reports=True)

    def _by_field(self, kernel: Kernel, *stacks: np.ndarray, **keywords: Any) -> list[Call]:
        """The ``stacks`` have the fields before the modes."""
        linear, conductance = self._symbols.linear, self._symbols.conductance
        return [
            kernel.bind(
                *(stack[..., field, :] for stack in (*stacks, linear, conductance)),
                rate=self._split.rates[field, ...],
                shift=self._split.shifts[field, ...],
                device=self._space.device,
                **keywords,
            )
            for field in range(len(linear))
        ]

    def _pointwise(self, kernel: Kernel, base: State, *arrays: np.ndarray | None, **keywords: Any) -> Call:
        stages, system = self._stages, self._stages.system
        return kernel.bind(
            *(None if array is None else self._at_points(array) for array in arrays),
            *(base.values, system.positions),
            a=stages.a,
            split=self._split,
            **system.pointwise | keywords,
        )

    @cached_method
    def motion(self, slopes: State) -> Call:
        symbols, space, calls = self._symbols, self._space, []
        for field, of_field in enumerate(zip(symbols.linear, symbols.conductance, strict=True)):
            arrays = slopes.coefficients[:, field], *of_field, space.weights
            calls.append(modes.motion.bind(*arrays, ease=self.eases[field, ...], device=space.device))
        return side_by_side(calls, ["sums", "softest"])

    @cached_method
    def friction(self, slopes: State, single: bool) -> Call:
        space, calls = self._space, []
        for field, conductance in enumerate(self._symbols.conductance):
            stacks = slopes.coefficients[:, field], self.pending(slopes)[:, field] if single else None
            calls.append(modes.friction.bind(*stacks, conductance, space.weights, device=space.device))
        return side_by_side(calls, ["sums"])

    @cached_method
    def start(self, setting: Setting, pinned: tuple[int, ...]) -> Start:
        (base, slopes, single, slides), stages, system = setting, self._stages, self._stages.system
        values = self._borrow((system.fields,), self._space.points)
        pointwise = stages.potentials[0]
        forces = self._moves if single else self._borrow(stages.shape[:-1], self._space.size)
        evaluate = measure.evaluate_values.bind(
            *(values, base.values[: system.fields], system.positions),
            form=system.form,
            uniforms=system.uniforms,
            expressions=tuple(system.form.forces),
            device=system.device,
        )
        calls = self._by_field(
            modes.forces_for, forces, slopes.coefficients, base.coefficients, pointwise, a=stages.a
        )
        outs = self.sliding.profiles if slides else None, self._single_slopes if single else None
        surveying = self._pointwise(survey, base, *outs, slopes.values, pinned=pinned)
        to_modes = [evaluate.run, *self._space.bind_forward(values, pointwise), *(call.run for call in calls)]
        to_points = self._space.bind_inverse(forces, self._at_points(self.forces(setting)))
        clear = partial(self._device.copy, self._moves[..., self._space.points :], 0.0)
        return Start(
            self._device.chain([*to_modes, surveying.run]),
            forces,
            surveying,
            self._device.chain([*to_points, clear]),
        )

    @cached_method
    def round(self, setting: Setting, slot: int | None, first: bool) -> Round:
        """The correction goes to this ``slot`` of the mixer, which leaves the move in the next.

        With no slot, the correction is the move.
        """
        residuals, response = self._residuals(setting, slot), self._response(setting.slopes, setting.single)
        to_points = [] if first else self._to_points(slot or 0)
        slide = self.sliding.bind(self._slot(slot or 0)) if setting.slides else None
        to_modes = self._to_modes(0 if slot is None else (slot + 1) % len(self.mixer.slots))
        at_points, at_modes = (
            self._device.chain([*to_points, residuals.run]),
            self._device.chain([*to_modes, response.run]),
        )
        return Round(at_points, slide, at_modes, residuals, response)

    def _slot(self, slot: int) -> np.ndarray:
        return self._at_points(self.mixer.slots[slot])

    @cached_method
    def _to_points(self, slot: int) -> list[Operation]:
        return self._space.bind_inverse(self._moves, self._slot(slot))

    @cached_method
    def _to_modes(self, slot: int) -> list[Operation]:
        return self._space.bind_forward(self._slot(slot), self._moves)

    @cached_method
    def _residuals(self, setting: Setting, slot: int | None) -> Call:
        (base, slopes, single, slides), sliding = setting, self.sliding
        return self._pointwise(
            *(scaled_residuals, base, self._slot(slot or 0)),
            *((sliding.products, sliding.profiles) if slides else (None, None)),
            *(self._single_slopes if single else slopes.values, self.forces(setting)),
            uniforms=self._stages.dependents.uniforms,
            mixed=slot is not None,
            single=single,
        )

    @cached_method
    def _response(self, slopes: State, single: bool) -> Call:
        totals = self.pending(slopes) if single else slopes.coefficients
        keywords = {"schur": self._schur, "adds": self.adds, "single": single}
        return side_by_side(self._by_field(modes.respond, self._moves, totals, **keywords), ["squares"])
