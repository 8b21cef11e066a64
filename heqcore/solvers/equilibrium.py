"""Solving for the equilibrium fields that reach across the grid, with the other fields held still.

Within a step they are unknowns like any other. This is for the start, for a switch in time, and for the end
of a step that is not itself a stage, as with Gauss.

Solving again after a Gauss, CN or BDF step moves the energy by the square of the step's error.
"""

import contextlib
import functools

import numpy as np

from heqcore.discrete.potentials import potential
from heqcore.discrete.start import start
from heqcore.discrete.state import MAX_SQRT_CONDITION, State
from heqcore.discrete.system import System
from heqcore.errors import InputError
from heqcore.solvers.choice import Chooser, Experience, fixed_accuracy
from heqcore.solvers.interface import StepFailure
from heqcore.solvers.stages import Problem
from heqcore.space.spectral import Spectral

TOLERANCE = 1e-11
# An equilibrium has no solution if this share of the load on it is left.
UNBALANCED = 1e-5


class Equilibrium:
    def __init__(self, system: System) -> None:
        self._system = system
        self._rest = System(
            system.model,
            system.grid,
            system.derivation.at_rest(),
            system.device,
            system.arrays,
            system.material,
        )
        self._rest.walls, self._rest.space.transforms = system.walls, system.space.transforms
        self._state, self._slopes = self._rest.allocate(), self._rest.allocate(1, slopes=True)
        self._before = system.allocate()
        self._chooser: Chooser | None = None

    def _solve(self) -> None:
        rest, state, slopes = self._rest, self._state, self._slopes
        rest.window, reading = (float(state.time),) * 2, rest.read(state)
        if self._chooser is None:
            self._chooser = Chooser(rest, np.ones((1, 1)), reading, Experience())
        self._chooser.experience.forget()
        rest.constants.round_off.fill(0)
        slopes.clear(rest.device)
        accuracy = fixed_accuracy(rest, reading, TOLERANCE)
        accuracy = accuracy._replace(hidden_tolerance=1.0, hidden_scales=[0.0] * rest.fields)
        try:
            self._chooser.insist(Problem(state, slopes, 1.0, reading), accuracy)
        except StepFailure:
            names = " and ".join(map(rest.field_name, rest.form.equilibria))
            hard = reading.contrast >= MAX_SQRT_CONDITION**2 and not rest.space.keeps_tails
            hint = "; its stiffness varies widely, so try grid.method: finite_volume" * hard
            raise StepFailure(f"no solution was found for the equilibrium of {names}{hint}") from None
        for field in rest.form.equilibria:
            rest.device.map(
                np.add, state.coefficients[field], state.coefficients[field], slopes.coefficients[0, field]
            )
        for row, channel in rest.form.transformed:
            if channel.field in rest.form.equilibria:
                rest.device.map(np.add, state.values[row], state.values[row], slopes.values[0, row])
        rest.observe(state)

    def initial_fields(self, fields: np.ndarray) -> np.ndarray:
        """The model's own ``fields``, as rows of cells, with those in equilibrium solved for."""
        rest, state, form = self._rest, self._state, self._rest.form
        stack, free, failures = rest.device.upload(np.array([fields], float)), rest.derivation.free_fields, []
        rest.walls.remove_free_motions(stack)
        fields = rest.device.download(stack[0]).copy()
        unknown = [field for field in form.equilibria if field not in free and np.isnan(fields[field]).any()]
        # At 0, an energy such as p⁴ has no curvature to go by.
        for guess in (np.nan, 1.0)[: 1 + bool(unknown)]:
            fields[unknown] = guess
            start(rest, fields, state)
            try:
                check_loads(rest, state)
                self._solve()
                # A field at rest would take the error that is left for a force, unless it is round-off.
                with contextlib.suppress(StepFailure):
                    self._solve()
                for field in form.equilibria:
                    _check_balance(rest, state, field, means_only=False)
                break
            except StepFailure as failure:
                failures.append(str(failure))
        else:
            name = rest.model.members[form.equilibria[0]].partition("[")[0]
            raise InputError(failures[0], f"model.fields.{name}.equilibrium")
        solved = [*form.equilibria, *form.eliminated]
        fields[solved] = rest.on_cells(state)[solved]
        return fields

    def restore(self, state: State) -> None:
        """Solve in place. Each auxiliary variable keeps its gap from its definition."""
        system, rest = self._system, self._rest
        own, given, device = rest.constants, system.constants, system.device
        own.peak_sizes, own.initial_curvature = given.peak_sizes, given.initial_curvature
        if own.unknowns is not None:
            own.unknowns[...] = given.unknowns
        if (own.gradient_curvatures != given.gradient_curvatures).any():
            own.gradient_curvatures[:] = given.gradient_curvatures
            rest.operators.hold_shortest_waves(own.gradient_curvatures)
        self._state.copy_from(state, device)
        self._solve()
        self._before.copy_from(state, device)
        device.copy(state.coefficients, self._state.coefficients)
        device.copy(state.values[: len(rest.form.channels)], self._state.values)
        system.relax(state, state, 1.0)
        system.relax(state, self._before, -1.0)


class Settler:
    """Solves for the equilibrium fields of a state that is not a stage, if the model has any."""

    def __init__(self, system: System) -> None:
        self._system = system

    @functools.cached_property
    def _equilibrium(self) -> Equilibrium:
        return Equilibrium(self._system)

    def __call__(self, state: State) -> None:
        if self._system.form.equilibria:
            self._equilibrium.restore(state)


def check_loads(system: System, state: State) -> None:
    """Raise StepFailure if the energy pulls on a constant that it leaves free, as a net charge does."""
    for field in system.walls.floating:
        if system.derivation.free_fields[field]:
            _check_balance(system, state, field, means_only=True)
    body = system.walls.body
    if body and not body.is_anchored and any(system.derivation.free_fields[field] for field in body.fields):
        pairs = [list(map(system.device.download, _left_and_load(system, state, f))) for f in body.fields]
        left, load = np.stack(pairs, axis=1)
        if body.free_load(left) > UNBALANCED * np.linalg.norm(load) > 0:
            names = " and ".join(map(system.field_name, body.fields))
            raise StepFailure(
                f"the equilibrium of {names} has no solution: the loads have a net torque, and no wall keeps "
                "the body from turning"
            )


def _left_and_load(system: System, state: State, field: int) -> tuple[np.ndarray, np.ndarray]:
    """μ, and what remains of it without the equilibrium fields."""
    form, left = system.form, potential(system, state.coefficients, state.values, field)
    # A slight change of the others keeps the load above round-off.
    factors = np.array([0.0 if other in form.equilibria else 1.001 for other in range(system.fields)])
    device, of_channels = system.device, factors[[channel.field for channel in form.channels]]
    coefficients = device.upload(factors[:, None] * device.download(state.coefficients))
    values = of_channels[:, None] * device.download(state.values[: len(form.channels)])
    return left, potential(system, coefficients, values, field)


def _check_balance(system: System, state: State, field: int, means_only: bool) -> None:
    space, (left, load) = system.space, _left_and_load(system, state, field)
    if isinstance(space, Spectral):
        seen = space.band(0.5 if system.grid.dealias else 1.0)  # A first derivative misses the shortest wave.
        system.device.map(np.multiply, left, left, system.device.upload(seen))
    size = np.sqrt(space.mean_products(left, left))
    if means_only:
        means = (
            space.means(left)[None]
            if space.pieces.count == 1
            else space.pieces.means(system.device.download(left))
        )
        means = means * system.walls.floating[field]
        size = np.sqrt(np.average(means**2, weights=space.pieces.sizes))
    if size > UNBALANCED * np.sqrt(space.mean_products(load, load)) > 0:
        name = system.field_name(field)
        fault = f"the equilibrium of {name} has no solution: "
        if not means_only:
            raise StepFailure(f"{fault}the free energy does not hold every wave of {name} in place")
        cure = f"subtract the load's mean, as in (c - mean(c))*{name}"
        if space.pieces.count > 1:
            cure = f"each separate piece of the mask must be neutral, or touch a wall that holds {name}"
        raise StepFailure(
            f"{fault}the free energy falls without end as a constant is added to {name}, since its μ has the "
            f"mean {max(means, key=abs):.3g}, as with a net charge; {cure}"
        )
