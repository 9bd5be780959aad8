"""`coverwatch comments` and `coverwatch actions`."""

from collections.abc import Callable
from typing import Annotated

import typer

from coverwatch.cli.options import (
    LARGEST_ID,
    ConfigOption,
    FormatOption,
    ModelFilter,
    MonthOption,
    QuarterOption,
    option,
    period_given,
    settings_for,
)
from coverwatch.console.output import Format, print_rows, print_table, say
from coverwatch.rendering.reviews import actions_table, comments_table
from coverwatch.rendering.tables import DisplayTable
from coverwatch.reporting import reviews
from coverwatch.services.database import open_database
from coverwatch_storage.queries import reviews as queries
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.context import read_snapshot
from coverwatch_streaming.runtime import audit_now

_FILED = "Without --quarter or --month, an entry belongs to the review of the last complete quarter."
comments = typer.Typer(no_args_is_help=True, help=f"Comment on a model, or on all, for a pack. {_FILED}")
actions = typer.Typer(no_args_is_help=True, help=f"Record who is to do what, and by when. {_FILED}")
Number = Annotated[int, typer.Argument(min=0, max=LARGEST_ID, help="Its number.", show_default=False)]
Text = Annotated[str, typer.Argument(help="The text, in quotes.", show_default=False)]
About = Annotated[str | None, option("The model that it is about. Else it is about all.", "--model")]


@comments.command("add")
def add_comment(
    context: typer.Context,
    text: Text,
    model: About = None,
    quarter: QuarterOption = None,
    month: MonthOption = None,
    config: ConfigOption = None,
) -> None:
    """Add a comment to a period's pack."""
    with open_database(settings_for(context, config)) as database:
        row = reviews.comment(database, audit_now(), text, model, period_given(quarter, month))
    say(f"Added comment {row['id']} to the review of {row['period']}.")


@comments.command()
def withdraw(context: typer.Context, number: Number, config: ConfigOption = None) -> None:
    """Take a comment out of the packs that are not signed yet. The view `comments` keeps it."""
    with open_database(settings_for(context, config)) as database:
        reviews.withdraw_comment(database, audit_now(), number)
    say(f"Withdrew comment {number}.")


@comments.command("list")
def list_comments(
    context: typer.Context, model: ModelFilter = None, format: FormatOption = Format.table, config: ConfigOption = None
) -> None:
    """List the comments."""
    with open_database(settings_for(context, config)) as database, read_snapshot(database) as scope:
        _print(queries.comments(scope.given(model=model)), comments_table, format)


@actions.command("add")
def add_action(
    context: typer.Context,
    text: Text,
    owner: Annotated[str, option("Who is to do it.")],
    due: Annotated[str, option("By which day, as YYYY-MM-DD.")],
    model: About = None,
    quarter: QuarterOption = None,
    month: MonthOption = None,
    config: ConfigOption = None,
) -> None:
    """Add an action. It is in every pack until it is closed."""
    with open_database(settings_for(context, config)) as database:
        row = reviews.add_action(database, audit_now(), text, owner, due, model, period_given(quarter, month))
    say(f"Added action {row['id']} to the review of {row['period']}.")


@actions.command()
def close(
    context: typer.Context,
    number: Number,
    outcome: Annotated[str, option("What was done; it is recorded.")],
    quarter: QuarterOption = None,
    month: MonthOption = None,
    config: ConfigOption = None,
) -> None:
    """Close an action. The packs of earlier periods still show it as open."""
    with open_database(settings_for(context, config)) as database:
        row = reviews.close_action(database, audit_now(), number, outcome, period_given(quarter, month))
    say(f"Closed action {number} in the review of {row['closed_in']}.")


@actions.command("list")
def list_actions(
    context: typer.Context, model: ModelFilter = None, format: FormatOption = Format.table, config: ConfigOption = None
) -> None:
    """List the actions, closed ones too."""
    with open_database(settings_for(context, config)) as database, read_snapshot(database) as scope:
        _print(queries.actions(scope.given(model=model)), actions_table, format)


def _print(rows: list[Record], as_table: Callable[[list[Record]], DisplayTable], kind: Format) -> None:
    if kind is Format.table:
        print_table(as_table(rows))
    else:
        print_rows(kind, list(rows[0]) if rows else [], (list(row.values()) for row in rows))
