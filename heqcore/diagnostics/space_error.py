"""The error in space of a run, as a share of its motion.

It has three parts for each field. What the grid's waves cannot hold is a *static* error, which comes and goes
with the state. The other two add up as a *drift*: every motion is a little too fast or too slow, and the grid
puts a ripple on the energy, which holds an interface back and may pin it. That ripple is about the energy of
what is unresolved, so it matters by how far its force would move the field, beside how far the field moved.

The estimate comes from one pass over the state, and is good to a factor of a few. Where that leaves a doubt
that matters, ``correct`` scales it to a trial on a finer grid.
"""

import math

import numpy as np

from heqcore.discrete.confinement import kinks
from heqcore.discrete.state import Reading, State
from heqcore.discrete.system import System

# The static error over the size of what is unresolved, and the ripple's energy over that of it
STATIC, RIPPLE = 2.0, 0.5
# Where a field leaves a bound, its curvature jumps, and the ripple falls only as a power of the spacing. This
# is its energy over that of the second difference there: on a spectral grid, and on finite volumes.
KINK, KINK_ON_VOLUMES = 0.0015, 0.003
# A trial scales the static error by at most this factor.
LARGEST_FACTOR = 30.0
# It takes the drift before it as at most so many times as fast as that which it has measured.
LARGEST_SLOWING = 4.0
# A field's motion counts as at least this share of its fluctuation, and the second figure's of its size.
LEAST_MOTION, ROUND_OFF = 0.02, 1e-7
# A field with less than this share of the energy of those that it is coupled to is judged against all of
# theirs. Its whole motion may be an error of the grid.
SLIGHT = 0.01
# A start has settled once the shortest waves have had so many decay times, and its dispersion is either below
# the first figure or falls more slowly than the last figure's power of the time.
ROUGH, DECAY_TIMES, FALLING = 0.02, 10.0, 0.2
# A field was at rest if its path up to the last look is less than this share of the present one.
AT_REST = 1e-9
# A fluctuation below this share of a field's size is round-off.
LEVEL = 1e-12
# The state is looked at whenever the count of steps or the time has grown by these shares.
LOOK_BY_STEPS, LOOK_BY_TIME = 1 / 16, 1.0


class SpaceError:
    def __init__(self, system: System) -> None:
        self._system, form, fields = system, system.form, system.fields
        self.worst = 0.0
        """Of the estimates so far."""
        self.sufficient = np.array(system.grid.shape)
        """A shape that would have done then."""
        self.paths, self.looked_paths = np.zeros((2, fields))
        """How far each field has moved, summed over the steps; and how far at the last look."""
        self.looked_at, self.next_look = 0.0, 0
        """The time of the last look, and the count of states at the next."""
        self.settling = np.ones(fields, bool)
        """The fields that are still losing the roughness of their start, and so do not count yet."""
        self.dispersions, self.statics, self.speeds, self.drift_rates, self.pinning_rates = np.zeros(
            (5, fields)
        )
        """At the last look. The last is the drift's rate if the field stood still."""
        self.drifts, self.untried_drifts = np.zeros((2, fields))
        """Up to the last trial as that showed it, and since then as estimated."""
        self.factors = np.ones(2)
        """The last trial's static error and drift, over those of the estimate."""
        self.unseen = np.zeros(fields)
        """The part of its static error that even the largest factor leaves."""
        self.tried_at = self.tried_share = 0.0
        """The time of the last trial, and what the estimate alone came to then."""
        self.tried_reaches = np.full(fields, np.inf)
        """Each field's path then, or its fluctuation if that was larger."""
        self.least_motions, self.build_up = np.zeros((2, fields))
        """The second is the power of the time with which a field's fluctuation is being built up, or 0."""

        self.onsets = np.zeros(fields)
        """The time from which that counts: 0, or that of the first look after the field left its rest."""
        self.slight_motions = np.zeros(fields)
        """For a field whose own is slight, that with the energy of the others'."""

        # An equilibrium field has no motion of its own, and one that no derivative reaches has no error.
        self._counted = np.array(system.model.conserved) | (
            system.operators.linear_norms > system.operators.least_linear
        )
        self._counted[[channel.field for channel in form.channels if channel.derivative.order]] = True
        self._counted[[feed.field for feed in form.feeds if feed.derivative.order]] = True
        self._counted[[*form.equilibria, *form.eliminated]] = False
        self._counted &= not form.noises  # Thermal noise belongs to its grid.
        coupled = self._counted & np.isin(range(fields), [channel.field for channel in form.coupled_channels])
        groups = system.derivation.groups
        self._partners = np.equal.outer(groups, groups) & np.outer(coupled, coupled)
        self._top_wave_square = sum((math.pi / spacing) ** 2 for spacing in system.grid.spacing)
        owners = np.equal.outer([channel.field for channel in form.channels], range(fields))
        orders = np.array([channel.derivative.order for channel in form.channels])[:, None]
        self._of_gradients = owners * (orders > 0) * system.operators.channel_norms[:, None]
        self._of_values = owners * (orders == 0)

    def begin_at(self, t: float, reading: Reading) -> None:
        """For a run not watched up to here. Its fields are taken to have moved by their fluctuation."""
        self.looked_at, self.paths[:], self.looked_paths[:] = t, reading.fluctuations, reading.fluctuations

    def is_due(self, count: int, t: float, t_end: float) -> bool:
        return count >= self.next_look or t >= min((1 + LOOK_BY_TIME) * self.looked_at, t_end)

    def look(self, state: State, reading: Reading, count: int, t: float, is_overdue: bool) -> None:
        """Take in the steps since the last look, which led to this ``state``.

        If a smooth start ``is_overdue``, its roughness is the flow's own, unless it is a wall's first layer.
        """
        system, operators = self._system, self._system.operators
        before, elapsed, moved = self.looked_at, t - self.looked_at, self.paths - self.looked_paths
        if not elapsed > 0:
            return
        wakes = (before > 0) & (self.looked_paths < AT_REST * self.paths)
        self.onsets[wakes] = t
        self.looked_at, self.looked_paths[:] = t, self.paths
        self.next_look = count + 4 + int(LOOK_BY_STEPS * count)
        gradients, unresolved, dispersions = operators.roughness(state.coefficients)
        mobilities, least = system.mobilities_of(reading)[1], reading.curvatures[0]
        # The stiffness of the shortest wave, as that of the gradient terms and that of the softest point
        of_gradients = operators.linear_norms - operators.own + abs(least) @ self._of_gradients
        of_values = operators.own + least @ self._of_values

        smoothing = of_gradients + np.where(system.model.conserved, of_values, np.minimum(of_values, 0.0))
        decays = t * mobilities * operators.mobility_norms * smoothing
        is_falling = (dispersions > ROUGH) & (dispersions < (before / t) ** FALLING * self.dispersions)
        self.settling &= self._counted & (decays > 0) & ((decays < DECAY_TIMES) | is_falling)
        if is_overdue:
            self.settling &= bool(system.form.wall_measures) & (decays < 1)
        self.dispersions[:], counted = dispersions, self._counted & ~self.settling & ~wakes
        # A conserved field must carry its mass over a distance to move an interface.
        ease = np.where(system.model.conserved, gradients / np.maximum(reading.fluctuations**2, 1e-300), 1.0)
        ripples = RIPPLE * (of_gradients + abs(of_values)) * unresolved
        # The values have round-off of their own, even where the waves are 0.
        bends = np.minimum(kinks(system, state), 4 * gradients * max(system.grid.spacing) ** 2)
        ripples += (KINK_ON_VOLUMES if system.space.keeps_tails else KINK) * of_gradients * bends
        forces = ripples * math.pi / max(system.grid.spacing) / np.sqrt(np.maximum(gradients, 1e-300))
        self.speeds[:], self.pinning_rates[:] = moved / elapsed, counted * mobilities * ease * forces
        # A ripple that is weaker than the driving force slows a front only to second order.
        held = np.minimum(1.0, self.pinning_rates / np.maximum(self.speeds, 1e-300))
        has_waves = reading.fluctuations > LEVEL * reading.sizes
        self.drift_rates[:] = held * self.pinning_rates + counted * has_waves * dispersions * self.speeds
        self.statics[:] = counted * STATIC * np.sqrt(unresolved)
        self.untried_drifts += elapsed * self.drift_rates
        sizes = np.maximum(system.sizes(reading), system.constants.peak_sizes)
        least_motions = np.maximum(LEAST_MOTION * reading.fluctuations, ROUND_OFF * sizes)
        powers = np.log(least_motions / self.least_motions) / np.log(
            (t - self.onsets) / (before - self.onsets)
        )
        self.build_up[:] = np.where(before > self.onsets, np.clip(powers, 0.0, 1.0), 1.0)
        self.least_motions[:] = least_motions
        # Fields have their own units, but the energy that couples them says which of them hardly moves at
        # all.
        waves = gradients / np.maximum(reading.fluctuations**2, 1e-300) / self._top_wave_square
        stiffnesses = np.maximum(abs(of_values) + of_gradients * waves, 1e-300)
        own = stiffnesses * self.paths**2
        largest = (self._partners * own).max(axis=1)
        self.slight_motions[:] = (own < SLIGHT * largest) * np.sqrt(largest / stiffnesses)

    def rest_for(self, duration: float) -> None:
        """The fields would stand still for this long."""
        self.speeds[:], self.drift_rates[:] = 0.0, self.pinning_rates
        self.untried_drifts += duration * self.drift_rates

    def motions(self, time_left: float) -> np.ndarray:
        """Each field's, with as much as it may be expected to add, up to its last fluctuation.

        So the first thin layer at a wall, which no grid resolves, counts against all that is to be built up.
        """
        ages = self.looked_at - self.onsets
        growth = (1 + time_left / np.where(ages > 0, ages, math.inf)) ** self.build_up
        ahead = np.minimum(time_left * self.speeds, growth * self.least_motions / LEAST_MOTION)
        return np.maximum(self.paths + ahead, np.maximum(self.least_motions, self.slight_motions) + 1e-300)

    def share(self, time_left: float) -> float:
        """The best estimate."""
        errors = self.drifts + self.factors[1] * self.untried_drifts + self.factors[0] * self.statics
        errors += self.unseen
        return float((errors / self.motions(time_left)).max())

    def untried_share(self, time_left: float) -> float:
        """What it would be with no trial, since the last."""
        return float(((self.untried_drifts + self.statics) / self.motions(time_left)).max())

    def note_trial(self, time_left: float) -> None:
        """Before it is made, whatever comes of it."""
        self.tried_share = self.untried_share(time_left)
        self.tried_reaches[:] = np.maximum(self.paths, self.least_motions / LEAST_MOTION)

    def correct(self, statics: np.ndarray, drift_rates: np.ndarray, time_left: float) -> None:
        """By what a trial has measured for each field."""
        motions = self.motions(time_left)
        for part, (measured, own) in enumerate([(statics, self.statics), (drift_rates, self.drift_rates)]):
            self.factors[part] = (self._counted * measured / motions).max() / max(
                (own / motions).max(), 1e-300
            )
        scaled = self.factors[0] * self.statics
        self.factors[0] = min(self.factors[0], LARGEST_FACTOR)
        self.unseen[:] = scaled - self.factors[0] * self.statics
        # Fields that have since come to rest say little of how they drifted before.
        most = self.untried_drifts + LARGEST_SLOWING * drift_rates * (self.looked_at - self.tried_at)
        self.drifts += np.minimum(self.factors[1] * self.untried_drifts, most)
        self.tried_at = self.looked_at
        self.untried_drifts[:] = 0
