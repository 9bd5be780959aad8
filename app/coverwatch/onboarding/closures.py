"""Finding the days on which the lender closes every year."""

from collections.abc import Collection
from datetime import date, timedelta
from itertools import pairwise

from coverwatch.config.toml_draft import Draft

# A shorter closure raises no alert, and a longer gap is more likely a hole in the files.
_SHORTEST, _LONGEST = 5, 24
_YEAR = 365.25
# A book with fewer busy days has such gaps by chance, or comes in batches.
_BUSY_SHARE = 0.6


def propose_closures(draft: Draft, days_seen: Collection[date]) -> None:
    """Propose as `closed_days` each gap in the scores that comes back in every year, and at least once."""
    days = sorted(days_seen)
    if not days or len(days) < _BUSY_SHARE * (days[-1] - days[0]).days:
        return
    one_day = timedelta(days=1)
    gaps = [(a + one_day, b - one_day) for a, b in pairwise(days) if _SHORTEST <= (b - a).days - 1 <= _LONGEST]
    yearly = []
    for first, last in (gap for gap in gaps if (gap[0] - days[0]).days < _YEAR):
        later = [timedelta(days=round(year * _YEAR)) for year in range(1, int((days[-1] - last).days / _YEAR) + 1)]
        again = [(a - by, b - by) for by in later for a, b in gaps if a - by <= last and first <= b - by]
        if later and len(again) >= len(later):
            starts, ends = zip((first, last), *again, strict=True)
            yearly.append({"yearly": [f"{min(starts):%m-%d}", f"{max(ends):%m-%d}"]})
    if yearly:
        comment = "The scores have a gap around these days every year. If the lender is closed, that raises no alert."
        draft.set("closed_days", yearly, comment, doubtful=True)
