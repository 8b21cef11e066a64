"""What a coarser spectral grid in the same box would miss of a state, and of a step."""

import numpy as np
import sympy

from heqcore.discrete import measure
from heqcore.discrete.arrays import FieldModes, Modes, PerField, Positions, Values
from heqcore.discrete.regridding import copy_modes, shared_modes
from heqcore.discrete.spectral import SpectralOperators
from heqcore.discrete.state import Reading, State
from heqcore.discrete.system import System
from heqcore.discrete.transfers import bind_to_potentials
from heqcore.kernels import Kernel, Max, Number, Operation, Sums, cached_method, larger, where_less
from heqcore.models.channels import Channel, partial
from heqcore.models.form import Form
from heqcore.models.point import PerUniform, Point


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


def compliances_beyond(system: System, shape: tuple[int, ...]) -> np.ndarray:
    """For each field and channel, the most that a unit curvature adds to L among those waves, as a share."""
    operators, channels, download = _operators(system), system.form.channels, system.device.download
    lacked = download(operators.space.weights_beyond(shape)) > 0
    linear = np.maximum(download(operators.symbols.linear)[:, lacked], 1e-150)
    shares = np.zeros((system.fields, len(channels)))
    for row, (field, derivative) in enumerate(channels):
        shares[field, row] = (
            operators.space.product_symbol(derivative, derivative)[lacked] / linear[field]
        ).max()
    return shares


@Kernel
def _curvatures(
    values: Values, positions: Positions, *, form: Form, offset: Number, uniforms: PerUniform
) -> Sums:
    at, channels = Point(form, positions, offset, uniforms).at(values), form.channels
    auxiliaries = list(zip(form.variables[len(channels) :], form.jacobian, strict=True))

    def explicit(left: Channel, right: Channel) -> sympy.Expr:
        slopes = ((q, row[left.symbol]) for q, row in auxiliaries if left.symbol in row)
        return sympy.Add(*(form.gradient[q] * partial(slope, right.symbol) for q, slope in slopes))

    whole = np.array([[at(form.curvature(left, right)) for right in channels] for left in channels])
    parts = np.array([[at(explicit(left, right)) for right in channels] for left in channels])
    sizes = abs(parts).sum(axis=1)
    return {
        "sizes": Max([abs(whole).sum(axis=1), sizes]),
        "explicit": Max(sizes + parts.diagonal() - abs(parts.diagonal())),
    }


def largest_curvatures(system: System, state: State) -> tuple[np.ndarray, np.ndarray]:
    """Gershgorin's bounds by channel: on the size of the curvature, and on the part that is extrapolated.

    The second keeps its sign. A linear scheme extrapolates the derivatives of the definitions.
    """
    bounds = _curvatures(state.values, system.positions, **system.pointwise)
    return bounds["sizes"].max(axis=0), bounds["explicit"]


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
    """Compares the pointwise forces on a ``coarse`` grid with those of the same state on a ``fine`` one."""

    def __init__(self, coarse: System, fine: System) -> None:
        self._coarse, self._fine, self._state = coarse, fine, fine.allocate(slopes=True)
        self._forces = coarse.allocate(slopes=True), fine.allocate(slopes=True)

    @cached_method
    def _bind(self, system: System, state: State, out: State) -> Operation:
        evaluate = measure.evaluate_values.bind(
            *(out.values, state.values[: len(system.form.channels)], system.positions),
            form=system.form,
            uniforms=system.uniforms,
            expressions=tuple(system.form.forces),
            device=system.device,
        )
        stacks = out.values[None], out.coefficients[None]
        transforms = bind_to_potentials(system.form, system.space, *stacks, system.form.pulled)
        return system.device.chain([evaluate.run, *transforms])

    def missed(self, state: State, reading: Reading, dt: float) -> tuple[np.ndarray, np.ndarray]:
        """Each field's error in a coarse step to this ``state``, and the part that the step does not damp."""
        coarse, fine, (own, gaps) = self._coarse, self._fine, self._forces
        copy_modes(fine, self._state.coefficients, coarse, state.coefficients)
        fine.fill_values(self._state)
        self._bind(coarse, state, own)()
        self._bind(fine, self._state, gaps)()
        for block, others in shared_modes(fine, gaps.coefficients, coarse, own.coefficients):
            fine.device.map(np.subtract, block, block, others)
        operators, least = _operators(fine), dict(zip(fine.form.channels, reading.curvatures[0], strict=True))
        sums = _missed(
            *(
                gaps.coefficients,
                operators.symbols.linear,
                operators.symbols.conductance,
                operators.space.weights,
            ),
            rates=dt * coarse.constants.mobilities,
            least=np.array([least.get(Channel(field), 0.0) for field in range(fine.fields)]),
            device=fine.device,
        )
        return np.sqrt(sums["all"]), np.sqrt(sums["undamped"])
