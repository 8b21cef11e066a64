"""The search for a rival's least work to an error, over its effort and its stabiliser."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.rivals.flow import Method

# A run is not judged by its order above this error.
LOST = 0.1
FIRST_STABILISER = 0.45


class Trial(NamedTuple):
    effort: float
    stabiliser: float
    error: float
    work: float


class Estimate(NamedTuple):
    work: float
    extrapolated: bool
    near: Trial


class Search:
    """No run is begun that would take over ``patience`` seconds, but for the first."""

    def __init__(self, method: Method, error: Callable[[np.ndarray], float], patience: float) -> None:
        self._method, self._error, self._patience = method, error, patience
        self.trials: dict[tuple[float, float], Trial] = {}
        self.pace = math.inf
        """The least seconds for a unit of work in any run."""
        stabiliser = min(method.stabilisers, key=lambda each: abs(each - FIRST_STABILISER))
        self._last = self._try(method.least_effort, stabiliser)

    def _try(self, effort: float, stabiliser: float) -> Trial:
        if (effort, stabiliser) not in self.trials:
            with np.errstate(all="ignore"):
                fields, work, seconds = self._method.run(effort, stabiliser)
                error = self._error(fields)
            self.pace = min(self.pace, seconds / work)
            self.trials[effort, stabiliser] = Trial(effort, stabiliser, error if error < 1 else 1.0, work)
        return self.trials[effort, stabiliser]

    def _climb(self, trial: Trial, target: float, patience: float) -> Trial:
        while trial.error > target:
            wanted = 1.05 * (trial.error / target) ** (1 / self._method.order)
            allowed = patience / (trial.work * self.pace) if self.pace < math.inf else 2
            if (factor := min(max(wanted, 1.2), 2 if trial.error > LOST else 3, allowed)) < 1.2:
                break
            trial = self._try(factor * trial.effort, trial.stabiliser)
        return trial

    def _cost(self, trial: Trial) -> float:
        return trial.work * trial.error ** (1 / self._method.order) if trial.error < 1 else math.inf

    def _tune(self, best: Trial) -> Trial:
        """Along the stabilisers, in whichever direction is better, until it is so no longer.

        The error can have several minima, so a weak one is always tried, and all are if the runs are short.
        """
        stabilisers = self._method.stabilisers
        if best.work * self.pace * len(stabilisers) < self._patience:
            return min([best, *(self._try(best.effort, each) for each in stabilisers)], key=self._cost)
        best = min([best, *(self._try(best.effort, weak) for weak in stabilisers[1:2])], key=self._cost)
        start = stabilisers.index(best.stabiliser)
        for others in (stabilisers[:start][::-1], stabilisers[start + 1 :]):
            for stabiliser in others:
                if self._cost(trial := self._try(best.effort, stabiliser)) < self._cost(best):
                    best = trial
                elif best.error < 1:
                    break
            if best.stabiliser != stabilisers[start]:
                break
        return best

    def _estimate(self, trial: Trial, target: float) -> Estimate:
        """From a run that meets the target and the one below it, or from the last two of a ladder."""
        ladder = sorted(each for each in self.trials.values() if each.stabiliser == trial.stabiliser)
        below = ladder[index - 1] if (index := ladder.index(trial)) else trial
        gain, cost = math.log(below.error / trial.error), math.log(trial.work / below.work)
        if trial.error > target:
            measured = gain / cost if cost > 0.15 and below.error < LOST else 0.0
            order = min(max(measured, self._method.order), self._method.order + 1)
            return Estimate(trial.work * (trial.error / target) ** (1 / order), True, trial)
        if below.error <= target or cost <= 0:
            return Estimate(trial.work, False, trial)
        return Estimate(trial.work * math.exp(-cost * math.log(target / trial.error) / gain), False, trial)

    def least_works(self, targets: Sequence[float]) -> list[Estimate]:
        """The looser ones come first. One that was out of reach gets the stabiliser of the tightest too."""
        estimates = [self._least_work(target) for target in targets]
        for index, target in enumerate(targets[:-1]):
            if estimates[index].extrapolated and self._last.error <= target:
                estimates[index] = self._least_work(target)
        return estimates

    def _least_work(self, target: float) -> Estimate:
        """The stabiliser is tuned on runs of a quarter of the patience."""
        tuned = self._tune(self._climb(self._last, target, self._patience / 4))
        trial, stabilisers = self._climb(tuned, target, self._patience), self._method.stabilisers
        if trial.error <= target and trial is not tuned and (index := stabilisers.index(trial.stabiliser)):
            # Shorter steps need less of it.
            trial = min(trial, self._try(trial.effort, stabilisers[index - 1]), key=self._cost)
        self._last, least = trial, self._method.least_effort
        while trial.error <= target and trial.effort > least:
            ladder = (
                t for t in self.trials.values() if t.stabiliser == trial.stabiliser and t.error > target
            )
            if any(1 < trial.effort / each.effort < 1.5 for each in ladder):
                break
            if (lower := self._try(max(trial.effort / 1.4, least), trial.stabiliser)).error > target:
                break
            trial = lower
        if self.pace == math.inf:  # Each run so far has compiled something.
            self.pace = self._method.run(trial.effort, trial.stabiliser).seconds / trial.work
        met = [each for each in self.trials.values() if each.error <= target and each is not trial]
        return min([self._estimate(trial, target), *(Estimate(each.work, False, each) for each in met)])
