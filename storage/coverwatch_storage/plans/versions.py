"""The versions of a model's plan. Each month is judged by the one that was in force for it."""

from collections.abc import Sequence
from datetime import datetime, time
from typing import NamedTuple

import msgspec

from coverwatch_monitor.settings.plan import Plan
from coverwatch_monitor.times import BEGINNING, to_datetime, to_micros
from coverwatch_storage.db.connection import Connection
from coverwatch_storage.db.core import schema
from coverwatch_storage.models.records import Model


class PlanVersion(NamedTuple):
    """A plan, or None for none, and the start of the first month that it applies to."""

    valid_from: int
    plan: Plan | None


def plan_versions(connection: Connection, model: Model) -> list[PlanVersion]:
    """Return the versions in the order in which they were stored."""
    rows = connection.run(schema.plan_versions.select().filter_by(model_id=model.id).order_by("id"))
    return [
        PlanVersion(to_micros(row.valid_from) if row.valid_from else BEGINNING, msgspec.convert(row.plan, Plan | None))
        for row in rows
    ]


def plan_of_month(versions: Sequence[PlanVersion], month_end: int) -> Plan | None:
    return next((version.plan for version in reversed(versions) if version.valid_from < month_end), None)


def store_plan(connection: Connection, model: Model) -> PlanVersion | None:
    """Add the plan in the model's settings as a version, unless it is the latest. Call `save_progress` afterwards.

    A model's first plan judges all its history. A later one begins with the month that its clock is in.
    """
    versions, months = plan_versions(connection, model), model.settings.months
    latest = versions[-1].plan if versions else None
    if (plan := _with_last_readable(model.settings.plan, latest)) == latest:
        return None
    valid_from = BEGINNING if model.clock is None or not versions else months.start(months.index(model.clock))
    # A date that is left in the file must not take later changes back to it.
    if plan and plan.valid_from and plan.valid_from != (latest and latest.valid_from):
        valid_from = months.start(months.index(to_micros(datetime.combine(plan.valid_from, time(), months.zone))))
    start = None if valid_from == BEGINNING else to_datetime(valid_from)
    row = {"model_id": model.id, "valid_from": start, "plan": msgspec.to_builtins(plan)}
    connection.run(schema.plan_versions.insert().values(row))
    model.alerts_settled_to, model.alerts_due = min(model.alerts_settled_to, valid_from), True
    return PlanVersion(valid_from, plan)


def _with_last_readable(plan: Plan | None, latest: Plan | None) -> Plan | None:
    """Return a plan in which each limit that cannot be read is as it was, so that a typo ends no alert."""
    if plan is None or not plan.unreadable:
        return plan
    if "" in plan.unreadable:
        return latest
    kept = {name: limit for name, limit in (latest.limits if latest else {}).items() if name in plan.unreadable}
    return msgspec.structs.replace(plan, limits=plan.limits | kept, unreadable=())
