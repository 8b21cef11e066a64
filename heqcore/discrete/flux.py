"""The rate Gμ on any space, with mobilities that may vary from place to place.

On either space, a conserved field's mobility is taken on the faces between points, where an array parameter
has the mean of its two values.
"""

from collections.abc import Sequence
from functools import partial
from typing import Annotated

import numpy as np

from heqcore.discrete.arrays import Positions
from heqcore.discrete.dependents import Dependents
from heqcore.discrete.system import System
from heqcore.kernels import (
    Axes,
    Call,
    Kernel,
    Number,
    Operation,
    Sums,
    larger,
    perform,
    smaller,
)
from heqcore.models.form import Form
from heqcore.models.point import PerStageUniform, Point
from heqcore.space import IDENTITY


@Kernel
def _fluxes(
    forces: Annotated[np.ndarray, Axes("stage", "moving_field", "point")],
    mobilities: Annotated[np.ndarray, Axes("stage", "pair", "point")] | None,
    values: Annotated[np.ndarray, Axes("stage", "mobility_channel", "point")],
    positions: Positions,
    *,
    form: Form,
    offset: Number,
    uniforms: PerStageUniform,
    fields: tuple[int, ...],
    levels: Annotated[np.ndarray, Axes("stage", "moving_field")] | None,
) -> Sums:
    """Multiply the ``forces`` on these ``fields``, less any ``levels``, by the matrix of ``mobilities``.

    An interpolated field may lie a little outside the range of its neighbours. Where that would make the
    matrix indefinite, a dissipative one nearby is taken.
    """
    pairs, dissipations = form.mobility_pairs(fields), []
    for stage, force in enumerate(forces if levels is None else forces - levels):
        at = Point(form, positions, offset, uniforms[stage]).at_site(values[stage])
        matrix = np.zeros((max(fields) + 1,) * 2, object)
        for row, column in pairs:  # The diagonal comes first.
            entry = at(form.mobility_entries[row, column])
            if row == column:
                matrix[row, row] = larger(0.0, entry)
            else:
                bound = (matrix[row, row] * matrix[column, column]) ** 0.5
                matrix[row, column] = matrix[column, row] = smaller(bound, larger(-bound, entry))
        if mobilities is not None:
            mobilities[stage] = [matrix[pair] for pair in pairs]
        flux = matrix[np.ix_(fields, fields)] @ force
        dissipations.append(flux @ force)
        forces[stage] = flux
    return {"dissipations": dissipations}


@Kernel
def _weighted_forces(
    forces: Annotated[np.ndarray, Axes("stage", "moving_field", "point")],
    values: Annotated[np.ndarray, Axes("stage", "mobility_channel", "point")],
    positions: Positions,
    *,
    form: Form,
    offset: Number,
    uniforms: PerStageUniform,
    fields: tuple[int, ...],
) -> Sums:
    sites = (Point(form, positions, offset, u).at_site(v) for u, v in zip(uniforms, values, strict=True))
    weights = np.array(
        [[larger(0.0, at(form.mobility_entries[f, f])) for f in fields] for at in sites], object
    )
    return {"weights": weights, "forces": weights * forces}


def _find_levels(levels: np.ndarray, sums: Call, keeps_mean: np.ndarray) -> None:
    """The uniform λ for which M (μ − λ) has the mean 0."""
    sums.run()
    weights, forces = sums.results["weights"], sums.results["forces"]
    levels[...] = np.where(keeps_mean & (weights > 0), forces / weights, 0.0)


class Sites:
    """Where the varying mobilities of one kind act: on the faces if ``conserved``, and else at the points.

    There, the channels that the mobilities depend on have their ``values``, and the ``forces`` are ∇μ or μ.
    For each axis, or once for the points, there are ``positions``, and any ``mobilities`` that are ``kept``.
    """

    def __init__(self, system: System, conserved: bool, stages: int, kept: bool) -> None:
        space, form = system.space, system.form
        self.conserved, self.fields = conserved, system.varying_fields(conserved)
        self.faces: Sequence[int | None] = range(system.grid.ndim) if conserved else [None]
        self.count = space.cells if conserved else space.points
        self.positions = [
            system.positions if face is None else system.positions_on(face) for face in self.faces
        ]
        self.values = space.device.rows((stages, len(form.mobility_channels)), self.count)
        self.forces = space.device.rows((stages, len(self.fields)), self.count)
        shape = len(self.faces), stages, len(form.mobility_pairs(self.fields))
        self.mobilities = space.device.rows(shape, self.count) if kept else None


class Flux:
    """G = ∇·M∇ for conserved fields, and −M for the others.

    The gradient is taken across the faces, and M at the fields interpolated there. The same derivative stands
    on both sides of M, so G is symmetric and dissipative. On a spectral space, the half-cell shift keeps the
    shortest wave, which a derivative at the points would drop.
    """

    def __init__(self, system: System, potentials: np.ndarray, dependents: Dependents, kept: bool) -> None:
        """``potentials`` has the coefficients of μ for each stage and field. For ``kept``, see ``Sites``."""
        self._system, self._potentials, self._dependents = system, potentials, dependents
        self.rates = system.device.rows(potentials.shape[:-1], system.space.size)
        """The coefficients of −Gμ."""
        kinds = sorted({system.model.conserved[field] for field in system.varying})
        self.sites = [Sites(system, conserved, len(potentials), kept) for conserved in kinds]
        self.point_values = next((sites.values for sites in self.sites if not sites.conserved), None)
        """Whoever evaluates μ fills in these values of the mobilities' channels at the points."""

    def bind(self, states: np.ndarray) -> "BoundFlux":
        """With the mobilities at ``states``, the fields' coefficients for each stage."""
        system, potentials, rates = self._system, self._potentials, self.rates
        space, form, bound = system.space, system.form, BoundFlux()
        for field in range(system.fields):
            if field not in form.varying:
                mobility = float(system.constants.mobilities[field])
                call = system.operators.bind_rates(rates[:, field], potentials[:, field], field, mobility)
                bound.add(call, float(field not in form.equilibria))
        for sites in self.sites:
            for index, face in enumerate(sites.faces):
                values, forces = sites.values, sites.forces
                derivative = IDENTITY if face is None else IDENTITY.along(face)
                for row, (field, channel) in enumerate(form.mobility_channels if sites.conserved else ()):
                    if field in form.eliminated:
                        bound.operations.append(
                            partial(self._eliminated_on_faces, values[:, row], field, index)
                        )
                    else:
                        bound.operations += space.bind_inverse(
                            states[:, field], values[:, row], space.of_field(field, channel), face
                        )
                for row, field in enumerate(sites.fields):
                    source = potentials[:, field]
                    bound.operations += space.bind_inverse(source, forces[:, row], derivative, face)
                arrays, levels = (values, sites.positions[index]), None
                keywords = system.pointwise_with(self._dependents.uniforms.values)
                keywords["fields"] = sites.fields
                keywords["weighted_by"] = space.point_volumes if face is None else space.face_volumes(face)
                if (keeps_mean := np.take(system.model.keeps_mean, sites.fields)).any():
                    levels, sums = (
                        np.zeros(forces.shape[:-1]),
                        _weighted_forces.bind(forces, *arrays, **keywords),
                    )
                    bound.operations.append(partial(_find_levels, levels, sums, keeps_mean))
                kept = None if sites.mobilities is None else sites.mobilities[index]
                call = _fluxes.bind(forces, kept, *arrays, levels=levels, **keywords)
                bound.add(call, 1 / sites.count)
                for row, field in enumerate(sites.fields):
                    flux, out = forces[:, row], rates[:, field]
                    bound.operations += space.bind_forward(flux, out, derivative, index > 0, face)
        return bound

    def _eliminated_on_faces(self, out: np.ndarray, field: int, axis: int) -> None:
        space, values = self._system.space, self._dependents.eliminated
        assert values is not None
        cells = space.device.download(values[:, self._system.form.eliminated.index(field), : space.cells])
        space.device.write(out, space.on_faces(cells, axis))


class BoundFlux:
    def __init__(self) -> None:
        self.operations: list[Operation] = []
        self._sums: list[np.ndarray] = []
        self._weights: list[float] = []

    def add(self, call: Call, weight: float) -> None:
        """A kernel that sums a part of the dissipation."""
        self.operations.append(call.run)
        self._sums.append(call.results["dissipations"])
        self._weights.append(weight)

    def apply(self) -> np.ndarray:
        """Compute the rates. Returns the mean of −μ·Gμ at each stage."""
        perform(self.operations)
        return np.dot(self._weights, self._sums)
