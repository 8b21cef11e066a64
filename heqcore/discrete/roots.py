"""Newton's method for a model's unknowns, at all stages at once and in any units."""

from collections.abc import Callable

import numpy as np

Gaps = Callable[[], np.ndarray]

# Derivatives are differences over this share of an unknown's scale. The scale is changed by the second
# figure until the gaps change by the third, as a share of their size, and bend by less than the fourth.
DIFFERENCE, RESCALING, RESOLVED, STRAIGHT = 1e-4, 30.0, 1e-9, 0.01
MAX_RESCALINGS, MAX_STEPS, MAX_HALVINGS = 40, 60, 40
# The last step is this share of the value, or is below the second share of the scale and is noise.
LAST_STEP, NOISY_STEP = 1e-13, 1e-8
# The derivatives are renewed if a step leaves more than this share of the way.
SLOW = 0.2
# What is tried if there is no way to a root from 0
GUESSES = (1.0, -1.0, 0.5, 1e3)


class Roots:
    """``values`` has a row for each stage, which ``gaps`` read in place. It is NaN if they have no root."""

    def __init__(self, values: np.ndarray, known: np.ndarray) -> None:
        """``known`` has the values and the scales from which to ``restart``."""
        self.values, self._known = values, known
        self.restart()

    def restart(self) -> None:
        self.values[...], self.scales = self._known[0], self._known[1].copy()
        self._inverse: np.ndarray | None = None

    @property
    def last(self) -> np.ndarray:
        """What is known after the last stage."""
        return np.array([self.values[-1], self.scales])

    def keep(self) -> None:
        self._known[...] = self.last

    def step_for(self, gaps: np.ndarray) -> np.ndarray:
        assert self._inverse is not None
        return -np.einsum("sij,sj->si", self._inverse, gaps)

    def solve(self, gaps: Gaps) -> None:
        """They were last evaluated at the solution."""
        if not np.isfinite(self.values).all():
            self.restart()
        if self._converges(gaps):
            return
        for guess in () if self._known[0].any() else GUESSES:
            for only_undefined in (True, False):
                self.restart()
                self.values[~(only_undefined & np.isfinite(gaps()))] = guess
                if self._converges(gaps):
                    return
        self.values[...], self._inverse = np.nan, np.zeros((*self.values.shape, len(self.scales)))
        gaps()

    def _converges(self, gaps: Gaps) -> bool:
        values, stale, present = self.values, self._inverse is None, gaps()
        for _ in range(MAX_STEPS * np.isfinite(present).all()):
            if stale:
                self._differentiate(gaps, present)
            step = self.step_for(present)
            if not np.isfinite(step).all():
                return False
            if not stale and (abs(step) <= LAST_STEP * abs(values)).all():
                return True
            start, size = values.copy(), self._size(step)
            values += step
            following = self.step_for(present := gaps())
            left, moving = self._size(following), size > NOISY_STEP
            if not moving.any() and not left.max() < size.max() / 2:
                if stale or size.max() < LAST_STEP:
                    return bool(np.isfinite(present).all())
                stale = True
                continue
            if not (left > SLOW * size)[moving].any():
                self._learn(step * moving[:, None], following)
                stale = False
                continue
            if stale:
                present = self._search(gaps, start, step, np.where(moving, size, np.inf), left)
            elif (left >= size)[moving].any():
                values[...] = start
                present = gaps()
            stale = True
        return False

    def _size(self, steps: np.ndarray) -> np.ndarray:
        """Of each stage's, and infinite if it is undefined."""
        return np.fmin(abs(steps / self.scales).max(axis=1), np.inf)

    def _learn(self, step: np.ndarray, following: np.ndarray) -> None:
        """Broyden's update of the derivatives, from a step and the one that they ask for next."""
        assert self._inverse is not None
        weights = step / self.scales**2
        weights /= (weights * (step - following)).sum(axis=1, keepdims=True) + 1e-300
        self._inverse += following[..., None] * (weights[:, None] @ self._inverse)

    def _search(
        self, gaps: Gaps, start: np.ndarray, step: np.ndarray, before: np.ndarray, best: np.ndarray
    ) -> np.ndarray:
        """Halve a step that gains nothing. Double one that gains, as far out on an exponential."""
        shares, factors = np.ones(len(step)), np.where(best < before, 2.0, 0.5)
        for _ in range(MAX_HALVINGS):
            self.values[...] = start + (shares * factors)[:, None] * step
            sizes = self._size(self.step_for(gaps()))
            taken = np.where(factors > 1, sizes < best, (factors < 1) & (best >= before))
            if not taken.any():
                break
            shares, best = np.where(taken, shares * factors, shares), np.where(taken, sizes, best)
        self.values[...] = start + shares[:, None] * step
        return gaps()

    def _differentiate(self, gaps: Gaps, present: np.ndarray) -> None:
        values, matrix = self.values, np.zeros((*present.shape, len(self.scales)))
        for index, middle in enumerate(values.T.copy()):
            self.scales[index], direction = max(self.scales[index], abs(middle).max()), 0
            for _ in range(MAX_RESCALINGS):
                sides, length = [], DIFFERENCE * self.scales[index]
                for side in (1, -1):
                    values[:, index] = middle + side * length
                    sides.append(gaps() - present)
                values[:, index], rise, bend = middle, sides[0] - sides[1], sides[0] + sides[1]
                matrix[..., index], resolved = rise / (2 * length), abs(rise) > RESOLVED * abs(present)
                if resolved[:, index].any():  # Another's equation may change by round-off alone.
                    resolved[:, np.arange(len(self.scales)) != index] = False
                curved = not np.isfinite(rise).all() or (abs(bend) > STRAIGHT * abs(rise))[resolved].all()
                wanted = 1 if np.isfinite(rise).all() and not resolved.any() else -1 if curved else 0
                if wanted in (0, -direction):
                    break
                self.scales[index], direction = self.scales[index] * RESCALING**wanted, wanted
        try:
            self._inverse = np.linalg.inv(matrix)
        except np.linalg.LinAlgError:
            self._inverse = np.nan * matrix
