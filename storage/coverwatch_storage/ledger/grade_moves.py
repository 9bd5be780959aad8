"""Counts how accounts moved between grades from one month to another.

Postgres gives each month's scores as columns, and the states of the few accounts with a default. numpy joins them.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from coverwatch_monitor.arrays import Bools, Floats, Ints
from coverwatch_monitor.data.loans import describe_value
from coverwatch_monitor.stats.grade_tests import BAND_EDGES, band_label
from coverwatch_monitor.stats.migration_matrix import DEFAULT, EXIT, Move
from coverwatch_monitor.stats.weights import as_effective, whole_counts
from coverwatch_monitor.times import DATING_SLACK, DAY, MONTH
from coverwatch_storage.db.connection import Connection, one, optional_datetime, optional_micros
from coverwatch_storage.ledger.attribute_parser import read_columns
from coverwatch_storage.models.horizons import HORIZON_END, horizon_parameters
from coverwatch_storage.models.records import Model

# An account is known by a 64-bit hash of its id, as it is to the engine.
_ACCOUNT = "hashtextextended(loan_id, 0)"
_GRADED = "string_agg(float8send(pd), ''), textsend(string_agg(attributes, '') FILTER (WHERE %(has_grades)s))"
_SCORES = f"""
    SELECT string_agg(int8send({_ACCOUNT}), ''), string_agg(timestamptz_send(scored_at), ''), {_GRADED}
    FROM coverwatch.account_scores
    WHERE model_id = %(model)s AND scored_at >= %(start)s AND scored_at < %(end)s AND accepted
"""
_MARKED = f"""
    SELECT coalesce(string_agg(int8send({_ACCOUNT}), ''), '') FROM coverwatch.account_scores
    WHERE model_id = %(model)s AND scored_at >= %(before_end)s AND scored_at < %(after_end)s AND pd >= 1
"""
# Comparing pairs keeps the planner on the key, and off the index by time.
_LAST_SCORE = """
    SELECT scored_at, pd FROM coverwatch.account_scores
    WHERE model_id = %(model)s AND loan_id = l.loan_id AND accepted
        AND (loan_id, scored_at) >= (l.loan_id, %({month}_start)s)
        AND (loan_id, scored_at) < (l.loan_id, %({month}_end)s)
    ORDER BY scored_at DESC LIMIT 1
"""
# A default without a date lies somewhere in its score's horizon, so only a span that holds the horizon can count it.
_STATES = f"""
    SELECT {_ACCOUNT},
        CASE WHEN b.pd < 1 THEN (
            SELECT CASE
                WHEN o.in_default THEN 'in default'
                WHEN o.defaulted_at <= until OR (%(holds_horizon)s AND o.outcome = 1) THEN 'defaults'
            END
            FROM coverwatch.account_outcome_of(
                %(model)s, loan_id, b.scored_at, b.pd,
                CASE WHEN %(holds_horizon)s THEN until
                    ELSE greatest(until, {HORIZON_END.replace("scored_at", "b.scored_at")}) END,
                %(defaults_only)s, %(clock)s, '{{}}'
            ) o
        ) END,
        CASE WHEN a.pd < 1 THEN (
            SELECT o.in_default FROM coverwatch.account_outcome_of(
                %(model)s, loan_id, a.scored_at, a.pd, {HORIZON_END.replace("scored_at", "a.scored_at")},
                %(defaults_only)s, %(clock)s, '{{}}'
            ) o
        ) END
    FROM (
        SELECT DISTINCT * FROM (
            SELECT loan_id FROM coverwatch.labels
            WHERE model_id = %(model)s AND is_default AND least(defaulted_at, observed_at, scored_at) < %(after_end)s
            OFFSET 0
        ) l
    ) l
    LEFT JOIN LATERAL ({_LAST_SCORE.format(month="before")}) b ON true
    LEFT JOIN LATERAL ({_LAST_SCORE.format(month="after")}) a ON true,
    LATERAL (SELECT coalesce(a.scored_at, %(after_end)s - interval '1 microsecond') AS until) u
"""
_REFERENCE_IN_FORCE = """
    SELECT CASE WHEN learn_until IS NULL THEN id END FROM coverwatch.model_references
    WHERE model_id = %s AND coalesce(valid_from < %s, true) ORDER BY valid_from DESC NULLS LAST LIMIT 1
"""
_REFERENCE = f"""
    SELECT {_GRADED}, string_agg(float8send(coalesce(weight, 1)), '')
    FROM coverwatch.reference_rows WHERE reference_id = %(reference)s AND accepted AND pd < 1
    GROUP BY row_number / 100000
"""
_FIRST_SCORE = """
    SELECT min(scored_at) FROM coverwatch.account_scores WHERE model_id = %s AND scored_at >= %s
"""
_NO_GRADE = 0


class _Month(NamedTuple):
    """Each account's last accepted score of a month, in order of account."""

    account: Ints
    pd: Floats
    grade: Ints  # a place in the reader's names


class GradeReader:
    """Reads one model's grades, and keeps the months that it read last. Use it inside one snapshot."""

    def __init__(self, connection: Connection, model: Model) -> None:
        self._connection, self._model = connection, model
        self._parameters = {"model": model.id, "has_grades": model.settings.grade_field is not None}
        self._names: dict[str | None, int] = {None: _NO_GRADE}
        self._months: dict[int, _Month | None] = {}
        self._references: dict[int | None, Counter[str]] = {None: Counter()}

    def moves(self, before: int, after: int) -> list[Move]:
        """Return the moves between two months, by the labels known at the clock; none unless both have scores."""
        kept = self._months
        self._months = {month: kept[month] if month in kept else self._read_month(month) for month in (before, after)}
        if (first := self._months[before]) is None or (last := self._months[after]) is None:
            return []
        began_in_default, defaulted, ends_in_default = self._defaults(before, after)
        performed = (first.pd < 1) & ~_among(first.account, began_in_default)
        performs = (last.pd < 1) & ~_among(last.account, ends_in_default)
        # A row for each account of the first month, then one for each that is new in the last.
        stayed, place = _places(first.account, last.account)
        size = len(first.account) + int((~stayed).sum())
        row = np.empty(len(last.account), np.int64)
        row[stayed], row[~stayed] = place, np.arange(len(first.account), size)
        grades, pds, has_defaulted = np.full((2, size), _NO_GRADE), np.zeros((2, size)), np.zeros(size, bool)
        sides = (np.arange(len(first.account)), first, performed), (row, last, performs)
        for side, (rows, month, is_graded) in enumerate(sides):
            grades[side, rows], pds[side, rows] = np.where(is_graded, month.grade, _NO_GRADE), month.pd
        has_defaulted[: len(first.account)] = _among(first.account, defaulted)
        has_defaulted[row[~performs]] = True
        return _counted(list(self._names), grades, has_defaulted, pds)

    def of_reference(self, month: int) -> Counter[str]:
        """Count by grade the loans of the reference file in force in a month, if one is."""
        end = optional_datetime(self._model.settings.months.end(month))
        (reference_id,) = self._connection.execute(_REFERENCE_IN_FORCE, [self._model.id, end]).fetchone() or (None,)
        if reference_id not in self._references:
            self._references[reference_id] = self._read_reference(reference_id)
        return self._references[reference_id]

    def _read_reference(self, reference_id: int | None) -> Counter[str]:
        grades, weights = [np.zeros(0, np.int64)], [np.zeros(0)]
        for pds, attributes, packed in self._connection.execute(
            _REFERENCE, self._parameters | {"reference": reference_id}, binary=True
        ):
            grades.append(self._grades(np.frombuffer(pds, ">f8"), attributes))
            weights.append(np.frombuffer(packed, ">f8"))
        loans = whole_counts(
            np.bincount(np.concatenate(grades), as_effective(np.concatenate(weights))).astype(float)
        ).tolist()
        return Counter({name: n for name, n in zip(self._names, loans, strict=False) if name is not None and n})

    def _read_month(self, month: int) -> _Month | None:
        """Return None for a month without scores, accepted or not."""
        months, days = self._model.settings.months, []
        start = end = months.start(month)
        # A day at a time, as one value in Postgres holds at most a gigabyte.
        while (at := first_account_score(self._connection, self._model, end)) is not None and at < months.end(month):
            end = min(at + DAY, months.end(month))
            day = {"start": optional_datetime(at), "end": optional_datetime(end)}
            accounts, times, pds, attributes = self._connection.execute(
                _SCORES, self._parameters | day, binary=True
            ).fetchall()[0]
            pd = np.frombuffer(pds or b"", ">f8").astype(np.float64)
            keys = (np.frombuffer(column or b"", ">i8").astype(np.int64) for column in (accounts, times))
            days.append((*keys, pd, self._grades(pd, attributes)))
        if end == start:
            return None
        account, scored_at, pd, grade = map(np.concatenate, zip(*days, strict=True))
        order = np.argsort(account)
        if (account[order[1:]] == account[order[:-1]]).any():
            order = np.lexsort((scored_at, account))
            order = order[np.append(account[order[1:]] != account[order[:-1]], True)]
        return _Month(account[order], pd[order], grade[order])

    def _grades(self, pd: Floats, attributes: bytes | None) -> Ints:
        """Return the scores' grades. Each is named as the backtests name it, unless that is another destination."""
        if (field := self._model.settings.grade_field) is None:
            names, which = [band_label(band) for band in range(len(BAND_EDGES) + 1)], np.searchsorted(BAND_EDGES, pd)
        else:
            texts: dict[float, str] = {}
            (column,), _ = read_columns(attributes or b"", len(pd), [self._model.field_names.index(field)], texts)
            codes, which = np.unique(column, return_inverse=True)
            names = [describe_value(code, texts) for code in codes.tolist()]
        names = [f"grade {name}" if name in (DEFAULT, EXIT) else name for name in names]
        return np.array([self._names.setdefault(name, len(self._names)) for name in names], np.int64)[which]

    def _defaults(self, before: int, after: int) -> tuple[list[int], list[int], list[int]]:
        """Return the accounts that begin the span in default, those that default within it, and those that end so."""
        settings = self._model.settings
        parameters = horizon_parameters(settings) | {
            "model": self._model.id,
            "clock": optional_datetime(self._model.clock),
            "defaults_only": settings.label_feed == "defaults_only",
            "holds_horizon": settings.horizon_micros <= (after - before) * MONTH + DATING_SLACK // 4,
        }
        for name, month in (("before", before), ("after", after)):
            parameters[f"{name}_start"] = optional_datetime(settings.months.start(month))
            parameters[f"{name}_end"] = optional_datetime(settings.months.end(month))
        states = self._connection.execute(_STATES, parameters, binary=True).fetchall()
        marked = np.frombuffer(one(self._connection, _MARKED, parameters)[0], ">i8").tolist()
        return (
            [account for account, began, _ in states if began == "in default"],
            [account for account, began, _ in states if began == "defaults"] + marked,
            [account for account, _, ends_in_default in states if ends_in_default],
        )


def first_account_score(connection: Connection, model: Model, start: int) -> int | None:
    """Return the time of the model's first score from `start` on."""
    return optional_micros(one(connection, _FIRST_SCORE, [model.id, optional_datetime(start)])[0])


def _places(accounts: Ints, wanted: Ints) -> tuple[Bools, Ints]:
    """Return which of `wanted` are among the sorted `accounts`, and the places of those that are."""
    place = np.searchsorted(accounts, wanted)
    found = place < len(accounts)
    found[found] = accounts[place[found]] == wanted[found]
    return found, place[found]


def _among(accounts: Ints, wanted: list[int]) -> Bools:
    mask = np.zeros(len(accounts), bool)
    mask[_places(accounts, np.array(wanted, np.int64))[1]] = True
    return mask


def _counted(names: list[str | None], grades: Ints, defaulted: Bools, pds: Floats) -> list[Move]:
    """Return one move for each kind of history among the accounts. `grades` and `pds` have a row for each end."""
    before, after = grades
    kinds, kind, counts = np.unique(
        (before * len(names) + after) * 2 + defaulted, return_inverse=True, return_counts=True
    )
    sums = []
    for pd in pds:
        # In two halves, whose sums are exact in a float.
        high, low = (np.bincount(kind, half).tolist() for half in np.divmod(np.rint(pd * 1e12).astype(np.int64), 10**6))
        sums.append([int(millions) * 10**6 + int(rest) for millions, rest in zip(high, low, strict=True)])
    return [
        Move(names[code // 2 // len(names)], names[code // 2 % len(names)], bool(code % 2), *figures)
        for code, *figures in zip(kinds.tolist(), counts.tolist(), *sums, strict=True)
    ]
