"""`coverwatch rejected`."""

from typing import Annotated

import typer

from coverwatch.cli.options import AsOfOption, ConfigOption, FormatOption, ModelFilter, ModelOption, settings_for
from coverwatch.cli.replay import print_tally
from coverwatch.console.output import Format, print_rows, say
from coverwatch.console.progress import Progress
from coverwatch.rendering.formats import counted
from coverwatch.services.database import open_database
from coverwatch_storage.ledger.offsets import positions
from coverwatch_storage.maintenance.dismissal import dismiss_rejections
from coverwatch_storage.models.records import load_model
from coverwatch_storage.queries import data_health
from coverwatch_storage.queries import models as model_queries
from coverwatch_streaming.runtime import audit_now

app = typer.Typer(invoke_without_command=True)
ReasonOption = Annotated[str, typer.Option(help="Only events whose reason holds these words.", show_default=False)]


@app.callback()
def by_reason(
    context: typer.Context,
    model: ModelFilter = None,
    reason: ReasonOption = "",
    format: FormatOption = Format.table,
    config: ConfigOption = None,
) -> None:
    """Count the events that were set aside, by reason. They can be listed, retried and dismissed."""
    if context.invoked_subcommand is not None:
        if model is not None or reason or config is not None:
            context.fail(f"put the options after `{context.invoked_subcommand}`")
        return
    with open_database(settings_for(context, config)) as database:
        model_queries.models(database, model)
        table = data_health.rejection_causes(database, model, reason)
    if format is Format.table and not table.rows:
        say("No events are set aside" + (" for that reason." if reason else "."))
    else:
        print_rows(format, table.columns, table.rows)


@app.command("list")
def list_events(
    context: typer.Context,
    model: ModelFilter = None,
    reason: ReasonOption = "",
    limit: Annotated[int, typer.Option(min=1, help="The most events to show.")] = 100,
    format: FormatOption = Format.table,
    config: ConfigOption = None,
) -> None:
    """List rejected events as they came, oldest first."""
    with open_database(settings_for(context, config)) as database:
        model_queries.models(database, model)
        table = data_health.rejected_events(database, model, reason, limit)
    print_rows(format, table.columns, table.rows)


@app.command()
def retry(
    context: typer.Context,
    model: ModelOption = None,
    reason: ReasonOption = "",
    as_of: AsOfOption = None,
    config: ConfigOption = None,
) -> None:
    """Read rejected events again with the settings as they are now, and restate the figures."""
    from coverwatch.services.replay import advance, ledger_clock, parse_instant
    from coverwatch_streaming.kafka.deserializer import registry_of
    from coverwatch_streaming.processing.clock import check_as_of
    from coverwatch_streaming.processing.registration import register
    from coverwatch_streaming.processing.reprocess_rejected import Retry
    from coverwatch_streaming.processing.runner import EngineRunner

    found, progress = settings_for(context, config), Progress()
    name, settings = found.model(model)
    clock = None if as_of is None else parse_instant(as_of, settings, "--as-of")
    with open_database(found) as database:
        check_as_of(database, name, clock)
        stored = register(database, name, settings, found.file)
        before = ledger_clock(database, name)
        with progress.bar("Retrying"):
            tally = Retry(database, stored, registry_of(found.kafka)).run(reason)
        with database.session() as connection:
            live = bool(positions(connection, stored.id))
        # Only the daemon knows when a live model's clock may move.
        if clock is not None or (not live and ledger_clock(database, name) != before):
            advance(database, name, clock, progress)
        else:
            progress.follow("Computing figures", EngineRunner(database, name).advance())
    print_tally(name, "events", tally)


@app.command()
def dismiss(
    context: typer.Context,
    model: ModelOption = None,
    reason: ReasonOption = "",
    undo: Annotated[bool, typer.Option("--undo", help="List them again.")] = False,
    config: ConfigOption = None,
) -> None:
    """Stop listing and retrying rejected events that will never be mended."""
    found = settings_for(context, config)
    name = found.model(model)[0]
    with open_database(found) as database, database.transaction() as connection:
        count = dismiss_rejections(connection, audit_now(), load_model(connection, name), reason, undo=undo)
    say(f"{name}: {counted(count, 'rejected event')} {'listed again' if undo else 'dismissed'}.")
