"""When the default scheme gives way to exponential steps, which are *light*: they need no solve.

An implicit step is far more accurate for its cost, as long as its equations can be solved. Where a
coefficient jumps about, as one of the direction of a vanishing gradient does, the solves fail and hold the
steps short. Light steps of that length may then meet the tolerance too. Both kinds are tried, and their
transforms decide.
"""

import dataclasses
import math

from heqcore.schemes.method import Method

# Implicit steps are judged after so many, and are held back if so many solves have failed meanwhile.
STEPS, FAILURES = 20, 5
# A stabiliser holds back an interface that slides, so the steps' mean stiffness must be below this.
STIFFNESS = 0.5
# Light steps are tried for this share of the transforms of those steps.
TRIAL = 0.25
# If they are cheaper by the first factor, they go on for the second times those transforms.
GAIN, STAY = 2.0, 20.0
# Otherwise they are tried again when the run's transforms have grown by this factor.
RETRIAL = 4.0
# They are at most this many times the longest of those steps, which were checked for modes that grow.
LONGER = 2.0


@dataclasses.dataclass
class LightSteps:
    """A *stretch* is a run of steps of one kind. A cost is the transforms for each unit of time."""

    in_use: bool = False
    longest: float = 0.0
    """Of the implicit steps in the last such stretch."""
    began_t: float = 0.0
    began_transforms: int = 0
    steps: int = 0
    failures: int = 0
    stiffness: float = 0.0
    """The sum over the steps of how much their preconditioner damps the fields' own motion."""
    implicit_cost: float = math.inf
    implicit_transforms: int = 0
    share: float = TRIAL
    """The length of a light stretch, as a share of those transforms."""
    next_trial: float = 0.0

    def method(self, implicit: Method) -> Method:
        max_dt = min(LONGER * self.longest, implicit.max_dt or math.inf)
        return Method("etdrk4", tolerance=implicit.tolerance, max_dt=max_dt)

    def count(self, t: float, dt: float, failures: int, stiffness: float, transforms: int) -> None:
        """Take in a step that has ended at ``t``, and decide on the kind of the next."""
        spent = transforms - self.began_transforms
        cost = spent / (t - self.began_t)
        if self.in_use:
            if spent < self.share * self.implicit_transforms:
                return
            if GAIN * cost > self.implicit_cost:
                self.give_up(transforms)
            else:
                self.in_use, self.share = self.share == TRIAL, STAY
        else:
            self.longest = max(dt, self.longest * bool(self.steps))
            self.steps, self.failures = self.steps + 1, self.failures + failures
            self.stiffness = stiffness + self.stiffness * (self.steps > 1)
            if self.steps < STEPS:
                return
            is_held_back = self.failures >= FAILURES and self.stiffness < STIFFNESS * STEPS
            self.in_use = is_held_back and transforms >= self.next_trial
            self.implicit_cost, self.implicit_transforms, self.share = cost, spent, TRIAL
        self.began_t, self.began_transforms, self.steps, self.failures = t, transforms, 0, 0

    def give_up(self, transforms: int) -> None:
        self.in_use, self.next_trial = False, RETRIAL * transforms
