"""Keeping the stored statuses, and the alerts that they raise, in line with the figures and the plan."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from coverwatch_monitor.alerting.episodes import AlertChange
from coverwatch_monitor.alerting.plan_breaches import Judged, breach_changes
from coverwatch_monitor.data.impact import Estimate
from coverwatch_monitor.plans.statuses import Status, judge, status_of
from coverwatch_monitor.settings.plan import Limit, Plan
from coverwatch_monitor.times import BEGINNING, NEVER, to_datetime, to_micros
from coverwatch_storage.alerting.acceptances import load_acceptances
from coverwatch_storage.db.connection import Connection, copy_rows, one, optional_datetime, optional_micros
from coverwatch_storage.db.core import sa, schema
from coverwatch_storage.models.records import Model
from coverwatch_storage.plans.answers import Answer, stored_answers
from coverwatch_storage.plans.figures import figures_of
from coverwatch_storage.plans.versions import plan_of_month, plan_versions
from coverwatch_storage.results.tables import Difference, describe_difference

_COLUMNS = {
    **{"model_id": "int4", "at": "timestamptz", "month_start": "timestamptz", "plan": "text", "measure": "text"},
    **{"amber": "float8", "red": "float8", "segment": "text", "status": "text", "reason": "text", "value": "float8"},
    **{"low": "float8", "high": "float8", "could_be_noise": "bool", "subject": "text", "n": "int8"},
    **{"scored_from": "timestamptz", "scored_until": "timestamptz"},
}
# The figures of so many months are in memory at a time.
_MONTHS_AT_ONCE = 6
_NOT_ASKED = Answer(problem="the query was not run for this month")


def months_to_judge(connection: Connection, model: Model, since: int) -> dict[int, Plan]:
    """Return the plan of each month that has figures and has ended, at `since` or later, by the month's index."""
    if model.computed_to is None or not (versions := plan_versions(connection, model)):
        return {}
    (first,) = one(connection, "SELECT min(at) FROM coverwatch.segments WHERE model_id = %s", [model.id])
    months = model.settings.months
    ended = range(months.index(max(to_micros(first), since) - 1), months.index(model.computed_to)) if first else ()
    return {month: plan for month in ended if (plan := plan_of_month(versions, months.end(month)))}


def judge_plan(connection: Connection, model: Model, since: int) -> int:
    """Judge the months that end at `since` or later, and return the time of the first alert change that differs."""
    table, reached = schema.plan_status, to_datetime(model.computed_to or BEGINNING)
    is_outdated = (table.c.at >= to_datetime(since)) | (table.c.at > reached)
    deleted = connection.run(table.delete().filter_by(model_id=model.id).where(is_outdated)).rowcount
    for rows in _statuses(connection, model, due := months_to_judge(connection, model, since)):
        copy_rows(connection, "coverwatch.plan_status", _COLUMNS, rows)
    return _store_changes(connection, model) if deleted or due or model.settings.plan else NEVER


def check_statuses(connection: Connection, model: Model) -> Iterator[Difference | None]:
    """Judge every month again. Yield how each stored status differs, or None if it matches."""
    query = sa.select(*(schema.plan_status.c[name] for name in _COLUMNS)).filter_by(model_id=model.id)
    judged = _statuses(connection, model, months_to_judge(connection, model, BEGINNING))
    identity = ("month_start", "segment", "measure")
    stored, again = (
        {tuple(row[name] for name in identity): row for row in (dict(zip(_COLUMNS, row, strict=True)) for row in rows)}
        for rows in (connection.run(query).all(), [row for rows in judged for row in rows])
    )
    for key in sorted(stored.keys() | again.keys()):
        what = describe_difference(stored.get(key), again.get(key))
        yield Difference("plan_status", dict(zip(identity, key, strict=True)), what) if what else None


def _statuses(connection: Connection, model: Model, plans: dict[int, Plan]) -> Iterator[list[tuple[Any, ...]]]:
    """Yield the rows of these months, some months of one measure at a time."""
    calendar, answers = model.settings.months, stored_answers(connection, model) if plans else {}
    for measure in sorted({name for plan in plans.values() for name in plan.limits}):
        months = [month for month, plan in plans.items() if measure in plan.limits]
        for some in (months[first : first + _MONTHS_AT_ONCE] for first in range(0, len(months), _MONTHS_AT_ONCE)):
            is_query = plans[some[0]].limits[measure].query is not None
            figures, rows = {} if is_query else figures_of(connection, model, measure, some), []
            for month in some:
                plan, end = plans[month], calendar.end(month)
                limit = plan.limits[measure]
                if limit.query is not None:
                    statuses = [_of_answer(answers.get((end, limit.query), _NOT_ASKED), limit)]
                else:
                    statuses = judge(measure, limit, figures[month], model.settings)
                key = model.id, to_datetime(end), to_datetime(calendar.start(month)), plan.name, measure
                rows += [
                    (*key, limit.amber, limit.red, *one[:-2], *map(optional_datetime, one[-2:])) for one in statuses
                ]
            yield rows


def _of_answer(answer: Answer, limit: Limit) -> Status:
    if answer.value is None:
        return Status("all", "unknown", answer.problem or "the query gave no value")
    return status_of("all", Estimate(answer.value, answer.value, answer.value), limit)


def _store_changes(connection: Connection, model: Model) -> int:
    """Write the alert changes of the measures and segments that have ever been in breach."""
    query = f"""
        SELECT measure, at, amber, red, {", ".join(Status._fields)} FROM coverwatch.plan_status
        WHERE model_id = %(model)s AND (measure, segment) IN (
            SELECT measure, segment FROM coverwatch.plan_status
            WHERE model_id = %(model)s AND status = 'red' AND NOT could_be_noise
        )
    """
    series: dict[tuple[str, str], dict[int, Judged]] = defaultdict(dict)
    versions = plan_versions(connection, model)
    for measure, at, amber, red, *fields, scored_from, scored_until in connection.execute(query, {"model": model.id}):
        status = Status._make([*fields, optional_micros(scored_from), optional_micros(scored_until)])
        plan = plan_of_month(versions, to_micros(at))
        if status.segment == "all" or (plan and plan.alert_on_segments):
            series[measure, status.segment][to_micros(at)] = Judged(status, amber, red)
    months, reached = model.settings.months, model.computed_to or BEGINNING
    first = min((min(one) for one in series.values()), default=None)
    ends = [] if first is None else [months.end(m) for m in range(months.index(first - 1), months.index(reached))]
    acceptances = [one for one in load_acceptances(connection, model) if one.at <= reached] if series else []
    changes, table = set(breach_changes(series, ends, acceptances)), schema.plan_changes
    rows = connection.run(sa.select(*(table.c[name] for name in AlertChange._fields)).filter_by(model_id=model.id))
    stored = {AlertChange._make(row)._replace(at=to_micros(row.at), since=to_micros(row.since)) for row in rows}
    since = min((change.at for change in changes ^ stored), default=NEVER)
    connection.run(table.delete().filter_by(model_id=model.id).where(table.c.at >= to_datetime(since)))
    if new := [change for change in changes if change.at >= since]:
        times = ({"at": to_datetime(change.at), "since": to_datetime(change.since)} for change in new)
        values = [change._asdict() | own | {"model_id": model.id} for change, own in zip(new, times, strict=True)]
        connection.run(table.insert(), values)
    return since
