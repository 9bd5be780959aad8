"""The sections on what the lender decides: its plan, its overrides and its adjustments."""

from coverwatch.rendering.overrides import overrides_chart, overrides_table
from coverwatch.rendering.tables import DisplayTable, columns
from coverwatch.reporting.document import Conclusion, Section
from coverwatch.reporting.sections.statistics import Part, listed
from coverwatch.reporting.subject import Subject
from coverwatch_monitor.settings.plan import measure_of
from coverwatch_storage.queries import adjustments as adjustment_queries
from coverwatch_storage.queries.adhoc import Record

ON_NOISE = (
    "A status could be noise if the value's interval holds both green values and others. A red that cannot be noise "
    "needs a person. A measure with too few loans is unknown."
)


def against_plan(subject: Subject) -> Part | None:
    """Report each measure against the lender's own limits, if the model has a plan."""
    if not (plan := subject.plan):
        return None
    named = {
        status: [measure_of(row["measure"]).title for row in plan.rows if row["status"] == status]
        for status in ("red", "amber", "unknown")
    }
    text = " ".join(f"{status.capitalize()}: {listed(names)}." for status, names in named.items() if names)
    tone = "critical" if named["red"] else "warning" if named["amber"] else "neutral" if text else "good"
    section = Section("The monitoring plan", ON_NOISE, tables=[plan.table(), plan.segments_table()])
    return section, [Conclusion("Plan", tone, text or "Every measure is green for the whole book.")]


def overrides(subject: Subject) -> Part | None:
    if subject.settings.override is None:
        return None
    return Section("Overrides", "", [overrides_chart(subject.book)], [overrides_table(subject.book)]), []


def adjustments(subject: Subject) -> Part | None:
    table = adjustments_table(adjustments_in_force(subject))
    return (Section(table.title, tables=[table]), []) if table.rows else None


def adjustments_in_force(subject: Subject) -> list[Record]:
    own = {"model": subject.model.name, "zone": subject.settings.timezone}
    return [row | own for row in adjustment_queries.in_force(subject.scope)]


def adjustments_table(rows: list[Record]) -> DisplayTable:
    shown = columns(
        *(("id", "No.", "count"), ("model", "Model"), ("segment", "Segment", "segment")),
        *(("odds_ratio", "Odds times", "ratio"), ("slope", "Slope", "ratio"), ("valid_from", "From", "date")),
        *(("valid_until", "Until", "date"), ("owner", "Owner"), ("reason", "Reason", "long")),
    )
    note = "Each corrects the PDs that are scored while it is in force. The plan judges the model's own PDs."
    return DisplayTable("Adjustments in force", shown, rows, note, "None was in force.", len(rows))
