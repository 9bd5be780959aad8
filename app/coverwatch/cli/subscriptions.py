"""`coverwatch subscriptions`."""

import sys
import uuid
from typing import Annotated

import typer

from coverwatch.cli.options import ConfigOption, FormatOption, settings_for
from coverwatch.cli.output import Format, print_rows, say
from coverwatch.workspace import open_database
from coverwatch_monitor.errors import CoverwatchError
from coverwatch_storage import outbox, summaries

app = typer.Typer(no_args_is_help=True, help="Choose who hears of which alerts.")


@app.command()
def add(
    context: typer.Context,
    url: Annotated[str, typer.Argument(help="The webhook's URL, or - to read it from standard input.")],
    match: Annotated[
        list[str] | None,
        typer.Option(help="KEY=PATTERN on model, segment, signal, variable or severity; `*` is any text. Repeatable."),
    ] = None,
    config: ConfigOption = None,
) -> None:
    """Send matching alerts to a webhook, beginning with those that are firing now."""
    from coverwatch_streaming.delivery.subscriptions import destination_of, parse_match

    url = sys.stdin.readline().strip() if url == "-" else url
    destination, patterns = destination_of(url), parse_match(match or [])
    with (
        open_database(settings_for(context, config), create=True) as database,
        database.transaction() as connection,
    ):
        number = outbox.add_subscription(connection, url, destination, patterns)
    say(f"Subscription {number} sends alerts to {destination}. Try it: coverwatch subscriptions test {number}")


@app.command("list")
def list_subscriptions(
    context: typer.Context, format: FormatOption = Format.table, config: ConfigOption = None
) -> None:
    """List subscriptions. Only the host of each URL is shown."""
    with open_database(settings_for(context, config), create=True) as database:
        table = summaries.subscriptions(database)
    print_rows(format, table.columns, table.rows)


@app.command()
def remove(context: typer.Context, id: int, config: ConfigOption = None) -> None:
    """Remove a subscription, and cancel what waits to be sent to it."""
    with open_database(settings_for(context, config)) as database, database.transaction() as connection:
        outbox.remove_subscription(connection, id)
    say(f"Subscription {id} is removed.")


@app.command("test")
def send_test(
    context: typer.Context,
    id: Annotated[int | None, typer.Argument(help="The subscription. Else all of them.")] = None,
    config: ConfigOption = None,
) -> None:
    """Send a test message now. Exits with 1 if it is not accepted."""
    from coverwatch_streaming.delivery.messages import payload
    from coverwatch_streaming.delivery.webhooks import post

    with open_database(settings_for(context, config)) as database, database.session() as connection:
        chosen = outbox.subscriptions(connection) if id is None else [outbox.find_subscription(connection, id)]
    if not chosen:
        raise CoverwatchError("there are no subscriptions: add one with `coverwatch subscriptions add URL`")
    failures = []
    for subscription in chosen:
        which = f"Subscription {subscription.id} ({subscription.destination})"
        if failure := post(subscription.url, f"msg_{uuid.uuid4().hex}", payload("test", "A test from Coverwatch", [])):
            failures.append(f"{which}: {failure.reason}. Check the URL and the receiver.")
        else:
            say(f"{which} accepted the test.")
    if failures:
        raise CoverwatchError("\n".join(failures))
