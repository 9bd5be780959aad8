"""The monthly report: what was known of a model at the end of a month on its clock."""

from datetime import UTC, datetime

from coverwatch.rendering.formats import show
from coverwatch.reporting.document import Conclusion, Document
from coverwatch.reporting.months import Month, months_of
from coverwatch.reporting.sections import (
    causes,
    incidents,
    operations,
    portfolio,
    rating_migrations,
    statistics,
    summary,
)
from coverwatch_monitor.errors import CoverwatchError, NotFound
from coverwatch_monitor.settings.fingerprint import fingerprint_of
from coverwatch_monitor.times import to_datetime
from coverwatch_storage.models.records import Model
from coverwatch_storage.queries.context import QueryContext

_CAVEAT = (
    "This report is evidence for ongoing monitoring, of the kind that SR 11-7, the EU AI Act and IRB validation ask "
    "for. It makes no claim of compliance with any of them, and does not replace an independent validation."
)


def monthly_report(scope: QueryContext, model: Model, month: Month) -> Document:
    """Build a model's report for a month. One for a month that is not over is marked provisional."""
    months, zone = months_of(scope, model), model.settings.timezone
    if month not in months:
        span = f"they run from {months[0].name} to {months[-1].name}" if months else "no period has closed yet"
        raise NotFound(f"{model.name} has no figures for {month.name}: {span}")
    if model.sweep or model.fingerprint != fingerprint_of(model.settings):
        raise CoverwatchError(f"the figures of {model.name} are being restated: let `run` or `replay` finish first")
    until = min(month.end, model.computed_to or 0)
    times = {"start": month.start, "until": until, "year_start": month.earlier(11).start}
    subject = statistics.Subject(
        scope.given(**{name: to_datetime(at) for name, at in times.items()}), model, month, until
    )

    builders = [
        incidents.incidents,
        statistics.coverage,
        statistics.trajectory,
        statistics.stability,
        *[statistics.backtests, causes.causes, statistics.ranking] * model.settings.has_pd,
        *[portfolio.exposure] * bool(model.settings.exposure),
        portfolio.loan_lives,
        *[portfolio.versions] * bool(model.settings.version),
        *[rating_migrations.rating_migration] * model.settings.is_repeated,
        operations.labels,
        operations.declined,
        operations.reproduction,
    ]
    parts = [part for build in builders if (part := build(subject)) is not None]
    conclusions = [found for _, several in parts for found in several]
    if until < month.end:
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
        _CAVEAT,
        zone,
        summary.first_page(subject, conclusions),
    )
