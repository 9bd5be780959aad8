"""The rhythm of a feed of defaults: whether a report could have come, and how long the next may take."""

import numpy as np
from msgspec import field
from scipy.special import kl_div

from coverwatch_monitor.arrays import Floats, Ints, empty
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.stats.default_timing import usual_gap
from coverwatch_monitor.times import DAY, YEAR
from coverwatch_monitor.tracks.context import EvaluationContext

# Even a daily feed may pause for this long, over a holiday.
_SHORTEST_PATIENCE = 21 * DAY
# A batch may be skipped. The next one is then overdue before half an interval more has passed.
_INTERVALS = 2.4
# Until a feed has shown so many gaps, it may be a quarterly one.
_FEWEST_GAPS, _QUARTER_DAYS = 3, 92
_MEMORY = 2 * YEAR
# Reports under this share of the usual number, by this log likelihood ratio, are stragglers or half a batch.
_SHORT_BELOW, _CLEARLY = 2 / 3, 3.0


class Rhythm(SavedState):
    """The days on which the feed was up to date, and how many defaults it brought for each one expected."""

    days: Ints = empty(np.int64)
    level: Floats = field(default_factory=lambda: np.ones(2))  # sums of actual and expected that fade within a year

    @property
    def interval(self) -> int:
        """The usual time between reports."""
        if len(self.days) <= _FEWEST_GAPS:
            return _QUARTER_DAYS * DAY
        # One long gap was an outage. Two in a row are a new rhythm.
        return int(max(usual_gap(self.days), np.diff(self.days[-3:]).min()) * DAY)

    @property
    def patience(self) -> int:
        """How long the feed may be behind before it is overdue."""
        return max(_SHORTEST_PATIENCE, int(_INTERVALS * self.interval))

    def is_current(self, reported_at: Ints, actual: float, expected: float) -> bool:
        """Take in a period's reports, and return whether they bring the feed up to date.

        `actual` and `expected` are the defaults that have piled up since the last look.
        """
        usual = expected * min(1, self.level[0] / self.level[1])
        if not len(reported_at) or (actual < _SHORT_BELOW * usual and kl_div(actual, usual) > _CLEARLY):
            return False
        days = np.union1d(self.days, reported_at // DAY)
        self.days = days[days >= min(days[-1] - _MEMORY // DAY, days[-_FEWEST_GAPS - 1 :][0])]
        return True

    def is_overdue(self, context: EvaluationContext, first_period: int) -> bool:
        """Return whether the wait for reports has outlasted the rhythm. Days on which the lender is closed are free."""
        calendar = context.settings.calendar
        since = int(self.days[-1] + 1) * DAY if len(self.days) else calendar.start(first_period)
        until = calendar.end(context.period)
        return until - since - context.settings.closed_between(since, until) >= self.patience

    def learn_level(self, context: EvaluationContext, first_period: int, actual: float, expected: float) -> None:
        kept = np.exp(-(context.period + 1 - first_period) / context.settings.calendar.per_year)
        self.level = 1 + (self.level - 1) * kept + np.array([actual, expected])
