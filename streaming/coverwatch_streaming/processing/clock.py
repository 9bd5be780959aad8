"""Where a model's clock and the start of its history belong, given its ledger, `--as-of` and wall time."""

import logging

from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.times import BEGINNING, MINUTE, NEVER, to_datetime
from coverwatch_storage.db.connection import Connection, Database
from coverwatch_storage.ledger.extent import newest_event, oldest_score
from coverwatch_storage.ledger.offsets import positions
from coverwatch_storage.maintenance.rewind import rewind
from coverwatch_storage.models.records import Model, find_model, load_model, model_lock, save_progress
from coverwatch_storage.results import rating_migrations
from coverwatch_storage.results.reports import discard_reports_from
from coverwatch_storage.results.restatements import mark_stale
from coverwatch_streaming.runtime import now

log = logging.getLogger(__name__)

# Machines disagree a little about wall time, and must not undo each other's work over that.
_SKEW = 5 * MINUTE


def is_ahead_of_wall_time(clock: int | None) -> bool:
    return clock is not None and clock > now() + _SKEW


def replay_clock(connection: Connection, model: Model) -> int | None:
    """Return the end of the newest event's period, or that event's time if the period has not ended in wall time."""
    newest = newest_event(connection, model).at
    if newest is None:
        return None
    end, wall = _end_of_period(model, newest), now()
    return end if end <= wall else min(newest, wall)


def is_unsupported(model: Model, clock: int, newest: int | None) -> bool:
    """Return whether a clock is later than the newest event's period, and than any time that an operator gave."""
    if newest is None or model.settings.retired:
        return False
    return clock > max(_end_of_period(model, newest), _earliest_clock(model))


def settle_clock(connection: Connection, model: Model, offered: int | None, *, is_as_of: bool) -> int | None:
    """Return the clock for the next slice. If that is before the model's clock, the model is rewound to it.

    An offered clock only moves the model's forward. It goes back if the events that moved it are erased or prove to be
    strays, or if it is ahead of wall time and the offered one comes from the ledger.
    """
    clock = max((at for at in (model.clock, offered) if at is not None), default=None)
    if clock is None:
        return None
    if offered is not None and is_as_of:
        model.as_of = max(offered, model.as_of or BEGINNING)
    elif offered is not None and is_ahead_of_wall_time(clock):
        model.as_of, clock = None, max(offered, model.frozen_at)
    newest = newest_event(connection, model).at
    if is_unsupported(model, clock, newest):
        # Only the daemon knows when a live model's period is over.
        is_live = positions(connection, model.id) or model.settings.sources
        supported = newest if is_live else replay_clock(connection, model)
        clock = max(min(supported or BEGINNING, now()), _earliest_clock(model))
    if model.clock is not None and clock < model.clock:
        _go_back(connection, model, clock)
    _settle_start(connection, model)
    return clock


def check_as_of(database: Database, name: str, as_of: int | None, *, may_rewind: bool = False) -> None:
    """Refuse an `as_of` that is among frozen figures, or before a clock in the past without `may_rewind`."""
    with database.session() as connection:
        model = find_model(connection, name)
    if model is None or model.clock is None or as_of is None or as_of >= model.clock:
        return
    describe = model.settings.calendar.describe
    if as_of < model.frozen_at:
        raise UsageError(f"retention has frozen {name} up to {describe(model.frozen_at)}: give a later --as-of")
    if not (may_rewind or is_ahead_of_wall_time(model.clock)):
        raise UsageError(
            f"the clock of {name} is already at {describe(model.clock)} and never moves back unasked: "
            "leave out --as-of, or use `coverwatch replay --rewind`"
        )


def set_clock_back(database: Database, name: str, as_of: int) -> None:
    """Rewind the model to `as_of`, if its clock is later."""
    with database.session() as connection, model_lock(connection, name), connection.transaction():
        model = load_model(connection, name)
        if model.clock is not None and (clock := max(as_of, model.frozen_at)) < model.clock:
            model.as_of = clock
            _go_back(connection, model, clock)
            save_progress(connection, model)


def clock_warnings(connection: Connection, model: Model) -> list[str]:
    """Return warnings of stray times, and of a clock that is ahead of wall time."""
    describe, found = model.settings.calendar.describe, []
    newest, oldest = newest_event(connection, model), oldest_score(connection, model)
    if newest.at is not None and (waiting := [at for at in newest.strays if at > (model.clock or BEGINNING)]):
        found.append(
            f"Events dated long after the rest, which end on {describe(newest.at)}: {len(waiting)}, up to "
            f"{describe(waiting[0])}. They do not move the clock. If their dates are right, give --as-of."
        )
    if oldest.at is not None and oldest.strays and model.history_from != BEGINNING:
        found.append(
            f"Scores dated long before the rest, which begin on {describe(oldest.at)}: {len(oldest.strays)}, from "
            f"{describe(oldest.strays[0])}. They stay in the ledger, and count in no figure."
        )
    if model.clock is not None and is_ahead_of_wall_time(model.clock):
        found.append(
            f"The clock is at {describe(model.clock)}, in the future. The daemon, or a replay with an earlier --as-of "
            "or none, sets it back. Until then retention deletes nothing."
        )
    return found


def _end_of_period(model: Model, at: int) -> int:
    return model.settings.calendar.end(model.settings.calendar.index(at))


def _earliest_clock(model: Model) -> int:
    return max(model.frozen_at, model.as_of or BEGINNING)


def _go_back(connection: Connection, model: Model, clock: int) -> None:
    calendar = model.settings.calendar
    log.warning("%s: the clock goes back from %s to %s", model.name, *map(calendar.describe, (model.clock or 0, clock)))
    rewind(connection, model, clock)
    # A report that the ledger's own events made due stays on record.
    supported = max(clock, min(newest_event(connection, model).at or BEGINNING, now()))
    discard_reports_from(connection, model.id, f"{to_datetime(supported, calendar.zone):%Y-%m}")


def _settle_start(connection: Connection, model: Model) -> None:
    """Start the model's history after any stray scores, and restate it if that start has moved."""
    if model.frozen_at != BEGINNING:
        return
    oldest, calendar = oldest_score(connection, model), model.settings.calendar
    start = calendar.start(calendar.index(oldest.at)) if oldest.at is not None and oldest.strays else BEGINNING
    if start != model.history_from:
        model.history_from, model.wake_at = start, None
        mark_stale(connection, model, [(BEGINNING, NEVER)], "stray times")
        rating_migrations.mark_outdated(connection, model)
