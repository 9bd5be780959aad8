"""One period of report in the table of actual and expected defaults. Every signal on outcomes reads only this."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from coverwatch_monitor.arrays import Floats, Ints
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.stats.default_timing import oldest_age

# What a change can be dated by: when its loans were scored, or when their defaults were reported.
Axis = Literal["vintage", "calendar"]
# The sums of each cell. The last two are over its defaulters: see `stats/ranking_sums.py`.
NEW_LOANS, ACTUAL, EXPECTED, SHORTFALL, VARIANCE = range(5)
KINDS = 5
_VINTAGES_PER_HORIZON = 56


def vintage_width(settings: ModelSettings) -> int:
    """Return the cohorts that make up a vintage: a week's, with daily periods and a horizon of a year."""
    return max(1, oldest_age(settings) // _VINTAGES_PER_HORIZON)


@dataclass(frozen=True)
class Doubts:
    """How far a healthy book may lie from what is expected, beyond sampling error. All are relative variances."""

    level: Floats  # for each segment; infinite where nothing can be expected
    slope: Floats  # for each segment, of the slope of its log odds
    monthly: float  # between good and bad months
    by_age: Floats | None = None  # of the loans from a vintage on, for each age of that vintage
    by_calendar: float = 0  # of the latest reports
    dilution: float = 1  # how large a change shows in these events, beside one in defaults


@dataclass(frozen=True)
class Tally:
    """The defaults that were reported from `first_period` through `period`, beside those expected."""

    first_period: int
    period: int
    vintages: Ints  # the first cohort of each row
    sums: Floats  # by kind, vintage and segment
    open_loans: Floats  # for each segment
    doubts: Doubts
    axes: tuple[Axis, ...]
    is_current: bool = True  # false while the feed is overdue, so that its defaults are too few
    lowest_share: float = 1  # of the expected defaults that a healthy book may bring, where those err on the high side

    @classmethod
    def of_one_row(cls, periods: tuple[int, int], sums: Floats, loans: Floats, doubts: Doubts, axis: Axis) -> "Tally":
        return cls(*periods, np.array([periods[0]]), sums[:, None], loans, doubts, (axis,))

    def total(self, kind: int) -> Floats:
        """Return one kind's sum for each segment."""
        return self.sums[kind].sum(axis=0)  # type: ignore[no-any-return]
