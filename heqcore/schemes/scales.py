"""What each field's error is measured against.

Nothing in a step compares two fields' sizes, since they may have any units. Each field's error counts
against its own fluctuation. One that dies away is let go at 1e-5 of its peak, unless the run is *thorough*.
If a field that was let go can grow, the ``Integrator`` repeats the run thoroughly.
"""

import numpy as np

from heqcore.discrete.state import Reading
from heqcore.discrete.system import System

# The error that a step cannot avoid, as a share of a field's size
ROUND_OFF = 1e-14
# Unless the run is thorough, a field that dies away is followed to this share of its peak.
FOLLOWED_SHARE = 1e-5
# A field that starts from 0 is expected to reach at least this size, in any units.
LEAST_EXPECTED = 1e-55
# A field that a step would multiply by this much is starting from nothing.
ONSET = 1e3


class Scales:
    """A field's own fluctuation, so that growth from small noise is followed, whatever the others' units.

    To follow a field that dies away takes a few steps for each decade, and is wasted unless it grows again.
    So a run lets such a field go, and is repeated as a ``thorough`` one if that turns out to have mattered.
    """

    def __init__(self, system: System, tolerance: float) -> None:
        self._system, self._tolerance = system, tolerance
        self.thorough = False
        self.peaks = np.zeros(system.fields)
        """The largest fluctuation or change of each field so far."""
        self.expected = np.zeros(system.fields)
        """What a field that starts from nothing is about to become."""
        self.lows = np.full(system.fields, np.inf)
        """The least that each has been since it was let go; infinite for those that are followed."""

    def start(self, reading: Reading, thorough: bool) -> None:
        self.peaks[:], self.expected[:] = reading.fluctuations, LEAST_EXPECTED * (reading.sizes == 0)
        self.thorough = thorough

    def of(self, reading: Reading) -> list[float]:
        """For a step from this state, unless it changes a field by more."""
        floors = self.expected if self.thorough else np.maximum(self.expected, self.peaks)
        parts = reading.fluctuations.tolist(), floors.tolist(), self._system.sizes(reading)
        noise = ROUND_OFF / self._tolerance
        scales = [
            max(own, FOLLOWED_SHARE * floor, noise * size) for own, floor, size in zip(*parts, strict=True)
        ]
        return self._system.shared(scales) if self._system.wholes else scales

    def expect(self, reading: Reading, slopes: np.ndarray, blur: float) -> None:
        """From the coefficients of the ``slopes`` of a step that was refused for its error.

        If a rate may jump, the round-off of the time can ``blur`` this share of the step.
        """
        sizes = np.sqrt(self._system.space.mean_products(slopes, slopes).max(axis=0))
        np.copyto(self.expected, sizes, where=sizes > ONSET * np.array(self.of(reading)))
        np.maximum(self.expected, sizes * blur / (self._tolerance * FOLLOWED_SHARE), out=self.expected)

    def follow(self, amplitudes: np.ndarray) -> None:
        """After a step, with the larger of each field's fluctuation and change."""
        self.peaks = np.maximum(self.peaks, amplitudes)
        self.expected *= amplitudes < FOLLOWED_SHARE * self.expected
        if not self.thorough:
            faint = amplitudes < FOLLOWED_SHARE * self.peaks
            # One that has come back, and was not found to have grown by itself, is followed again.
            back = amplitudes > ONSET * FOLLOWED_SHARE * self.peaks
            np.minimum(self.lows, amplitudes, out=self.lows, where=faint)
            self.lows[back] = np.inf
