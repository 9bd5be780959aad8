"""`coverwatch adjustments`."""

from typing import Annotated

import typer

from coverwatch.cli.options import LARGEST_ID, ConfigOption, FormatOption, ModelFilter, ModelOption, settings_for
from coverwatch.console.output import Format, print_rows, print_table, say
from coverwatch.rendering.remedies import adjustments_table, standing_of
from coverwatch.services.database import open_database
from coverwatch_storage.db.connection import Database
from coverwatch_storage.queries import adjustments as queries
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.context import read_snapshot
from coverwatch_storage.queries.models import timezones
from coverwatch_streaming.runtime import audit_now

app = typer.Typer(
    no_args_is_help=True, help="Correct a segment's PDs for a time. The model's own are kept beside them."
)
Number = Annotated[int, typer.Argument(min=0, max=LARGEST_ID, help="The adjustment's number.", show_default=False)]


@app.command()
def add(
    context: typer.Context,
    odds_ratio: Annotated[float, typer.Option(help="The factor on the odds of default.", show_default=False)],
    duration: Annotated[str, typer.Option("--for", help="How long, such as 180d.", show_default=False)],
    reason: Annotated[str, typer.Option(help="Why; it is recorded.", show_default=False)],
    model: ModelOption = None,
    segment: Annotated[str, typer.Option(help="The segment, such as region=south.")] = "all",
    start: Annotated[str | None, typer.Option("--from", help="Its first day. Else it applies at once.")] = None,
    owner: Annotated[str | None, typer.Option(help="Who answers for it. Else you.")] = None,
    slope: Annotated[float, typer.Option(help="A factor on the spread of the log odds.")] = 1,
    pivot: Annotated[float | None, typer.Option(help="With a slope: the PD that has exactly the odds ratio.")] = None,
    config: ConfigOption = None,
) -> None:
    """Multiply the odds of the PDs that are scored from now on, and serve the result as `adjusted_pd`."""
    from coverwatch.services import adjusting

    settings = settings_for(context, config)
    with open_database(settings) as database:
        row = adjusting.add(
            database,
            audit_now(),
            settings.http,
            settings.model_name(model),
            segment=segment,
            odds_ratio=odds_ratio,
            start=start,
            duration=duration,
            reason=reason,
            owner=owner,
            slope=slope,
            pivot=pivot,
        )
        _say_standing(database, row)


@app.command("list")
def list_adjustments(
    context: typer.Context, model: ModelFilter = None, format: FormatOption = Format.table, config: ConfigOption = None
) -> None:
    """List the adjustments, past ones too."""
    with open_database(settings_for(context, config)) as database, read_snapshot(database) as scope:
        rows = queries.adjustments(scope.of(model)[0] if model else scope.given(model=None))
        zones = timezones(scope)
    if format is Format.table:
        print_table(adjustments_table(rows, zones))
    else:
        print_rows(format, list(rows[0]) if rows else [], (list(row.values()) for row in rows))


@app.command()
def approve(context: typer.Context, number: Number, config: ConfigOption = None) -> None:
    """Put in force an adjustment that someone else has proposed."""
    from coverwatch.services import adjusting

    with open_database(settings_for(context, config)) as database:
        _say_standing(database, adjusting.approve(database, audit_now(), number))


@app.command()
def end(
    context: typer.Context,
    number: Number,
    reason: Annotated[str | None, typer.Option(help="Why; it is recorded.")] = None,
    config: ConfigOption = None,
) -> None:
    """End an adjustment now. The scores that were made under it keep their adjusted PDs."""
    from coverwatch.services import adjusting

    with open_database(settings_for(context, config)) as database:
        _say_standing(database, adjusting.end(database, audit_now(), number, reason))


def _say_standing(database: Database, row: Record) -> None:
    with read_snapshot(database) as scope:
        say(standing_of(row, timezones(scope)[row["model"]]))
