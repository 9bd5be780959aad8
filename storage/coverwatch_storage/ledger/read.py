"""Reading the ledger and the references as the engine's columns. The join with labels happens in Postgres."""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from coverwatch_monitor.arrays import Bools, Floats, Ints
from coverwatch_monitor.data.loans import UNLABELLED, UNRECORDED, Exit, Loans
from coverwatch_monitor.data.values.spellings import narrowed, with_amounts_read
from coverwatch_monitor.portfolio.exposures import converted
from coverwatch_monitor.settings.events import NOT_BOOKED
from coverwatch_monitor.settings.input import Feed
from coverwatch_monitor.times import NEVER, SECOND, YEAR
from coverwatch_storage.db.background import Background
from coverwatch_storage.db.connection import POSTGRES_EPOCH, Connection, one, optional_datetime, optional_micros
from coverwatch_storage.ledger import account_queries as accounts
from coverwatch_storage.ledger import exit_queries as exits
from coverwatch_storage.ledger.account_queries import IN_RANGE
from coverwatch_storage.ledger.attribute_parser import read_columns
from coverwatch_storage.models.horizons import HORIZON_END, WAIT_END, horizon_parameters
from coverwatch_storage.models.records import Model

Packed = list[tuple[Any, ...]]
# Postgres packs each loan into one of these, so that Python touches no row.
_RECORD = np.dtype(
    [
        ("scored_at", ">i8"),
        ("pd", ">f8"),
        ("decision", "u1"),
        ("outcome", ">i4"),
        ("reported_at", ">i8"),
        ("order", ">u8"),
        ("draw", ">u8"),
        ("value", ">f8"),
    ]
)
_ACCEPTED = 255  # any other decision is an `Exit`, which is NONE for a decline
_DECISION = rf"""CASE
    WHEN accepted THEN '\x{_ACCEPTED:02x}'::bytea WHEN no_loan IS NULL THEN '\x{Exit.NONE:02x}'
    WHEN no_loan = '{NOT_BOOKED}' THEN '\x{Exit.NOT_BOOKED:02x}' ELSE '\x{Exit.WITHDRAWN:02x}'
END"""
_REFERENCE_RECORD = np.dtype([*_RECORD.descr, ("arrears_at", ">i8")])
_PACKED = """
    SELECT
        string_agg(
            timestamptz_send(coalesce(scored_at, 'infinity')) || float8send(pd) || {decision}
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
_SCORED = f"""
    SELECT *, NULL::integer AS outcome, NULL::timestamptz AS reported_at, NULL::float8 AS value, {_CHEAP_HASH}
    FROM ONLY coverwatch.scores WHERE {IN_RANGE}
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
    FROM ONLY coverwatch.scores, {_OUTCOME} WHERE {IN_RANGE} AND accepted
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
_EXCLUDED = -2  # in place of a reference row's outcome. Its `reported_at` is then when it left
_REFERENCE = f"""
    SELECT v.row_number, v.scored_at, r.pd, v.accepted, r.attributes, r.value, v.arrears_at, v.no_loan,
        CASE WHEN v.excluded IS NULL THEN v.default_reported_at ELSE r.observed_at END AS reported_at,
        CASE WHEN v.excluded IS NOT NULL THEN {_EXCLUDED} WHEN r.value IS NULL THEN v.outcome ELSE 0 END AS outcome,
        int8send(v.row_number) || substr(sha256(int8send(v.row_number)), 1, 8) AS hash
    FROM monitoring.reference_loans v, LATERAL (
        SELECT pd, attributes, value, observed_at FROM coverwatch.reference_rows
        WHERE (reference_id, row_number) = (v.reference_id, v.row_number) OFFSET 0
    ) r
    WHERE v.reference_id = %s
"""
_NEXT_ACTIVITY = """
    SELECT least(
        (SELECT min(scored_at) FROM coverwatch.scores WHERE model_id = %(model)s AND scored_at >= %(since)s),
        (SELECT min(coalesce(observed_at, defaulted_at)) FROM coverwatch.labels
         WHERE model_id = %(model)s AND is_default AND coalesce(observed_at, defaulted_at) >= %(since)s),
        (SELECT min(coalesce(observed_at, arrears_at)) FROM coverwatch.labels
         WHERE model_id = %(model)s AND arrears_at IS NOT NULL AND coalesce(observed_at, arrears_at) >= %(since)s)
    )
"""


class _Queries(NamedTuple):
    scores: str  # a table `s` and the condition for the range
    scored: str
    matured: str
    reported: str
    fell_behind: str
    next_activity: str = _NEXT_ACTIVITY
    left: str | None = None
    ended: str | None = None


class _Period(NamedTuple):
    """All that the engine reads when a period closes."""

    loans: dict[str, Packed]  # each is let go once read
    next_activity: int | None


# Steps differ in what they ask of Postgres and of the engine. With a few in hand, neither waits for the other.
_STEPS_AHEAD = 3
_OF_A_PERIOD = ("scored", "reported", "fell_behind", "left")
_OF_LOANS = _Queries(f"ONLY coverwatch.scores s WHERE {IN_RANGE}", _SCORED, _MATURED, _REPORTED, _FELL_BEHIND)
_OF_ACCOUNTS = _Queries(accounts.PERFORMING, accounts.SCORED, accounts.MATURED, accounts.REPORTED, accounts.FELL_BEHIND)


def _queries_of(connection: Connection, model: Model) -> _Queries:
    """Return the model's queries. They look for exits only if it has any."""
    is_repeated, in_use = model.settings.is_repeated, exits.exits_in_use(connection, model)
    queries = _OF_ACCOUNTS if is_repeated else _OF_LOANS
    if in_use.leave:
        queries = queries._replace(
            matured=f"{queries.matured} AND {exits.IS_OWED}", reported=f"{queries.reported} AND {exits.IS_OWED}"
        )
    if in_use.leave and not is_repeated:  # an account leaves by not being scored
        next_activity = f"SELECT least(({_NEXT_ACTIVITY}), {exits.NEXT_LEAVER})"
        queries = queries._replace(left=exits.LEFT, next_activity=next_activity)
    if in_use.end_early:
        of_accounts, of_loans = (
            f"coverwatch.account_scores s, {accounts.outcome()} o",
            f"ONLY coverwatch.scores s, {_OUTCOME}",
        )
        queries = queries._replace(ended=exits.ended(of_accounts if is_repeated else of_loans, is_repeated))
    return queries


class LedgerLoanSource:
    """Reads one model's loans for the engine, with the labels known at `clock`. Use it inside a snapshot."""

    def __init__(self, connection: Connection, model: Model, clock: int) -> None:
        self._connection, self._model = connection, model
        settings = model.settings
        self._queries = _queries_of(connection, model)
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
        self._activity: tuple[int, int | None] = NEVER, None  # the first activity from an instant on
        self._background: Background | None = None
        self._ahead_until = self._loans_left = 0
        self._periods: dict[int, Future[_Period]] = {}
        self._cohorts: dict[int, Future[Packed]] = {}

    def next_activity(self, start: int) -> int | None:
        """Return the time of the first score, report or leaver from `start` on, if there is one."""
        since, found = self._activity
        if start < since or (found is not None and start > found):
            task = partial(one, self._connection, self._queries.next_activity, self._since(start))
            row = task() if self._background is None else self._background.submit(task).result()
            self._activity = start, optional_micros(row[0])
        return self._activity[1]

    def scored(self, start: int, end: int) -> Loans:
        """Return the applicants scored in the range, without outcomes."""
        return self._loans(self._of_period("scored", start, end), self._model.settings.attributes)

    def matured(self, start: int, end: int) -> Loans:
        """Return the accepted loans scored in the range that are owed an outcome, with their outcomes."""
        return self._loans(self._of_cohort(start, end), self._model.settings.judged_fields)

    def reported(self, start: int, end: int) -> Loans:
        """Return the accepted loans whose default was first reported in the range."""
        return self._loans(self._of_period("reported", start, end), self._model.settings.reported_fields)

    def fell_behind(self, start: int, end: int) -> Loans:
        """Return the accepted loans that were first reported in arrears in the range."""
        return self._loans(self._of_period("fell_behind", start, end), self._model.settings.reported_fields)

    def left(self, start: int, end: int) -> Loans:
        """Return the accepted loans that stopped being watched in the range, as never booked or as excluded."""
        if self._queries.left is None:
            return self._no_exits
        return self._with_exits(self._of_period("left", start, end))

    def ended(self, start: int, end: int) -> Loans:
        """Return the booked loans scored in the range that defaulted, closed or were excluded, with their exits."""
        if self._queries.ended is None:
            return self._no_exits
        task = partial(self._fetch, self._queries.ended, start, end)
        return self._with_exits(task() if self._background is None else self._background.submit(task).result())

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
    def reading_ahead(self, background: Background, until: int, loan_budget: int) -> Iterator[None]:
        """Have Postgres prepare the next periods' loans while the engine works on this one's.

        It stops where the engine will: at `until`, or once the budget of loans is spent. Within the block, each range
        that is asked for must be one period.
        """
        self._background, self._ahead_until, self._loans_left = background, until, loan_budget
        try:
            yield
        finally:
            self._background, self._periods, self._cohorts = None, {}, {}

    def _of_period(self, kind: str, start: int, end: int) -> Packed:
        """Return one kind of a period's loans, and start on the next periods that have any."""
        if (background := self._background) is None:
            return self._fetch(getattr(self._queries, kind), start, end)
        self._periods = {at: period for at, period in self._periods.items() if at >= start}
        if start not in self._periods or kind not in self._periods[start].result().loans:
            self._periods[start] = background.submit(partial(self._fetch_period, start, end))
        period, calendar = self._periods[start].result(), self._model.settings.calendar
        self._activity = end, period.next_activity
        if kind == "scored" and period.next_activity is not None:
            following = calendar.index(period.next_activity)
            most = _STEPS_AHEAD if calendar.start(following) == end else 1  # after a gap, another is likely
            for index in range(following, following + min(most, self._spend(period.loans[kind]))):
                span = calendar.start(index), calendar.end(index)
                if span[1] <= self._ahead_until and span[0] not in self._periods:
                    self._periods[span[0]] = background.submit(partial(self._fetch_period, *span))
        return period.loans.pop(kind)

    def _of_cohort(self, start: int, end: int) -> Packed:
        """Return a period's matured loans, and start on those of the periods after it."""
        fetch, settings = partial(self._fetch, self._queries.matured), self._model.settings
        if (background := self._background) is None:
            return fetch(start, end)
        was_expected, calendar = start in self._cohorts, settings.calendar
        cohort = (self._cohorts.get(start) or background.submit(partial(fetch, start, end))).result()
        self._cohorts = {at: later for at, later in self._cohorts.items() if at > start}
        following = calendar.index(end)
        for index in range(following, following + min(_STEPS_AHEAD if was_expected else 1, self._spend(cohort))):
            span = calendar.start(index), calendar.end(index)
            if settings.judged_at(index) <= self._ahead_until and span[0] not in self._cohorts:
                self._cohorts[span[0]] = background.submit(partial(fetch, *span))
        return cohort

    def _spend(self, packed: Packed) -> int:
        """Take these loans from the budget, and return how many more reads of their size the engine will make."""
        count = sum(len(piece) for piece, _ in packed if piece) // _RECORD.itemsize
        self._loans_left -= count
        return math.ceil(self._loans_left / max(count, 1))

    def _loans(self, packed: Packed, wanted: Sequence[str]) -> Loans:
        found = _unpack(packed, self._model, wanted)
        is_stray = found.scored_at < self._model.history_from
        return found.take(~is_stray) if is_stray.any() else found

    @cached_property
    def _no_exits(self) -> Loans:
        return self._with_exits([])

    def _with_exits(self, packed: Packed) -> Loans:
        """Unpack loans that have their exit in place of an outcome."""
        found = self._loans(packed, self._model.settings.reported_fields)
        outcome, reported_at = np.full(len(found), UNLABELLED), np.full(len(found), NEVER)
        return replace(found, exit=found.outcome, exit_at=found.reported_at, outcome=outcome, reported_at=reported_at)

    def _fetch_period(self, start: int, end: int) -> _Period:
        kinds = [kind for kind in _OF_A_PERIOD if getattr(self._queries, kind) is not None]
        parts = [*(_packed(getattr(self._queries, kind)) for kind in kinds), self._queries.next_activity]
        query = "SELECT * FROM " + ", ".join(f"({part}) part{number}" for number, part in enumerate(parts))
        parameters = self._range(start, end) | self._since(end)
        *pieces, activity = self._connection.execute(query, parameters, binary=True).fetchall()[0]
        loans = {kind: [tuple(pieces[2 * at : 2 * at + 2])] for at, kind in enumerate(kinds)}
        return _Period(loans, optional_micros(activity))

    def _fetch(self, loans: str, start: int, end: int) -> Packed:
        return self._connection.execute(_packed(loans), self._range(start, end), binary=True).fetchall()

    def _range(self, start: int, end: int) -> dict[str, Any]:
        if self._lacks_filter and self._background is not None:  # it pays for the engine, and not for one read
            self._parameters["defaulters"] = accounts.defaulters(self._connection, self._model.id)
            self._lacks_filter = False
        return {**self._parameters, "start": optional_datetime(start), "end": optional_datetime(end)}

    def _since(self, start: int) -> dict[str, Any]:
        since = optional_datetime(max(start, self._model.history_from))
        return {"model": self._model.id, "since": since, "booking": self._parameters["booking"]}


def _packed(loans: str) -> str:
    return _PACKED.format(loans=loans, decision=_DECISION, arrears="", grouping="")


def reference_loans(connection: Connection, model: Model, reference_id: int, step: int = 1) -> Loans | None:
    """Return the loans stored with a reference, or every `step`th of them. Return None if it has none."""
    # In pieces, as one value in Postgres holds at most a gigabyte.
    arrears = " || timestamptz_send(coalesce(arrears_at, 'infinity'))"
    loans = _REFERENCE if step == 1 else f"{_REFERENCE} AND mod(v.row_number, {int(step)}) = 0"
    query = _PACKED.format(loans=loans, decision=_DECISION, arrears=arrears, grouping="GROUP BY row_number / 100000")
    packed = connection.execute(query, [reference_id], binary=True).fetchall()
    if not packed:
        return None
    found = _with_exclusions(_unpack(packed, model, model.settings.attributes, _REFERENCE_RECORD))
    return _with_weights(connection, reference_id, found)


def _with_exclusions(loans: Loans) -> Loans:
    if not (excluded := loans.outcome == _EXCLUDED).any():
        return loans
    return replace(
        loans,
        exit=np.where(excluded & loans.accepted, Exit.EXCLUDED, Exit.NONE if loans.exit is None else loans.exit),
        exit_at=np.where(excluded, loans.reported_at, NEVER),
        outcome=np.where(excluded, UNLABELLED, loans.outcome),
        reported_at=np.where(excluded, NEVER, loans.reported_at),
    )


def _with_weights(connection: Connection, reference_id: int, loans: Loans) -> Loans:
    """Give a reference's loans their weights, if it has any. Their `account` is the row's number."""
    query = """
        SELECT string_agg(int4send(row_number) || float8send(weight), '') FROM coverwatch.reference_rows
        WHERE reference_id = %s AND weight <> 1
    """
    ((packed,),) = connection.execute(query, [reference_id], binary=True)
    if packed is None or loans.account is None:
        return loans
    given = np.frombuffer(packed, [("row", ">i4"), ("weight", ">f8")])
    by_row = np.ones(max(given["row"].max(), loans.account.max()) + 1)
    by_row[given["row"]] = given["weight"]
    return replace(loans, weight=by_row[loans.account])


def _unpack(packed: Packed, model: Model, wanted: Sequence[str], record: np.dtype[np.void] = _RECORD) -> Loans:
    if (currency := model.settings.currency) is not None and model.settings.exposure in wanted:
        wanted = list(dict.fromkeys([*wanted, currency]))
    records = np.frombuffer(b"".join(piece for piece, _ in packed if piece), record)
    order = np.lexsort((records["order"], records["scored_at"]))
    records = records.take(order)
    texts: dict[float, str] = {}
    fields: dict[str, Floats] = {}
    unrecorded: dict[str, Bools] = {}
    as_text: set[str] = set()
    feed: Feed = "reference" if record == _REFERENCE_RECORD else "scores"
    scored_at, reported_at = unpacked_times(records["scored_at"]), unpacked_times(records["reported_at"])
    if not len(order):
        fields = {name: np.zeros(0) for name in wanted}
    elif wanted:
        content = b"".join(piece for _, piece in packed if piece)
        positions = [model.field_names.index(name) for name in wanted]
        columns, lengths = read_columns(content, len(order), positions, texts)
        fields = dict(zip(wanted, columns.take(order, axis=1), strict=True))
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
        if currency is not None and (exposure := model.settings.exposure or "") in fields:
            fields[exposure] = converted(fields[exposure], fields[currency], texts, model.settings.rates)
    arrears_at = unpacked_times(records["arrears_at"]) if record == _REFERENCE_RECORD else None
    draw = ((records["draw"] >> np.uint64(12)) + 0.5) / 2**52
    pd, outcome = narrowed(records["pd"].astype(np.float64)), records["outcome"].astype(np.int64)
    value = None if model.settings.has_pd else narrowed(records["value"].astype(np.float64))
    accepted = records["decision"] == _ACCEPTED
    decided_exit = np.where(accepted, Exit.NONE, records["decision"]).astype(np.int64)
    ends_at = _contract_ends(fields[name]) if (name := model.settings.ends_at or "") in fields else None
    account = records["order"].astype(np.int64)
    rest = value, arrears_at, account, unrecorded, frozenset(as_text)
    loans = Loans(scored_at, pd, accepted, outcome, reported_at, draw, fields, texts, *rest, ends_at=ends_at)
    return replace(loans, exit=decided_exit) if decided_exit.any() else loans


def _contract_ends(seconds: Floats) -> Ints:
    """Convert the stored ends of contracts to microseconds. What was stored before it was read as a date is NEVER."""
    is_date = (seconds >= YEAR // SECOND) & (seconds < NEVER // SECOND)
    return np.where(is_date, seconds, NEVER // SECOND).astype(np.int64) * SECOND


def unpacked_times(packed: Ints) -> Ints:
    """Convert times from Postgres's binary format to microseconds since 1970. Infinity becomes `NEVER`."""
    return np.minimum(packed, NEVER - POSTGRES_EPOCH) + POSTGRES_EPOCH
