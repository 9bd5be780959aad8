"""Making the frozen history agree with a state that was upgraded, or rebuilt under other settings."""

from collections.abc import Collection

from msgspec.structs import replace

from coverwatch_monitor.alerting.episodes import stored_impact
from coverwatch_monitor.data.impact import AlertKey
from coverwatch_monitor.data.results import ResultRows
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.signals.base import AlertTransition, write_transition
from coverwatch_monitor.times import parse_duration, to_micros
from coverwatch_storage.alerting.alerts import firing_keys
from coverwatch_storage.db.connection import Connection, optional_datetime
from coverwatch_storage.results import tables


def align_frozen_boundary(connection: Connection, model_id: int, at: int, rebuilt: ResultRows) -> None:
    """Write the rebuilt state's segments, thresholds and open alerts at `at`, the last frozen instant.

    `rebuilt` has the segments, thresholds and alert changes of the steps that led to that state.
    """
    out = ResultRows(at)
    query = "SELECT segment FROM coverwatch.segments WHERE model_id = %s AND at <= %s"
    known = {segment for (segment,) in connection.execute(query, [model_id, optional_datetime(at)])}
    out.add("segments", [row["segment"] for row in rebuilt.records("segments") if row["segment"] not in known])

    served = {row["segment"]: row for row in rebuilt.records("thresholds")}
    query = "DELETE FROM coverwatch.thresholds WHERE (model_id, at, valid_from) = (%s, %s, %s) AND segment = ANY (%s)"
    connection.execute(query, [model_id, optional_datetime(at), optional_datetime(at), list(served)])
    columns = {
        name: [row[name] for row in served.values()] for name in ("threshold", "good_threshold", "default_threshold")
    }
    out.add("thresholds", list(served), valid_from=at, **columns)

    changes = (row for row in rebuilt.records("alert_changes") if row["change"] != "updated")
    latest = {(row["signal"], row["segment"], row["variable"], row["aspect"]): row for row in changes}
    fires = {key for key, row in latest.items() if row["change"] == "fired"}
    for key in sorted(fires - firing_keys(connection, model_id, at)):
        out.add(
            "alert_changes",
            [key[1]],
            **{name: value for name, value in latest[key].items() if name not in ("at", "segment")},
        )
    tables.append(connection, model_id, out)
    withdraw_alerts(connection, model_id, at, keep=fires)


def withdraw_alerts(connection: Connection, model_id: int, at: int, keep: Collection[AlertKey]) -> None:
    """End the alerts that the frozen history leaves open at `at`, except those to `keep`."""
    out = ResultRows(at)
    for signal, segment, variable, aspect in sorted(firing_keys(connection, model_id, at).difference(keep)):
        write_transition(out, signal, AlertTransition(segment, variable, aspect=aspect), "withdrawn")
    tables.append(connection, model_id, out)


def add_missing_impacts(connection: Connection, model_id: int, settings: ModelSettings) -> None:
    """Give an impact to each `psi` alert that engine version 1 stored without one, dated by the signal's window."""
    lacking = "model_id = %s AND signal = 'psi' AND change = 'fired' AND impact = ''"
    query = f"SELECT at, segment, variable, since, loans FROM coverwatch.alert_changes WHERE {lacking}"
    update = (
        f"UPDATE coverwatch.alert_changes SET impact = %s WHERE {lacking} AND (at, segment, variable) = (%s, %s, %s)"
    )
    for at, segment, variable, since, loans in connection.execute(query, [model_id]).fetchall():
        impact = stored_impact(("psi", segment, variable, ""), None, to_micros(since), loans)
        impact = replace(impact, earliest=impact.onset - parse_duration(settings.stability_window))
        connection.execute(update, [impact.encoded(), model_id, at, segment, variable])
