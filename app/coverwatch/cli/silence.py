"""`coverwatch silence`."""

from typing import Annotated

import typer

from coverwatch.cli.options import LARGEST_ID, ConfigOption, FormatOption, MatchOption, settings_for
from coverwatch.console.output import Format, print_rows, say
from coverwatch.rendering.formats import zone_name
from coverwatch.services import silencing
from coverwatch.services.database import open_database
from coverwatch_monitor.alerting.matchers import parse_match
from coverwatch_monitor.errors import UsageError
from coverwatch_storage.alerting import silences
from coverwatch_storage.queries import alerts as alert_queries
from coverwatch_streaming.runtime import audit_now

app = typer.Typer(invoke_without_command=True)


@app.callback()
def silence(
    context: typer.Context,
    match: MatchOption = None,
    alert: Annotated[int | None, typer.Option(help="An alert, for its model, segment, signal and variable.")] = None,
    incident: Annotated[
        int | None, typer.Option(min=0, max=LARGEST_ID, help="An incident, with the alerts that join it later.")
    ] = None,
    duration: Annotated[str | None, typer.Option("--for", help="How long, such as 14d.")] = None,
    until: Annotated[str | None, typer.Option(help="Or the date or time of its end, in the model's zone.")] = None,
    reason: Annotated[str, typer.Option(help="Why; it is recorded.", show_default=False)] = "",
    config: ConfigOption = None,
) -> None:
    """Hold back notifications of an incident or of matching alerts for a time. They are still raised and shown."""
    if context.invoked_subcommand is not None:
        if match or alert is not None or incident is not None or duration or until or reason or config is not None:
            context.fail(f"put the options after `{context.invoked_subcommand}`")
        return
    if duration is None and until is None:
        raise UsageError(
            "a silence needs an end: give --for or --until, such as --for 14d, "
            "with --reason and --incident, --alert or --match"
        )
    patterns = parse_match(match or [])
    with open_database(settings_for(context, config), create=True) as database:
        number, end = silencing.silence(
            database, audit_now(), reason, duration, until, match=patterns, alert=alert, incident=incident
        )
    say(f"Silence {number} lasts until {end:%Y-%m-%d %H:%M} {zone_name(end)}.")


@app.command("list")
def list_silences(
    context: typer.Context,
    every: Annotated[bool, typer.Option("--all", help="Also those that have ended.")] = False,
    format: FormatOption = Format.table,
    config: ConfigOption = None,
) -> None:
    """List the silences in force."""
    with open_database(settings_for(context, config)) as database:
        table = alert_queries.silences(database, active_only=not every)
    print_rows(format, table.columns, table.rows)


@app.command()
def end(context: typer.Context, id: int, config: ConfigOption = None) -> None:
    """End a silence now. What it held back, and is still firing, is then sent."""
    with open_database(settings_for(context, config)) as database, database.transaction() as connection:
        silences.end_silence(connection, audit_now(), id)
    say(f"Silence {id} has ended.")
