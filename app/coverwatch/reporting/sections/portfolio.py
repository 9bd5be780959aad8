"""The monthly report's sections on exposure, on loans' lives and on the model's versions."""

from coverwatch.rendering.exposures import rates_side_by_side, weighted_defaults
from coverwatch.rendering.loan_lives import LoanLives
from coverwatch.rendering.tables import DisplayTable, columns
from coverwatch.reporting.document import Conclusion, Section
from coverwatch.reporting.sections.statistics import Part
from coverwatch.reporting.subject import Subject
from coverwatch_storage.queries import portfolio


def exposure(subject: Subject) -> Part:
    """Report the default rates weighted by exposure, beside those by count."""
    table = rates_side_by_side(subject.book)
    text = "A weighted rate above the rate by count means that the larger loans default more often."
    section = Section("Exposure", text, [weighted_defaults(subject.book)], [table])
    if not table.rows or (whole := table.rows[0])["weighted_pd"] is None:
        return section, []
    found = (
        f"Of the exposure that matured in the last twelve months, {whole['weighted_default_rate']:.2%} defaulted, "
        f"against a weighted PD of {whole['weighted_pd']:.2%}. By count, {whole['default_rate']:.2%} did."
    )
    return section, [Conclusion("Exposure", "neutral", found)]


def loan_lives(subject: Subject) -> Part | None:
    """Report take-up, early repayment and the default rate by two methods, if the book has any to show."""
    if not (lives := LoanLives(subject.book)):
        return None
    text = "An offer that is not taken up, and a loan that is excluded, are in no default rate and no backtest."
    return Section("Take-up and early exits", text, lives.charts(), [lives.table()]), []


def versions(subject: Subject) -> Part:
    """Report which versions scored the month's applicants, and the changes so far."""
    changes = subject.book.version_changes[::-1]
    told = [f"V{change.describe(subject.settings)[1:]}." for change in changes]
    tables = [
        DisplayTable(
            "Applicants of the month by version",
            columns(("version", "Version"), ("n", "Applicants", "count"), ("share", "Share", "percent")),
            portfolio.versions_of_month(subject.scope),
            empty="No applicant was scored in this month.",
        ),
        DisplayTable(
            "Changes of version",
            columns(("change", "Change", "long")),
            [{"change": sentence} for sentence in told],
            "The newest first. They are also marked on the charts.",
            "The version has not changed.",
        ),
    ]
    recent = [
        sentence
        for change, sentence in zip(changes, told, strict=True)
        if change.completed_at is change.ended_at is None
        or max(change.completed_at or 0, change.ended_at or 0) >= subject.start
    ]
    conclusions = [Conclusion("Versions", "neutral", " ".join(recent[:2]))] if recent else []
    return Section("Versions of the model", tables=tables), conclusions
