"""A sample of loans with their labels, drawn from events as they stream past."""

import zlib
from dataclasses import replace

from coverwatch_monitor.data.samples import Sample, SampledLoan
from coverwatch_monitor.settings.events import Label, Score
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_storage.queries.samples import MOST_RESCORES, SAMPLE_LOANS


class Sampler:
    """Keeps a bounded sample of loans.

    It keeps the ids whose hash is small, so a score and its labels stay together, whichever comes first.
    """

    def __init__(self, settings: ModelSettings, size: int = SAMPLE_LOANS) -> None:
        self._settings, self._size, self._below = settings, size, 2**32
        self._scores: dict[str, SampledLoan] = {}
        self._labels: dict[str, list[Label]] = {}
        self._newest_score = self._newest_label = 0
        self._repayments_dated = False

    def add(self, event: Score | Label) -> None:
        if isinstance(event, Score):
            self._newest_score = max(self._newest_score, event.scored_at)
            if self._wanted(event.loan_id):
                self._add_score(SampledLoan(event.loan_id, event.scored_at, event.pd, event.accepted))
        else:
            if event.is_default is not None:
                said_at = event.observed_at or event.defaulted_at
                self._newest_label = max(self._newest_label, said_at or 0)
                self._repayments_dated |= said_at is not None and not event.is_default
            if self._wanted(event.loan_id) and len(labels := self._labels.setdefault(event.loan_id, [])) < 100:
                labels.append(event)
        if max(len(self._scores), len(self._labels)) > 2 * self._size:
            self._below //= 2
            self._scores = {loan: score for loan, score in self._scores.items() if self._wanted(loan)}
            self._labels = {loan: labels for loan, labels in self._labels.items() if self._wanted(loan)}

    @property
    def sample(self) -> Sample:
        loans = [score.with_life(self._labels.get(loan, []), self._settings) for loan, score in self._scores.items()]
        as_of = max(self._newest_label, 0 if self._repayments_dated else self._newest_score)
        return Sample(
            loans, len(self._labels), [loan for loan in self._labels if loan not in self._scores], as_of or None
        )

    def _add_score(self, score: SampledLoan) -> None:
        """Keep an id's first score, as the ledger does, and the times of its later ones."""
        known = self._scores.setdefault(score.id, score)
        if known.scored_at != score.scored_at:
            _, *later = sorted({known.scored_at or 0, score.scored_at or 0, *known.rescored_at})
            first = min(known, score, key=lambda one: one.scored_at or 0)
            self._scores[score.id] = replace(first, rescored_at=tuple(later[:MOST_RESCORES]))

    def _wanted(self, loan: str) -> bool:
        return zlib.crc32(loan.encode()) < self._below
