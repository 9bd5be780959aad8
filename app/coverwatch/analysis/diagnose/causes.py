"""Diagnosing the loans behind an alert or an incident, and storing the result for its page."""

from collections.abc import Collection

from msgspec.structs import replace

from coverwatch.analysis.diagnose.drift import diagnose_window
from coverwatch.services.diagnosis_result import Diagnosis
from coverwatch_monitor.data.segments import conditions_of
from coverwatch_monitor.errors import NotFound, UsageError
from coverwatch_monitor.settings.plan import PLAN_LIMIT
from coverwatch_monitor.times import to_micros
from coverwatch_storage.db.connection import Database
from coverwatch_storage.queries import alerts as alert_queries
from coverwatch_storage.queries import incidents as incident_queries
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.context import read_snapshot
from coverwatch_storage.results.analyses import latest_impact, store_diagnosis, stored_diagnosis
from coverwatch_storage.results.incident_diagnoses import store_incident_diagnosis

_ON_OPEN_LOANS = ("early_defaults", "early_arrears")


def diagnose_alert(database: Database, number: int, seed: int = 0) -> Diagnosis:
    """Diagnose the applicants behind an alert, from when it began until it resolved, or until now."""
    with read_snapshot(database) as scope:
        if not (alert := alert_queries.alert_details(scope, number)):
            raise NotFound(f"there is no alert {number}: `coverwatch alerts` lists them")
    if alert["cause"] == "data":
        raise UsageError(f"alert {number} is about the data, and not about a shift: its message says what to check")
    diagnosis = _diagnose(database, alert, alert, to_micros(alert["since"]), seed)
    with database.transaction() as connection:
        store_diagnosis(connection, number, diagnosis)
    return diagnosis


def diagnose_incident(database: Database, number: int, seed: int = 0) -> Diagnosis:
    """Diagnose the applicants of an incident's segment, from its onset until it resolved, or until now."""
    with read_snapshot(database) as scope:
        incident = incident_queries.incident(scope, number)
        lead = incident["lead_alert_id"] and alert_queries.alert_details(scope, incident["lead_alert_id"])
        settings = scope.of(incident["model"])[1].settings
    if incident["cause"] == "data":
        raise UsageError(f"incident {number} is about the data, and not about a shift: its page says what to check")
    if not lead:
        raise UsageError(f"incident {number} has lost its alerts to another: `coverwatch incidents` lists them")
    onset = to_micros(incident["onset_at"])
    diagnosis, hint = _diagnose(database, incident, lead, onset, seed), []
    if incident["cause"] == "outcomes" and incident["segment"] != "all" and not diagnosis.weak_spots:
        fields = conditions_of(incident["segment"], settings.families_with_protected)
        hint = _pocket_across_segments(_diagnose(database, incident | {"segment": "all"}, lead, onset, seed), fields)
    finding, diagnosis = diagnosis.finding(incident["cause"]), replace(diagnosis, notes=diagnosis.notes + hint)
    with database.transaction() as connection:
        store_incident_diagnosis(connection, number, diagnosis, " ".join([finding, *hint]))
        if lead["segment"] == diagnosis.segment and not stored_diagnosis(connection, lead["id"]):
            store_diagnosis(connection, lead["id"], diagnosis)
    return diagnosis


def _pocket_across_segments(book: Diagnosis, fields: Collection[str]) -> list[str]:
    """Return a note if the whole book has a weak spot that the `fields` of an incident's segment do not define.

    Such a spot may have shown in that segment first by chance.
    """
    return [
        f"In the whole book, loans with {spot.region} stand out, so the cause may reach beyond this segment."
        for spot in book.weak_spots
        if not any(name in fields for name in spot.features)
    ][:1]


def _diagnose(database: Database, subject: Record, lead: Record, onset: int, seed: int) -> Diagnosis:
    """Diagnose an alert or an incident. Its `lead` alert tells which loans the evidence came from."""
    with read_snapshot(database) as scope:
        model, impact = scope.of(subject["model"])[1], latest_impact(scope.connection, lead["id"])
    settings, start = model.settings, onset
    end = to_micros(subject["resolved_at"]) if subject["resolved_at"] else (model.clock or 0) + 1
    if lead["signal"] in _ON_OPEN_LOANS:
        # A change in the whole open book is dated by the reports, and concerns loans that were scored before.
        if impact is None or impact.onset - impact.earliest >= settings.horizon_micros:
            start -= settings.horizon_micros
    elif lead["signal"] == PLAN_LIMIT and impact is not None:
        start, end = impact.onset, impact.scored_until or end
    elif lead["signal"] in ("calibration", "alpha_t") or lead["variable"] == "coverage":
        end = settings.calendar.start(settings.first_unjudged(end))
    return diagnose_window(
        database,
        model.name,
        start,
        end,
        subject["segment"],
        seed,
        approved_only=subject["cause"] == "policy",
        onset=onset if subject["cause"] == "outcomes" else None,
    )
