"""A model's state in a few words, for the overview and the model's page."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from coverwatch.rendering.book.key_figures import KeyFigures
from coverwatch_monitor.times import to_datetime, to_micros
from coverwatch_storage.models.records import Model
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.alerts import in_hand, split_notes

_TONES = ("critical", "warning", "neutral", "good")


@dataclass(frozen=True)
class Evidence:
    """How far a model's applicants and outcomes reach, and why it has no outcomes if labels are the reason."""

    applicants_until: datetime | None
    outcomes_until: datetime | None
    without_labels: str

    @classmethod
    def of(cls, figures: KeyFigures) -> "Evidence":
        charts, cohort, calendar = figures.charts, figures.sets["last_cohort"], figures.charts.settings.calendar
        return cls(
            to_datetime(charts.last_scored - 1) if charts.has_scores else None,
            None if cohort is None else to_datetime(calendar.end(calendar.index(to_micros(cohort))) - 1),
            charts.without_labels,
        )


@dataclass(frozen=True)
class ModelState:
    """A model with its evidence and its open incidents. One that has only notes is healthy."""

    model: Model
    evidence: Evidence
    still_open: list[Record]

    @property
    def incidents(self) -> list[Record]:
        """The open incidents that need a person."""
        return split_notes(self.still_open)[0]

    @property
    def notes(self) -> list[Record]:
        return split_notes(self.still_open)[1]

    @property
    def name(self) -> str:
        return self.model.name

    @property
    def zone(self) -> str:
        return self.model.settings.timezone

    @property
    def tone(self) -> str:
        severities = {incident["severity"] for incident in self.incidents if incident["state"] != "pending"}
        is_unproven = self.is_stale or self.evidence.applicants_until is None or self.evidence.without_labels
        quiet = "neutral" if is_unproven else "good"
        return next((severity for severity in ("critical", "warning") if severity in severities), quiet)

    @property
    def is_troubled(self) -> bool:
        return self.tone in ("critical", "warning")

    @property
    def urgency(self) -> tuple[int, bool]:
        """A key that sorts the models that most need attention first."""
        return _TONES.index(self.tone), all(map(in_hand, self.incidents))

    @property
    def verdict(self) -> str:
        if self.is_troubled:
            return f"{self.tone.capitalize()}: {'in hand' if all(map(in_hand, self.incidents)) else 'needs attention'}"
        if self.evidence.applicants_until is None:
            return "No evidence yet"
        if self.is_stale:
            return "No incidents, but the evidence is old"
        if self.evidence.without_labels:
            return "No incidents, but no labels"
        return "Healthy" if self.evidence.outcomes_until else "Healthy so far, without outcomes"

    @property
    def notice(self) -> str:
        if self.model.awaits_sweep or self.model.computed_to != self.model.clock:
            return "Figures are being brought up to date, and alerts wait for them."
        return (
            "Earlier figures are being recomputed to include late events. Alerts are still raised meanwhile."
            if self.model.stale
            else ""
        )

    @property
    def is_stale(self) -> bool:
        """Whether the latest applicants are old."""
        return is_old(self.model, self.evidence.applicants_until)


def is_old(model: Model, latest: datetime | None) -> bool:
    """Return whether a time is over a week, and two periods, ago for a model that is in use."""
    allowed = max(timedelta(days=7), 2 * timedelta(microseconds=model.settings.calendar.length))
    return latest is not None and not model.settings.retired and datetime.now(UTC) - latest > allowed
