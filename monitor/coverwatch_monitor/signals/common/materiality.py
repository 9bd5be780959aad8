"""Whether the PDs have moved, and where an accepted change is the new normal."""

import numpy as np
from numpy.typing import ArrayLike

from coverwatch_monitor.arrays import Bools, Floats, Ints, padded, ratio
from coverwatch_monitor.data.acceptance import Accepted
from coverwatch_monitor.data.segments import ALL, conditions_of, overlap
from coverwatch_monitor.stats.estimates import Z90
from coverwatch_monitor.tracks.context import EvaluationContext


def pd_move(usual: ArrayLike, mean: ArrayLike, loans: ArrayLike) -> Floats:
    """Return the share by which the mean PD has at least risen, or if negative fallen.

    The PDs' standard deviation is taken to be at most one and a half times their mean.
    """
    move = np.nan_to_num(ratio(mean, usual) - 1)
    return np.sign(move) * np.fmax(np.abs(move) - 1.5 * Z90 * np.sqrt(ratio(1, loans)), 0)


def accepted_segments(
    context: EvaluationContext, event: Accepted, signal: str, firing: Bools, sizes: Floats
) -> tuple[Ints, Floats]:
    """Return the segments that take a new level, and how much of each lies in the alert's scope.

    They are the alert's own, and those that meet its scope and have no alert. `sizes` are the segments' usual loans.
    """
    families, segments = context.settings.families, context.segments
    scope, sizes = conditions_of(event.impact.scope, families), np.maximum(padded(sizes, len(segments)), 1)
    of_scope, parts = sizes[segments.positions[event.impact.scope]], {}
    for segment, name in enumerate(segments.names[: len(firing)]):
        own, is_accepted = conditions_of(name, families), (signal, name) == event.key[:2]
        if is_accepted or (overlap(own, scope) and not firing[segment]):
            whole = sizes[segment if own.items() < scope.items() else ALL]
            parts[segment] = 1 if scope.items() <= own.items() else min(of_scope / whole, 1)
    return np.array(list(parts), np.int64), np.array(list(parts.values()), np.float64)
