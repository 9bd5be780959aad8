"""A stand-in for the engine: it writes the alert changes of two fields that break, and the real code settles them."""

import msgspec

from coverwatch_monitor.data.impact import Impact
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import BEGINNING, DAY, to_datetime
from coverwatch_storage.models.records import load_model, store_settings
from coverwatch_streaming.processing.runner import EngineRunner

FIELDS = ("income", "age")
START = 18_628 * DAY  # 1 January 2021
_SHARES = {"info": 0.02, "warning": 0.12, "critical": 0.7}
_INSERT = """
    INSERT INTO coverwatch.alert_changes
        (model_id, at, signal, segment, variable, change, severity, cause, since, loans, message, impact)
    VALUES (%s, %s, %s, 'all', %s, %s, %s, 'data', %s, 100, %s, %s)
"""


def impact(field, onset, size=None):
    return Impact(title=f"{field} has been missing", scope="all", onset=onset, earliest=onset, size=size, loans=100)


class Figures:
    def __init__(self, database, name):
        self._database, self._name, self._written = database, name, []
        self.days = {field: [None] for field in FIELDS}  # each field's severity on each closed day
        self.accepted = {}  # for each accepted incident, each acceptance's time and its alerts' signals and fields
        with database.transaction() as connection:
            settings = msgspec.convert({"horizon": "365d", "features": FIELDS}, ModelSettings)
            self.model_id = store_settings(connection, name, settings).id

    @property
    def clock(self):
        return START + len(self.days["income"]) * DAY

    def settle(self):
        changes = [change for field in FIELDS for change in self._changes(field)]
        with self._database.transaction() as connection:
            move = "UPDATE coverwatch.models SET clock = %(at)s, computed_to = %(at)s WHERE id = %(id)s"
            connection.execute(move, {"at": to_datetime(self.clock), "id": self.model_id})
            if changes != self._written:
                connection.execute("DELETE FROM coverwatch.alert_changes WHERE model_id = %s", [self.model_id])
                connection.cursor().executemany(_INSERT, changes)
                model = load_model(connection, self._name)
                model.alerts_due, model.alerts_settled_to = True, BEGINNING
                EngineRunner(self._database, self._name)._settle_alerts(connection, model)
        self._written = changes

    def _changes(self, field):
        """`data_quality` follows the field. `psi` warns from its second bad day until a day after the last."""
        days = self.days[field]
        shifted = ["warning" if _is_bad(days[max(day - 2, 0) : day]) else None for day in range(len(days))]
        shifted = [severity if day and days[day - 1] else None for day, severity in enumerate(shifted)]
        yield from self._episodes("data_quality", field, days, lag=0)
        yield from self._episodes("psi", field, shifted, lag=1)

    def _episodes(self, signal, field, severities, lag):
        accepted_at = {at for made in self.accepted.values() for at, keys in made if (signal, field) in keys}
        onset, is_normal = None, False
        for day, severity in enumerate(severities):
            at, steps = START + (day + 1) * DAY, []
            if severity and not is_normal:
                steps.append("updated" if onset else "fired")
                onset = onset or at - (1 + lag) * DAY
            elif onset:
                steps.append("recovered")
            is_normal = bool(severity) and (is_normal or at in accepted_at)
            if is_normal and steps:
                steps.append("accepted")
            for step in steps:
                facts = impact(field, onset, _SHARES.get(severity)).encoded()
                words = f"{signal} on {field} since day {(onset - START) // DAY}"
                row = signal, field, step, severity or "warning", to_datetime(onset), words, facts
                yield self.model_id, to_datetime(at), *row
            onset = onset if severity and not is_normal else None


def _is_bad(severities):
    return any(severity in ("warning", "critical") for severity in severities)
