"""How often a model scores the same account, measured on a small sample of its accounts."""

import numpy as np

from coverwatch_monitor.arrays import Floats, Ints, empty
from coverwatch_monitor.data.loans import Loans
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import MONTH, NEVER, YEAR

_SAMPLE = 512
_FORGOTTEN_AFTER = 2 * YEAR
_MONTHS_KEPT = 24


class Rescoring(SavedState):
    """Follows the accounts whose ids have the lowest hashes. It stays empty for a model that scores once."""

    accounts: Ints = empty(np.int64)
    scored_at: Ints = empty(np.int64)  # the latest score of each
    gaps: Ints = empty(np.int64)  # the latest times between two scores of one account
    months: dict[int, tuple[int, int]] = {}  # the sample's scores and its accounts in each month

    @property
    def gap(self) -> float:
        """The usual time between an account's scores. Until one is seen, a month."""
        return float(np.median(self.gaps)) if len(self.gaps) else MONTH

    def scores_in(self, settings: ModelSettings, duration: float) -> float:
        """Return how many scores an account has within a stretch of time, and at least one."""
        return max(1.0, duration / self.gap) if settings.is_repeated else 1.0

    def scores_per_account(self, months: Ints) -> Floats:
        counts = np.array([self.months.get(month, (1, 1)) for month in months.tolist()]).reshape(-1, 2)
        return np.maximum(counts[:, 0], 1) / np.maximum(counts[:, 1], 1)  # type: ignore[no-any-return]

    def add(self, settings: ModelSettings, period: int, loans: Loans) -> None:
        """Take in a period's scores."""
        assert loans.account is not None
        start, months = settings.calendar.start(period), settings.months
        recent = self.scored_at > start - _FORGOTTEN_AFTER
        account = np.concatenate([self.accounts[recent], loans.account])
        at = np.concatenate([self.scored_at[recent], loans.scored_at])
        known = self.accounts[recent]
        highest = known[-1] if len(known) == _SAMPLE else np.iinfo(np.int64).max
        chosen = account <= np.unique(account[account <= highest])[:_SAMPLE][-1]
        order = np.lexsort((at[chosen], account[chosen]))
        account, at = account[chosen][order], at[chosen][order]

        again = np.append(False, account[1:] == account[:-1])
        before, new = np.append(0, at[:-1]), at >= start
        self.gaps = np.append(self.gaps, (at - before)[again & (at > before)])[-_SAMPLE:]
        month = months.index(start)
        scores, accounts = self.months.get(month, (0, 0))
        first_of_month = new & ~(again & (before >= settings.calendar.boundary_from(months.start(month))))
        self.months = {past: counts for past, counts in self.months.items() if past > month - _MONTHS_KEPT}
        self.months[month] = scores + int(new.sum()), accounts + int(first_of_month.sum())
        latest = ~np.append(again[1:], False)
        self.accounts, self.scored_at = account[latest], at[latest]


def reference_overlap(settings: ModelSettings, loans: Loans) -> float:
    """Return about how many of a reference's rows share each default. Undated rows are taken to be monthly."""
    if not settings.is_repeated or not len(loans):
        return 1.0
    most = max(1.0, settings.horizon_micros / MONTH)
    if (loans.scored_at >= NEVER).any():
        return most
    _, rows = np.unique(loans.scored_at.astype("datetime64[us]").astype("datetime64[M]"), return_counts=True)
    return float(min(most, rows.sum() / rows.max()))
