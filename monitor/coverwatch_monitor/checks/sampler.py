"""Drawing a sample from events as they stream past, in bounded memory."""

import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

import msgspec
import numpy as np

from coverwatch_monitor.checks.sample import MOST_LABELS, SAMPLE_LOANS, History, Sample, SampledLoan, sample_of
from coverwatch_monitor.data.loans import Loans, encode_column
from coverwatch_monitor.data.values.spellings import narrowed
from coverwatch_monitor.settings.events import Event, Label, ReferenceRow, Score
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_shared.values import id_hash


class Sampler:
    """Keeps the ids whose hash is small, so a score and its labels stay together, whichever comes first."""

    def __init__(self, settings: ModelSettings, field_names: Sequence[str], size: int = SAMPLE_LOANS) -> None:
        self._settings, self._field_names, self._size = settings, field_names, size
        self._histories = defaultdict[str, History](lambda: History([], []))
        self._below, self._scores, self._newest = 2**32, 0, 0
        self._reference: list[ReferenceRow] = []
        self._unscored: dict[str, set[int]] = defaultdict(set)

    def add(self, events: Iterable[Event]) -> None:
        for event in events:
            if isinstance(event, ReferenceRow):
                self._reference.append(event)
            elif self._is_wanted(event.loan_id):
                self._keep(event)

    def add_unscored(self, loan: str, scored_at: int) -> None:
        """Count an applicant who got no score."""
        if self._is_wanted(loan):
            self._unscored[loan].add(scored_at)

    @property
    def sample(self) -> Sample:
        histories = {
            name: History(sorted({one.scored_at: one for one in scores}.values()), labels)
            for name, (scores, labels) in self._histories.items()
            if scores or name not in self._unscored
        }
        scores = [score for history in histories.values() for score in history.scores]
        described: dict[str, Sequence[Score | ReferenceRow]] = {"the reference": self._reference, "the scores": scores}
        return replace(
            sample_of(histories, self._settings, self._newest or None),
            field_names=self._field_names,
            values={name: self._values(events) for name, events in described.items() if events and self._field_names},
            unscored=self._shares(scores) if self._unscored else {},
            reference=self._reference_sample() if self._reference else None,
        )

    def _keep(self, event: Score | Label) -> None:
        history = self._histories[event.loan_id]
        if isinstance(event, Score):
            history.scores.append(event)
            self._scores, self._newest = self._scores + 1, max(self._newest, event.scored_at)
        elif len(history.labels) < MOST_LABELS:
            history.labels.append(event)
            self._newest = max(self._newest, event.observed_at or event.defaulted_at or 0)
        # One id with all the scores must not halve the sample for ever.
        if max(self._scores, len(self._histories)) > 2 * self._size and len(self._histories) > 1:
            self._below //= 2
            for name in [name for name in self._histories if not self._is_wanted(name)]:
                self._scores -= len(self._histories.pop(name).scores)

    def _is_wanted(self, loan: str) -> bool:
        return zlib.crc32(loan.encode()) < self._below

    def _shares(self, scores: list[Score]) -> dict[int, tuple[int, int]]:
        period_of = self._settings.calendar.index
        without = Counter(period_of(at) for loan, own in self._unscored.items() if self._is_wanted(loan) for at in own)
        scored = Counter(period_of(score.scored_at) for score in scores)
        return {period: (without[period], scored[period]) for period in without | scored}

    def _values(self, events: Sequence[Score | ReferenceRow]) -> Loans:
        """Return the attributes of some of the events, as loans that have nothing else filled in."""
        rows = [msgspec.json.decode(event.attributes) for event in events[:: 1 + len(events) // self._size]]
        texts: dict[float, str] = {}
        fields = {
            name: narrowed(encode_column([row[at] if at < len(row) else None for row in rows], texts))
            for at, name in enumerate(self._field_names)
        }
        whole, real = np.zeros(len(rows), np.int64), np.zeros(len(rows))
        return Loans(whole, real, whole == 0, whole, whole, real, fields, texts)

    def _reference_sample(self) -> Sample:
        """Return an even sample of the reference's accepted loans that have an outcome."""
        settings, only_defaults = self._settings, self._settings.label_feed == "defaults_only"
        rows = [row for row in self._reference if row.accepted and row.weight != 0 and row.excluded is None]
        rows, loans = [row for row in rows if row.is_default is not None or only_defaults], []
        for row in rows[:: 1 + len(rows) // (2 * self._size)]:
            at, dated = row.scored_at, row.defaulted_at or (row.observed_at if only_defaults else None)
            is_late = bool(at and dated and dated > settings.horizon_span.after(at, settings.calendar.zone))
            name = id_hash(row.loan_id).hex() if row.loan_id else ""
            said: list[tuple[int | None, bool]] = [(None, bool(row.is_default) and not is_late)]
            loans.append(SampledLoan(name, at, row.pd, True, said, weight=row.weight or 1))
        return Sample(loans, labelled_ids=len(rows), is_reference=True)
