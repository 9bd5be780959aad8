"""`coverwatch subscriptions`."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import typer

from coverwatch.cli.options import ConfigOption, FormatOption, MatchOption, settings_for
from coverwatch.config.loader import Config
from coverwatch.console.output import Format, print_rows, say
from coverwatch.services.database import open_database
from coverwatch_monitor.alerting.matchers import describe_match, parse_match
from coverwatch_monitor.errors import CoverwatchError, UsageError
from coverwatch_storage.alerting import outbox
from coverwatch_storage.alerting.subscriptions import (
    encrypt_subscriptions,
    find_subscription,
    remove_subscription,
    require_readable,
    subscriptions,
)
from coverwatch_storage.db.connection import Database
from coverwatch_storage.db.encryption import Keyring
from coverwatch_storage.queries import alerts as alert_queries
from coverwatch_streaming.runtime import audit_now

app = typer.Typer(no_args_is_help=True, help="Choose who hears of which alerts.")
Which = Annotated[str, typer.Argument(metavar="ID", help="Its number, or its name in the settings.")]
WhichOrAll = Annotated[str | None, typer.Argument(metavar="[ID]", help="Its number or name. Else all of them.")]
_TABLE_COLUMNS = ("id", "name", "destination", "match", "delivered", "pending", "failed", "last_error")


@app.command()
def add(
    context: typer.Context,
    url: Annotated[str, typer.Argument(help="The channel's URL, or - to read it from standard input.")],
    match: MatchOption = None,
    remind_every: Annotated[str | None, typer.Option(help="Remind of unacknowledged alerts, such as 7d.")] = None,
    follow_up_after: Annotated[str | None, typer.Option(help="Gather related alerts this long before sending.")] = None,
    secret_env: Annotated[str | None, typer.Option(help="The variable that holds a webhook's signing secret.")] = None,
    config: ConfigOption = None,
) -> None:
    """Send matching alerts to a channel, beginning with those that are firing now.

    The URL is a webhook's, `alertmanager://HOST:PORT`, `kafka://TOPIC`, `pgnotify://CHANNEL`, or any of Apprise's,
    such as `mailtos://`, `slack://` or `pagerduty://`.
    """
    from coverwatch_streaming.delivery.settings import SubscriptionSettings, subscribe

    if secret_env is not None and secret_env not in os.environ:
        raise UsageError("--secret-env names a variable that is not set: export it first")
    url, secret = sys.stdin.readline().strip() if url == "-" else url, secret_env and os.environ[secret_env]
    asked = SubscriptionSettings(url, dict(parse_match(match or [])), secret, remind_every, follow_up_after)
    new = asked.checked("command")
    with open_database(settings_for(context, config), create=True) as database, database.transaction() as connection:
        new = subscribe(connection, audit_now(), new)
    say(f"Subscription {new.id} sends {describe_match(new.match)} to {new.destination}.")
    say(f"Try it: coverwatch subscriptions test {new.id}")
    if new.secret is not None and secret is None:
        say(f"Its signing secret: coverwatch subscriptions secret {new.id}")


@app.command("list")
def list_subscriptions(
    context: typer.Context, format: FormatOption = Format.table, config: ConfigOption = None
) -> None:
    """List subscriptions, with how their deliveries stand. No secret is shown."""
    with _with_declared(settings_for(context, config)) as database:
        table = alert_queries.subscriptions(database)
    if format is Format.table:
        records = [found | {"match": describe_match(found["match"])} for found in table.records]
        print_rows(format, _TABLE_COLUMNS, ([found[name] for name in _TABLE_COLUMNS] for found in records))
    else:
        print_rows(format, table.columns, table.rows)


@app.command()
def remove(context: typer.Context, which: Which, config: ConfigOption = None) -> None:
    """Remove a subscription, and cancel what waits to be sent to it."""
    found = settings_for(context, config)
    with open_database(found) as database, database.transaction() as connection:
        removed = remove_subscription(connection, audit_now(), which, found.unread.get("subscriptions", {}))
    say(f"Removed {removed}.")


@app.command()
def secret(context: typer.Context, which: Which, config: ConfigOption = None) -> None:
    """Print the secret with which a webhook's receiver can verify signatures."""
    with _with_declared(settings_for(context, config)) as database, database.session() as connection:
        found = find_subscription(connection, which)
    require_readable(found)
    if found.secret is None:
        raise UsageError(f"{found} has no signing secret: only webhooks are signed")
    print(found.secret)


@app.command()
def encrypt(
    context: typer.Context,
    undo: Annotated[bool, typer.Option("--undo", help="Store them in plain text again.")] = False,
    config: ConfigOption = None,
) -> None:
    """Encrypt all stored URLs and signing secrets with the first of `encryption_keys`. The others can then go."""
    found = settings_for(context, config)
    if not found.keyring:
        raise UsageError(
            "no key is given: set encryption_keys or COVERWATCH_ENCRYPTION_KEYS. `openssl rand -base64 32` makes one"
        )
    with open_database(found) as database, database.transaction() as connection:
        changed = encrypt_subscriptions(connection, Keyring() if undo else found.keyring)
    if undo:
        say(f"Subscriptions decrypted: {changed:,}. Take the keys out of the settings, or `run` encrypts them again.")
    else:
        say(f"Subscriptions encrypted: {changed:,}. All now use the first key; only older backups need any other.")


@app.command("test")
def send_test(context: typer.Context, which: WhichOrAll = None, config: ConfigOption = None) -> None:
    """Send a test message now. Exits with 1 if it is not accepted."""
    from coverwatch.services.delivery import sender_for

    found, failures = settings_for(context, config), []
    with _with_declared(found) as database, database.session() as connection:
        chosen = subscriptions(connection) if which is None else [find_subscription(connection, which)]
        for subscription in chosen:
            if failure := sender_for(found).send_test(connection, subscription):
                failures.append(f"{subscription}: {failure.reason}. Check the URL and the receiver.")
            else:
                say(f"The test was accepted by {subscription}.")
    if not chosen:
        raise CoverwatchError("there are no subscriptions: add one with `coverwatch subscriptions add URL`")
    if failures:
        raise CoverwatchError("\n".join(failures))


@app.command()
def retry(context: typer.Context, which: WhichOrAll = None, config: ConfigOption = None) -> None:
    """Try failed and waiting notifications again now. Exits with 1 if any is still undelivered."""
    from coverwatch.services.delivery import deliver_now

    found = settings_for(context, config)
    with _with_declared(found) as database:
        with database.transaction() as connection:
            number = None if which is None else find_subscription(connection, which).id
            retried = outbox.retry(connection, audit_now(), number)
        say(f"Retrying {retried:,} notifications.")
        deliver_now(database, found)


@contextmanager
def _with_declared(config: Config) -> Iterator[Database]:
    """Open the database, and first store the subscriptions that the settings declare."""
    from coverwatch.config.subscriptions import declared_subscriptions
    from coverwatch_streaming.delivery.declared import store_declared

    declared = declared_subscriptions(config)
    with open_database(config, create=True) as database:
        with database.session() as connection:
            store_declared(connection, declared, audit_now().at, only=False)
        yield database
