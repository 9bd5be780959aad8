"""Deleting a model's events, after they were read wrongly."""

from collections.abc import Sequence

from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.settings.input import Feed
from coverwatch_monitor.times import BEGINNING, NEVER
from coverwatch_storage.db.connection import Connection
from coverwatch_storage.db.core import schema
from coverwatch_storage.ledger.erasure import exclude_writers
from coverwatch_storage.ledger.write import LABEL_TIME
from coverwatch_storage.models.records import Model, save_progress
from coverwatch_storage.results import checkpoints, rating_migrations, tables
from coverwatch_storage.results.restatements import end_sweep, mark_stale, record_progress


def clear_events(connection: Connection, model: Model, feeds: Sequence[Feed]) -> int:
    """Delete the feeds' events and all results, and return the number of events deleted.

    Call it in a transaction, under the model's lock.
    """
    if model.frozen_at != BEGINNING:
        raise UsageError(f"retention has frozen figures of {model.name} that could not be made again: add a new model")
    exclude_writers(connection, model.id)
    removed, topics = 0, {"scores": model.settings.scores_topic, "labels": model.settings.labels_topic}
    tables_of = {
        "scores": (schema.scores, schema.score_versions, schema.unscored, schema.exploration),
        "labels": (schema.labels,),
    }
    rejected = schema.rejected_events
    for feed in feeds:
        counts = [connection.run(table.delete().filter_by(model_id=model.id)).rowcount for table in tables_of[feed]]
        removed += counts[0]
        connection.run(rejected.delete().filter_by(model_id=model.id, feed=feed).where(rejected.c.reason != "erased"))
        connection.run(schema.offsets.delete().filter_by(model_id=model.id, topic=topics[feed]))
        connection.run(schema.sources.delete().filter_by(model_id=model.id, feed=feed))
    _rewind(connection, model)
    return removed


def _rewind(connection: Connection, model: Model) -> None:
    """Discard the model's results, checkpoints and clock, which misread dates may have moved too far.

    Alerts are reconciled when the engine next runs.
    """
    mark_stale(connection, model, [(BEGINNING, NEVER)], "a reset")
    checkpoints.discard_after(connection, model.id, BEGINNING)
    tables.discard_after(connection, model.id, BEGINNING)
    rating_migrations.discard(connection, model)
    for table in (schema.plan_status, schema.plan_answers, schema.plan_changes, schema.clock_moves):
        connection.run(table.delete().filter_by(model_id=model.id))
    model.stale, reached = [], model.computed_to or BEGINNING
    record_progress(connection, model, reached, 0)
    end_sweep(connection, model)
    model.clock = model.computed_to = model.wake_at = model.as_of = None
    model.alerts_due = True
    save_progress(connection, model)
    connection.run(schema.models.update().filter_by(id=model.id).values(upgrade_clock=None, held_to=None))
    # Rebuild `batches` from the remaining events, so that labels dated after the next clock are still processed.
    connection.run(schema.batches.delete().filter_by(model_id=model.id))
    connection.execute(
        f"""
        INSERT INTO coverwatch.batches (id, model_id, has_labels, newest_event)
        SELECT batch_id, %(model)s, true, max({LABEL_TIME})
        FROM coverwatch.labels WHERE model_id = %(model)s GROUP BY batch_id
        """,
        {"model": model.id},
    )
