"""A sample of loans with their labels, for the checks on input."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from coverwatch_monitor.settings.events import Label
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import DATING_SLACK, NEVER


class SampledLabel(NamedTuple):
    default: bool
    observed_at: int | None
    defaulted_at: int | None


@dataclass(frozen=True)
class SampledLoan:
    id: str
    scored_at: int | None
    pd: float
    accepted: bool
    labels: list[tuple[int | None, bool]] = field(default_factory=list)  # when it was said, and whether a default
    earlier_default: int | None = None  # a default from well before the score, which is not its outcome
    defaulted_at: int | None = None  # the first such date among its labels
    rescored_at: tuple[int, ...] = ()  # the later times at which its id was scored
    weight: float = 1  # in a reference
    is_booked: bool = True  # false if it was accepted, and the booking window passed it by

    @property
    def last_word(self) -> bool | None:
        return max(self.labels, key=lambda label: (label[0] or 0, label[1]))[1] if self.labels else None

    def with_labels(self, labels: Iterable[SampledLabel]) -> "SampledLoan":
        """Return the loan with those of its id's labels that can be its outcome."""
        own, dates, earlier = [], [], self.earlier_default
        for label in labels:
            dated = label.defaulted_at or label.observed_at
            if label.default and dated and dated < (self.scored_at or 0) - DATING_SLACK:
                earlier = dated
            else:
                own.append((label.observed_at or label.defaulted_at, label.default))
                dates += [label.defaulted_at] if label.default and label.defaulted_at else []
        return replace(self, labels=own, earlier_default=earlier, defaulted_at=min(dates, default=None))

    def with_life(self, labels: Sequence[Label], settings: ModelSettings) -> "SampledLoan":
        """Return the loan with what its labels say, including their bookings, closings and exclusions.

        A loan that is owed no outcome is not accepted here. One that closed or stayed open has an undated good label.
        """
        scored_at, window = self.scored_at or 0, settings.booking_micros
        loan = self.with_labels(
            SampledLabel(one.is_default, one.observed_at, one.defaulted_at)
            for one in labels
            if one.is_default is not None
        )
        if (
            window is not None
            and self.accepted
            and all((one.booked_at or NEVER) > scored_at + window for one in labels)
        ):
            return replace(loan, accepted=False, is_booked=False)
        if any(one.excluded for one in labels) and not loan.last_word:
            return replace(loan, accepted=False)
        if loan.labels or not labels:
            return loan
        end = settings.horizon_span.after(scored_at, settings.calendar.zone)
        has_survived = any(one.closed_at or (one.tape_status and (one.observed_at or 0) >= end) for one in labels)
        return replace(loan, labels=[(None, False)]) if has_survived else loan


@dataclass(frozen=True)
class Sample:
    loans: list[SampledLoan]
    labelled_ids: int = 0
    orphans: list[str] = field(default_factory=list)  # those of the labelled ids that have no score
    # The time that the labels speak of: the newest of theirs, or if they are undated the newest event's.
    as_of: int | None = None
    account_mistakes: list[str] = field(default_factory=list)  # for a panel, what its whole accounts show
    is_reference: bool = False  # whether it is of a reference file
