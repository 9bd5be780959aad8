"""Samples of a model's loans, whose cost does not grow with the ledger."""

from collections import defaultdict
from dataclasses import replace

from coverwatch_monitor.checks.sample import MOST_LABELS, SAMPLE_LOANS, History, Sample, SampledLoan, sample_of
from coverwatch_monitor.data.loans import Loans
from coverwatch_monitor.settings.events import Label, Score, Time, fields_of
from coverwatch_monitor.times import NEVER, parse_duration, to_micros
from coverwatch_storage.alerting.feed_health import SCORED_BY_ANY_SHARER
from coverwatch_storage.db.connection import Connection, optional_micros
from coverwatch_storage.ledger.read import LedgerLoanSource, reference_loans
from coverwatch_storage.ledger.score_versions import SCORE_COLUMNS
from coverwatch_storage.models.records import Model

_SAMPLE_BYTES = 32 * 2**20
_MOST_RESCORES = 36
# The share without a score in the latest window is set beside that in the others.
_WINDOWS = 4
_IDS = """
    SELECT DISTINCT hashtext(loan_id), loan_id AS id FROM (
        SELECT loan_id FROM ONLY coverwatch.{0}
            TABLESAMPLE SYSTEM (least(100, 100.0 * %(bytes)s / (1 + pg_relation_size('coverwatch.{0}')))) REPEATABLE (0)
        WHERE model_id + 0 = %(model)s ORDER BY hashtext(loan_id) LIMIT %(loans)s
    ) sampled ORDER BY 1, 2
"""
_SCORE, _LABEL = (
    ", ".join(
        f"(date_part('epoch', {field.name}) * 1e6)::bigint" if field.kind is Time else field.name
        for field in fields_of(event)
    )
    for event in (Score, Label)
)
_OWN = "WHERE model_id = %(model)s AND loan_id = id"
_SCORES = f"""
    SELECT s.* FROM ({{ids}}) ids, LATERAL (
        SELECT {_SCORE} FROM (
            SELECT {SCORE_COLUMNS} FROM ONLY coverwatch.{{table}} {_OWN}
            UNION ALL (
                SELECT {SCORE_COLUMNS} FROM coverwatch.score_versions {_OWN} AND %(once)s LIMIT {_MOST_RESCORES}
            )
        ) own OFFSET 0
    ) s LIMIT %(loans)s
"""
_LABELS = f"""
    SELECT l.* FROM unnest(%(ids)s::text[]) id, LATERAL (
        SELECT {_LABEL} FROM coverwatch.labels {_OWN} LIMIT {MOST_LABELS}
    ) l
"""
_LABELLED = f"SELECT id, {SCORED_BY_ANY_SHARER.format('l.id')} FROM ({_IDS.format('labels')}) l ORDER BY 1"
_UNSCORED = """
    SELECT min(scored_at), count(*) FILTER (WHERE NOT is_scored), count(*) FILTER (WHERE is_scored)
    FROM (
        SELECT model_id, scored_at, true AS is_scored FROM coverwatch.scores
        UNION ALL SELECT model_id, scored_at, false FROM coverwatch.unscored
    ) applicants
    WHERE model_id = %(model)s AND scored_at > (
        SELECT greatest(max(scored_at), (SELECT max(scored_at) FROM coverwatch.scores WHERE model_id = %(model)s))
        FROM coverwatch.unscored WHERE model_id = %(model)s
    ) - make_interval(secs => %(seconds)s)
    GROUP BY date_trunc('day', scored_at, %(zone)s)
"""


def stored_sample(connection: Connection, model: Model, *, with_values: bool = True) -> Sample:
    """Return a repeatable sample of the model's loans and of its reference file, for the checks on input."""
    settings = model.settings
    parameters = {"model": model.id, "bytes": _SAMPLE_BYTES, "loans": SAMPLE_LOANS, "once": not settings.is_repeated}
    table, scores = "account_scores" if settings.is_repeated else "scores", defaultdict[str, dict[int, Score]](dict)
    rows = connection.execute(_SCORES.format(ids=_IDS.format(table), table=table), parameters).fetchall()
    for score in map(Score._make, rows):
        scores[score.loan_id].setdefault(score.scored_at, score)
    if len(rows) == SAMPLE_LOANS and len(scores) > 1:  # the limit may have cut the last id short
        scores.popitem()
    histories = {name: History(sorted(own.values()), []) for name, own in scores.items()}
    for label in map(Label._make, connection.execute(_LABELS, {"model": model.id, "ids": list(scores)})):
        histories[label.loan_id].labels.append(label)
    labelled = connection.execute(_LABELLED, parameters).fetchall()
    values = zip(("the reference", "the scores"), _values(connection, model), strict=True) if with_values else ()
    return replace(
        sample_of(histories, settings, model.clock),
        field_names=model.field_names,
        labelled_ids=len(labelled),
        orphans=[loan for loan, scored in labelled if not scored],
        values={name: loans for name, loans in values if loans is not None and len(loans)},
        unscored=_unscored(connection, model) if settings.reading("scores").no_score_values else {},
        reference=reference_sample(connection, model),
        is_stored=True,
    )


def _unscored(connection: Connection, model: Model) -> dict[int, tuple[int, int]]:
    settings, found = model.settings, dict[int, tuple[int, int]]()
    seconds = _WINDOWS * max(parse_duration(settings.stability_window), settings.calendar.length) / 1e6
    for at, *counts in connection.execute(
        _UNSCORED, {"model": model.id, "seconds": seconds, "zone": settings.timezone}
    ):
        earlier = found.get(period := settings.calendar.index(to_micros(at)), (0, 0))
        found[period] = earlier[0] + counts[0], earlier[1] + counts[1]
    return found


def _values(connection: Connection, model: Model) -> tuple[Loans | None, Loans]:
    """Return a sample of the newest reference, and the latest scores, with their segments and features."""
    query = """
        SELECT id, valid_from, learn_until,
            (SELECT coalesce(max(row_number), 0) FROM coverwatch.reference_rows WHERE reference_id = id)
        FROM coverwatch.model_references WHERE model_id = %s ORDER BY valid_from DESC NULLS LAST LIMIT 1
    """
    reference_id, valid_from, learn_until, rows = connection.execute(query, [model.id]).fetchone() or (0, None, None, 0)
    ledger, fields = LedgerLoanSource(connection, model, NEVER), model.settings.attributes
    start = optional_micros(valid_from) or 0
    latest = ledger.latest_scored(start, NEVER, SAMPLE_LOANS, fields)
    if rows:
        return reference_loans(connection, model, reference_id, 1 + rows // SAMPLE_LOANS), latest
    if learn_until is None and len(latest) < SAMPLE_LOANS:
        return None, latest
    return ledger.earliest_scored(start, optional_micros(learn_until) or NEVER, SAMPLE_LOANS, fields), latest


def has_high_baseline(connection: Connection, model: Model) -> bool:
    """Return whether the book's latest reference has at least twice the odds of default that its PDs give."""
    query = """
        SELECT odds_ratio >= 2 FROM coverwatch.baselines WHERE (model_id, segment) = (%s, 'all')
        ORDER BY at DESC, valid_from DESC LIMIT 1
    """
    return connection.execute(query, [model.id]).fetchone() == (True,)


def reference_sample(connection: Connection, model: Model) -> Sample | None:
    """Return a sample of the accepted loans with a label in the reference file of the settings."""
    query = "SELECT id FROM coverwatch.model_references WHERE model_id = %s AND valid_from IS NULL AND source <> ''"
    reference = connection.execute(query, [model.id]).fetchone()
    if reference is None:
        return None
    query = f"""
        SELECT (
            SELECT encode(id_hash, 'hex') FROM coverwatch.reference_rows r
            WHERE (r.reference_id, r.row_number) = (v.reference_id, v.row_number)
        ), scored_at, pd, outcome, weight, usable
        FROM (
            SELECT reference_id, row_number, scored_at, pd, outcome, weight, count(*) OVER () AS usable
            FROM monitoring.reference_loans
            WHERE accepted AND num_nonnulls(outcome, value, class) > 0 AND reference_id = %s AND weight > 0
            ORDER BY hashint4(row_number) LIMIT {SAMPLE_LOANS}
        ) v
    """
    rows = connection.execute(query, reference).fetchall()
    loans = [
        SampledLoan(name or "", optional_micros(at), pd, True, [(None, outcome == 1)], weight=weight)
        for name, at, pd, outcome, weight, _ in rows
        if pd is not None
    ]
    return Sample(loans, labelled_ids=rows[0][-1] if rows else 0, is_reference=True)
