"""The events that the engine publishes. A signal picks those that it needs."""

from collections.abc import Sequence
from dataclasses import dataclass

from coverwatch_monitor.arrays import Floats
from coverwatch_monitor.data.cohort import Cohort
from coverwatch_monitor.data.loans import Loans
from coverwatch_monitor.data.segments import SegmentMembership
from coverwatch_monitor.tracks.baseline import Baseline
from coverwatch_monitor.tracks.coverage import DriftLevels
from coverwatch_monitor.tracks.expected.book import Book
from coverwatch_monitor.tracks.expected.tally import Tally
from coverwatch_monitor.tracks.proofs import Reading
from coverwatch_monitor.tracks.stability import Stability


@dataclass(frozen=True)
class ReferenceOpened:
    """A reference with rows of its own has taken effect. The ledger's part of it comes as `PeriodClosed`."""

    loans: Loans
    members: SegmentMembership
    complete: bool  # false if loans of the ledger are still to join it


@dataclass(frozen=True)
class PeriodClosed:
    """A period with applicants has ended."""

    loans: Loans  # declined applicants too
    members: SegmentMembership
    threshold: Floats  # as served to each loan: one column, or one for each label
    stability: Stability | None  # None while no segment has bins
    in_reference: bool  # whether these applicants are part of the reference
    in_outcome_reference: bool  # and whether their outcomes will be


@dataclass(frozen=True)
class PeriodEmpty:
    """A period without applicants has ended. Only a signal that asks for it with `next_look` sees it."""


@dataclass(frozen=True)
class DefaultsReported:
    """A period with applicants or with reported defaults has ended."""

    defaults: Loans
    left: Loans  # those that stopped being watched, as never booked or as excluded
    off_because: str  # why defaults cannot be watched before maturity; empty if they can
    tally: Tally | None  # None for that reason, and while the feed's next batch is awaited
    patience: int  # how long the feed may be behind before it is overdue
    book: Book
    baseline: Baseline


@dataclass(frozen=True)
class ArrearsReported:
    """A period has ended in which loans were first reported in arrears."""

    tally: Tally  # of arrears, not of defaults


@dataclass(frozen=True)
class CohortMatured:
    """A cohort's horizon and grace have passed."""

    cohort: Cohort
    threshold: Floats  # the one that was served to each loan
    book: Book
    baseline: Baseline
    tally: Tally | None  # None while nothing can be expected of it
    drift: DriftLevels | None  # None while no segment of the cohort has a complete reference
    in_reference: bool  # whether these loans are part of the reference
    superseded: bool  # whether a rebaseline has come since they were scored


@dataclass(frozen=True)
class StepEnded:
    """All that was due at an instant has been done, whether or not a period closed then."""

    off_because: str  # as in `DefaultsReported`, from now on
    baseline: Baseline
    proofs: Sequence[Reading] = ()  # of the fixes that were judged at this step
