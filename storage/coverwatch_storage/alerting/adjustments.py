"""Recording adjustments. None reaches back before the model's clock, so none changes a figure that is stored."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from coverwatch_monitor.alerting.matchers import storable_text
from coverwatch_monitor.data.adjustment import Adjustment, Recalibration
from coverwatch_monitor.data.segments import conditions_of, family_of, overlap
from coverwatch_monitor.errors import NotFound, UsageError
from coverwatch_monitor.times import NEVER, QUARTER, YEAR, Span, to_datetime, to_micros
from coverwatch_shared.names import name_key
from coverwatch_storage.alerting.audit import AuditContext
from coverwatch_storage.db.connection import Connection, optional_datetime, optional_micros
from coverwatch_storage.db.core import sa, schema
from coverwatch_storage.models.records import Model

_RATIOS, _SLOPES, _LONGEST = (0.1, 30), (0.2, 3), 5 * YEAR + QUARTER


@dataclass(frozen=True)
class Request:
    """What a person asks for. Without `valid_from`, it applies at once."""

    segment: str
    line: Recalibration
    valid_from: int | None
    lasts: Span
    reason: str
    owner: str | None


def add_adjustment(
    connection: Connection, audit: AuditContext, model: Model, request: Request, *, needs_approval: bool
) -> int:
    """Record an adjustment, and return its number. Call it under `model_lock`."""
    settings, line = model.settings, request.line
    if not settings.has_pd:
        raise UsageError(f"{model.name} predicts no defaults, so it has no PDs to adjust")
    _check_line(line)
    if not (reason := storable_text(request.reason, "the reason").strip()):
        raise UsageError("an adjustment needs a reason: say what it corrects, for whoever reads the record later")
    if not 0 < request.lasts.average <= _LONGEST:
        raise UsageError("an adjustment lasts for some time, and at most five years: give a duration such as 180d")
    segment, start = _known_segment(connection, model, request.segment), _start(audit, model, request.valid_from)
    end, is_live = request.lasts.after(start, settings.calendar.zone), start >= audit.at
    _refuse_overlap(connection, model, segment, start, end)
    values = {
        "model_id": model.id,
        "segment": segment,
        "spellings": {name: _spellings(word) for name, word in conditions_of(segment, settings.families).items()},
        "odds_ratio": line.odds_ratio,
        "slope": line.slope,
        "pivot": line.pivot,
        "is_live": is_live,
        "valid_from": to_datetime(start),
        "expires_at": to_datetime(end),
        "reason": reason,
        "owner": storable_text(request.owner or "", "the owner").strip()[:200] or audit.actor,
        "proposed_by": audit.actor,
        "proposed_at": to_datetime(audit.at),
        "approved_at": None if needs_approval else to_datetime(_present(audit, model, is_live)),
    }
    number = connection.run(schema.adjustments.insert().values(values).returning(schema.adjustments.c.id)).scalar_one()
    audit.record(connection, "adjustment_added", f"{number}: {reason}", model=model.name)
    return int(number)


def approve_adjustment(connection: Connection, audit: AuditContext, model: Model, number: int) -> None:
    """Put a proposed adjustment in force, from now on if its start has passed. Call it under `model_lock`."""
    row, present = _running(connection, audit, model, number)
    if row.approved_at is not None:
        return
    if audit.actor.casefold() in (row.proposed_by.casefold(), row.owner.casefold()):
        raise UsageError(f"adjustment {number} needs a second person: {audit.actor} added or owns it")
    values = {"approved_by": audit.actor, "approved_at": present, "valid_from": max(row.valid_from, present)}
    connection.run(schema.adjustments.update().filter_by(id=number).values(values))
    audit.record(connection, "adjustment_approved", str(number), model=model.name)


def end_adjustment(connection: Connection, audit: AuditContext, model: Model, number: int, note: str | None) -> None:
    """End an adjustment now. The scores made under it keep their adjusted PDs. Call it under `model_lock`."""
    _, present = _running(connection, audit, model, number)
    connection.run(schema.adjustments.update().filter_by(id=number).values(ended_at=present, ended_by=audit.actor))
    audit.record(connection, "adjustment_ended", f"{number}: {note}" if note else str(number), model=model.name)


def model_of(connection: Connection, number: int) -> str:
    """Return the name of an adjustment's model, or raise NotFound."""
    query = sa.select(schema.models.c.name).join(schema.adjustments)
    query = query.where(schema.adjustments.c.id == sa.literal(number, sa.BigInteger))
    if (name := connection.run(query).scalar()) is None:
        raise NotFound(f"there is no adjustment {number}: `coverwatch adjustments list` shows them")
    return str(name)


def load_adjustments(connection: Connection, model: Model) -> list[Adjustment]:
    """Return the model's approved adjustments, past ones too."""
    table = schema.adjustments
    query = table.select().filter_by(model_id=model.id).where(table.c.approved_at.is_not(None)).order_by(table.c.id)
    return [
        Adjustment(
            row.id,
            row.segment,
            Recalibration(row.odds_ratio, row.slope, row.pivot),
            valid_from=to_micros(row.valid_from),
            expires_at=to_micros(row.expires_at),
            approved_at=to_micros(row.approved_at),
            ended_at=optional_micros(row.ended_at) or NEVER,
            owner=row.owner,
        )
        for row in connection.run(query)
    ]


def _check_line(line: Recalibration) -> None:
    for name, value, (low, high) in (("odds ratio", line.odds_ratio, _RATIOS), ("slope", line.slope, _SLOPES)):
        if not low <= value <= high:
            raise UsageError(
                f"the {name} {value:g} is not plausible: give a factor from {low:g} to {high:g}, where 1 is no change "
                "and 1.5 is half as much again. A model that is further off needs rebuilding"
            )
    if not 0 < line.pivot < 1:
        raise UsageError(f"the pivot {line.pivot:g} is not a PD: give a number between 0 and 1")
    if line.odds_ratio == line.slope == 1:
        raise UsageError("an odds ratio of 1 changes nothing: `coverwatch remedy` proposes one")


def _present(audit: AuditContext, model: Model, is_live: bool) -> int:
    return max(model.clock or 0, audit.at * is_live)


def _start(audit: AuditContext, model: Model, wanted: int | None) -> int:
    """Return when an adjustment begins. A history that is being replayed has its clock for the present."""
    is_history, days = model.clock is not None and model.clock < audit.at - QUARTER, model.settings.days
    present = _present(audit, model, not is_history)
    if wanted is not None and days.index(wanted) < days.index(present):
        raise UsageError(
            f"{days.describe(wanted)} is in the past, and scores that have been made keep their PDs: "
            f"start on {days.describe(present)} or later"
        )
    is_today = wanted is not None and days.index(wanted) == days.index(audit.at)
    return max(wanted or present, present, audit.at * is_today)


def _known_segment(connection: Connection, model: Model, wanted: str) -> str:
    families = model.settings.families
    if family_of(storable_text(wanted, "the segment"), families) is None:
        kinds = ", ".join(",".join(f"{name}=..." for name in fields) or "all" for fields in families)
        raise UsageError(
            f"{wanted!r} is no segment of {model.name}: give one of the form {kinds}, or add to `segments`"
        )
    seen = connection.run(sa.select(schema.segments.c.segment).filter_by(model_id=model.id)).scalars().all()
    if seen and not (seen := [name for name in seen if name_key(name) == name_key(wanted)]):
        raise UsageError(f"{model.name} has had no loan in {wanted!r}: `coverwatch status` lists its segments")
    return str(seen[0]) if seen else wanted


def _refuse_overlap(connection: Connection, model: Model, segment: str, start: int, end: int) -> None:
    table, families = schema.adjustments, model.settings.families
    until = sa.func.least(table.c.expires_at, table.c.ended_at)
    meanwhile = (
        table.c.valid_from < optional_datetime(end),
        until > sa.func.greatest(to_datetime(start), table.c.valid_from),
    )
    for other in connection.run(table.select().filter_by(model_id=model.id).where(*meanwhile).order_by(table.c.id)):
        if overlap(conditions_of(segment, families), conditions_of(other.segment, families)):
            expiry = to_datetime(to_micros(other.expires_at), model.settings.calendar.zone).isoformat(
                timespec="minutes"
            )
            raise UsageError(
                f"it overlaps adjustment {other.id}, on {other.segment}, and a loan can have only one: "
                f"end that, or start when it expires, at {expiry}"
            )


def _running(connection: Connection, audit: AuditContext, model: Model, number: int) -> tuple[Any, Any]:
    """Return an adjustment that is not over, and the present on its clock."""
    row = connection.run(schema.adjustments.select().filter_by(id=number)).one()
    present = to_datetime(_present(audit, model, row.is_live))
    if row.ended_at is not None or row.expires_at <= present:
        raise UsageError(
            f"adjustment {number} has already {'expired' if row.ended_at is None else 'ended'}: add a new one"
        )
    return row, present


def _spellings(word: str) -> list[Any]:
    """Return the JSON values that stand for a word in a segment's name."""
    plain = name_key(f"={word}")[1:]
    if word == "(missing)":
        return [None]
    if not re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?(e-?\d+)?", plain) or not math.isfinite(float(plain)):
        return [word]
    widened = [float(np.float32(plain))] if "." in plain else []
    flag = {"0": [False, "false"], "1": [True, "true"]}.get(plain, [])
    return [word, float(plain), *widened, *flag]
