"""Thermal noise, by the fluctuation-dissipation relation.

Over one step it is a fixed force: in each cell, or for a conserved field a flux on each face, of variance
2 M kT/(cell volume × Δt). The mobility is that at the start of the step, as in Itô's calculus. One that
depends on a field that is not conserved then needs the drift kT M′/(cell volume), to keep Gibbs's
distribution. On a face that term vanishes, since the two cells beside it count with opposite signs.
"""

import numpy as np
import sympy

from heqcore.discrete.state import State
from heqcore.discrete.system import System
from heqcore.errors import InputError
from heqcore.kernels import perform
from heqcore.models.channels import Channel, partial
from heqcore.space import IDENTITY
from heqcore.space.mesh import HIGH


class Noise:
    """Each step has its own stream of the ``seed``, so a path depends on nothing that came before."""

    def __init__(self, system: System, seed: int) -> None:
        self._system, self._seed = system, seed
        conserves = any(system.model.conserved[field] for field, _ in system.form.noises)
        self._face_positions = [system.positions_on(axis) for axis in range(system.grid.ndim * conserves)]
        self._on_faces = system.device.rows((len(system.form.channels),), system.space.cells)

    def fault(self, state: State) -> tuple[int, str] | None:
        """A field whose kT is negative or undefined at the time last observed, and where."""
        system = self._system
        for field, temperature in system.form.noises:
            wrong = (
                ()
                if temperature.is_number
                else np.flatnonzero(~(system.evaluate(state.values, temperature) >= 0))
            )
            for point in wrong[:1]:
                return (
                    field,
                    f"the noise, which is kT, is negative or undefined {system.place(point, state.values)}",
                )
        return None

    def check_start(self, state: State) -> None:
        if fault := self.fault(state):
            name = self._system.model.members[fault[0]].partition("[")[0]
            raise InputError(fault[1], f"model.fields.{name}.noise")

    def draw(self, state: State, t: float, dt: float, stream: tuple[int, ...]) -> None:
        """Fill the system's ``forcing``, for a step from this state at ``t``."""
        system, space, form = self._system, self._system.space, self._system.form
        generator = np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=stream))
        system.observe(state, eliminate=False)
        if form.timed:
            system.uniforms[-1] = t + dt / 2
        metric, device = space.metric, system.device
        typical = system.grid.cell_volume * (metric.unit if metric else 1.0)
        shares = metric.volumes if metric else 1.0

        def random_force(strength: np.ndarray, face: int | None = None) -> np.ndarray:
            volume = typical * (metric.on_faces(face) if metric and face is not None else shares)
            return np.sqrt(2 / (volume * dt) * np.maximum(strength, 0)) * generator.standard_normal(
                space.cells
            )

        for out, (field, temperature) in zip(system.forcing, form.noises, strict=True):
            mobility = system.derivation.mobilities[field]
            strength = temperature * mobility
            if system.model.conserved[field]:
                for axis in range(system.grid.ndim):
                    flux = (
                        random_force(self._across(state, strength, axis), axis) * space.mesh.open[axis, HIGH]
                    )
                    perform(
                        space.bind_forward(device.upload(flux), out, IDENTITY.along(axis), axis > 0, axis)
                    )
                reservoirs = (c for each in form.reservoirs for i, _, c in each.conductances if i == field)
                if (conductance := sympy.Add(*reservoirs)) != 0:
                    exchange = random_force(self._in_cells(state, temperature * conductance))
                    device.map(np.add, out, out, device.upload(exchange))
                continue
            force = random_force(self._in_cells(state, strength))
            force += self._in_cells(state, partial(strength, Channel(field).symbol)) / (typical * shares)
            if system.model.keeps_mean[field]:
                weights = np.maximum(self._in_cells(state, mobility), 0) + np.zeros(space.cells)
                force -= weights * ((shares * force).sum() / ((shares * weights).sum() or 1.0))
            space.project(force, out)

    def _in_cells(self, state: State, expression: sympy.Expr) -> np.ndarray:
        if expression.is_number:
            return np.array(float(expression))
        return self._system.space.blocks(self._system.evaluate(state.values, expression)).mean(axis=0)

    def _across(self, state: State, expression: sympy.Expr, axis: int) -> np.ndarray:
        if expression.is_number:
            return np.array(float(expression))
        system, space, form = self._system, self._system.space, self._system.form
        for channel in form.mobility_channels:
            row = form.channels.index(channel)
            if channel.field in form.eliminated:
                system.device.write(
                    self._on_faces[row], space.on_faces(system.on_cells(state)[channel.field], axis)
                )
            else:
                arrays = state.coefficients[channel.field], self._on_faces[row]
                perform(space.bind_inverse(*arrays, channel.derivative, axis))
        return system.evaluate(self._on_faces, expression, self._face_positions[axis])
