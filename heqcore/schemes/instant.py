"""μ, the rates, the inflows and the unknowns at one instant: for outputs, and to check the start of a run.

They are those of the true energy, without any noise, on a system of their own that no step reads.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from heqcore.discrete.observables import Held, Probe, held_in
from heqcore.discrete.start import check_unknowns
from heqcore.discrete.state import Reading, State
from heqcore.discrete.system import System
from heqcore.errors import InputError
from heqcore.kernels import perform
from heqcore.models.channels import MU, RATE
from heqcore.models.observables import Formulas
from heqcore.schemes.clock import Clock
from heqcore.solvers.rates import Rates

# Output at a switch has the state just before it.
BEFORE = 1 - 1e-11


def start_feedback(system: System, state: State, reading: Reading) -> None:
    """Find the late unknowns, and refuse a start at which they or the rates are undefined."""
    if not system.form.feedback:
        return
    rates = Rates(system)
    totals = system.device.reduce(np.add, rates.at(state, 0.0, reading))
    if (responses := rates.stages.responses) and responses.roots:
        check_unknowns(system, system.form.feedback.unknowns, responses.roots)
    for field in np.flatnonzero(~np.isfinite(totals)).tolist():
        fault = f"the source or the flux of {system.field_name(field)} is outside its domain"
        raise InputError(f"the initial state cannot be used: {fault}", "initial")


class InstantProbe:
    """As a ``SnapshotProbe``, for formulas that use any of these."""

    def __init__(self, formulas: Formulas, system: System, method: str, pointwise: bool) -> None:
        same, self._given, self._pointwise = system.space.name == method, system, pointwise
        grid = system.grid if same else replace(system.grid, method=method)
        derivation = (system.derivation if same else system.model.derive_on(grid)).watched()
        self._system = own = System(
            system.model, grid, derivation, system.device, system.arrays, system.material
        )
        if same:
            own.operators.hold_shortest_waves(system.constants.gradient_curvatures)
        self._state, self._slopes, self._rates = own.allocate(), own.allocate(1, slopes=True), Rates(own)
        basis = derivation.basis
        self._probe = Probe(formulas if basis is None else formulas.in_basis(basis), own, method)
        self._out = own.device.rows((len(formulas.expressions),), own.space.cells if pointwise else 1)
        self._operations = self._probe.bind(self._held, self._out)

    def _held(self, field: int) -> Held:
        if field >= RATE:
            return None, self._slopes.coefficients[0, field - RATE]
        if field >= MU:
            return None, self._rates.stages.potentials[0, field - MU]
        return held_in(self._system, self._state, field)

    def __call__(self, fields: np.ndarray, given: Sequence[float]) -> np.ndarray:
        system, state, stages = self._system, self._state, self._rates.stages
        derivation, cells, responses = system.derivation, system.space.from_box(fields), stages.responses
        assert responses and system.form.feedback
        if system.constants.unknowns is not None:
            system.constants.unknowns[...] = self._given.constants.unknowns
        state.time[...] = t = BEFORE * Clock(derivation.equations.datum.t).elapsed(float(given[0]))
        with np.errstate(all="ignore"):
            system.set_fields(
                cells if derivation.basis is None else np.linalg.solve(derivation.basis, cells), state
            )
            rates = self._rates.at(state, t, system.read(state), self._slopes)
            system.device.copy(responses.rates[0], rates)
            perform(responses.all_means)
        numbers = dict(zip(system.form.uniforms, system.uniforms, strict=True))
        numbers |= zip(system.form.feedback.symbols, responses.numbers[0], strict=True)
        self._probe.run(self._operations, given, numbers)
        out = system.device.download(self._out)
        return system.space.to_box(out) if self._pointwise else out[:, 0]
