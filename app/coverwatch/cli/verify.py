"""`coverwatch verify`."""

from datetime import datetime
from typing import TYPE_CHECKING, Annotated

import typer

from coverwatch.cli.options import ConfigOption, ModelFilter, settings_for
from coverwatch.console.output import local_time, say
from coverwatch.console.progress import Progress
from coverwatch.services.database import open_database
from coverwatch_monitor.errors import CoverwatchError
from coverwatch_monitor.times import BEGINNING, to_datetime
from coverwatch_storage.db.connection import Database
from coverwatch_storage.queries import models as model_queries

if TYPE_CHECKING:
    from coverwatch_streaming.processing.verification import Verification


def verify(
    context: typer.Context,
    model: ModelFilter = None,
    repair: Annotated[
        bool, typer.Option("--repair", help="Restate the figures if they differ, then check again.")
    ] = False,
    config: ConfigOption = None,
) -> None:
    """Recompute every figure from the ledger and compare. Exits with 1 if figures differ or are missing."""
    with open_database(settings_for(context, config)) as database:
        models = model_queries.models(database, model)
        if not models:
            raise CoverwatchError("the database has no model to verify: check database_url, or load events first")
        failed = [found["model"] for found in models if not _check(database, found["model"], found["timezone"], repair)]
        has_scores = model_queries.has_scores(database, model)
    if failed:
        raise CoverwatchError(
            f"the figures of {', '.join(failed)} are not verified: `coverwatch verify --repair` restates them, and a "
            "worker or `coverwatch replay` computes any that are missing"
        )
    if not has_scores:
        raise CoverwatchError("there are no scores and no figures to verify: check database_url, or load events first")


def _check(database: Database, name: str, zone: str, repair: bool) -> bool:
    """Verify one model, repairing it if asked, and return whether its figures match."""
    from coverwatch_streaming.processing import verification
    from coverwatch_streaming.processing.runner import EngineRunner

    if verification.awaits_recomputing(database, name):
        say(f"{name}: a new release or changed settings have outdated the figures, so they are restated first.")
        Progress().follow(f"Restating {name}", EngineRunner(database, name).advance())
    with Progress().advancing(f"Recomputing {name}") as on_slice:
        found = verification.verify(database, name, on_slice)
    _report(name, zone, found)
    verified = not found.difference_count and found.unchecked_from != BEGINNING and found.missing_until is None
    if verified or not repair:
        return verified
    verification.request_restatement(database, name)
    Progress().follow(f"Restating {name}", EngineRunner(database, name).advance())
    return _check(database, name, zone, repair=False)


def _report(name: str, zone: str, found: "Verification") -> None:
    if found.unchecked_from == BEGINNING:
        say(f"{name}: every figure awaits a restatement, so nothing was compared.")
        return
    outcome = f"{found.difference_count:,} differ" if found.difference_count else "all match"
    if found.rows or found.difference_count:
        say(f"{name}: {found.rows:,} rows recomputed from the ledger; {outcome}.")
    else:
        say(f"{name}: there are no figures to compare.")
    if found.missing_until is not None:
        until = local_time(to_datetime(found.missing_until), zone)
        say(f"Figures are missing: the ledger has periods that ended by {until}, and were never computed.", indent=2)
    for difference in found.differences:
        key = ", ".join(
            f"{column} {local_time(value, zone) if isinstance(value, datetime) else value}"
            for column, value in difference.key.items()
        )
        say(f"{difference.table}{f' ({key})' if key else ''}: {difference.what}", indent=2)
    if found.frozen_at != BEGINNING:
        frozen = local_time(to_datetime(found.frozen_at), zone)
        say(
            f"Figures up to {frozen} are frozen: retention has removed their loans, so they were not compared.",
            indent=2,
        )
    if found.unchecked_from is not None:
        since = local_time(to_datetime(found.unchecked_from), zone)
        say(f"Figures from {since} on await a restatement after late events, and were not compared.", indent=2)
        say("`coverwatch status` shows how far that has got.", indent=2)
