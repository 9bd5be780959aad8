"""The changes that a signal on outcomes has found, and what is left of the evidence once they are allowed for."""

import math
from dataclasses import replace

import numpy as np

from coverwatch_monitor.arrays import Floats
from coverwatch_monitor.data.segments import ALL
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.stats.detection.attribution import narrowest
from coverwatch_monitor.stats.detection.onset_scan import Series
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.expected.tally import Axis

View = dict[Axis, Series]
# An onset whose fit lies within this log likelihood of the best is plausible too. That is about 99%.
PLAUSIBLE = 3.0
# Another segment or axis must fit this much better to take a cause over, or it would flit between them.
_CLEARLY_BETTER = 1.0
# A cause falls unevenly on the segments: by this share of its size, as a standard deviation.
_UNEVEN = 0.15


class Cause(SavedState):
    """One change: where, since when and how large. Times are periods."""

    number: int
    segment: int
    axis: Axis
    onset: int
    earliest: int
    found_in: int
    size: float
    alerts: list[int] = []  # the segments that have an alert on it; none once it is accepted or outgrown
    is_critical: bool = False
    grew: tuple[Axis, int] | None = None  # when it last rose to a new level, which `size` is then that of


def without(context: EvaluationContext, series: Series, cause: Cause, leeway: float) -> Series:
    """Return what a cause leaves unexplained.

    Its own segment is held to its size, plus `leeway`. Each other segment is held to what that one really shows, in
    each stretch of time, so a cause that grows or eases explains no more and no less than it does.
    """
    own, (inside, around, apart) = cause.segment, context.segments.relation(cause.segment, context.settings.families)
    excess, base = series.excess, series.base
    totals = np.maximum(base.sum(axis=0), 1e-12)
    # A part is compared with the rest of the segment, which leaves it less to go on the larger it is.
    part = np.where(inside, np.minimum(totals / totals[own], 0.99), 0)
    share = np.where(around, 1, np.where(apart, 0, totals / totals[ALL]))
    explained = np.where(inside, (excess[:, [own]] - excess) * part / (1 - part), excess[:, [own]] * share)
    level = max(cause.size, 0) + leeway
    explained[:, own] = base[:, own] * (math.expm1(level) if series.is_count else level)
    part[own] = 0
    return replace(
        series,
        excess=excess - explained,
        base=base + explained if series.is_count else base,
        by_segment=series.by_segment + (_UNEVEN * cause.size) ** 2 * ~apart,
        scale=series.scale * (1 - part),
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
