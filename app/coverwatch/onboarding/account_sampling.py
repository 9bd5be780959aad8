"""A sample of whole accounts, drawn from a panel's events as they stream past."""

import zlib
from collections import defaultdict

from coverwatch_monitor.account_checks import AccountLabel, SampledAccount, with_accounts
from coverwatch_monitor.data.samples import Sample, SampledLoan
from coverwatch_monitor.settings.events import Label, Score
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_storage.queries.samples import SAMPLE_LOANS


class AccountSampler:
    """Keeps all the scores and labels of the accounts whose hash is small, and of fewer accounts as they grow."""

    def __init__(self, settings: ModelSettings, size: int = SAMPLE_LOANS) -> None:
        self._size = size
        self._settings, self._below, self._events = settings, 2**32, 0
        self._scores: dict[str, dict[int, SampledLoan]] = defaultdict(dict)
        self._labels: dict[str, list[AccountLabel]] = defaultdict(list)
        self._newest = self._newest_good = 0

    def add(self, event: Score | Label) -> None:
        account = event.loan_id
        if isinstance(event, Score):
            self._newest = max(self._newest, event.scored_at)
        else:
            self._newest = max(self._newest, event.observed_at or event.defaulted_at or 0)
            if event.is_default is False:
                self._newest_good = max(self._newest_good, event.observed_at or 0)
        if not self._wanted(account):
            return
        if isinstance(event, Score):
            self._scores[account][event.scored_at] = SampledLoan(account, event.scored_at, event.pd, event.accepted)
        else:
            self._labels[account].append(
                AccountLabel(event.is_default, event.observed_at, event.defaulted_at, event.cured_at, event.scored_at)
            )
        self._events += 1
        if self._events > 4 * self._size:
            self._below //= 2
            for kept in (self._scores, self._labels):
                for unwanted in [name for name in kept if not self._wanted(name)]:
                    del kept[unwanted]
            self._events = sum(map(len, self._scores.values())) + sum(map(len, self._labels.values()))

    @property
    def sample(self) -> Sample:
        accounts = {
            name: SampledAccount([scores[at] for at in sorted(scores)], self._labels.get(name, []))
            for name, scores in self._scores.items()
        }
        orphans = [name for name in self._labels if name not in accounts]
        ids = Sample([], len(self._labels), orphans, self._newest_good or self._newest or None)
        return with_accounts(ids, accounts, self._settings)

    def _wanted(self, account: str) -> bool:
        return zlib.crc32(account.encode()) < self._below
