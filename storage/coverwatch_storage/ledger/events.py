"""Scores and labels on their way to the ledger, one by one and as columns."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from coverwatch_monitor.arrays import Bools, Objects
from coverwatch_monitor.settings.input import Feed
from coverwatch_storage.ledger.rejected_events import Rejection

# Times are microseconds since 1970; `attributes` is a JSON array in the order of the model's field names.
Score = tuple[str, int, float, bool, bytes]  # id, scored_at, pd, accepted, attributes
# id, default (None if it gives no outcome), observed_at, defaulted_at, tape status, value, arrears_at, cured_at, and
# for an account that is scored repeatedly the scored_at of the score that it is about
Label = tuple[str, bool | None, int | None, int | None, str | None, float | None, int | None, int | None, int | None]
# scored_at, pd, observed_at, defaulted_at, accepted, default, attributes, value, arrears_at, id
ReferenceRow = tuple[
    int | None, float, int | None, int | None, bool, bool | None, bytes, float | None, int | None, str | None
]


class Events:
    """Events of one feed as columns, in the order of their tuple's fields."""

    def __init__(self, *parts: Objects) -> None:
        """Each part has a row for each field, and a column for each event."""
        self._parts = [part for part in parts if part.size]

    @classmethod
    def of(cls, events: Iterable[tuple[Any, ...]]) -> "Events":
        return cls(np.array(list(events), object).T)

    def __len__(self) -> int:
        return sum(part.shape[1] for part in self._parts)

    @property
    def columns(self) -> Objects:
        if len(self._parts) > 1:
            self._parts = [np.concatenate(self._parts, axis=1)]
        return self._parts[0] if self._parts else np.empty((1, 0), object)

    @property
    def ids(self) -> list[str]:
        """The loan of each score or label."""
        return list(self.columns[0])

    def tuples(self) -> list[Any]:
        return list(zip(*self.columns.tolist(), strict=True))

    def extend(self, more: "Events") -> None:
        self._parts += more._parts

    def take(self, which: slice | Bools) -> "Events":
        return Events(self.columns[:, which])


@dataclass
class Batch:
    """The scores, labels and rejected events that are written in one transaction."""

    scores: Events = field(default_factory=Events)
    labels: Events = field(default_factory=Events)
    rejections: list[Rejection] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.scores) + len(self.labels) + len(self.rejections)

    def of(self, feed: Feed) -> Events:
        return self.scores if feed == "scores" else self.labels

    def loans(self) -> set[str]:
        rejected = (rejection.loan for rejection in self.rejections if rejection.loan is not None)
        return {*self.scores.ids, *self.labels.ids, *rejected}

    def without(self, loans: set[str]) -> "Batch":
        scores, labels = (
            events.take(np.array([loan not in loans for loan in events.ids], bool))
            for events in (self.scores, self.labels)
        )
        return Batch(scores, labels, [rejection for rejection in self.rejections if rejection.loan not in loans])
