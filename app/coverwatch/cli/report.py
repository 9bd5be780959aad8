"""`coverwatch report`."""

from dataclasses import astuple
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from coverwatch.cli.options import ConfigOption, ModelOption, settings_for
from coverwatch.console.output import Format, print_rows, say
from coverwatch.console.progress import Progress
from coverwatch.services.database import open_database
from coverwatch_storage.queries.context import read_snapshot

if TYPE_CHECKING:
    from coverwatch.reporting.document import Document


def report(
    context: typer.Context,
    model: ModelOption = None,
    month: Annotated[
        str | None, typer.Option(help="As YYYY-MM. Else the last that the model's clock has completed.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="The HTML file; the xlsx goes beside it. Else MODEL-MONTH.html.")
    ] = None,
    config: ConfigOption = None,
) -> None:
    """Write a month's monitoring report: one HTML file that prints well, and an xlsx of its tables."""
    from coverwatch.reporting.monthly import monthly_report
    from coverwatch.reporting.months import Month

    found = settings_for(context, config)
    with open_database(found) as database, read_snapshot(database) as scope, Progress().bar("Writing the report"):
        scope, stored = scope.of(found.model_name(model))
        latest = Month.holding(stored.computed_to or 0, stored.settings).earlier(1)
        chosen = latest if month is None else Month.named(month, stored.settings)
        document = monthly_report(scope, stored, chosen)
    write_document(document, out or Path(f"{stored.name}-{chosen.name}.html"))


def write_document(document: "Document", out: Path, kind: Format = Format.table) -> None:
    """Write a report's two files, and print its conclusions."""
    page, workbook = document.write(out)
    if kind is not Format.table:
        print_rows(kind, ("topic", "tone", "text"), map(astuple, document.conclusions))
        return
    for found in document.conclusions:
        say(f"{found.topic}: {found.text}")
    say(f"Wrote {page} and {workbook}.", "bold")
