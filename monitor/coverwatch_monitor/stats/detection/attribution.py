"""Choosing the segment that explains a change."""

from collections.abc import Sequence

import numpy as np

from coverwatch_monitor.arrays import Bools, Floats
from coverwatch_monitor.data.segments import ALL, Segments, conditions_of, overlap

_CLEARLY_BETTER = 3.0  # in log likelihood


def narrowest(
    segments: Segments,
    families: Sequence[tuple[str, ...]],
    alerted: int,
    evidence: Floats,
    eligible: Bools | None = None,
) -> int:
    """Return the segment that best explains an alert in the segment `alerted`.

    `evidence` is each segment's log likelihood ratio for a change in it, by sampling error alone. A change that is
    confined to one segment is diluted in every wider one, and a wide change gives each part only a share of its
    evidence, so the best explanation has the most. A segment pays for being one of many.
    """
    family = np.array(segments.families)
    score = np.nan_to_num(evidence) - np.log(np.bincount(family))[family] - (family != family[ALL])
    better = np.flatnonzero((score > score[alerted]) & (True if eligible is None else eligible))
    own = conditions_of(segments.names[alerted], families)
    elsewhere: list[tuple[float, dict[str, str]]] = []
    for other in better[np.argsort(-score[better], kind="stable")].tolist():
        place = conditions_of(segments.names[other], families)
        if not overlap(own, place):
            elsewhere.append((score[other], place))
        # A wider segment that only shows another part's change does not explain this one.
        elif not any(best > score[other] + _CLEARLY_BETTER and overlap(part, place) for best, part in elsewhere):
            return int(other)
    return alerted
