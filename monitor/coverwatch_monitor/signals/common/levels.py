"""The level at which new loans will default, as a multiple of their chances, from what the signals have found."""

import math
from collections.abc import Mapping

import numpy as np

from coverwatch_monitor.arrays import Floats
from coverwatch_monitor.data.impact import Estimate, Impact
from coverwatch_monitor.data.segments import ALL
from coverwatch_monitor.signals.base import Signal
from coverwatch_monitor.signals.common.outcome_signal import OutcomeSignal
from coverwatch_monitor.signals.common.watch import Watch
from coverwatch_monitor.times import YEAR
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.expected.tally import Axis, Doubts


def known_levels(context: EvaluationContext, signals: Mapping[str, Signal], loans: Floats, *, is_early: bool) -> Floats:
    """Return each segment's level by the known causes, open or accepted. `loans` has each segment's size."""
    highest = np.ones(len(loans))
    for name in ("early_defaults", "early_arrears") if is_early else ("calibration",):
        levels = np.ones(len(loans))
        for cause in _watch(signals, name).causes:
            inside, around, apart = context.segments.relation(cause.segment, context.settings.families)
            share = np.minimum(loans[cause.segment] / np.maximum(np.where(around, loans, loans[ALL]), 1), 1)
            levels *= 1 + math.expm1(max(cause.size, 0)) * np.where(inside, 1, share) * ~apart
        highest = np.maximum(highest, levels)
    return highest


def level_of(
    context: EvaluationContext, signals: Mapping[str, Signal], signal: str, impact: Impact, doubts: Doubts
) -> Estimate | None:
    """Return the level of the loans that an alert concerns, or None while none of their defaults is due.

    An alert's own counts run from the onset that looks worst, so they overstate it. This averages over the onsets.
    """
    settings, calendar, segment = context.settings, context.settings.calendar, context.segments.find(impact.scope)
    is_early = signal.startswith("early_")
    watch = _watch(signals, "early_defaults" if is_early else "calibration")
    axis: Axis = "calendar" if impact.by_report else "vintage"
    first = calendar.index(impact.earliest + settings.horizon_micros * impact.by_report)
    for cause in watch.causes:
        if cause.number == impact.finding and cause.grew:
            axis, first = cause.grew
    if axis not in watch.margins or not 0 <= segment < watch.margins[axis].sums.shape[2]:
        return None
    # A long cause is sized by its later part, since the remedy is for the next loans.
    margin, recent = watch.margins[axis], calendar.index(context.out.at - settings.wait_micros - YEAR)
    first = min(margin.position(max(first, recent)), len(margin.starts) - 1)
    # The reference's own error is in the chances too, and cancels out. That of accounts' learned rates does not.
    extra = 0 if "vintage" in watch.margins else float(doubts.level[segment])
    return watch.series(context, doubts, axis).level(segment, first, extra)


def _watch(signals: Mapping[str, Signal], name: str) -> Watch:
    signal = signals[name]
    assert isinstance(signal, OutcomeSignal)
    return signal.watch
