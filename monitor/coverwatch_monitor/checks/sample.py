"""The sample that every check looks at, whether it was drawn from files, topics or the ledger.

It matches labels to scores only as closely as the checks need. The figures use the ledger's own rules.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from coverwatch_monitor.data.loans import Loans
from coverwatch_monitor.settings.events import Label, Score
from coverwatch_monitor.settings.input import Feed
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import DATING_SLACK, NEVER

SAMPLE_LOANS = 20_000
MOST_LABELS = 1000  # of one id
# In standard errors. A message that is sometimes wrong would soon be ignored.
CLEAR = 4
FEWEST_LOANS = 10


class History(NamedTuple):
    """All the events of one id, with the scores in order of time."""

    scores: list[Score]
    labels: list[Label]


@dataclass(frozen=True)
class SampledLoan:
    id: str  # in a reference, the hash of the id, or empty
    scored_at: int | None
    pd: float
    accepted: bool
    labels: list[tuple[int | None, bool]] = field(default_factory=list)  # when it was said, and whether a default
    earlier_default: int | None = None  # a default from well before the score, which is not its outcome
    defaulted_at: int | None = None  # the first such date among its labels
    weight: float = 1  # in a reference
    is_booked: bool = True  # false if it was accepted, and the booking window passed it by

    @property
    def last_word(self) -> bool | None:
        return max(self.labels, key=lambda label: (label[0] or 0, label[1]))[1] if self.labels else None


@dataclass(frozen=True)
class Sample:
    """Some of a model's loans, or of its reference file's."""

    loans: list[SampledLoan]
    histories: Mapping[str, History] = field(default_factory=dict)  # the events that the loans were made of
    field_names: Sequence[str] = ()  # of their scores' attributes
    labelled_ids: int = 0
    orphans: list[str] = field(default_factory=list)  # those of the labelled ids that have no score
    # The time that the labels speak of: the newest of theirs, or if they are undated the newest event's.
    as_of: int | None = None
    values: dict[str, Loans] = field(default_factory=dict)  # the fields of "the reference" and of "the scores"
    unscored: Mapping[int, tuple[int, int]] = field(default_factory=dict)  # by period: without a score, and with one
    reference: "Sample | None" = None
    is_reference: bool = False
    is_stored: bool = False
    leeway: float = 1  # below 1 a check asks for less evidence, so that a firing alert does not flap

    @property
    def feed(self) -> Feed:
        """The feed that gave the PDs."""
        return "reference" if self.is_reference else "scores"


def sample_of(histories: Mapping[str, History], settings: ModelSettings, newest: int | None) -> Sample:
    """Return the sample of these ids' loans. `newest` is the time that undated labels speak of."""
    scored = {name: history for name, history in sorted(histories.items()) if history.scores}
    if settings.is_repeated:
        loans = [loan for history in scored.values() for loan in _performing(history, settings)]
    else:
        loans = [_first_loan(history, settings) for history in scored.values()]
    labelled = [name for name, history in histories.items() if history.labels]
    outcomes = [label for history in histories.values() for label in history.labels if label.is_default is not None]
    if any(label.observed_at and not label.is_default for label in outcomes):
        newest = max(label.observed_at or label.defaulted_at or 0 for label in outcomes)
    orphans = [name for name in labelled if name not in scored]
    return Sample(loans, scored, labelled_ids=len(labelled), orphans=orphans, as_of=newest)


def began_at(label: Label) -> int | None:
    """Return when the default that an account's label reports began, if it says."""
    return (label.defaulted_at or (None if label.scored_at else label.observed_at)) if label.is_default else None


def _first_loan(history: History, settings: ModelSettings) -> SampledLoan:
    """Return an id's first score with what its labels say, including their bookings, closings and exclusions.

    A loan that is owed no outcome is not accepted here. One that closed or stayed open has an undated good label.
    """
    score, labels, window = history.scores[0], history.labels, settings.booking_micros
    said, dates, earlier = [], [], None
    for label in labels:
        dated = label.defaulted_at or label.observed_at
        if label.is_default and dated and dated < score.scored_at - DATING_SLACK:
            earlier = dated
        elif label.is_default is not None:
            said.append((label.observed_at or label.defaulted_at, label.is_default))
            dates += [label.defaulted_at] if label.is_default and label.defaulted_at else []
    loan = SampledLoan(*score[:4], said, earlier, min(dates, default=None))
    if window and loan.accepted and all((one.booked_at or NEVER) > score.scored_at + window for one in labels):
        return replace(loan, accepted=False, is_booked=False)
    if any(one.excluded for one in labels) and not loan.last_word:
        return replace(loan, accepted=False)
    if said or not labels:
        return loan
    end = settings.horizon_span.after(score.scored_at, settings.calendar.zone)
    has_survived = any(one.closed_at or (one.tape_status and (one.observed_at or 0) >= end) for one in labels)
    return replace(loan, labels=[(None, False)]) if has_survived else loan


def _performing(account: History, settings: ModelSettings) -> Iterator[SampledLoan]:
    """Yield the scores not made in default, each with the labels that bear on its outcome."""
    defaults = [(began, label) for label in account.labels if (began := began_at(label))]
    for score in account.scores:
        at = score.scored_at
        if score.pd >= 1 or any(began == at or began < at < (label.cured_at or 0) for began, label in defaults):
            continue
        end = settings.horizon_span.after(at, settings.calendar.zone)
        said = [(label.observed_at or began, True) for began, label in defaults if at < began <= end]
        yield SampledLoan(*score[:4], list(said or _other_words(account.labels, at, end)))


def _other_words(labels: Iterable[Label], at: int, end: int) -> Iterator[tuple[int | None, bool]]:
    """Yield what labels other than the dated defaults within its horizon say of the score made `at`."""
    for label in labels:
        if label.scored_at == at and label.is_default is not None and not at < (began_at(label) or 0) <= end:
            yield label.observed_at, label.is_default and not began_at(label)
        elif label.is_default is False and label.scored_at is None and (label.observed_at or at) >= at:
            yield label.observed_at, False
