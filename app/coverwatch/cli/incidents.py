"""`coverwatch incidents`."""

from typing import Annotated

import typer

from coverwatch.cli.options import LARGEST_ID, ConfigOption, FormatOption, ModelFilter, SeverityFilter, settings_for
from coverwatch.console.incidents import print_alert, print_incident, print_incidents
from coverwatch.console.output import Format, local_time, print_rows, say
from coverwatch.rendering.incidents import advice_on, defaults_of, ending_of, timeline
from coverwatch.rendering.next_steps import next_steps
from coverwatch.rendering.remedies import proof_in_words
from coverwatch.services.database import open_database
from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.text import printable
from coverwatch_storage.queries import incidents as queries
from coverwatch_storage.queries import models as model_queries
from coverwatch_storage.queries.adjustments import proof_of
from coverwatch_storage.queries.context import QueryContext, read_snapshot

_ALERTS_SHOWN = 20


def incidents(
    context: typer.Context,
    number: Annotated[
        int | None, typer.Argument(min=0, max=LARGEST_ID, help="One incident, to show in full.", show_default=False)
    ] = None,
    model: ModelFilter = None,
    firing: Annotated[bool, typer.Option("--firing", help="Leave out pending and resolved incidents.")] = False,
    severity: SeverityFilter = None,
    format: FormatOption = Format.table,
    config: ConfigOption = None,
) -> None:
    """List incidents, those that need a person first, or show one with its timeline and its alerts."""
    if number is not None and (model or firing or severity):
        raise UsageError("--model, --firing and --severity filter the list: leave them out to show one incident")
    with open_database(settings_for(context, config)) as database:
        if number is not None:
            with read_snapshot(database) as scope:
                _print_one(scope, number, format)
            return
        zones = {found["model"]: found["timezone"] for found in model_queries.models(database, model)}
        table = queries.listing(database, model, firing, severity or ())
    if format is not Format.table:
        print_rows(format, table.columns, table.rows)
    elif not table.rows:
        which = " of that severity" if severity else ""
        say(f"No incident{which} is open." if firing else f"No incidents{which}.")
    else:
        print_incidents(table.records, zones, notes_in_full=bool(severity))
        say("`coverwatch incidents N` shows one in full.")


def _print_one(scope: QueryContext, number: int, kind: Format) -> None:
    """Print an incident. JSON has it whole, and CSV has a row for each of its alerts."""
    if kind is Format.json:
        whole = queries.in_full(scope, number)
        print_rows(kind, list(whole), [list(whole.values())])
        return
    incident = queries.incident(scope, number)
    alerts, model = queries.alerts_of(scope, incident), scope.of(incident["model"])[1]
    zone, signal = model.settings.timezone, alerts[0]["signal"] if alerts else ""
    if kind is Format.csv:
        print_rows(kind, list(alerts[0]) if alerts else [], (list(alert.values()) for alert in alerts))
        return
    print_incident(incident, zone)
    ending = incident["resolved_at"] and ending_of(incident, queries.acceptance_of(scope, number), alerts, zone)
    proof = proof_in_words(proof_of(scope, incident), zone)
    for heading, text in {"How much": defaults_of(incident, zone), "The fix": proof, "How it ended": ending}.items():
        if text:
            say(heading, "bold")
            say(text, indent=3)
            say()
    advice = "" if incident["resolved_at"] else advice_on(incident, signal)
    if (steps := next_steps(incident, signal, model, queries.can_be_accepted(scope, number))) or advice:
        say("What to do", "bold")
        if advice:
            say(advice, indent=3)
        for purpose, command in steps:
            say(f"{purpose}:", indent=3)
            print(f"      {printable(command)}")  # on one line, so that it can be copied
        say()
    say("Timeline", "bold")
    for step in timeline(incident, alerts, queries.escalations(scope, number), queries.actions(scope, number)):
        say(f"{local_time(step['at'], zone)}  {': '.join(filter(None, (step['what'], step['detail'])))}", indent=3)
    say()
    say("Alerts", "bold")
    for alert in alerts[:_ALERTS_SHOWN]:
        print_alert(alert, zone)
    if len(alerts) > _ALERTS_SHOWN:
        say(f"... and {len(alerts) - _ALERTS_SHOWN:,} more; --format csv lists them all.")
