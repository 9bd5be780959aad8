"""Telling a lasting change in a segment's volume from its habits, such as closing at weekends."""

import math

import numpy as np

from coverwatch_monitor.arrays import Bools, Floats, empty, padded
from coverwatch_monitor.jit import kernel
from coverwatch_monitor.saved import SavedState

SURGE, FALL = range(2)
# A segment may be off for this long, on top of the lapses that it is known to have.
_PATIENCE_DAYS = 3
# The log likelihood ratio from which a run counts as a lapse, and not as chance.
_CLEAR_LAPSE = 12


class Lapses(SavedState):
    """Each segment's runs of days with far more or far fewer applicants than its share."""

    run: Floats = empty(np.float64, 2, 3)  # for a surge and a fall: days, applicants, and those expected
    longest: Floats = empty(np.float64, 2, 2)  # the days of the two longest runs that have ended

    def update(self, days: float, seen: Floats, expected: Floats) -> Bools:
        """Take in one look, and return which runs have outlasted the segment's habits."""
        self.run, self.longest = padded(self.run, len(seen)), padded(self.longest, len(seen))
        return _update_lapses(self.run, self.longest, float(days), seen, expected)


@kernel
def _update_lapses(run: Floats, longest: Floats, days: float, seen: Floats, expected: Floats) -> Bools:
    outlasted = np.zeros((len(seen), 2), np.bool_)
    for s in range(len(seen)):
        for side in (SURGE, FALL):
            if seen[s] > 1.3 * expected[s] if side == SURGE else seen[s] < 0.7 * expected[s]:
                run[s, side, 0] += days
                run[s, side, 1] += seen[s]
                run[s, side, 2] += expected[s]
                # One long lapse was an outage. A second makes it a habit.
                outlasted[s, side] = run[s, side, 0] >= _PATIENCE_DAYS + longest[s, side, 1]
            elif run[s, side, 0]:
                length, count, mean = run[s, side]
                if (
                    count * math.log(max(count, 1e-9) / mean) - count + mean > _CLEAR_LAPSE
                    and not 0.5 < count / mean < 2
                ):
                    longest[s, side, 1] = max(longest[s, side, 1], min(longest[s, side, 0], length))
                    longest[s, side, 0] = max(longest[s, side, 0], length)
                run[s, side] = 0
    return outlasted
