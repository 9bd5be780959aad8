"""Where a model's ledger begins and ends in event time, apart from stray times."""

from dataclasses import dataclass

from coverwatch_monitor.checks.stray_times import MOST_STRAYS, TIMES_NEEDED, count_strays, shortest_gap
from coverwatch_monitor.times import DAY, to_datetime, to_micros
from coverwatch_storage.db.connection import Connection
from coverwatch_storage.ledger.write import LABEL_TIME
from coverwatch_storage.models.records import Model

_SCORES = "SELECT scored_at AS at FROM coverwatch.scores WHERE model_id = %(model)s"
_LABELS = f"SELECT {LABEL_TIME} AS at FROM coverwatch.labels WHERE model_id = %(model)s AND {LABEL_TIME} IS NOT NULL"
_NEWEST = "ORDER BY at DESC LIMIT %(most)s"


@dataclass(frozen=True)
class End:
    """One end of the ledger: its outermost time that is no stray, and the strays beyond it, outermost first."""

    at: int | None
    strays: list[int]


def newest_event(connection: Connection, model: Model) -> End:
    return _end(connection, model, f"({_SCORES} {_NEWEST}) UNION ALL ({_LABELS} {_NEWEST}) {_NEWEST}")


def newest_score(connection: Connection, model: Model) -> End:
    return _end(connection, model, f"{_SCORES} {_NEWEST}")


def newest_label(connection: Connection, model: Model) -> End:
    return _end(connection, model, f"{_LABELS} {_NEWEST}")


def label_days(connection: Connection, model: Model, newest: int, most: int) -> list[int]:
    """Return the last label's time on each of the latest days that have any, from `newest` back."""
    query, found = f"{_LABELS} AND {LABEL_TIME} < %(before)s {_NEWEST}", [newest]
    while len(found) < most:
        parameters = {"model": model.id, "before": to_datetime(found[-1] // DAY * DAY), "most": 1}
        if (row := connection.execute(query, parameters, prepare=False).fetchone()) is None:
            break
        found.append(to_micros(row[0]))
    return found


def oldest_score(connection: Connection, model: Model) -> End:
    return _end(connection, model, f"{_SCORES} ORDER BY at LIMIT %(most)s")


def _end(connection: Connection, model: Model, query: str) -> End:
    def outermost(most: int) -> list[int]:
        # Not prepared, since a plan made for an empty table may sort a full one.
        return [to_micros(at) for (at,) in connection.execute(query, {"model": model.id, "most": most}, prepare=False)]

    calendar, times = model.settings.calendar, outermost(MOST_STRAYS + 1)
    if times and abs(times[0] - times[-1]) > shortest_gap(calendar):
        times = outermost(TIMES_NEEDED)
    strays = count_strays(times, calendar)
    return End(times[strays] if times else None, times[:strays])
