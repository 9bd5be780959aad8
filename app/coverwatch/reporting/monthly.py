"""The monthly report: what was known of a model at the end of a month on its clock."""

from datetime import UTC, datetime

from coverwatch.rendering.formats import show
from coverwatch.reporting.document import CAVEAT, Conclusion, Document
from coverwatch.reporting.months import Month, months_of
from coverwatch.reporting.periods import MONTH, ReviewPeriod
from coverwatch.reporting.sections import (
    causes,
    incidents,
    operations,
    plan,
    portfolio,
    rating_migrations,
    record,
    statistics,
    summary,
)
from coverwatch.reporting.subject import Subject, is_being_restated, subject_of
from coverwatch_monitor.errors import CoverwatchError, NotFound
from coverwatch_monitor.times import to_datetime
from coverwatch_storage.models.records import Model
from coverwatch_storage.queries.context import QueryContext


def monthly_report(scope: QueryContext, model: Model, month: Month) -> Document:
    """Build a model's report for a month. One for a month that is not over is marked provisional."""
    months = months_of(scope, model)
    if month not in months:
        span = f"they run from {months[0].name} to {months[-1].name}" if months else "no period has closed yet"
        raise NotFound(f"{model.name} has no figures for {month.name}: {span}")
    if is_being_restated(model):
        raise CoverwatchError(f"the figures of {model.name} are being restated: let `run` or `replay` finish first")
    with subject_of(scope, model, ReviewPeriod(month.index, MONTH)) as subject:
        return _report(subject)


def _report(subject: Subject) -> Document:
    model, month, until, zone = subject.model, subject.period, subject.until, subject.settings.timezone
    builders = [
        incidents.incidents,
        plan.against_plan,
        record.record,
        plan.adjustments,
        statistics.coverage,
        statistics.trajectory,
        statistics.stability,
        *[statistics.backtests, causes.causes, statistics.ranking] * model.settings.has_pd,
        *[portfolio.exposure] * bool(model.settings.exposure),
        portfolio.loan_lives,
        plan.overrides,
        *[portfolio.versions] * bool(model.settings.version),
        *[rating_migrations.rating_migration] * model.settings.is_repeated,
        operations.labels,
        operations.declined,
        operations.reproduction,
    ]
    parts = [part for build in builders if (part := build(subject)) is not None]
    conclusions = [found for _, several in parts for found in several]
    if subject.is_provisional:
        reach = f"The month is not over: the figures reach {show(to_datetime(until), 'time', zone)}."
        conclusions.insert(0, Conclusion("Provisional", "warning", reach))
    subtitle = (
        f"The applicants scored, and the loans that matured, up to the end of {month.title} ({zone}). A loan matures "
        f"{model.settings.wait} after its period. Made by Coverwatch on "
        f"{show(datetime.now(UTC), 'date', zone)}."
    )
    sections = [section for section, _ in parts]
    return Document(
        "Model monitoring report",
        f"{model.name}, {month.title}",
        subtitle,
        conclusions,
        sections,
        CAVEAT,
        zone,
        summary.first_page(subject, conclusions),
    )
