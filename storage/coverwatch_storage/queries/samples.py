"""Samples of a model's loans, whose cost does not grow with the ledger."""

from collections import defaultdict

from coverwatch_monitor.account_checks import AccountLabel, SampledAccount, with_accounts
from coverwatch_monitor.data.loans import Loans
from coverwatch_monitor.data.samples import Sample, SampledLoan
from coverwatch_monitor.settings.events import Label, Time, fields_of
from coverwatch_monitor.times import NEVER, to_micros
from coverwatch_storage.alerting.feed_health import SCORED_BY_ANY_SHARER
from coverwatch_storage.db.connection import Connection, one, optional_micros
from coverwatch_storage.ledger.read import LedgerLoanSource, reference_loans
from coverwatch_storage.models.records import Model

SAMPLE_LOANS = 20_000
MOST_RESCORES = 36
_SAMPLE_BYTES = 32 * 2**20
_SAMPLED = """
    SELECT {columns} FROM ONLY coverwatch.{table}
        TABLESAMPLE SYSTEM (least(100, 100.0 * %(bytes)s / (1 + pg_relation_size('coverwatch.{table}')))) REPEATABLE (0)
    WHERE model_id + 0 = %(model)s ORDER BY hashtext(loan_id) LIMIT %(loans)s
"""
_LABEL_VALUES = ", ".join(
    f"(date_part('epoch', {field.name}) * 1e6)::bigint" if field.kind is Time else field.name
    for field in fields_of(Label)
)
_LOANS = f"""
    SELECT loan_id, scored_at, pd, accepted, ARRAY(
        SELECT DISTINCT v.scored_at FROM coverwatch.score_versions v
        WHERE (v.model_id, v.loan_id) = (s.model_id, s.loan_id) AND v.scored_at > s.scored_at
        ORDER BY 1 LIMIT {MOST_RESCORES}
    ), l.* FROM ({_SAMPLED.format(columns="*", table="scores")}) s, LATERAL (
        SELECT json_agg(json_build_array({_LABEL_VALUES})) FROM coverwatch.labels
        WHERE (model_id, loan_id) = (s.model_id, s.loan_id)
    ) l
"""
_LABELLED = f"""
    SELECT loan_id, {SCORED_BY_ANY_SHARER.format("l.loan_id")}
    FROM (SELECT DISTINCT loan_id FROM ({_SAMPLED.format(columns="loan_id", table="labels")}) sampled) l ORDER BY 1
"""
_ACCOUNT_SCORES = f"""
    SELECT s.* FROM (
        SELECT DISTINCT hashtext(loan_id), loan_id AS account
        FROM ({_SAMPLED.format(columns="loan_id", table="account_scores")}) sampled ORDER BY 1, 2
    ) a, LATERAL (
        SELECT loan_id, scored_at, pd, accepted FROM coverwatch.account_scores
        WHERE model_id = %(model)s AND loan_id = account ORDER BY scored_at + interval '0'
    ) s LIMIT %(loans)s
"""
_ACCOUNT_LABELS = """
    SELECT l.* FROM unnest(%(accounts)s::text[]) account, LATERAL (
        SELECT loan_id, is_default, observed_at, defaulted_at, cured_at, scored_at FROM coverwatch.labels
        WHERE model_id = %(model)s AND loan_id = account LIMIT 1000
    ) l
"""


def ledger_sample(connection: Connection, model: Model) -> Sample:
    """Return a repeatable sample of the model's loans and labels, for the checks on input."""
    parameters = {"model": model.id, "bytes": _SAMPLE_BYTES, "loans": SAMPLE_LOANS}
    if model.settings.is_repeated:
        return _account_sample(connection, model, parameters)
    loans = [
        SampledLoan(loan, optional_micros(at), pd, accepted, rescored_at=tuple(map(to_micros, again))).with_life(
            list(map(Label._make, labels or ())), model.settings
        )
        for loan, at, pd, accepted, again, labels in connection.execute(_LOANS, parameters)
    ]
    labelled = connection.execute(_LABELLED, parameters).fetchall()
    said = [at for loan in loans for at, bad in loan.labels if at is not None]
    dated = any(at is not None and not bad for loan in loans for at, bad in loan.labels)
    as_of = max(said) if dated else model.clock
    return Sample(loans, len(labelled), [loan for loan, scored in labelled if not scored], as_of)


def value_samples(connection: Connection, model: Model) -> tuple[Loans | None, Loans]:
    """Return a sample of the newest reference, and the latest scores, with their segments and features."""
    query = """
        SELECT id, valid_from, learn_until,
            (SELECT coalesce(max(row_number), 0) FROM coverwatch.reference_rows WHERE reference_id = id)
        FROM coverwatch.model_references WHERE model_id = %s ORDER BY valid_from DESC NULLS LAST LIMIT 1
    """
    reference_id, valid_from, learn_until, rows = connection.execute(query, [model.id]).fetchone() or (0, None, None, 0)
    ledger, fields = LedgerLoanSource(connection, model, NEVER), model.settings.describing_fields
    start = optional_micros(valid_from) or 0
    latest = ledger.latest_scored(start, NEVER, SAMPLE_LOANS, fields)
    if rows:
        return reference_loans(connection, model, reference_id, 1 + rows // SAMPLE_LOANS), latest
    if learn_until is None and len(latest) < SAMPLE_LOANS:
        return None, latest
    return ledger.earliest_scored(start, optional_micros(learn_until) or NEVER, SAMPLE_LOANS, fields), latest


def _account_sample(connection: Connection, model: Model, parameters: dict[str, int]) -> Sample:
    """Return a sample of whole accounts, for a model that scores them repeatedly."""
    scores, labels = defaultdict[str, list[SampledLoan]](list), defaultdict[str, list[AccountLabel]](list)
    rows = connection.execute(_ACCOUNT_SCORES, parameters).fetchall()
    for account, at, pd, accepted in rows:
        scores[account].append(SampledLoan(account, optional_micros(at), pd, accepted))
    if len(rows) == SAMPLE_LOANS and len(scores) > 1:  # the limit may have cut the last account short
        scores.popitem()
    for account, default, *times in connection.execute(_ACCOUNT_LABELS, {**parameters, "accounts": list(scores)}):
        labels[account].append(AccountLabel(default, *map(optional_micros, times)))
    labelled = connection.execute(_LABELLED, parameters).fetchall()
    dated = [one.observed_at for own in labels.values() for one in own if one.observed_at and one.default is False]
    orphans = [account for account, scored in labelled if not scored]
    accounts = {account: SampledAccount(own, labels[account]) for account, own in scores.items()}
    return with_accounts(Sample([], len(labelled), orphans, max(dated, default=model.clock)), accounts, model.settings)


def has_high_baseline(connection: Connection, model: Model) -> bool:
    """Return whether the book's latest reference has at least twice the odds of default that its PDs give."""
    query = """
        SELECT odds_ratio >= 2 FROM coverwatch.baselines WHERE (model_id, segment) = (%s, 'all')
        ORDER BY at DESC, valid_from DESC LIMIT 1
    """
    return connection.execute(query, [model.id]).fetchone() == (True,)


def reference_sample(connection: Connection, model: Model) -> tuple[Sample, int] | None:
    """Return a sample of the reference file in the settings, and its number of accepted loans with a label."""
    usable = """
        FROM monitoring.reference_loans WHERE accepted AND num_nonnulls(outcome, value, class) > 0 AND reference_id = %s
            AND weight > 0
    """
    query = "SELECT id FROM coverwatch.model_references WHERE model_id = %s AND valid_from IS NULL AND source <> ''"
    reference = connection.execute(query, [model.id]).fetchone()
    if reference is None:
        return None
    rows = connection.execute(
        f"SELECT pd, outcome, weight {usable} ORDER BY hashint4(row_number) LIMIT {SAMPLE_LOANS}", reference
    )
    loans = [
        SampledLoan("", None, pd, True, [(None, outcome == 1)], weight=weight)
        for pd, outcome, weight in rows
        if pd is not None
    ]
    return Sample(loans, is_reference=True), one(connection, f"SELECT count(*) {usable}", reference)[0]
