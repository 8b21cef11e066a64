"""What a coarser spectral grid in the same box would miss of a state, and of a step."""

import numpy as np

from heqcore.discrete import measure
from heqcore.discrete.arrays import FieldModes, Modes, PerField
from heqcore.discrete.regridding import copy_modes, shared_modes
from heqcore.discrete.spectral import SpectralOperators
from heqcore.discrete.state import Reading, State
from heqcore.discrete.system import System
from heqcore.kernels import Kernel, Operation, Sums, cached_method, larger, where_less


def _operators(system: System) -> SpectralOperators:
    assert isinstance(system.operators, SpectralOperators)
    return system.operators


@Kernel
def _squares(coefficients: FieldModes, weights: Modes) -> Sums:
    return {"squares": weights[()] * coefficients**2}


def waves_beyond(system: System, state: State, shape: tuple[int, ...]) -> np.ndarray:
    """The root mean square of each field's waves that a grid of this ``shape`` lacks."""
    weights = _operators(system).space.weights_beyond(shape)
    return np.sqrt(_squares(state.coefficients, weights, device=system.device)["squares"])


def softest_beyond(system: System, shape: tuple[int, ...]) -> np.ndarray:
    """Each field's least of L among those waves."""
    operators = _operators(system)
    return operators.least_among(operators.space.weights_beyond(shape))


@Kernel
def _missed(
    gaps: FieldModes,
    linear: FieldModes,
    conductance: FieldModes,
    weights: Modes,
    *,
    rates: PerField,
    least: PerField,
) -> Sums:
    """How far the ``gaps`` between two grids' forces would move the fields, at the ``least`` curvature."""
    g = rates * conductance
    damping = np.array([1 + larger(z, 0.0) for z in g * (linear + least)])
    squares = weights[()] * (g * gaps / damping) ** 2
    undamped = [where_less(each, 2.0, square, 0.0) for each, square in zip(damping, squares, strict=True)]
    return {"all": squares, "undamped": undamped}


class FinerForces:
    """Compares the pointwise forces on a ``coarse`` grid with those of the same state on a ``fine`` one.

    The fields must be the model's only channels.
    """

    def __init__(self, coarse: System, fine: System) -> None:
        self._coarse, self._fine, self._state = coarse, fine, fine.allocate(slopes=True)
        self._forces = coarse.allocate(slopes=True), fine.allocate(slopes=True)

    @cached_method
    def _bind(self, system: System, state: State, out: State) -> Operation:
        evaluate = measure.evaluate_values.bind(
            *(out.values, state.values[: system.fields], system.positions),
            form=system.form,
            uniforms=system.uniforms,
            expressions=tuple(system.form.forces),
            device=system.device,
        )
        return system.device.chain([evaluate.run, *system.space.bind_forward(out.values, out.coefficients)])

    def missed(self, state: State, reading: Reading, dt: float) -> tuple[np.ndarray, np.ndarray]:
        """Each field's error in a coarse step to this ``state``, and the part that the step does not damp."""
        coarse, fine, (own, gaps) = self._coarse, self._fine, self._forces
        copy_modes(fine, self._state.coefficients, coarse, state.coefficients)
        fine.fill_values(self._state)
        self._bind(coarse, state, own)()
        self._bind(fine, self._state, gaps)()
        for block, others in shared_modes(fine, gaps.coefficients, coarse, own.coefficients):
            fine.device.map(np.subtract, block, block, others)
        operators = _operators(fine)
        sums = _missed(
            *(
                gaps.coefficients,
                operators.symbols.linear,
                operators.symbols.conductance,
                operators.space.weights,
            ),
            rates=dt * coarse.constants.mobilities,
            least=reading.curvatures[0].copy(),
            device=fine.device,
        )
        return np.sqrt(sums["all"]), np.sqrt(sums["undamped"])
