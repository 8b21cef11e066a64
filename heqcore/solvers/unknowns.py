"""The late unknowns within a solve.

Each evaluation solves for them exactly, but a preconditioner takes them as fixed. At a constant current it
would then see a stiff wall, where the mass is in truth free to move. So each correction is given the change
of the unknowns that makes its own rates meet their equations. The solution is the same.
"""

import numpy as np

from heqcore.discrete.roots import DIFFERENCE
from heqcore.discrete.state import linear_combination
from heqcore.solvers.stages import Problem, Stages


class Unknowns:
    """It is used as the ``Penalties`` are."""

    def __init__(self, stages: Stages) -> None:
        assert stages.responses and stages.responses.roots and stages.flux
        self._stages, self._responses, self._drains = stages, stages.responses, stages.flux.rates
        self._roots, device, shape = stages.responses.roots, stages.system.device, stages.correction_shape
        count = len(self._roots.scales)
        self._pulls = device.rows((1 + count, *stages.shape[:-1]), stages.shape[-1])
        self._answers = device.rows((count * shape[0], *shape[:-1]), shape[-1])
        """The correction for a small change of each unknown at each stage."""
        self._added = device.rows(shape[:-1], shape[-1])

    def begin(self, problem: Problem) -> None:
        """Evaluate the guess, whose values must be there."""
        self._problem = problem
        self._stages.evaluate(problem, None)
        self._stages.system.fill_values(problem.slopes)

    def _gaps(self, correction: np.ndarray | None) -> np.ndarray:
        """By unknown and stage, for the rates that the slopes stand for."""
        device, rates = self._stages.system.device, self._responses.rates
        if correction is not None:
            self._stages.to_coefficients(correction, rates)
        device.map(np.add, rates, 0.0 if correction is None else rates, self._problem.slopes.coefficients)
        device.map(np.divide, rates, rates, self._problem.dt)
        return self._responses.gaps_at_rates().T.ravel()

    def linearise(self, problem: Problem) -> None:
        """Once the preconditioner is ready."""
        stages, device, values = self._stages, self._stages.system.device, self._roots.values
        self._lengths, start, shifted = DIFFERENCE * self._roots.scales, values.copy(), list[np.ndarray]()
        for index in reversed(range(len(self._pulls))):  # The last evaluation is of the present values.
            values[...] = start + np.vstack([0 * self._lengths, np.diag(self._lengths)])[index]
            self._responses.feed()
            device.copy(self._pulls[index], self._drains)
            shifted.insert(0, self._gaps(None))
        present, columns = shifted[0], []
        for answer, (index, stage) in zip(self._answers, np.ndindex(values.T.shape), strict=True):
            device.copy(self._drains, 0.0)
            device.map(np.subtract, self._drains[stage], self._pulls[1 + index, stage], self._pulls[0, stage])
            stages.answer(problem, answer)
            direct = (shifted[1 + index] - present) * (np.arange(len(present)) % len(values) == stage)
            columns.append(self._gaps(answer) - present + direct)
        matrix = np.nan_to_num(np.transpose(columns))
        sizes = abs(matrix).max(axis=1) + 1e-300
        self._inverse = np.linalg.pinv(matrix / sizes[:, None], 0.0) / sizes

    def amend(self, correction: np.ndarray, sizes: list[list[float]]) -> None:
        """Add the unknowns' part to a correction and to its ``sizes``."""
        device, correction = self._stages.system.device, correction[..., : self._added.shape[-1]]
        moves = -self._inverse @ self._gaps(correction)
        for stage, out in enumerate(self._added):
            linear_combination(out, self._answers[:, stage], weights=moves, device=device)
        device.map(np.add, correction, correction, self._added)
        sizes[0] = self._stages.sizes_of(correction).tolist()
