"""`coverwatch sql`."""

import sys
from typing import Annotated

import typer

from coverwatch.cli.options import ConfigOption, FormatOption, settings_for
from coverwatch.console.output import Format, print_rows
from coverwatch.services.database import open_database
from coverwatch_storage.queries.adhoc import read_only


def sql(
    context: typer.Context,
    query: Annotated[
        str, typer.Argument(help="One query on the monitoring views, or - to read it from standard input.")
    ],
    format: FormatOption = Format.table,
    config: ConfigOption = None,
) -> None:
    """Run a read-only SQL query. Times are shown in UTC."""
    text = sys.stdin.read() if query == "-" else query
    with (
        open_database(settings_for(context, config)) as database,
        read_only(database, text, keeps_limits=True) as table,
    ):
        print_rows(format, table.columns, table.rows)
