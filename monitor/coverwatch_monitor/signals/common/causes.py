"""The changes that a signal on outcomes has found, and what is left of the evidence once they are allowed for."""

import math
from dataclasses import replace

import numpy as np

from coverwatch_monitor.arrays import Floats
from coverwatch_monitor.data.impact import MATERIAL
from coverwatch_monitor.data.segments import ALL
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.stats.detection.attribution import narrowest
from coverwatch_monitor.stats.detection.onset_scan import PLAUSIBLE, Series
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.expected.tally import Axis

View = dict[Axis, Series]
# Another segment or axis must fit this much better to take a cause over, or it would flit between them.
_CLEARLY_BETTER = 1.0
# A cause falls unevenly on its parts. This share of its size is the standard deviation, and each part is allowed one.
UNEVEN = 0.3


class Cause(SavedState):
    """One change: where, since when and how large. Times are periods."""

    number: int
    segment: int
    axis: Axis
    onset: int
    earliest: int
    found_in: int
    size: float  # beyond what older causes explain
    alerts: list[int] = []  # the segments that have an alert on it; none once it is accepted or outgrown
    whole_size: float = 0.0  # with what they explain
    is_critical: bool = False
    grew: tuple[Axis, int] | None = None  # when it last rose to a new level, which `size` is then that of


def without(context: EvaluationContext, whole: Series, left: Series, cause: Cause, totals: Floats) -> Series:
    """Return what a cause leaves unexplained of `left`, which is what the older causes left of `whole`.

    A part of its segment is held to what the rest of that really shows. Any other segment is held to its share of the
    cause's size, so growth beyond that size is news. An open cause's own segment may grow by a fifth first. `totals`
    gives each segment's weight.
    """
    own, (inside, around, apart) = cause.segment, context.segments.relation(cause.segment, context.settings.families)
    size, leeway = max(cause.size, 0), math.log1p(MATERIAL) if cause.alerts else 0
    level, utmost = np.expm1([size, size + leeway]) if whole.is_count else (size, size + leeway)
    share = np.where(around, 1, np.where(apart, 0, totals / totals[ALL]))
    explained = left.base[:, [own]] * level * share
    # The larger a part is, the less the rest can say about it.
    part = np.where(inside & ~around, np.minimum(totals / totals[own], 0.99), 0)
    as_the_rest, spread = (whole.excess[:, [own]] - whole.excess) * part / (1 - part), UNEVEN * cause.whole_size
    as_the_rest += (whole.base + as_the_rest) * np.expm1(spread) if whole.is_count else whole.base * spread
    as_the_rest -= whole.excess - left.excess
    explained = np.where(part > 0, as_the_rest * (as_the_rest.sum(axis=0) > 0), explained)
    explained[:, own] = left.base[:, own] * utmost
    return replace(
        left,
        excess=left.excess - explained,
        base=left.base + explained if left.is_count else left.base,
        by_segment=left.by_segment + spread**2 * np.where(around, 0, np.where(inside, 1, share)),
        scale=left.scale * (1 - part),
    )


def best_fits(view: View) -> Floats:
    return np.max([series.rise.fit.max(axis=0) for series in view.values()], axis=0)  # type: ignore[no-any-return]


def place_again(context: EvaluationContext, view: View, cause: Cause, taken: list[int]) -> int:
    """Return the segment that now explains a cause best, among those whose change may have begun when its own did."""
    fits, eligible = best_fits(view), np.zeros(len(context.segments), bool)
    for series in view.values():
        fit = series.rise.fit
        when = fit[:, cause.segment] >= fit[:, cause.segment].max() - PLAUSIBLE
        eligible |= fit[when].max(axis=0) >= fits - PLAUSIBLE
    eligible[taken] = False
    fits[cause.segment] += _CLEARLY_BETTER
    return narrowest(context.segments, context.settings.families, cause.segment, fits, eligible)


def date(view: View, segment: int, ends: dict[Axis, int], axis: Axis) -> tuple[Axis, int, int] | None:
    """Return the axis that fits a segment best, with its best and its earliest plausible stretch before `ends`.

    `axis` has the benefit of the doubt. Returns None if the segment shows no change there.
    """
    fits = {one: series.rise.fit[: ends[one], segment] for one, series in view.items()}
    best = max(fits, key=lambda one: fits[one].max(initial=0) + _CLEARLY_BETTER * (one == axis))
    if not (fit := fits[best]).any():
        return None
    return best, int(fit.argmax()), int((fit >= max(fit.max() - PLAUSIBLE, 1e-9)).argmax())
