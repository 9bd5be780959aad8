"""Whether the PDs have moved, and where an accepted change is the new normal."""

import numpy as np
from numpy.typing import ArrayLike

from coverwatch_monitor.arrays import Bools, Floats, Ints, ratio
from coverwatch_monitor.data.acceptance import Accepted
from coverwatch_monitor.data.segments import conditions_of
from coverwatch_monitor.stats.estimates import Z90
from coverwatch_monitor.tracks.context import EvaluationContext


def pd_move(usual: ArrayLike, mean: ArrayLike, loans: ArrayLike) -> Floats:
    """Return the share by which the mean PD has at least risen, or if negative fallen.

    The PDs' standard deviation is taken to be at most one and a half times their mean.
    """
    move = np.nan_to_num(ratio(mean, usual) - 1)
    return np.sign(move) * np.fmax(np.abs(move) - 1.5 * Z90 * np.sqrt(ratio(1, loans)), 0)  # type: ignore[no-any-return]


def accepted_segments(context: EvaluationContext, event: Accepted, signal: str, firing: Bools) -> Ints:
    """Return the segments that take a new level: the alert's own, and those in its scope that have no other alert."""
    families, segments = context.settings.families, context.segments
    scope = conditions_of(event.impact.scope, families).items()
    names = segments.names[: len(firing)]
    taken = ~firing & (True if not scope else [scope <= conditions_of(name, families).items() for name in names])
    if (own := segments.positions[event.key[1]]) < len(firing):
        taken[own] |= event.key[0] == signal or not firing[own]
    return np.flatnonzero(taken)
