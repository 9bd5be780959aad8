"""The monthly report's section on where defaults rose and why."""

from coverwatch.rendering.book.characteristics import Characteristics
from coverwatch.rendering.book.effects import effects
from coverwatch.reporting.document import Section
from coverwatch.reporting.sections.statistics import Part
from coverwatch.reporting.subject import Subject
from coverwatch_monitor.wording.groups import left_out


def causes(subject: Subject) -> Part:
    """Report the effects of vintage and calendar, and the bins of the feature that moved the mean PD most."""
    figures = Characteristics(subject.book)
    move = figures.pd_move()
    bins = [table for row in move.rows[:1] if row["bin"] for table in figures.over_time(row["variable"], 5)]
    return Section(
        "Vintages, economy and features", left_out(subject.settings), [effects(subject.book)], [move, *bins]
    ), []
