"""When, in wall time, a model's clock passed the end of each month. It dates what people did on the model's clock."""

from coverwatch_monitor.times import NEVER, to_datetime, to_micros
from coverwatch_storage.db.connection import Connection
from coverwatch_storage.db.core import sa, schema
from coverwatch_storage.models.records import Model


def note_move(connection: Connection, model: Model, clock: int, now: int) -> None:
    """Record the model's move on to `clock`, if that takes it past the end of a month."""
    months = model.settings.months
    if model.clock is not None and months.boundary_from(model.clock) < clock:
        times = {"moved_from": model.clock, "moved_to": clock, "moved_at": now}
        row = {name: to_datetime(at) for name, at in times.items()}
        connection.run(schema.clock_moves.insert().values(model_id=model.id, **row))


def acted_by(connection: Connection, model: Model, month_end: int) -> int:
    """Return the wall time up to which people's acts belong to a month: its end, or later if the clock was behind."""
    if model.clock is None or model.clock <= month_end:
        return NEVER
    moves, end = schema.clock_moves.c, to_datetime(month_end)
    query = sa.select(sa.func.max(moves.moved_at)).filter_by(model_id=model.id)
    passed = connection.run(query.where(moves.moved_from <= end, moves.moved_to > end)).scalar()
    return month_end if passed is None else max(month_end, to_micros(passed))
