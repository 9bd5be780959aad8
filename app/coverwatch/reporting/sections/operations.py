"""The monthly report's sections on data and reproducibility.

Each function returns a section and its conclusions.
"""

import shlex
from datetime import date
from importlib.metadata import version

import msgspec

from coverwatch.config.toml_draft import Draft
from coverwatch.rendering.formats import counted, show
from coverwatch.rendering.tables import DisplayTable, columns
from coverwatch.reporting.document import Conclusion, Section
from coverwatch.reporting.sections.statistics import SEGMENT, Part
from coverwatch.reporting.subject import Subject
from coverwatch_monitor.settings.plan import MEASURES
from coverwatch_monitor.times import BEGINNING, to_datetime
from coverwatch_storage.queries import monthly_report as figures
from coverwatch_storage.results.clock_moves import acted_by


def labels(subject: Subject) -> Part:
    """Report how many matured loans have a label, and any restatements."""
    ended = to_datetime(acted_by(subject.scope.connection, subject.model, subject.until))
    rows, restated = figures.completeness(subject.scope), figures.restatements(subject.scope, ended)
    needed = subject.settings.min_labelled
    by_month = columns(
        ("month", "Scored in", "month"),
        ("accepted", "Matured loans", "count"),
        ("labelled", "With a label", "count"),
        ("share", "Share", "percent"),
        ("incomplete", "Cohorts left out", "count"),
    )
    changes = columns(
        ("started_at", "When", "time"),
        ("causes", "Why", "long"),
        ("restated_from", "Figures from", "date"),
        ("restated_to", "To", "date"),
        ("changed_rows", "Rows changed", "count"),
    )
    text = (
        f"A cohort in which under {needed:.0%} of the loans have a label is left out of every figure until the "
        "labels arrive."
    )
    if subject.settings.label_feed == "defaults_only":
        text = (
            "This model's feed reports only defaults. A loan without a report counts as repaid, so a missing report "
            "cannot be seen here."
        )
    tables = [
        DisplayTable("Label completeness", by_month, rows, empty="No cohort was judged in these twelve months."),
        DisplayTable(
            "Restatements",
            changes,
            restated,
            "Those made in the month that changed figures.",
            "No figure was restated in the month.",
        ),
    ]
    accepted, labelled, left_out = (sum(row[key] for row in rows) for key in ("accepted", "labelled", "incomplete"))
    found = (
        f"{labelled / max(1, accepted):.1%} of the matured loans have a label, and "
        f"{counted(left_out, 'cohort') if left_out else 'no cohort'} had too few labels. Restatements: "
        f"{len(restated) or 'none'}."
    )
    return Section("Label completeness and restatements", text, tables=tables), [
        Conclusion("Labels", "warning" if left_out else "good", found)
    ] * bool(rows)


def declined(subject: Subject) -> Part:
    """Report the share of applicants who were declined, and approval by protected group."""
    rows = [
        row
        | {
            "share": row["applicants"] and row["declined"] / row["applicants"],
            "year_share": row["year_declined"] / row["year_applicants"],
        }
        for row in figures.applicants(subject.scope)
    ]
    shown = columns(
        SEGMENT,
        ("applicants", "Applicants in the month", "count"),
        ("declined", "Declined", "count"),
        ("share", "Share", "percent"),
        ("year_share", "Share over twelve months", "percent"),
    )
    tables = [DisplayTable("Declined applicants", shown, rows, empty="Nobody was scored in these twelve months.")]
    if approvals := [row for row in figures.groups(subject.scope) if row["measure"] == "approval"]:
        by_group = columns(
            ("protected_group", "Group", "segment"),
            ("n", "Applicants", "count"),
            ("rate", "Approved", "percent"),
            ("compared_with", "Against"),
            ("adverse_impact_ratio", "Adverse impact ratio", "ratio"),
        )
        tables.append(
            DisplayTable(
                "Approval by protected group",
                by_group,
                approvals,
                f"The latest {show(subject.settings.fairness_window, 'duration')} of applicants.",
            )
        )
    text = "A declined applicant never gets a label. No figure on outcomes in this report says anything about them."
    section = Section("Applicants who are unverified", text, tables=tables)
    if not rows:
        return section, []
    found = (
        f"{rows[0]['year_share']:.1%} of the applicants over twelve months were declined, so there are no outcomes to "
        "check the model against for them."
    )
    if not rows[0]["year_declined"]:
        found = (
            "No applicant is recorded as declined. If some were, the model is unverified on them, and their share is "
            "unknown."
        )
    return section, [Conclusion("Unverified", "neutral", found)]


def reproduction(subject: Subject) -> Part:
    """Report the fingerprints, settings and commands that reproduce the report."""
    model, ledger, zone = subject.model, figures.ledger_fingerprint(subject.scope), subject.settings.calendar.zone
    facts = {
        "Coverwatch": version("coverwatch"),
        "Fingerprint of the settings": model.fingerprint,
        "Fingerprint of the events": ledger["fingerprint"],
        "Events up to the month's end": f"{ledger['scores']:,} scores and {ledger['labels']:,} labels",
        "The model's clock": (clock := to_datetime(subject.until, zone).isoformat()),
    }
    if model.pruned_before != BEGINNING:
        facts["Removed by retention"] = f"Loans scored before {to_datetime(model.pruned_before, zone).isoformat()}"
    references = [
        row | {"source": row["source"] or "The ledger's own loans"} for row in figures.references(subject.scope)
    ]
    shown = columns(
        ("valid_from", "From", "date"),
        ("source", "Source"),
        ("reason", "Reason", "long"),
        ("recorded_by", "By"),
        ("digest", "Fingerprint", "long"),
    )
    tables = [
        DisplayTable(
            "Fingerprints",
            columns(("what", "What"), ("value", "Value", "long")),
            [{"what": key, "value": value} for key, value in facts.items()],
        ),
        DisplayTable("References", shown, references),
    ]
    draft = Draft()
    for key, value in msgspec.to_builtins(subject.settings, builtin_types=(date,)).items():
        if key != "plan" and value not in (None, {}, [], ()):
            draft.set(key, value)
    for row in subject.plan.rows:  # the month's own limits, which need not be today's
        if row["measure"] in MEASURES:
            draft.set(f"plan.{row['measure']}", {"amber": row["amber"], "red": row["red"]})
    name = shlex.quote(model.name)
    commands = (
        f"# coverwatch replay --model {name} --scores ... --labels ... --as-of {clock}\n# coverwatch report --model "
        f"{name} --month {subject.period.name} --out report.html\n"
    )
    text = (
        "Every figure follows from the events, the references, the settings and the clock. Replaying the same events "
        "with the settings below, and any later references, gives the same figures and fingerprints. On the live "
        "database, coverwatch verify recomputes them all."
    )
    return Section(
        "How to reproduce this report", text, tables=tables, listing=commands + draft.render("models", model.name)
    ), []
