"""`coverwatch alerts`."""

from typing import Annotated

import typer

from coverwatch.cli.options import ConfigOption, FormatOption, ModelFilter, SeverityFilter, settings_for
from coverwatch.console.incidents import in_sections, print_alert
from coverwatch.console.output import Format, print_rows, say
from coverwatch.services.database import open_database
from coverwatch_storage.queries import alerts as alert_queries
from coverwatch_storage.queries import models as model_queries


def alerts(
    context: typer.Context,
    model: ModelFilter = None,
    firing: Annotated[bool, typer.Option("--firing", help="Leave out pending and resolved alerts.")] = False,
    severity: SeverityFilter = None,
    format: FormatOption = Format.table,
    config: ConfigOption = None,
) -> None:
    """List alerts with their explanations: the open ones, the resolved ones, then the notes."""
    with open_database(settings_for(context, config)) as database:
        zones = {found["model"]: found["timezone"] for found in model_queries.models(database, model)}
        table = alert_queries.alerts(database, model, firing, severity or ())
    if format is not Format.table:
        print_rows(format, table.columns, table.rows)
    elif not table.rows:
        say(f"No alerts{' of that severity' if severity else ''}{' are firing' if firing else ''}.")
    else:
        for heading, rows in in_sections(table.records, alert_queries.gravity).items():
            say(f"{heading}: {len(rows):,}", "bold")
            for alert in rows:
                print_alert(alert, zones[alert["model"]])
