"""Scores and labels on their way to the ledger, one by one and as columns."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from coverwatch_monitor.arrays import Bools, Objects
from coverwatch_monitor.settings.events import Event, Label, ReferenceRow, Score
from coverwatch_monitor.settings.input import Feed
from coverwatch_storage.ledger.rejected_events import Rejection

_Event = TypeVar("_Event", Score, Label, ReferenceRow)


class Events:
    """Events of one feed as columns, in the order of their fields."""

    def __init__(self, *parts: Objects) -> None:
        """Each part has a row for each field, and a column for each event."""
        self._parts = [part for part in parts if part.size]

    @classmethod
    def of(cls, events: Iterable[Event]) -> "Events":
        return cls(np.array(list(map(tuple, events)), object).T)  # numpy reads plain tuples faster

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

    def records(self, event_type: type[_Event]) -> list[_Event]:
        return list(map(event_type._make, self.tuples()))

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

    @property
    def faulty(self) -> list[Rejection]:
        """The rejections, other than of applicants who got no score."""
        return [rejection for rejection in self.rejections if not rejection.is_unscored]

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
