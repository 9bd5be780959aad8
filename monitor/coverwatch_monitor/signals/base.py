"""What a signal declares, and what it returns. CONTRIBUTING.md shows how to add one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from math import nan
from typing import ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike

from coverwatch_monitor.arrays import Bools, Floats, Ints
from coverwatch_monitor.data.acceptance import Accepted
from coverwatch_monitor.data.impact import Cause, Impact, Severity
from coverwatch_monitor.data.results import Columns, ResultRows
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.signals.events import (
    ArrearsReported,
    CohortMatured,
    DefaultsReported,
    PeriodClosed,
    PeriodEmpty,
    ReferenceOpened,
    StepEnded,
)
from coverwatch_monitor.tracks.context import EvaluationContext

# What kind of thing a signal sees, which decides the alerts that its own are grouped with. See alerting/relations.py.
Role = Literal["break", "volume", "shift", "decision", "outcome", "coverage", "consequence", "labels", "alone", "limit"]
# How an alert that is already open changes. None is an alert that fires.
Change = Literal["updated", "superseded"] | None

# The open alerts that a signal updates at one look. An incident takes its size from its largest, so the rest can wait.
MOST_UPDATES = 12
# Among more segments than this, readings are stored only for the whole book and the segments in trouble.
MOST_SHOWN = 100


@dataclass(frozen=True)
class ReadingsChart:
    """A chart of a signal's rows in `signal_readings`: the value over time, between its limits."""

    title: str  # may hold {variable}
    caption: str = ""
    kind: Literal["number", "percent", "level"] = "number"


@dataclass(frozen=True)
class SignalSpec:
    """All that the rest of the product needs to know of a signal."""

    name: str
    headline: str  # what an alert is about, in plain words; may hold {variable} and {place}
    advice: str  # what to do about one
    share: float = 0  # of the false-alert budget; all shares together are at most 1
    share_without_pd: float | None = None  # for a model without PDs, if that differs
    book_share: float = 0.27  # of its own share; the segments divide the rest
    needs_pd: bool = False
    # The loans that it rests on. Those on open loans are off while defaults come only at the horizon.
    rests_on: Literal["applicants", "open", "matured"] = "applicants"
    # The kind of reference that it compares with. A rebaseline of that kind resolves its alerts and starts it afresh.
    reset_on: Literal["population", "outcomes", "never"] = "never"
    role: Role = "alone"
    on_level: bool = False  # whether it is about the level of defaults alone, which new PDs can fix
    priority: int = 0  # in a list of equally severe alerts, the lowest comes first
    ranked_by_excess: bool = False  # whether an alert far past its limit outranks one on more loans
    charts: tuple[ReadingsChart | str, ...] = ()  # a text names one of the dashboard's own charts


@dataclass(frozen=True)
class AlertDetails:
    """Why an alert fires: what moved, by how much, since when, on how many loans, and of which kind."""

    severity: Severity
    cause: Cause
    value: float
    limit: float
    since: int
    loans: int
    message: str = ""  # only for an impact of the kind "text", or none: the others are worded when shown
    impact: Impact | None = None  # without one, its incident is titled by the headline


@dataclass(frozen=True)
class AlertTransition:
    """An alert fires, with its details, or resolves, without any.

    With `change`, an open alert is instead `updated` with a newer impact, `superseded` by a new alert because its
    cause is another one, or `expired` because no evidence will come.
    """

    segment: str
    variable: str = ""
    details: AlertDetails | None = None
    aspect: str = ""  # tells apart alerts that can be open together on one segment and variable
    change: Literal["updated", "superseded", "expired"] | None = None


@dataclass(frozen=True)
class Evidence:
    """What one look says for and against many alerts, with a row for each segment and a column for each subject."""

    segments: Sequence[str]
    subject: Callable[[int], tuple[str, str]]  # a column's variable and aspect
    began: Bools  # a change is now beyond chance. It supersedes one that was open there
    goes_on: Bools  # this look bears out a change that had begun
    ended: Bools
    strength: Floats  # the strongest alerts on each subject are kept up to date
    explain: Callable[[int, int], AlertDetails]  # gives a row's and a column's onset and size

    def transition(self, row: int, column: int, change: Change = None) -> AlertTransition:
        """Return a cell's transition: with its details for a `change`, else its end."""
        variable, aspect = self.subject(column)
        return AlertTransition(self.segments[row], variable, change and self.explain(row, column), aspect, change)


@dataclass(frozen=True)
class Readings:
    """Rows for `signal_readings`. Each figure broadcasts to a row for each variable and a column for each segment."""

    segment: Ints
    n: ArrayLike
    value: ArrayLike
    low: ArrayLike = nan
    high: ArrayLike = nan
    variables: tuple[str, ...] = ("",)


@dataclass(frozen=True)
class SignalResult:
    """What a signal made of an event. Firing an open alert, or resolving a closed one, does nothing."""

    transitions: list[AlertTransition] = field(default_factory=list)
    readings: list[Readings] = field(default_factory=list)
    columns: Columns = field(default_factory=dict)  # for the event's own table: `stability` or `coverage`
    evidence: list[Evidence] = field(default_factory=list)  # for `engine/life_cycle.py` to make transitions of


class Signal(SavedState, tag_field="signal"):
    """A rule that turns the engine's events into alerts. Its fields are saved with the engine's state.

    Give a subclass its name as `tag`, which checkpoints store, and a default for every field.
    """

    spec: ClassVar[SignalSpec]

    def on_reference(self, context: EvaluationContext, event: ReferenceOpened) -> SignalResult | None:
        return None

    def on_period_closed(self, context: EvaluationContext, event: PeriodClosed) -> SignalResult | None:
        return None

    def on_period_empty(self, context: EvaluationContext, event: PeriodEmpty) -> SignalResult | None:
        return None

    def on_defaults_reported(self, context: EvaluationContext, event: DefaultsReported) -> SignalResult | None:
        return None

    def on_arrears_reported(self, context: EvaluationContext, event: ArrearsReported) -> SignalResult | None:
        return None

    def on_cohort_matured(self, context: EvaluationContext, event: CohortMatured) -> SignalResult | None:
        return None

    def on_step_ended(self, context: EvaluationContext, event: StepEnded) -> SignalResult | None:
        return None

    def on_accepted(self, context: EvaluationContext, event: Accepted) -> None:
        """Take an alert's change, which may be another signal's, as the level from which news is measured.

        A signal without this method has its accepted alerts held back, until they end or have doubled in size.
        """

    def next_look(self, settings: ModelSettings) -> int | None:
        """Return the next period whose close this signal must see even if it has no applicants."""
        return None

    def forget(self, segment: Ints) -> None:
        """Drop the evidence on segments that have had no loans for months. Their alerts have expired."""


def write_transition(out: ResultRows, signal: str, transition: AlertTransition, change: str) -> None:
    """Add a row to `alert_changes`. `change` is fired, updated, or how the alert resolved."""
    details = transition.details or AlertDetails("warning", "data", nan, nan, 0, 0, "")
    out.add(
        "alert_changes",
        [transition.segment],
        signal=signal,
        variable=transition.variable,
        aspect=transition.aspect,
        change=change,
        severity=details.severity,
        cause=details.cause,
        since=details.since,
        loans=details.loans,
        value=float(details.value),
        alert_limit=float(details.limit),
        message=details.message,
        impact=details.impact.encoded() if details.impact else "",
    )


def write_readings(context: EvaluationContext, signal: str, readings: Readings) -> None:
    """Add a row to `signal_readings` for each variable, with an array entry for each segment."""
    if not len(readings.segment):
        return
    n, value, low, high = figures = np.empty((4, len(readings.variables), len(readings.segment)))
    figures[0], figures[1], figures[2], figures[3] = readings.n, readings.value, readings.low, readings.high
    context.out.add(
        "signal_readings",
        ["all"] * len(readings.variables),
        signal=signal,
        variable=list(readings.variables),
        period_start=context.start,
        segments=tuple(context.segments.named(readings.segment)),
        **{"n": n, "value": value, "low": low, "high": high},
    )
