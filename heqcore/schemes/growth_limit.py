"""The longest step that does not damp a mode which should grow.

An implicit step much longer than a mode's growth time damps it. If the mode is large enough to see, the error
control prevents that. Otherwise only the Jacobian tells of it, and to search that takes the work of a few
steps. So it is searched only where a mode can hide: in a field that has come to rest or died away, and in a
state that hides faint seeds.
"""

import math
import operator

import numpy as np

from heqcore.diagnostics.stability import Linearisation, may_grow
from heqcore.discrete.state import History, Reading, State
from heqcore.discrete.system import System
from heqcore.schemes.scales import ROUND_OFF, Scales
from heqcore.schemes.step import Step
from heqcore.solvers.equilibrium import Settler
from heqcore.solvers.seeds import Seeds, hidden_seeds

# In this many e-folding times a mode grows from round-off to the size of the field. If it has not shown by
# then, the state has none of it, as when it is exactly symmetric.
INCUBATION = 45.0
# A field is at rest if a step moves it by less than the tolerance, and by less than this share of its scale.
REST = 1e-4
# A mode shows once steps move a field by more than this share.
SHOWING = 1e-3
# A step is long if it is this share of the time so far, or of the second figure's share of the run.
LONG_STEP, EARLY = 0.1, 0.01
# A smooth start has faint waves that soon fill in. So no search is made in so many steps of so short a time.
FIRST_STEPS, FIRST_SHARE = 8, 1e-3
# A search is repeated once the time has grown by a factor, and the fields have moved by a share of a scale.
AT_REST, IN_MOTION = (1.2, 1e-3), (2.0, 0.3)
# Or at once, if a least curvature falls by this share, or a field that was let go grows by this factor.
SOFTENING, REGROWTH = 0.2, 10.0
# A growth rate of a state that changes is trusted for this many e-folding times.
TRUSTED_GROWTH = 10.0
SEARCH_ITERATIONS = 40
# A state that hides seeds is looked at again after this many steps, and more often at first.
LOOK_EVERY = 16


class Revival(Exception):
    """A field that was let go as it died away can grow again, so the run must be repeated thoroughly."""


class GrowthLimit:
    def __init__(
        self, system: System, scales: Scales, tolerance: float, stages: int, settle: Settler
    ) -> None:
        self._system, self._scales, self._settle = system, scales, settle
        self._tolerance = tolerance
        self._rest = min(tolerance, REST)
        self._e_folds = min(1.0, 5 * tolerance ** (1 / (stages + 1)))
        """That a step may span."""
        self._changing = system.form.timed or system.form.driven
        self._owners = [channel.field for channel in (*system.form.channels, *system.form.sinks)]
        self.seeds, self.looked_at = Seeds.NONE, -math.inf
        """What the state hid, and the time at which that was found."""
        self.rate = self.pace = self.incubated = 0.0
        """Of the fastest mode, as in ``Growth``, and the e-folding times that it has had."""
        self.searched_at, self.motion = -math.inf, 0.0
        """The time of the last search, and the motion since."""
        self.softest = np.full(len(self._owners), np.inf)
        """The least curvatures and sinks at the searches so far."""
        self._stirs = False
        self.iterations = 0
        """Since they were last collected."""

    @property
    def incubates(self) -> bool:
        """Whether a mode is known that grows, and may yet show."""
        return self.rate > 0 and self.incubated < INCUBATION

    @property
    def longest(self) -> float:
        return self._e_folds / self.pace if self.incubates else math.inf

    @property
    def guards_seeds(self) -> bool:
        """Whether the solver's error must stay below faint seeds."""
        return self._watches and (self.incubates or self.searched_at < 0 or (self._stirs and self._changing))

    @property
    def _watches(self) -> bool:
        return self.seeds >= Seeds.FAINT or (self.seeds == Seeds.ROUND_OFF and self._stirs)

    def look_for_seeds(self, history: History, t: float, t_end: float, stirs: bool) -> None:
        """Before a step, whose solver ``stirs`` every mode if its errors keep no symmetry.

        Left to itself, a flow that hides no seeds will hide none later.
        """
        self._stirs = stirs
        driven, count = self._system.form.driven, history.count
        afresh = self.looked_at < 0 or (driven and not self.seeds and t > 2 * self.looked_at)
        if afresh or (self.seeds and (count % LOOK_EVERY == 0 or count.bit_count() == 1)):
            most = Seeds.ASYMMETRY if self.looked_at < 0 else Seeds.FAINT if afresh else Seeds(self.seeds)
            self.seeds = hidden_seeds(self._system, history.state(), history.reading, t_end - t, most)
            self.looked_at = t

    def allows(
        self, history: History, step: Step, times: tuple[float, float, float], scales: list[float]
    ) -> bool:
        """Whether a ``step`` may stand, given its start, its end and the run's end. Raises Revival."""
        start, end, t_end = times
        motions = list(map(operator.truediv, step.changes.tolist(), scales))
        self.motion += max(motions)
        if not self._watches and min(motions) >= self._rest and self._scales.lows.min() == math.inf:
            self.rate, self.incubated, self.searched_at = 0.0, 0.0, -math.inf
            return True
        if history.count < FIRST_STEPS and end < FIRST_SHARE * t_end and max(motions) > SHOWING:
            return True
        if (suspects := self._to_search(step, times, np.array(motions))).any():
            self.searched_at, self.motion = end, 0.0
            self._search(history.state(-1), step.reading, end, t_end - start, suspects)
        if end - start > 1.5 * self.longest:
            if self._changing:  # At the end of a shorter step, the growth may not have begun.
                self.searched_at = -math.inf
            return False
        if max(motions) < SHOWING:  # Fronts may take any time to cross an unstable phase.
            self.incubated += self.rate * (end - start)
        return True

    def _to_search(self, step: Step, times: tuple[float, float, float], motions: np.ndarray) -> np.ndarray:
        """The fields in which a mode could hide after this step, unless the last search still holds."""
        system, reading, lows = self._system, step.reading, self._scales.lows
        (start, t, t_end), amplitudes = times, np.maximum(reading.fluctuations, step.changes)
        still, groups = (lows < math.inf) | (motions < self._rest), system.derivation.groups
        if not t - start > LONG_STEP * max(t, EARLY * t_end):
            # The motion that keeps the steps so short also stirs all that it is coupled to.
            still = (lows < math.inf) | ~np.isin(groups, groups[~still])
        # A field that is exactly uniform and has never moved holds no mode that could grow.
        suspects = (still | self._watches) & (np.maximum(self._scales.peaks, amplitudes) > 0)
        suspects[[*system.form.equilibria, *system.form.eliminated]] = False

        regrown = amplitudes > REGROWTH * np.maximum(
            lows, self._tolerance * np.array(self._scales.of(reading))
        )
        softest = np.append(reading.curvatures[0], reading.sinks[0])
        softened = (softest + SOFTENING * np.abs(softest) < self.softest)[suspects[self._owners]].any()
        repeat, enough = AT_REST if still.all() else IN_MOTION
        changed = self._changing or self.motion > enough or self.searched_at < 0
        outdated = t > repeat * self.searched_at or (softened and (self._changing or not self.rate))
        outdated |= self.incubates and self.rate * (t - self.searched_at) > TRUSTED_GROWTH
        if not (regrown.any() or (changed and outdated)):
            return np.zeros_like(suspects)
        self.softest, lows[regrown] = np.minimum(self.softest, softest), amplitudes[regrown]
        return suspects

    def _search(self, state: State, reading: Reading, t: float, horizon: float, suspects: np.ndarray) -> None:
        system, self.rate = self._system, 0.0
        if may_grow(system, reading, horizon):
            ranges = np.maximum(self._scales.peaks, reading.fluctuations)
            flow = Linearisation(system, state, reading, t, ranges, suspects, self._settle)
            self.rate, self.pace, mode, iterations = flow.fastest_growth(horizon, SEARCH_ITERATIONS)
            self.iterations += iterations
            if self.rate:
                leader = np.abs(system.device.download(mode) / flow.units).max(axis=1).argmax()
                self._wake(state, reading, mode, int(leader))
        self.incubated *= bool(self.rate)

    def _wake(self, state: State, reading: Reading, mode: np.ndarray, field: int) -> None:
        """See to it that the ``field`` which leads a growing ``mode`` has not lost its part of that."""
        system, round_off = self._system, ROUND_OFF * reading.sizes[field]
        if self._scales.lows[field] < math.inf:
            raise Revival
        if reading.fluctuations[field] < round_off / 10 < self._scales.peaks[field]:
            # It has faded into the last digit of its level. That much may be given back.
            share = round_off / np.sqrt(system.space.mean_products(mode, mode)[field])
            system.device.map(np.multiply, mode, mode, share)
            system.device.map(np.add, state.coefficients, state.coefficients, mode)
            system.fill_values(state)
