"""Recognising a panel: accounts that are scored again and again."""

import statistics
from collections import defaultdict
from itertools import pairwise

from coverwatch.onboarding.profile import ColumnProfile
from coverwatch_monitor.checks.ids import returning_ids
from coverwatch_monitor.settings.calendar import Period
from coverwatch_monitor.times import DAY


def days_between_scores(ids: ColumnProfile | None, scored: list[int | None]) -> float | None:
    """Return the usual days from an account's score to its next, or None if the ids do not keep coming back."""
    times: dict[str, set[int]] = defaultdict(set)
    for account, at in zip(ids.raw if ids else (), scored, strict=False):
        if at is not None and account not in (None, ""):
            times[str(account)].add(at)
    days = [sorted({at // DAY for at in times[account]}) for account in returning_ids(times)]
    gaps = [later - earlier for own in days for earlier, later in pairwise(own)]
    return statistics.median(gaps) if gaps else None


def period_for(days: float) -> Period:
    """Return the period in which each account is scored about once."""
    return "day" if days < 5 else "week" if days < 20 else "month"
