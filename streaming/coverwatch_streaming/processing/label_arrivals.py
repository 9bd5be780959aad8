"""Following when a model's labels arrive, so that the wait for their next batch raises no alert."""

from coverwatch_monitor.alerting.label_rhythm import BATCHES_REMEMBERED
from coverwatch_monitor.times import DAY
from coverwatch_storage.db.connection import Connection
from coverwatch_storage.ledger.extent import label_days, newest_label
from coverwatch_storage.models.records import Model, Sweep

_WORTH_A_NOTE = 14 * DAY


def note_arrivals(connection: Connection, model: Model, clock: int) -> None:
    newest = newest_label(connection, model).at
    model.label_rhythm.note(clock, newest, lambda: label_days(connection, model, newest or 0, BATCHES_REMEMBERED))


def withhold_alerts(model: Model, clock: int, ended: Sweep | None) -> None:
    """Decide which alerts wait for labels. A batch ends their wait only once the figures have taken it in."""
    rhythm = model.label_rhythm
    if rhythm.settled is None or not (model.stale or model.sweep):
        rhythm.settled = rhythm.newest
    elif ended is not None and ended.newest_label is not None:  # under a trickle, some step is always stale
        rhythm.settled = ended.newest_label
    model.alerts_due |= rhythm.withhold(model.settings, clock)


def waiting_note(model: Model) -> str | None:
    """Say that alerts on labels wait, if the labels end so long before the clock that some may."""
    rhythm, describe = model.label_rhythm, model.settings.calendar.describe
    if not rhythm.withheld_after or rhythm.newest is None or (model.clock or 0) - rhythm.newest < _WORTH_A_NOTE:
        return None
    return (
        f"The labels end on {describe(rhythm.newest)}. As they may come in batches, alerts on missing ones wait until "
        f"{describe(rhythm.overdue_at(model.settings))}. To be told sooner, set max_label_silence."
    )
