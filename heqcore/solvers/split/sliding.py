"""The split iteration's correction for interfaces that slide.

An interface moves sideways at almost no cost in energy, while the constant part of the split charges it the
curvature of the wells. So an iteration moves it only 1/(1 + z a) of the way, where z is the constant part's
stiffness for that motion, and z grows with the step. Here the residual is projected on the interfaces'
profile and smoothed along them, and z a times that is added. Smoothing leaves out the short ripples, which
the surface tension holds. This is deflation, with a coarse space that needs no matrix.
"""

import math
from typing import Annotated

import numpy as np

from heqcore.discrete.arrays import PerField, PerStage, StageChannels, StageMatrix
from heqcore.discrete.spectral import SpectralOperators
from heqcore.kernels import (
    Axes,
    Kernel,
    Number,
    Operation,
    Sums,
    Value,
    cached_method,
    perform,
    where_less,
)
from heqcore.space.smoothing import Smoother, stride_for

StageValues = Annotated[np.ndarray, Axes("stage", "point")]

# The share of z a that is added. Too little costs fewer iterations than too much.
GAIN = 0.5
# Beyond this z, the errors of the profile would be amplified more than the sliding.
MAX_STIFFNESS = 1000.0
# Where interfaces are sparser than this share of their densest, the correction fades.
SPARSE = 0.1
# The square of the smoothing length, over that of the length at which tension and friction balance.
REACH = 0.7
# It keeps a quotient finite where there is no interface.
TINY = 1e-5


def softness(profile: np.ndarray, curvatures: PerField) -> Value:
    """The share of the split's ``curvatures`` that the energy lacks at a point. Above 1 it is concave.

    A *profile* is this times the direction in which the fields move, whose length is 1 as the curvatures
    measure it. In a double well it has the shape of ∇φ across an interface, and is 0 in the wells.
    """
    if len(profile) == 1:
        return profile[0] * curvatures[0] ** 0.5
    return (curvatures @ profile**2) ** 0.5


@Kernel
def _volumes(sums: StageValues, gains: StageValues, density: StageValues) -> Sums:
    return {"volumes": gains * sums * density, "capacities": gains * density * density}


@Kernel
def _shifts(
    out: StageValues,
    sums: StageValues,
    gains: StageValues,
    density: StageValues,
    *,
    a: StageMatrix,
    volumes: PerStage,
    capacities: PerStage,
) -> None:
    """How far to slide, less as much everywhere as would add these ``volumes`` to a phase."""
    out[...] = a @ (gains * (sums - density * (volumes / (capacities + TINY))))


@Kernel
def _slide(
    corrections: StageChannels, profiles: StageChannels, shifts: StageValues, *, curvatures: PerField
) -> None:
    for correction, profile, shift in zip(corrections, profiles, shifts, strict=True):
        correction += shift * softness(profile, curvatures) * curvatures * profile


@Kernel
def _cubes(out: StageValues, profiles: StageChannels, *, curvatures: PerField, least: Number) -> None:
    for stage, profile in enumerate(profiles):
        soft = softness(profile, curvatures)
        out[stage] = where_less(least, soft, soft**3, 0.0)


@Kernel
def _scale_gains(gains: StageValues, density: StageValues, *, gain: Number, sparse: Number) -> None:
    gains[...] = gains * gain / ((density + TINY) * (density + sparse))


class Sliding:
    """The caller fills the ``profiles``, and writes their pointwise ``products`` with each residual."""

    def __init__(
        self,
        operators: SpectralOperators,
        a: np.ndarray,
        profiles: np.ndarray,
        products: np.ndarray,
        curvatures: np.ndarray,
    ) -> None:
        """The ``curvatures`` of the split are changed in place."""
        self.profiles, self.products, self._curvatures = profiles, products, curvatures
        self._a, self._grid, self._device = a, operators.space.grid, operators.space.device
        self._radius = float(np.abs(np.linalg.eigvals(a)).max())
        top = sum((math.pi / spacing) ** 2 for spacing in self._grid.spacing)
        self._tensions = (self._device.reduce(np.maximum, operators.symbols.linear) - operators.own) / top
        # A field that keeps its mass resists a change in the volume of its phases.
        self._keeps_volume = len(curvatures) == 1 and not operators.mean_conductances[0]
        self._steps: list[Operation] = []
        """It is changed in place, so that what is bound follows it without holding this object."""

    @cached_method
    def _level(self, stride: int) -> tuple[Smoother, list[np.ndarray], list[Operation]]:
        smoother = Smoother(self._grid, self.products, stride, self._device)
        factors = list(self._device.rows((2, len(self._a)), smoother.coarse.shape[-1], np.float32))
        volumes = _volumes.bind(smoother.smoothed, *factors, device=self._device)
        shifts = _shifts.bind(
            smoother.coarse,
            smoother.smoothed,
            *factors,
            a=self._a,
            volumes=volumes.results["volumes"],
            capacities=volumes.results["capacities"],
            device=self._device,
        )
        return smoother, factors, [volumes.run, shifts.run] if self._keeps_volume else [shifts.run]

    def begin(self, stiffnesses: np.ndarray) -> None:
        """For a step in which each field has this part of z."""
        z = min(float(stiffnesses.sum()), MAX_STIFFNESS)
        width2 = float(stiffnesses @ (self._tensions / self._curvatures) / stiffnesses.sum())
        length = math.sqrt(REACH * self._radius * z * max(width2, 0.0))
        smoother, (gains, density), to_shifts = self._level(stride_for(self._grid, length))
        smooth = self._device.chain(smoother.bind_smoothing(length))
        self._steps[:] = [self._device.chain([smooth, *to_shifts, *smoother.interpolate])]

        # A well that is only softer than the others does not slide, so the gain goes by the concave share.
        for out, least in ((gains, 1.0), (density, 0.0)):
            _cubes(
                self.products, self.profiles, curvatures=self._curvatures, least=least, device=self._device
            )
            smooth()
            self._device.copy(out, smoother.smoothed)
        densest = float(self._device.reduce(np.maximum, density).max())
        _scale_gains(gains, density, gain=GAIN * z, sparse=SPARSE * densest + TINY, device=self._device)

    def bind(self, corrections: np.ndarray) -> Operation:
        """Adding to the ``corrections``."""
        arrays = corrections, self.profiles, self.products
        slide = _slide.bind(*arrays, curvatures=self._curvatures, device=self._device)
        steps = self._steps
        return lambda: perform((*steps, slide.run))
