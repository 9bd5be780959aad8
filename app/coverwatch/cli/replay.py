"""`coverwatch replay`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from coverwatch.cli.options import ConfigOption, ModelOption, settings_for
from coverwatch.cli.output import local_time, say
from coverwatch.progress import Progress
from coverwatch.workspace import open_database
from coverwatch_monitor.errors import CoverwatchError
from coverwatch_storage import summaries
from coverwatch_storage.database import Database

if TYPE_CHECKING:
    from coverwatch.replay import Replay
    from coverwatch_streaming.files.loading import Tally


def replay(
    context: typer.Context,
    model: ModelOption = None,
    scores: Annotated[list[Path] | None, typer.Option(help="A file of scores. Repeatable.")] = None,
    labels: Annotated[list[Path] | None, typer.Option(help="A file of labels. Repeatable.")] = None,
    as_of: Annotated[str | None, typer.Option(help="Advance to this time; later events wait.")] = None,
    notify: Annotated[bool, typer.Option("--notify", help="Tell subscribers of alerts that are still firing.")] = False,
    config: ConfigOption = None,
) -> None:
    """Load files of scores and labels, and compute the figures up to the newest event's period."""
    from coverwatch.replay import Replay, parse_instant

    found = settings_for(context, config)
    name, settings = found.model(model)
    job = Replay(
        name,
        settings,
        found.folder,
        [*(("scores", path) for path in scores or []), *(("labels", path) for path in labels or [])],
        None if as_of is None else parse_instant(as_of, settings, "--as-of"),
        notify,
    )
    with open_database(found, create=True) as database:
        tallies = job.run(database, Progress())
        _report(database, job, tallies)
        if tallies and not any(tally.usable for tally in tallies):
            raise CoverwatchError("no event was usable: correct the files, or the model's `fields`")
        if notify:
            _deliver(database, name)


def _report(database: Database, job: "Replay", tallies: list["Tally"]) -> None:
    for (feed, path), tally in zip(job.files, tallies, strict=True):
        say(f"{path.name}: {tally.usable:,} {feed} read, {tally.rejected:,} rejected")
        if first := tally.first_rejection:
            say(f"first at {first.position}: {first.reason} (all are in rejected_events)", indent=2)
    totals = summaries.ledger_totals(database, job.name)
    if totals["clock"] is None:
        say(f"{job.name} has no dated events yet.")
        return
    say(
        f"{job.name} at {local_time(totals['clock'], totals['timezone'])}: {totals['loans']:,} loans, "
        f"{totals['joined']:,} joined to a label, {totals['judged']:,} judged; "
        f"{totals['orphans']:,} labelled ids have no score."
    )
    say(f"Alerts firing: {totals['firing']:,}. Next: `coverwatch status` and `coverwatch alerts`.")


def _deliver(database: Database, name: str) -> None:
    from coverwatch_storage.outbox import pending_count
    from coverwatch_streaming.delivery.courier import Courier
    from coverwatch_streaming.delivery.messages import enqueue_notifications

    with database.session() as connection:
        enqueue_notifications(connection, name)
    courier = Courier(database)
    courier.dispatch()
    courier.join()
    with database.session() as connection:
        if pending := pending_count(connection):
            raise CoverwatchError(
                f"{pending} notifications are undelivered: `coverwatch run` or another `replay --notify` retries them"
            )
