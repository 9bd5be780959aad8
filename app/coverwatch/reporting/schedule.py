"""Issuing each month's report, once, when the model's clock has passed its end."""

import math

from coverwatch.rendering.jinja import link
from coverwatch.reporting.monthly import monthly_report
from coverwatch.reporting.months import Month, months_of
from coverwatch_storage.db.connection import Database
from coverwatch_storage.models.records import load_model
from coverwatch_storage.queries.context import read_snapshot
from coverwatch_storage.results.reports import claim_report, store_report
from coverwatch_streaming.daemon.watermark import is_catching_up
from coverwatch_streaming.delivery.enqueue import enqueue_report
from coverwatch_streaming.processing.runner import has_unfinished_work
from coverwatch_streaming.runtime import now

CHECK_SECONDS = 5


def keep_reports_current(database: Database, name: str) -> float:
    """Issue any report that is due. The next can fall due only when the model changes."""
    issue_due_report(database, name)
    return math.inf


def issue_due_report(database: Database, name: str) -> None:
    """Store the last complete month's report and queue its notifications, unless that is done already.

    After a backlog, earlier months are skipped.
    """
    with database.transaction() as connection:
        model = load_model(connection, name)
        if model.computed_to is None or model.sweep or has_unfinished_work(model) or is_catching_up(connection, model):
            return
        month = Month.holding(model.computed_to, model.settings).earlier(1)
        if month.end > now() or not claim_report(connection, model.id, month.name):
            return
        with read_snapshot(database) as scope:
            scope, model = scope.of(name)
            if month not in months_of(scope, model):
                return
            report = monthly_report(scope, model, month)
        lines = [f"{found.topic}: {found.text}" for found in report.conclusions]
        store_report(connection, model.id, month.name, lines, (report.html(), report.xlsx()))
        path = link("models", name, "reports", f"{month.name}.html")
        enqueue_report(
            connection,
            model,
            month.name,
            {"summary": f"{name}: the report for {month.title}", "lines": lines, "path": path},
            now(),
        )
