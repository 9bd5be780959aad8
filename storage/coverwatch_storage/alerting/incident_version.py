"""Reading the changes of version that an incident may have begun with."""

from typing import TYPE_CHECKING

from coverwatch_monitor.alerting.versions import VersionChange, add_version
from coverwatch_monitor.times import NEVER, to_micros
from coverwatch_storage.db.connection import Connection, one, optional_datetime, optional_micros
from coverwatch_storage.models.records import Model

if TYPE_CHECKING:  # it loads scipy, which `status` does not need
    from coverwatch_monitor.alerting.incidents import Incident

_SHARE = """
    SELECT coalesce(sum(n) FILTER (WHERE version = %s)::float8 / sum(n), 0) FROM coverwatch.versions
    WHERE (model_id, segment) = (%s, %s) AND period_start >= %s AND period_start < %s AND at <= %s
"""


def with_version(connection: Connection, model: Model, incident: "Incident", until: int = NEVER) -> "Incident":
    if model.settings.version is None:
        return incident

    def share(version: str, start: int, end: int) -> float:
        times = map(optional_datetime, (start, end, incident.opened_at))
        return float(one(connection, _SHARE, [version, model.id, incident.segment, *times])[0])

    found = version_changes(connection, model.name, [incident.segment, "all"])
    changes = [change.as_of(until) for change in found if change.began_at < until]
    return add_version(incident, model.name, model.settings, changes, share)


def version_changes(connection: Connection, model: str, segments: list[str]) -> list[VersionChange]:
    """Return the changes in these segments, oldest first."""
    query = """
        SELECT segment, version, previous_version, is_rollback, began_at, completed_at, ended_at
        FROM monitoring.version_changes WHERE model = %s AND segment = ANY (%s) ORDER BY began_at, segment, version
    """
    rows = connection.execute(query, [model, segments])
    return [
        VersionChange(segment, new, old, is_rollback, to_micros(began), optional_micros(done), optional_micros(ended))
        for segment, new, old, is_rollback, began, done, ended in rows
    ]
