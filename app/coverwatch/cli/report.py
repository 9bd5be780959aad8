"""`coverwatch report`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from coverwatch.cli.options import ConfigOption, ModelOption, settings_for
from coverwatch.cli.output import say
from coverwatch.progress import Progress
from coverwatch.workspace import open_database
from coverwatch_monitor.errors import UsageError
from coverwatch_storage.showing.scope import looking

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
    with open_database(found) as database, looking(database) as scope, Progress().bar("Writing the report"):
        scope, stored = scope.of(model or found.model(None)[0])
        latest = Month.holding(stored.computed_to or 0, stored.settings).earlier(1)
        chosen = latest if month is None else Month.named(month, stored.settings)
        document = monthly_report(scope, stored, chosen)
    write_document(document, out or Path(f"{stored.name}-{chosen.name}.html"))


def write_document(document: "Document", out: Path) -> None:
    if out.is_dir():
        raise UsageError(f"{out} is a folder: give --out a file's name, such as report.html")
    page = out.with_suffix(".html") if out.suffix.lower() == ".xlsx" else out
    workbook = (
        page.with_suffix(".xlsx") if page.suffix.lower() in (".html", ".htm") else page.with_name(f"{page.name}.xlsx")
    )
    try:
        page.parent.mkdir(parents=True, exist_ok=True)
        page.write_bytes(document.html())
        workbook.write_bytes(document.xlsx())
    except OSError as error:
        raise UsageError(f"cannot write {error.filename}: {error.strerror}. Choose another place with --out.") from None
    for found in document.conclusions:
        say(f"{found.topic}: {found.text}")
    say(f"Wrote {page} and {workbook}.", "bold")
