"""`coverwatch report` and `coverwatch sign-off`."""

from dataclasses import astuple
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from coverwatch.cli.options import ConfigOption, MonthOption, QuarterOption, option, period_given, settings_for
from coverwatch.console.output import Format, print_rows, say
from coverwatch.console.progress import Progress
from coverwatch.reporting import reviews
from coverwatch.reporting.periods import MONTH
from coverwatch.services.database import open_database
from coverwatch_monitor.errors import UsageError
from coverwatch_storage.db.connection import Database
from coverwatch_storage.queries.context import read_snapshot
from coverwatch_streaming.runtime import audit_now

if TYPE_CHECKING:
    from coverwatch.reporting.document import Document

Models = Annotated[list[str] | None, option("Only this model. Can be repeated.", "--model")]


def report(
    context: typer.Context,
    quarter: QuarterOption = None,
    month: MonthOption = None,
    models: Models = None,
    pack: Annotated[bool, typer.Option("--pack", help="Write a pack even for one model's month.")] = False,
    fresh: Annotated[bool, typer.Option("--fresh", help="Make a pack anew, even if one has been signed.")] = False,
    out: Annotated[Path | None, option("The HTML file; the xlsx goes beside it. Else named by its period.")] = None,
    config: ConfigOption = None,
) -> None:
    """Write the monitoring pack of all models, or one model's monthly report: HTML that prints well, and an xlsx.

    Without a period, it is of the last month that the figures have completed.
    """
    found, period, chosen = settings_for(context, config), period_given(quarter, month), models or []
    is_one_model = len(chosen) == 1 or (not chosen and len(found.models) + len(found.broken_models) == 1)
    with open_database(found) as database:
        if is_one_model and not (quarter or pack):
            _write_monthly(database, found.model_name(chosen[0] if chosen else None), month, out)
            return
        with database.session() as connection:
            period = reviews.period_of(connection, period, chosen, MONTH).name
        _write_pack(database, period, chosen, fresh, out)


def sign_off(
    context: typer.Context,
    quarter: QuarterOption = None,
    month: MonthOption = None,
    models: Models = None,
    digest: Annotated[
        str | None, option("The hash that `report` printed. Any other pack is refused.", "--hash")
    ] = None,
    note: Annotated[str | None, option("Such as your role, or a reservation; it is recorded.")] = None,
    fresh: Annotated[bool, typer.Option("--fresh", help="Sign a new pack in place of one that was signed.")] = False,
    config: ConfigOption = None,
) -> None:
    """Sign a pack. It is stored as it stands, and `report` then gives that very file."""
    if (period := period_given(quarter, month)) is None:
        raise UsageError("say which pack you sign, with --quarter or --month")
    with open_database(settings_for(context, config)) as database, Progress().bar("Signing the pack"):
        signed = reviews.sign_off(database, audit_now(), period, models or [], digest=digest, note=note, fresh=fresh)
    say(f"Signed the pack for {period}. Its SHA-256 is {signed}.")


def _write_monthly(database: Database, name: str, month: str | None, out: Path | None) -> None:
    from coverwatch.reporting.monthly import monthly_report
    from coverwatch.reporting.months import Month

    with read_snapshot(database) as scope, Progress().bar("Writing the report"):
        scope, stored = scope.of(name)
        latest = Month.holding(stored.computed_to or 0, stored.settings).earlier(1)
        chosen = latest if month is None else Month.named(month, stored.settings)
        document = monthly_report(scope, stored, chosen)
    write_document(document, out or Path(f"{stored.name}-{chosen.name}.html"))


def _write_pack(database: Database, period: str, models: list[str], fresh: bool, out: Path | None) -> None:
    from coverwatch.reporting.document import write_files

    with Progress().bar("Writing the pack"):
        issue = reviews.issue(database, period, models, fresh=fresh)
    page, workbook = write_files(out or Path(f"pack-{period}.html"), issue.files.html, issue.files.xlsx)
    for found in issue.conclusions:
        say(f"{found.topic}: {found.text}")
    if issue.is_signed:
        say("This is the pack as it was signed. For one with today's figures and record, add --fresh.")
    say(f"Wrote {page} and {workbook}.", "bold")
    say(f"Its SHA-256 is {issue.files.hash}.")


def write_document(document: "Document", out: Path, kind: Format = Format.table) -> None:
    """Write a report's two files, and print its conclusions."""
    page, workbook = document.write(out)
    if kind is not Format.table:
        print_rows(kind, ("topic", "tone", "text"), map(astuple, document.conclusions))
        return
    for found in document.conclusions:
        say(f"{found.topic}: {found.text}")
    say(f"Wrote {page} and {workbook}.", "bold")
