"""What every signal takes in and gives out."""

from dataclasses import dataclass, field
from typing import Literal, Protocol, TypeVar

from coverwatch_monitor.figures import Columns
from coverwatch_monitor.segments import Segments
from coverwatch_monitor.settings import ModelSettings

Severity = Literal["warning", "critical"]
Cause = Literal["population", "outcomes", "data"]
Evidence_contra = TypeVar("Evidence_contra", contravariant=True)


@dataclass(frozen=True)
class Look:
    """One occasion for a signal to decide: a closed period, or a judged cohort."""

    settings: ModelSettings
    segments: Segments
    period: int

    @property
    def start(self) -> int:
        return self.settings.calendar.start(self.period)

    def date(self, at: int) -> str:
        return self.settings.calendar.describe(at)

    def place(self, segment: int) -> str:
        name = self.segments.names[segment]
        return "the whole book" if name == "all" else f"segment {name}"


@dataclass(frozen=True)
class Finding:
    """Why an alert fires: what moved, by how much, since when, on how many loans, and of which kind."""

    severity: Severity
    cause: Cause
    value: float
    limit: float
    since: int
    loans: int
    message: str


@dataclass(frozen=True)
class Change:
    """An alert fires, with its finding, or resolves, without one."""

    signal: str
    segment: str
    variable: str
    finding: Finding | None = None


@dataclass(frozen=True)
class Verdict:
    readings: Columns = field(default_factory=dict)  # a row for each segment of the evidence
    changes: list[Change] = field(default_factory=list)


class Signal(Protocol[Evidence_contra]):
    """A signal is saved with the engine's state. A segment that is not in the evidence stays as it is."""

    def observe(self, look: Look, evidence: Evidence_contra) -> Verdict: ...
