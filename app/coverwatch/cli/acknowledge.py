"""`coverwatch acknowledge`."""

from typing import Annotated

import typer

from coverwatch.cli.options import LARGEST_ID, ConfigOption, settings_for
from coverwatch.console.output import say
from coverwatch.services.database import open_database
from coverwatch_monitor.errors import UsageError
from coverwatch_storage.alerting import acknowledgements
from coverwatch_streaming.runtime import audit_now


def acknowledge(
    context: typer.Context,
    ids: Annotated[
        list[int] | None,
        typer.Argument(help="Alerts, by the numbers that `coverwatch alerts` shows.", show_default=False),
    ] = None,
    incident: Annotated[
        list[int] | None,
        typer.Option(min=0, max=LARGEST_ID, help="An incident, as a whole. Repeatable.", show_default=False),
    ] = None,
    note: Annotated[str | None, typer.Option(help="What is being done; it is recorded.")] = None,
    undo: Annotated[bool, typer.Option("--undo", help="Hand them back.")] = False,
    config: ConfigOption = None,
) -> None:
    """Take on incidents or alerts. They stay open until they resolve, but nobody is reminded of them."""
    if not ids and not incident:
        raise UsageError("say what to acknowledge: --incident N, or the numbers of alerts")
    audit, holders = audit_now(), {}
    with open_database(settings_for(context, config)) as database, database.transaction() as connection:
        for number in incident or []:
            holders[f"incident {number}"] = acknowledgements.acknowledge_incident(
                connection, audit, number, note, undo=undo
            )
        for number in ids or []:
            holders[str(number)] = acknowledgements.acknowledge(connection, audit, number, note, undo=undo)
    of_others = {name: holder for name, holder in holders.items() if holder not in (None, audit.actor)}
    if done := [name for name in holders if undo or name not in of_others]:
        say(f"{'Firing again' if undo else 'Acknowledged'}: {', '.join(done)}.")
    for name, holder in of_others.items():
        if undo:
            say(f"Taken from {holder}: {name}.")
        else:
            say(f"Already acknowledged by {holder}, who keeps it: {name}. To take it over, first use --undo.")
