"""How a model's false-alert budget is divided. Every limit that is not pinned derives from here."""

import numpy as np

from coverwatch_monitor.arrays import Floats, Ints
from coverwatch_monitor.data.segments import ALL
from coverwatch_monitor.signals.base import SignalSpec
from coverwatch_monitor.tracks.context import EvaluationContext


def yearly_rate(context: EvaluationContext, spec: SignalSpec, segment: Ints, part: float = 1) -> Floats:
    """Return the false alerts a year that a signal, or one `part` of it, may raise in each segment."""
    share = spec.share if context.settings.has_pd or spec.share_without_pd is None else spec.share_without_pd
    rate = context.settings.false_alerts_per_year * share * part
    others = len(context.segments) - 1
    if others == 0:
        return np.full(len(segment), rate)
    return rate * np.where(segment == ALL, spec.book_share, (1 - spec.book_share) / others)


def chance_per_look(context: EvaluationContext, rate: Floats, tests: int) -> Floats:
    """Return the chance of a false alert that each of `tests` tests may take in each period."""
    return np.minimum(rate / (tests * context.settings.calendar.per_year), 0.25)
