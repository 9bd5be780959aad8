"""Making the stored alerts and incidents follow the figures, without reading those that can no longer change."""

from coverwatch_monitor.alerting.episodes import (
    Episode,
    without_awaited_labels,
    without_expected_silence,
    without_outcomes,
)
from coverwatch_monitor.alerting.relations import longest_lag
from coverwatch_monitor.times import BEGINNING, to_datetime, to_micros
from coverwatch_storage.alerting.alerts import apply_plan, plan_alerts, read_episodes
from coverwatch_storage.alerting.incidents import active_incidents, apply_incident_plan, plan_incidents
from coverwatch_storage.db.connection import Connection, one
from coverwatch_storage.models.records import Model


def settle_alerts(connection: Connection, model: Model, clock: int) -> None:
    """Take in the alert changes from `alerts_settled_to` on. Call it under `lock_alerts`, and then `save_progress`.

    It regroups them with the incidents that they could touch. The rest keep their alerts and their fields.
    """
    since = model.alerts_settled_to
    active = active_incidents(connection, model.id, max(since - longest_lag(model.settings), BEGINNING))
    applicants_until = _applicants_until(connection, model.id, clock)
    episodes = _episodes(connection, model, clock, since, active, applicants_until)
    apply_plan(connection, model.id, plan_alerts(connection, model.id, episodes, active, clock))
    apply_incident_plan(connection, model.id, plan_incidents(connection, model, episodes, active, clock))
    # Alerts on a silence may have been left out for now, and must be read again.
    model.alerts_settled_to = min(clock, applicants_until, *model.label_rhythm.withheld_after.values())
    model.alerts_due = False


def count_unsettled(connection: Connection, model: Model, clock: int) -> tuple[int, int]:
    """Regroup the whole history, and return how many changes the stored alerts and incidents would need."""
    every = active_incidents(connection, model.id, BEGINNING)
    episodes = _episodes(connection, model, clock, BEGINNING, every, _applicants_until(connection, model.id, clock))
    if alerts := len(plan_alerts(connection, model.id, episodes, every, clock)):
        return alerts, 0
    return 0, len(plan_incidents(connection, model, episodes, every, clock))


def episodes_until(connection: Connection, model: Model, until: int) -> list[Episode]:
    """Return the episodes as they stood when the model's clock was at `until`."""
    return _episodes(connection, model, until, BEGINNING, [], _applicants_until(connection, model.id, until))


def _episodes(
    connection: Connection, model: Model, clock: int, since: int, incidents: list[int], applicants_until: int
) -> list[Episode]:
    episodes = read_episodes(connection, model.id, model.settings, since, incidents, clock)
    episodes = without_awaited_labels(episodes, model.label_rhythm.withheld_after)
    if model.champion:
        episodes = without_outcomes(episodes)
    return without_expected_silence(episodes, model.settings, applicants_until, clock)


def _applicants_until(connection: Connection, model_id: int, clock: int) -> int:
    query = "SELECT max(at) FROM coverwatch.estimates WHERE (model_id, segment) = (%s, 'all') AND at <= %s"
    (until,) = one(connection, query, [model_id, to_datetime(clock)])
    return clock if until is None else to_micros(until)
