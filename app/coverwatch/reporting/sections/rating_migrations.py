"""The monthly report's section on rating migration."""

from coverwatch.rendering.formats import counted
from coverwatch.rendering.rating_migrations import MigrationFigures
from coverwatch.reporting.document import Conclusion, Section
from coverwatch.reporting.sections.statistics import Part
from coverwatch.reporting.subject import Subject


def rating_migration(subject: Subject) -> Part:
    """Report the month's matrices and their stability. The conclusion is on twelve months, once there are as many."""
    figures = MigrationFigures(subject.scope, subject.model, subject.start)
    if not figures.measures:
        return Section("Rating migration", figures.stability().empty), []
    text = (
        "An account counts as a default even if it has cured since, and as an exit if it has no score in the month. "
        "Accounts that began in default are left out. Defaults count by their date."
    )
    tables = [figures.matrix("month"), figures.matrix("year"), figures.stability(), figures.irregular_cells()]
    tables += [figures.matrix(span, as_counts=True) for span in figures.measures]
    row = figures.measures.get("year") or figures.measures["month"]
    kept, up, down, defaults, exits = (
        f"{row[name] / row['accounts']:.1%}" for name in ("unchanged", "upgrades", "downgrades", "defaults", "exits")
    )
    finding = (
        f"{'Over twelve months' if row['span'] == 'year' else 'In the month'}, {kept} of "
        f"{counted(row['accounts'], 'account')} kept their grade, {up} were upgraded, {down} were downgraded, "
        f"{defaults} defaulted and {exits} left."
    )
    tone = "good"
    if row["irregular_cells"]:  # not a warning: the outermost grades of a healthy book drift inwards
        tone = "neutral"
        finding += f" The z-tests find {counted(row['irregular_cells'], 'irregular cell')}."
    if row["concentration_p"] is not None and row["concentration_p"] < 0.05:
        tone = "warning"
        finding += f" The grades are more concentrated than at the {row['compared_with']}."
    return Section("Rating migration", text, figures.charts(), tables), [Conclusion("Migration", tone, finding)]
