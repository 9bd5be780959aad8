"""Reading the ledger and the references as the engine's columns. The join with labels happens in Postgres."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from coverwatch_monitor.arrays import Bools, Floats, Ints
from coverwatch_monitor.data.loans import UNLABELLED, UNRECORDED, Loans
from coverwatch_monitor.data.values.spellings import narrowed, with_amounts_read
from coverwatch_monitor.settings.input import Feed
from coverwatch_monitor.times import NEVER
from coverwatch_storage.db.connection import POSTGRES_EPOCH, Connection, one, optional_datetime, optional_micros
from coverwatch_storage.ledger import account_queries as accounts
from coverwatch_storage.ledger.attribute_parser import read_columns
from coverwatch_storage.models.horizons import HORIZON_END, WAIT_END, horizon_parameters
from coverwatch_storage.models.records import Model

Packed = list[tuple[Any, ...]]
# Postgres packs each loan into one of these, so that Python touches no row.
_RECORD = np.dtype(
    [
        ("scored_at", ">i8"),
        ("pd", ">f8"),
        ("accepted", "?"),
        ("outcome", ">i4"),
        ("reported_at", ">i8"),
        ("order", ">u8"),
        ("draw", ">u8"),
        ("value", ">f8"),
    ]
)
_REFERENCE_RECORD = np.dtype([*_RECORD.descr, ("arrears_at", ">i8")])
_PACKED = """
    SELECT
        string_agg(
            timestamptz_send(coalesce(scored_at, 'infinity')) || float8send(pd) || boolsend(accepted)
                || int4send(coalesce(outcome, -1)) || timestamptz_send(coalesce(reported_at, 'infinity')) || hash
                || float8send(coalesce(value, 'NaN')){arrears},
            ''
        ),
        textsend(string_agg(attributes, ''))
    FROM ({loans}) loans {grouping}
"""
_ID_HASH = "substr(sha256(textsend(loan_id)), 1, 16) AS hash"
# Only matured loans need the random draw from SHA-256. For others, any fixed order makes sums repeatable.
_CHEAP_HASH = "int8send(hashtextextended(loan_id, 0)) || int8send(0) AS hash"
_OUTCOME = f"""
    LATERAL coverwatch.outcome_of(%(model)s, loan_id, scored_at, {HORIZON_END}, %(defaults_only)s, %(clock)s, '{{}}') o
"""
_REPORTED_IN_TIME = f"o.reported_at BETWEEN scored_at AND {WAIT_END}"
_IN_RANGE = "model_id = %(model)s AND scored_at >= %(start)s AND scored_at < %(end)s"
_SCORED = f"""
    SELECT *, NULL::integer AS outcome, NULL::timestamptz AS reported_at, NULL::float8 AS value, {_CHEAP_HASH}
    FROM ONLY coverwatch.scores WHERE {_IN_RANGE}
"""
# Scores may be dated only to the day or the month, so ties go by transaction, and within one by place in the table.
_LATEST_ARRIVALS = """
    SELECT *, NULL::integer AS outcome, NULL::timestamptz AS reported_at, NULL::float8 AS value,
        int8send(row_number() OVER (ORDER BY scored_at, age DESC, place)) || int8send(0) AS hash
    FROM (
        SELECT s.*, age(s.xmin), s.ctid AS place FROM {scores}
        ORDER BY scored_at DESC, age, place DESC LIMIT {most}
    ) latest
"""
_MATURED = f"""
    SELECT scores.*, coalesce(o.outcome, %(silence)s) AS outcome,
        CASE WHEN {_REPORTED_IN_TIME} THEN o.reported_at END AS reported_at, o.value, {_ID_HASH}
    FROM ONLY coverwatch.scores, {_OUTCOME} WHERE {_IN_RANGE} AND accepted
"""
_REPORTED = f"""
    SELECT s.*, 1 AS outcome, o.reported_at, NULL::float8 AS value, {_CHEAP_HASH}
    FROM (
        SELECT DISTINCT loan_id AS reported_id FROM coverwatch.labels
        WHERE model_id = %(model)s AND is_default
            AND coalesce(observed_at, defaulted_at) >= %(start)s AND coalesce(observed_at, defaulted_at) < %(end)s
    ) l,
    LATERAL (SELECT * FROM ONLY coverwatch.scores WHERE model_id = %(model)s AND loan_id = reported_id OFFSET 0) s,
    {_OUTCOME}
    WHERE accepted AND o.reported_at >= %(start)s AND o.reported_at < %(end)s AND {_REPORTED_IN_TIME}
"""
# When the loan of the score `s` was first known to be behind. Like defaults, arrears of long before are not its own.
FIRST_ARREARS = """
    SELECT min(coalesce(observed_at, arrears_at)) AS reported_at FROM coverwatch.labels
    WHERE (model_id, loan_id) = (s.model_id, s.loan_id) AND arrears_at + interval '744 hours' >= s.scored_at
"""
_FELL_BEHIND = f"""
    SELECT s.*, NULL::integer AS outcome, NULL::timestamptz AS reported_at, NULL::float8 AS value, {_CHEAP_HASH}
    FROM (
        SELECT DISTINCT loan_id AS reported_id FROM coverwatch.labels
        WHERE model_id = %(model)s AND arrears_at IS NOT NULL
            AND coalesce(observed_at, arrears_at) >= %(start)s AND coalesce(observed_at, arrears_at) < %(end)s
    ) l,
    LATERAL (SELECT * FROM ONLY coverwatch.scores WHERE model_id = %(model)s AND loan_id = reported_id OFFSET 0) s,
    LATERAL ({FIRST_ARREARS}) o
    WHERE accepted AND o.reported_at >= %(start)s AND o.reported_at < %(end)s AND {_REPORTED_IN_TIME}
"""
_REFERENCE = """
    SELECT v.row_number, v.scored_at, r.pd, v.accepted, v.default_reported_at AS reported_at, r.attributes, r.value,
        CASE WHEN r.value IS NULL THEN v.outcome ELSE 0 END AS outcome, v.arrears_at,
        int8send(v.row_number) || substr(sha256(int8send(v.row_number)), 1, 8) AS hash
    FROM monitoring.reference_loans v, LATERAL (
        SELECT pd, attributes, value FROM coverwatch.reference_rows
        WHERE (reference_id, row_number) = (v.reference_id, v.row_number) OFFSET 0
    ) r
    WHERE v.reference_id = %s
"""


class _Queries(NamedTuple):
    scores: str  # a table `s` and the condition for the range
    scored: str
    matured: str
    reported: str
    fell_behind: str


_OF_LOANS = _Queries(f"ONLY coverwatch.scores s WHERE {_IN_RANGE}", _SCORED, _MATURED, _REPORTED, _FELL_BEHIND)
_OF_ACCOUNTS = _Queries(accounts.PERFORMING, accounts.SCORED, accounts.MATURED, accounts.REPORTED, accounts.FELL_BEHIND)


class LedgerLoanSource:
    """Reads one model's loans for the engine, with the labels known at `clock`. Use it inside a snapshot."""

    def __init__(self, connection: Connection, model: Model, clock: int) -> None:
        self._connection, self._model = connection, model
        settings = model.settings
        self._queries = _OF_ACCOUNTS if settings.is_repeated else _OF_LOANS
        defaults_only = settings.label_feed == "defaults_only"
        self._parameters = {
            "model": model.id,
            "clock": optional_datetime(clock),
            **horizon_parameters(settings),
            "defaults_only": defaults_only,
            "silence": 0 if defaults_only else UNLABELLED,
            "defaulters": accounts.ANY_ACCOUNT,
        }
        self._lacks_filter = settings.is_repeated
        self._next_activity: tuple[int, int | None] | None = None
        self._pool: ThreadPoolExecutor | None = None
        self._ahead: dict[str, tuple[int, Future[Packed]]] = {}
        self._ahead_until = 0

    def next_activity(self, start: int) -> int | None:
        """Return the time of the first score or report from `start` on, if there is one."""
        # A period that is being read ahead is visited anyway; the engine passes over an empty one.
        if any(at == start for loans, (at, _) in self._ahead.items() if loans != self._queries.matured):
            return start
        if self._next_activity is None or self._next_activity[0] != start:
            query = """
                SELECT least(
                    (SELECT min(scored_at) FROM coverwatch.scores
                     WHERE model_id = %(model)s AND scored_at >= %(start)s),
                    (SELECT min(coalesce(observed_at, defaulted_at)) FROM coverwatch.labels
                     WHERE model_id = %(model)s AND is_default AND coalesce(observed_at, defaulted_at) >= %(start)s),
                    (SELECT min(coalesce(observed_at, arrears_at)) FROM coverwatch.labels
                     WHERE model_id = %(model)s AND arrears_at IS NOT NULL
                        AND coalesce(observed_at, arrears_at) >= %(start)s)
                )
            """
            first = optional_datetime(max(start, self._model.history_from))
            found = one(self._connection, query, {"model": self._model.id, "start": first})[0]
            self._next_activity = start, optional_micros(found)
        return self._next_activity[1]

    def scored(self, start: int, end: int) -> Loans:
        """Return the applicants scored in the range, without outcomes."""
        return self._read(self._queries.scored, start, end, self._model.settings.attributes)

    def matured(self, start: int, end: int) -> Loans:
        """Return the accepted loans scored in the range, with their outcomes."""
        return self._read(self._queries.matured, start, end, self._model.settings.judged_fields)

    def reported(self, start: int, end: int) -> Loans:
        """Return the accepted loans whose default was first reported in the range."""
        return self._read(self._queries.reported, start, end, self._model.settings.reported_fields)

    def fell_behind(self, start: int, end: int) -> Loans:
        """Return the accepted loans that were first reported in arrears in the range."""
        return self._read(self._queries.fell_behind, start, end, self._model.settings.grouping_fields)

    def accepted(self, start: int, end: int) -> Loans:
        """Return the accepted loans scored in the range, with every field, whether or not they have matured."""
        return _unpack(self._fetch(self._queries.matured, start, end), self._model, self._model.settings.attributes)

    def latest_scored(self, start: int, end: int, most: int, wanted: Sequence[str]) -> Loans:
        """Return up to `most` of the latest applicants scored in the range."""
        packed = self._fetch(f"{self._queries.scored} ORDER BY scored_at DESC LIMIT {int(most)}", start, end)
        return _unpack(packed, self._model, wanted)

    def earliest_scored(self, start: int, end: int, most: int, wanted: Sequence[str]) -> Loans:
        """Return up to `most` of the first applicants scored in the range."""
        packed = self._fetch(f"{self._queries.scored} ORDER BY scored_at LIMIT {int(most)}", start, end)
        return _unpack(packed, self._model, wanted)

    def latest_arrivals(self, start: int, end: int, most: int) -> Loans:
        """Return the last `most` applicants of the range. Those scored at one instant are in order of arrival."""
        packed = self._fetch(_LATEST_ARRIVALS.format(scores=self._queries.scores, most=int(most)), start, end)
        return _unpack(packed, self._model, self._model.settings.attributes)

    @contextmanager
    def reading_ahead(self, until: int) -> Iterator[None]:
        """Have Postgres prepare the next period's loans, if due by `until`, while the engine works on this one's."""
        with ThreadPoolExecutor(1, "read-ahead") as pool:
            self._ahead_until, self._pool = until, pool
            try:
                yield
            finally:
                self._pool, self._ahead = None, {}

    def _read(self, loans: str, start: int, end: int, wanted: Sequence[str]) -> Loans:
        """Read one period's loans, and start on the next if the engine will ask for it."""
        if self._lacks_filter:  # it pays for whole periods, and not for the latest few scores
            self._parameters["defaulters"] = accounts.defaulters(self._connection, self._model.id)
            self._lacks_filter = False
        ahead_start, ahead = self._ahead.pop(loans, (None, None))
        packed = ahead.result() if ahead is not None and ahead_start == start else self._fetch(loans, start, end)
        calendar = self._model.settings.calendar
        next_end = calendar.end(calendar.index(end))
        due = self._model.settings.judged_at(calendar.index(end)) if loans == self._queries.matured else next_end
        if self._pool is not None and packed[0][0] and due <= self._ahead_until:
            self._ahead[loans] = end, self._pool.submit(self._fetch, loans, end, next_end)
        found = _unpack(packed, self._model, wanted)
        is_stray = found.scored_at < self._model.history_from
        return found.take(~is_stray) if is_stray.any() else found

    def _fetch(self, loans: str, start: int, end: int) -> Packed:
        parameters = {**self._parameters, "start": optional_datetime(start), "end": optional_datetime(end)}
        query = _PACKED.format(loans=loans, arrears="", grouping="")
        return self._connection.execute(query, parameters, binary=True).fetchall()


def reference_loans(connection: Connection, model: Model, reference_id: int, step: int = 1) -> Loans | None:
    """Return the loans stored with a reference, or every `step`th of them. Return None if it has none."""
    # In pieces, as one value in Postgres holds at most a gigabyte.
    arrears = " || timestamptz_send(coalesce(arrears_at, 'infinity'))"
    loans = _REFERENCE if step == 1 else f"{_REFERENCE} AND mod(v.row_number, {int(step)}) = 0"
    query = _PACKED.format(loans=loans, arrears=arrears, grouping="GROUP BY row_number / 100000")
    packed = connection.execute(query, [reference_id], binary=True).fetchall()
    return _unpack(packed, model, model.settings.attributes, _REFERENCE_RECORD) if packed else None


def _unpack(packed: Packed, model: Model, wanted: Sequence[str], record: np.dtype[np.void] = _RECORD) -> Loans:
    records = np.frombuffer(b"".join(piece for piece, _ in packed if piece), record)
    order = np.lexsort((records["order"], records["scored_at"]))
    records = records[order]
    texts: dict[float, str] = {}
    fields: dict[str, Floats] = {}
    unrecorded: dict[str, Bools] = {}
    as_text: set[str] = set()
    feed: Feed = "reference" if record == _REFERENCE_RECORD else "scores"
    scored_at, reported_at = _times(records["scored_at"]), _times(records["reported_at"])
    if wanted:
        content = b"".join(piece for _, piece in packed if piece)
        positions = [model.field_names.index(name) for name in wanted]
        columns, lengths = read_columns(content, len(order), positions, texts)
        fields = dict(zip(wanted, columns[:, order], strict=True))
        for (name, column), position in zip(fields.items(), positions, strict=True):
            lacking = column == UNRECORDED
            if name in model.field_names.added:
                lacking |= (lengths[order] <= position) & (scored_at <= model.field_names.added[name])
            if lacking.any():
                unrecorded[name], column[lacking] = lacking, np.nan
            if name in model.settings.measured_fields:
                fields[name] = with_amounts_read(column, texts, model.settings.decimal_marks[feed])
                as_text |= set() if fields[name] is column else {name}
            fields[name] = narrowed(fields[name])
    arrears_at = _times(records["arrears_at"]) if record == _REFERENCE_RECORD else None
    draw = ((records["draw"] >> np.uint64(12)) + 0.5) / 2**52
    pd, outcome = narrowed(records["pd"].astype(np.float64)), records["outcome"].astype(np.int64)
    value = None if model.settings.has_pd else narrowed(records["value"].astype(np.float64))
    accepted = records["accepted"].copy()
    account = records["order"].astype(np.int64)
    rest = value, arrears_at, account, unrecorded, frozenset(as_text)
    return Loans(scored_at, pd, accepted, outcome, reported_at, draw, fields, texts, *rest)


def _times(packed: Ints) -> Ints:
    return np.minimum(packed, NEVER - POSTGRES_EPOCH) + POSTGRES_EPOCH
