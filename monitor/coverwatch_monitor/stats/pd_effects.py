"""What each bin of each feature adds to the PD, so that a move in the mean PD can be divided among the features."""

import numpy as np

from coverwatch_monitor.arrays import Floats
from coverwatch_monitor.stats.binning import Located

_MOST_ROWS, _ROUNDS = 20_000, 12
# Each bin is given so many more loans that add nothing. That steadies a rare bin, and lets twin features share.
_PRIOR_LOANS = 5.0


def pd_effects(located: Located, pd: Floats, weights: Floats, bins: int) -> Floats:
    """Fit the PD as a sum of one term for each feature's bin, by backfitting, and return each bin's term.

    The first column is the PD's own. Its bins get their mean PD instead.
    """
    every = 1 + len(pd) // _MOST_ROWS
    # Values that were not recorded go in one more bin, whose term stays zero.
    columns = np.where(located[::every] < 0, bins, located[::every]).T.astype(np.intp)
    left, weight = pd[::every] - np.average(pd[::every], weights=weights[::every]), weights[::every]
    loans = np.bincount(columns.ravel(), np.tile(weight, len(columns)), bins + 1)
    loans[bins], effects = np.inf, np.zeros(bins + 1)
    for _ in range(_ROUNDS):
        for column in columns[1:]:
            sums = np.bincount(column, left * weight, bins + 1)
            step = (sums - _PRIOR_LOANS * effects * (np.bincount(column, minlength=bins + 1) > 0)) / (
                loans + _PRIOR_LOANS
            )
            effects, left = effects + step, left - step[column]
    own = np.bincount(located[:, 0], pd * weights, bins) / np.maximum(np.bincount(located[:, 0], weights, bins), 1e-300)
    return effects[:bins] + own
