"""An adjustment: a person's correction of one segment's PDs, for a time."""

from collections.abc import Iterable
from typing import TypeVar

from msgspec import Struct

from coverwatch_monitor.arrays import Floats
from coverwatch_monitor.data.loans import Loans
from coverwatch_monitor.data.segments import SegmentMembership, Segments
from coverwatch_monitor.times import NEVER
from coverwatch_shared.outputs import recalibrated

Pd = TypeVar("Pd", float, Floats)


class Recalibration(Struct, frozen=True, forbid_unknown_fields=True):
    """A straight line in log odds. It multiplies the odds of the PD `pivot` by `odds_ratio`."""

    odds_ratio: float
    slope: float = 1.0
    pivot: float = 0.5

    def of(self, pd: Pd) -> Pd:
        return recalibrated(pd, self.odds_ratio, self.slope, self.pivot)  # type: ignore[no-any-return]


class Adjustment(Struct, frozen=True):
    """An approved adjustment. None of its times lay before the model's clock when it was set, so no figure changes."""

    id: int
    segment: str
    line: Recalibration
    valid_from: int
    expires_at: int
    approved_at: int = 0
    ended_at: int = NEVER
    owner: str = ""

    @property
    def until(self) -> int:
        return min(self.expires_at, self.ended_at)


def adjusted_pds(
    adjustments: Iterable[Adjustment], loans: Loans, members: SegmentMembership, segments: Segments
) -> Floats:
    """Return each loan's PD under the adjustment that was in force when it was scored. No two overlap."""
    pd = loans.pd.copy()
    for one in adjustments:
        own = members.loan[members.segment == segments.find(one.segment)]
        own = own[(loans.scored_at[own] >= one.valid_from) & (loans.scored_at[own] < one.until)]
        pd[own] = one.line.of(loans.pd[own])
    return pd
