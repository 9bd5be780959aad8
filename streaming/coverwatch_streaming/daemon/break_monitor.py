"""Watching a model's newest scores for a gross break, which must not wait for its period to close."""

import math
from collections.abc import Callable
from functools import partial

from coverwatch_monitor.alerting.operational_incidents import GROSS_BREAK
from coverwatch_monitor.engine.engine import Engine
from coverwatch_monitor.engine.gross_breaks import (
    EARLIER_APPLICANTS,
    LATEST_APPLICANTS,
    Expectation,
    expectation_of,
    gross_breaks,
)
from coverwatch_monitor.engine.serialization import restore
from coverwatch_monitor.engine.state import State
from coverwatch_monitor.signals.base import AlertDetails
from coverwatch_monitor.times import BEGINNING, NEVER
from coverwatch_storage.alerting.alerts import has_fired_since, lock_alerts
from coverwatch_storage.alerting.feed_health import events_taken_in
from coverwatch_storage.alerting.operational_alerts import OperationalAlert, fire, firing_variables, resolve
from coverwatch_storage.db.connection import Connection, Database, snapshot
from coverwatch_storage.ledger.read import LedgerLoanSource
from coverwatch_storage.models.records import Model, load_model
from coverwatch_storage.results import checkpoints
from coverwatch_storage.results.references import load_references
from coverwatch_streaming.processing.runner import has_unfinished_work


class BreakMonitor:
    """Fires and resolves one model's operational `data_quality` alerts."""

    def __init__(self, database: Database, name: str, is_live: Callable[[Connection, Model], bool]) -> None:
        self._database, self._name, self._is_live = database, name, is_live
        self._cached: tuple[object, Expectation | None] = None, None
        self._judged: object = None  # how far the model had got at the last check
        self._suspects: set[str] = set()  # the variables that looked broken then

    def check(self) -> float | None:
        """Judge the latest scores, if any are new. Return infinity if there is no need to look again until some are.

        A break must show at two checks in a row, since the first part of a sorted batch looks like one.
        """
        with self._database.session() as connection:
            with snapshot(connection):
                model = load_model(connection, self._name)
                if model.clock is None or has_unfinished_work(model) or not self._is_live(connection, model):
                    return math.inf
                progress = model.clock, model.fingerprint, events_taken_in(connection, model.id)
                if progress == self._judged and not self._suspects:
                    return math.inf
                firing = firing_variables(connection, model.id, GROSS_BREAK)
                found = {} if model.settings.retired else self._judge(connection, model, model.clock, firing)
            for variable in sorted(firing):
                if model.settings.retired or variable not in model.settings.variables:
                    resolve(connection, model.id, GROSS_BREAK, variable, "expired")
                elif variable in found:
                    resolve(connection, model.id, GROSS_BREAK, variable)
            breaks = {variable: details for variable, details in found.items() if details}
            if confirmed := {variable: breaks[variable] for variable in breaks if variable in self._suspects}:
                self._fire(connection, model, confirmed)
        self._judged, self._suspects = progress, set(breaks)
        return None if breaks.keys() - firing else math.inf

    def _judge(
        self, connection: Connection, model: Model, clock: int, firing: set[str]
    ) -> dict[str, AlertDetails | None]:
        period = model.settings.calendar.index(clock)
        if (expected := self._expectation(connection, model, period)) is None:
            return {}
        latest = partial(LedgerLoanSource(connection, model, clock).latest_arrivals, end=clock + 1)
        loans = latest(model.closed_until, most=LATEST_APPLICANTS)
        with_earlier = partial(latest, BEGINNING, most=EARLIER_APPLICANTS)
        found = {
            variable: details
            for variable, details in gross_breaks(expected, loans, with_earlier, firing).items()
            if details is None or not has_fired_since(connection, model.id, variable, details.since)
        }
        if firing and len(loans) < LATEST_APPLICANTS:  # evidence of a repair may take several periods to gather
            loans = latest(BEGINNING, most=LATEST_APPLICANTS)
            found |= gross_breaks(expected, loans, with_earlier, model.settings.variables)
        return found

    def _expectation(self, connection: Connection, model: Model, period: int) -> Expectation | None:
        checkpoint = checkpoints.latest_before(connection, model.id, NEVER)
        key = checkpoint and checkpoint.digest, model.fingerprint, period
        if key != self._cached[0]:
            state = restore(checkpoints.load(connection, model.id, checkpoint.at), State) if checkpoint else State()
            engine = Engine(model.settings, load_references(connection, model, state.references_opened), state)
            self._cached = key, expectation_of(engine, period)
        return self._cached[1]

    def _fire(self, connection: Connection, model: Model, breaks: dict[str, AlertDetails]) -> None:
        """Fire the alerts together, so that they make one message."""
        with connection.transaction():
            lock_alerts(connection, model.id)
            if load_model(connection, self._name).closed_until != model.closed_until:
                return  # the period has closed meanwhile, and its own alerts tell of the break
            for variable, details in breaks.items():
                alert = OperationalAlert(
                    details.severity, details.message, details.value, details.limit, details.impact
                )
                fire(connection, model.id, GROSS_BREAK, variable, alert)
