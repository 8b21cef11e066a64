"""Stiff terms in a few means, such as K/2 (mean(u) − m)², which no local preconditioner sees.

Each adds a matrix of rank one to every stage's Jacobian. Its force is the mean's *weight* w = K (mean − m),
times the mean's variation v. If w were computed from each iterate, K would amplify every error in it. So
the weights are unknowns of their own, as Lagrange multipliers would be, and each correction solves for them
by block elimination. The solution is the same, and the iterations do not depend on K.

A stiff source in a mean needs steps that resolve it, unless that is the field's own mean(u) on a spectral
grid.
"""

from typing import Annotated

import numpy as np

from heqcore.discrete.arrays import Eliminated, Positions, StageChannels, StageMatrix, Values
from heqcore.discrete.state import linear_combination
from heqcore.discrete.transfers import bind_to_potentials
from heqcore.kernels import Axes, Kernel, Number, perform
from heqcore.models.form import Form
from heqcore.models.point import StagePoints, StageUniforms
from heqcore.solvers.stages import Problem, Stages

# The plain iteration serves if a change of the weights feeds back on them by less than this.
MILD = 0.2


@Kernel
def _variation(
    out: Annotated[np.ndarray, Axes("stage", "channel", "point")],
    base: Values,
    slopes: StageChannels,
    eliminated: Eliminated | None,
    positions: Positions,
    *,
    form: Form,
    offset: Number,
    uniforms: StageUniforms,
    a: StageMatrix,
    mean: int,
) -> None:
    stages, row = (
        StagePoints(form, (base, slopes, None, eliminated, positions), offset, a, uniforms),
        form.mean_jacobian[mean],
    )
    out[...] = [[at(row[c.symbol]) if c.symbol in row else 0.0 for c in form.channels] for at in stages.at]


class Penalties:
    """For the form's ``penalised`` means."""

    def __init__(self, stages: Stages) -> None:
        system, self._stages, shape = stages.system, stages, stages.correction_shape
        form, space, count = system.form, system.space, len(system.form.penalised)
        self._values = system.device.rows((len(stages.a), len(form.channels)), space.points)
        self._variations = system.device.rows((count, *stages.shape[:-1]), space.size)
        self._transforms = []
        for mean, out in zip(form.penalised, self._variations, strict=True):
            channels = (
                channel for _, channel in form.transformed if channel.symbol in form.mean_jacobian[mean]
            )
            self._transforms.append(bind_to_potentials(form, space, self._values, out, channels, add=True))
        self._duals = system.device.rows((count, *shape[:-1]), shape[-1])
        """Whose product with a change of a stage is the change of the mean there."""
        self._responses = system.device.rows((count, shape[0], *shape[:-1]), shape[-1])
        """The correction for a unit of each weight at each stage."""
        self._added = system.device.rows(shape[:-1], shape[-1])
        self._factors = np.array([space.volume if form.means[m].extensive else 1.0 for m in form.penalised])

    def begin(self, problem: Problem) -> None:
        """Take the variations at the guess, whose values must be there. The weights start from 0."""
        stages, system = self._stages, self._stages.system
        stages.update_dependents(problem)
        system.device.copy(self._variations, 0.0)
        arrays = problem.base.values, problem.slopes.values, stages.dependents.eliminated, system.positions
        keywords = system.pointwise_with(stages.dependents.uniforms)
        for mean, transforms in zip(system.form.penalised, self._transforms, strict=True):
            _variation(self._values, *arrays, a=stages.a, mean=mean, **keywords)
            perform(transforms)
        stages.dependents.held_weights = np.zeros((len(stages.a), len(self._factors)))

    def linearise(self, problem: Problem) -> None:
        """Once the preconditioner is ready."""
        stages, count = self._stages, len(self._factors)
        for index, variation in enumerate(self._variations):
            stages.to_dual(variation, self._duals[index])
            for stage, response in enumerate(self._responses[index]):
                stages.respond(problem, stage, variation[stage], response)
        values, vectors = np.linalg.eigh(problem.reading.penalties[1].reshape(count, count))
        convex = vectors * np.maximum(values, 0) @ vectors.T
        self._stiffness = np.kron(np.outer(self._factors, self._factors) * convex, np.eye(len(stages.a)))
        changes = np.array(
            [self._changes(each) for each in self._responses.reshape(-1, *self._duals.shape[1:])]
        )
        feedback = np.nan_to_num(self._stiffness @ changes.T)
        self._inverse = np.linalg.pinv(np.eye(len(changes)) - feedback, 0.0)
        if np.abs(feedback).sum(axis=1).max() < MILD:
            self.end()

    def _changes(self, slopes: np.ndarray) -> np.ndarray:
        """Of each mean at each stage."""
        products = self._stages.system.device.dot(
            self._duals[:, :, None], self._stages.as_slopes(slopes)
        ).sum(axis=-1)
        return (products * self._stages.a).sum(axis=-1).ravel()

    def amend(self, correction: np.ndarray, sizes: list[list[float]]) -> None:
        """Add the weights' part to a correction and to its ``sizes``."""
        dependents, correction = self._stages.dependents, correction[..., : self._duals.shape[-1]]
        if dependents.held_weights is None:
            return
        gaps = (dependents.wanted_weights - dependents.held_weights).T.ravel()
        moves = self._inverse @ (gaps + self._stiffness @ self._changes(correction))
        dependents.held_weights += moves.reshape(len(self._factors), -1).T
        device, added = self._stages.system.device, self._added
        for stage, out in enumerate(added):
            responses = self._responses[:, :, stage].reshape(-1, *out.shape)
            linear_combination(out, responses, weights=moves, device=device)
        device.map(np.add, correction, correction, added)
        # The weights must settle too, since the dissipation is measured with them.
        sizes[0] = np.maximum(*map(self._stages.sizes_of, (correction, added))).tolist()

    def end(self) -> None:
        self._stages.dependents.held_weights = None
