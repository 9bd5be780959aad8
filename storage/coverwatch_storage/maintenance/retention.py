"""Removing old loans from the ledger, and freezing the figures that came from them."""

from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import parse_span
from coverwatch_storage.db.connection import Connection, one, optional_datetime
from coverwatch_storage.db.core import schema
from coverwatch_storage.ledger.erasure import delete_loans
from coverwatch_storage.ledger.write import LABEL_TIME, SHORT_HASH
from coverwatch_storage.maintenance.retention_hold import may_freeze_to
from coverwatch_storage.models.records import Model, save_progress
from coverwatch_storage.models.retention_delay import retention_in_force
from coverwatch_storage.results import checkpoints
from coverwatch_storage.results.references import keep_reference_loans

# Short transactions keep vacuum and replication moving.
_LOANS_AT_ONCE = 50_000
_REMEMBER_REMOVED = f"""
    INSERT INTO coverwatch.removed_loans SELECT %s, {SHORT_HASH} FROM unnest(%s::text[]) loan_id ON CONFLICT DO NOTHING
"""
_PRUNE_ACCOUNT_SCORES = """
    DELETE FROM coverwatch.account_scores WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM coverwatch.account_scores WHERE model_id = %(model)s AND scored_at < %(before)s LIMIT %(most)s
    )) RETURNING loan_id
"""
_OF_ACCOUNTS = "model_id = %(model)s AND loan_id = ANY (%(accounts)s)"
# While an account has scores, its defaults, cures, exits and corrections stay, with the tape's last row before the cut:
# they say whether the scores that remain were made in default.
_PRUNE_ACCOUNT_LABELS = f"""
    DELETE FROM coverwatch.labels l WHERE {_OF_ACCOUNTS} AND CASE
        WHEN NOT EXISTS (SELECT FROM coverwatch.account_scores WHERE (model_id, loan_id) = (l.model_id, l.loan_id))
            THEN coalesce({LABEL_TIME} <= %(clock)s, true)
        WHEN cured_at IS NOT NULL OR arrears_at >= %(before)s THEN false
        WHEN scored_at IS NULL AND num_nonnulls(booked_at, closed_at, excluded) > 0 AND tape_status IS NULL THEN false
        WHEN tape_status IS NOT NULL THEN EXISTS (
            SELECT FROM coverwatch.labels WHERE (model_id, loan_id) = (l.model_id, l.loan_id)
                AND tape_status IS NOT NULL AND observed_at > l.observed_at AND observed_at < %(before)s
        )
        WHEN scored_at IS NOT NULL THEN scored_at < %(before)s AND NOT EXISTS (
            SELECT FROM coverwatch.labels WHERE (model_id, loan_id, scored_at) = (l.model_id, l.loan_id, l.scored_at)
                AND defaulted_at IS NOT NULL
        )
        ELSE is_default IS NULL AND arrears_at < %(before)s
    END
"""


def freeze(connection: Connection, model: Model, restated_as_of: int) -> None:
    """Freeze the results up to the newest checkpoint that keeps every loan within the retention period.

    Frozen results are never recomputed, so `prune` can then delete the loans that they came from. The period is
    counted back from the clock `restated_as_of`, by which every late event has been taken into the figures.
    """
    if model.settings.retention is None:
        return
    retention, _ = retention_in_force(connection, model.id, model.settings.retention)
    if retention is None:
        return
    keep_from = (-parse_span(retention)).after(restated_as_of, model.settings.calendar.zone)
    eligible = [at for at in checkpoints.times(connection, model.id) if _oldest_needed(model.settings, at) <= keep_from]
    if not _frees_loans(connection, model, eligible):
        return
    allowed = may_freeze_to(connection, model, eligible[-1])
    eligible = [at for at in eligible if at <= allowed]
    if not _frees_loans(connection, model, eligible):
        return
    oldest_needed = max(model.pruned_before, _oldest_needed(model.settings, eligible[-1]))
    with connection.transaction():
        keep_reference_loans(connection, model, max(model.pruned_before, model.history_from), oldest_needed)
        model.frozen_at, model.pruned_before = eligible[-1], oldest_needed
        checkpoints.discard_before(connection, model.id, model.frozen_at)
        save_progress(connection, model)
        _remove_strays(connection, model)


def prune(connection: Connection, model: Model) -> bool:
    """Remove some loans that no figure needs any more. Returns whether there may be others."""
    if model.settings.is_repeated:
        return _prune_accounts(connection, model)
    query = """
        SELECT ARRAY(SELECT loan_id FROM coverwatch.scores WHERE model_id = %s AND scored_at < %s LIMIT %s)
    """
    (loans,) = one(connection, query, [model.id, optional_datetime(model.pruned_before), _LOANS_AT_ONCE])
    if loans:
        with connection.transaction():
            delete_loans(connection, model.id, loans)
            connection.execute(_REMEMBER_REMOVED, [model.id, loans], prepare=False)
    return len(loans) == _LOANS_AT_ONCE


def _prune_accounts(connection: Connection, model: Model) -> bool:
    """Remove some old scores of accounts, and the labels that no later score needs."""
    before, clock = optional_datetime(model.pruned_before), optional_datetime(model.clock)
    parameters = {"model": model.id, "before": before, "clock": clock, "most": _LOANS_AT_ONCE}
    with connection.transaction():
        accounts = [account for (account,) in connection.execute(_PRUNE_ACCOUNT_SCORES, parameters)]
        for statement in (
            f"DELETE FROM coverwatch.score_versions WHERE {_OF_ACCOUNTS} AND scored_at < %(before)s",
            f"DELETE FROM coverwatch.exploration WHERE {_OF_ACCOUNTS} AND scored_from < %(before)s",
            _PRUNE_ACCOUNT_LABELS,
        ):
            if accounts:
                connection.execute(statement, {**parameters, "accounts": list(set(accounts))}, prepare=False)
    return len(accounts) == _LOANS_AT_ONCE


def _frees_loans(connection: Connection, model: Model, eligible: list[int]) -> bool:
    """Return whether freezing up to the last of these checkpoints would let any loan go, strays apart."""
    if not eligible or eligible[-1] <= model.frozen_at:
        return False
    first, end = optional_datetime(model.history_from), optional_datetime(_oldest_needed(model.settings, eligible[-1]))
    scores, scored_at = schema.scores.select().filter_by(model_id=model.id), schema.scores.c.scored_at
    return connection.exists(scores.where(scored_at >= first, scored_at < end))


def _oldest_needed(settings: ModelSettings, checkpoint: int) -> int:
    """Return the earliest scoring time that the steps after a checkpoint read."""
    calendar = settings.calendar
    return calendar.start(settings.first_unjudged(calendar.start(calendar.index(checkpoint))))


def _remove_strays(connection: Connection, model: Model) -> None:
    """Delete labels and applicants without a score, and rejected events, from before the retention period."""
    connection.execute(
        f"""
        DELETE FROM coverwatch.labels l WHERE model_id = %s AND coalesce({LABEL_TIME}, scored_at) < %s
            AND NOT EXISTS (SELECT FROM coverwatch.scores s WHERE (s.model_id, s.loan_id) = (l.model_id, l.loan_id))
        """,
        [model.id, optional_datetime(model.pruned_before)],
    )
    unscored = schema.unscored.delete().filter_by(model_id=model.id)
    connection.run(unscored.where(schema.unscored.c.scored_at < optional_datetime(model.pruned_before)))
    old = schema.rejected_events.c.rejected_at < optional_datetime(model.pruned_before)
    connection.run(schema.rejected_events.delete().filter_by(model_id=model.id).where(old))
