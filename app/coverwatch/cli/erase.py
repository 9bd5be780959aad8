"""`coverwatch erase`."""

from typing import Annotated

import typer

from coverwatch.cli.options import ConfigOption, ModelFilter, settings_for
from coverwatch.console.output import say
from coverwatch.console.progress import Progress
from coverwatch.services.database import open_database
from coverwatch_monitor.errors import UsageError
from coverwatch_storage.ledger import erasure
from coverwatch_storage.models.records import load_model, model_lock, save_progress
from coverwatch_storage.queries import models as model_queries

_REPORTS_KEEP = (
    "They hold no ids, but their figures count these applicants, and they may name a value of a segment or a field "
    "that only they had."
)


def erase(
    context: typer.Context,
    ids: Annotated[list[str], typer.Argument(help="Ids as the view loans shows them.")],
    model: ModelFilter = None,
    config: ConfigOption = None,
) -> None:
    """Erase applicants' scores, labels, reference rows and rejected events for good, and restate the figures.

    Monthly reports that have been issued, and notifications that have been sent, stay as they are.
    """
    from coverwatch_monitor.times import BEGINNING, NEVER
    from coverwatch_shared.errors import InvalidEvent
    from coverwatch_shared.values import read_id
    from coverwatch_storage.ledger.exit_queries import exits_in_use
    from coverwatch_storage.results.references import erase_reference_rows
    from coverwatch_storage.results.reports import count_reports
    from coverwatch_storage.results.restatements import mark_stale
    from coverwatch_streaming.processing.runner import EngineRunner

    try:
        loans = list(dict.fromkeys(map(read_id, ids)))
    except InvalidEvent as error:
        raise UsageError(f"an id {error}: give it as the view loans shows it") from None
    with open_database(settings_for(context, config)) as database:
        if model is None:
            with database.transaction() as connection:
                erasure.erase_from_later_models(connection, loans)
        for name in (found["model"] for found in model_queries.models(database, model)):
            with database.session() as connection, model_lock(connection, name), connection.transaction():
                stored = load_model(connection, name)
                had_endings = exits_in_use(connection, stored).end_early
                rows = erasure.erase(connection, stored.id, loans)
                if had_endings and not exits_in_use(connection, stored).end_early:  # so no cohort has endings now
                    mark_stale(connection, stored, [(BEGINNING, NEVER)], "an erasure")
                in_references = erase_reference_rows(connection, stored)
                save_progress(connection, stored)
                reports = count_reports(connection, stored.id)
            rows = [count + in_references[erasure.id_hash(loan)] for count, loan in zip(rows, loans, strict=True)]
            say(f"{name}: {sum(rows):,} rows erased; {rows.count(0):,} of the ids had none. They stay erased.")
            if reports:
                say(f"Monthly reports that stay as they were issued: {reports:,}. {_REPORTS_KEEP}", indent=2)
            Progress().follow("Restating figures", EngineRunner(database, name).advance())
