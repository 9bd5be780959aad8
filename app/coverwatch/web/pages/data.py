"""The page on data health."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import RedirectResponse

from coverwatch.rendering.formats import ago
from coverwatch.rendering.jinja import link
from coverwatch.rendering.segment_charts import SegmentCharts
from coverwatch.rendering.tables import DisplayTable, columns
from coverwatch.services.delivery import send_due
from coverwatch.web.auth import AdminAudit
from coverwatch.web.dependencies import ServicesOf
from coverwatch.web.pages.forms import Form
from coverwatch.web.pages.model_state import is_old
from coverwatch.web.pages.rendering import Shown, page
from coverwatch_monitor.alerting.matchers import describe_match, storable_text
from coverwatch_monitor.alerting.operational_incidents import STALLED
from coverwatch_storage.alerting import outbox
from coverwatch_storage.alerting.operational_alerts import firing_variables
from coverwatch_storage.db.connection import optional_datetime
from coverwatch_storage.maintenance.dismissal import dismiss_rejections
from coverwatch_storage.models.records import Model, load_model, model_names
from coverwatch_storage.queries import data_health, incidents
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.context import QueryContext, read_snapshot
from coverwatch_streaming.sources.names import HTTP

router = APIRouter()


@router.get("/data")
def data(request: Request, services: ServicesOf, shown: Shown, model: str = "") -> Response:
    with read_snapshot(services.database) as scope:
        if not (names := model_names(scope.connection)):
            return page(request, "no_models.html")
        scope, stored = scope.of(model or names[0])
        deliveries = data_health.deliveries(scope)
        return page(
            request,
            "data.html",
            names=names,
            model=stored.name,
            zone=stored.settings.timezone,
            clock=optional_datetime(stored.clock),
            freshness=_freshness(scope, stored),
            incidents=[found for found in incidents.open_incidents(scope) if found["cause"] == "data"],
            feeds=_feeds(scope, stored),
            completeness=SegmentCharts(scope, stored, "all", shown=shown).completeness(),
            shown=shown,
            rejections=data_health.rejections(scope),
            has_unread_rejections=data_health.has_unread_rejections(scope),
            restatements=_restatements(scope),
            deliveries=_deliveries(deliveries, has_daemon=services.health is not None),
            undelivered=any(row["failed"] or row["retrying"] for row in deliveries),
        )


@router.post("/notifications/retry")
def retry(services: ServicesOf, audit: AdminAudit) -> Response:
    with services.database.transaction() as connection:
        outbox.retry(connection, audit, None)
    if services.health is None:  # no daemon runs in this process, and there may be none
        send_due(services.database, services.config)
    return RedirectResponse("/data", 303)


@router.post("/models/{model}/rejected/dismiss")
def dismiss(services: ServicesOf, audit: AdminAudit, model: str, form: Form) -> Response:
    with services.database.transaction() as connection:
        stored = load_model(connection, storable_text(model, "the model's name"))
        dismiss_rejections(connection, audit, stored, only=(form.get("feed", ""), form.get("cause", "")))
    return RedirectResponse(f"{link('data', model=model)}#rejected", 303)


def _freshness(scope: QueryContext, model: Model) -> tuple[str, str]:
    """Return the tone and the words for how far the figures reach."""
    if firing_variables(scope.connection, model.id, STALLED):
        return "critical", "Stalled"
    if model.clock is None:
        return "neutral", "None yet"
    if model.awaits_sweep or model.computed_to != model.clock:
        return "warning", "Catching up"
    if model.settings.retired:
        return "neutral", "Retired"
    return ("warning", "Out of date") if is_old(model, optional_datetime(model.clock)) else ("good", "Current")


def _feeds(scope: QueryContext, model: Model) -> DisplayTable:
    rows = [
        row
        | {"grew": ago(row["last_event_at"]), "seen": None if row["topic"] == HTTP else ago(row["reached_at"])}
        | {
            "source": f"{row['feed'].capitalize()}: {row['topic']}"
            + f". It fails: {row['problem']}" * bool(row["problem"])
        }
        | ({} if getattr(model.settings, f"{row['feed']}_topic") else {"unread": None})
        for row in data_health.feeds(scope)
    ]
    shown = columns(
        ("source", "Source", "long"), ("unread", "Unread", "count"), ("grew", "Last event"), ("seen", "Last reached")
    )
    return DisplayTable(
        "Lag", shown, rows, empty="The daemon has read nothing: this model's events came from `replay`."
    )


def _restatements(scope: QueryContext) -> DisplayTable:
    rows = [row | {"causes": "; ".join(row["causes"]).capitalize()} for row in data_health.restatements(scope)]
    shown = columns(
        *(("started_at", "When", "time"), ("causes", "Why", "long"), ("restated_from", "Figures from", "date")),
        *(("restated_to", "To", "date"), ("changed_rows", "Rows changed", "count")),
    )
    empty = "No figure has been restated. That happens after late or corrected events, or changed settings."
    return DisplayTable("Latest restatements", shown, rows, empty=empty)


def _deliveries(rows: list[Record], *, has_daemon: bool) -> DisplayTable:
    def verdict(row: Record) -> tuple[str, str]:
        if row["failed"] or row["retrying"]:
            return ("critical", f"{row['failed']:,} failed") if row["failed"] else ("warning", "Retrying")
        return ("good", "Delivering") if row["last_delivered"] else ("neutral", "Nothing sent yet")

    rows = [row | {"verdict": verdict(row), "match": describe_match(row["match"])} for row in rows]
    shown = columns(
        *(("destination", "To", "long"), ("match", "Of", "long"), ("verdict", "State", "verdict")),
        *(("last_delivered", "Last delivered", "time"), ("last_error", "Problem", "long")),
    )
    empty = "Nobody is subscribed, so alerts show only here. Add a channel with: coverwatch subscriptions add URL"
    is_stuck = not has_daemon and any(row["last_error"] for row in rows)
    note = "This server tries once at each press of Retry now: only coverwatch run keeps trying." if is_stuck else ""
    return DisplayTable("Deliveries, for all models", shown, rows, note, empty=empty, most_shown=200)
