"""A model's page, and the same for one of its segments."""

from typing import Any

from fastapi import APIRouter, Request, Response

from coverwatch.rendering.book import trends
from coverwatch.rendering.book.effects import effects
from coverwatch.rendering.book.key_figures import KeyFigures
from coverwatch.rendering.book.shifts import shift_grid
from coverwatch.rendering.book.vintages import vintages
from coverwatch.rendering.coverage import cautions, serves_full_set
from coverwatch.rendering.distributions import distribution
from coverwatch.rendering.exposures import rates_side_by_side, weighted_defaults
from coverwatch.rendering.loan_lives import LoanLives
from coverwatch.rendering.overrides import overrides_chart, overrides_table
from coverwatch.rendering.plans import PlanFigures
from coverwatch.rendering.remedies import losses_table
from coverwatch.rendering.segment_charts import SegmentCharts
from coverwatch.services.cautions import standing_cautions
from coverwatch.web.dependencies import ServicesOf
from coverwatch.web.pages.model_state import Evidence, ModelState
from coverwatch.web.pages.rendering import Paged, PageNumber, Shown, page
from coverwatch_monitor.alerting.matchers import storable_text
from coverwatch_monitor.errors import NotFound
from coverwatch_storage.models.records import Model
from coverwatch_storage.queries import alerts as alert_queries
from coverwatch_storage.queries import incidents
from coverwatch_storage.queries import models as model_queries
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.adjustments import losses_by_quarter
from coverwatch_storage.queries.context import read_snapshot

router = APIRouter()


@router.get("/models/{model}")
def whole_book(
    request: Request, services: ServicesOf, model: str, shown: Shown, q: str = "", page_number: PageNumber = 1
) -> Response:
    with read_snapshot(services.database) as scope:
        scope, stored = scope.of(model)
        figures, wanted = KeyFigures(SegmentCharts(scope, stored, "all", shown=shown)), q.strip().casefold()
        names = [name for name in model_queries.segments_by_urgency(scope) if wanted in name.casefold()]
        paged = Paged(names, page_number)
        status = {row["segment"]: row for row in model_queries.segments(scope, ["all", *paged.rows])}
        return page(
            request,
            "model.html",
            state=ModelState(stored, Evidence.of(figures), incidents.open_incidents(scope)),
            input_cautions=standing_cautions(scope.connection, stored),
            losses=losses_table(losses_by_quarter(scope)) if stored.settings.loss_given_default else None,
            shown=shown,
            q=q,
            paged=paged,
            by_segment={name: status[name] | own for name, own in figures.by_segment(list(paged.rows)).items()},
            **_answers(figures, stored, status.get("all", {}), ""),
        )


@router.get("/models/{model}/segment")
def segment(
    request: Request, services: ServicesOf, model: str, shown: Shown, name: str = "all", variable: str = ""
) -> Response:
    with read_snapshot(services.database) as scope:
        scope, stored = scope.of(model)
        row = next(iter(model_queries.segments(scope, [storable_text(name, "the segment's name")])), None)
        if row is None:
            raise NotFound(f"the model {model} has no segment {name!r}: its page lists those that it has")
        figures, alerts = (
            KeyFigures(SegmentCharts(scope, stored, name, shown=shown)),
            alert_queries.open_alerts(scope, name),
        )
        own = {alert["incident_id"] for alert in alerts if not alert_queries.is_note(alert)}
        return page(
            request,
            "segment.html",
            shown=shown,
            alerts=alerts,
            losses=None,
            incidents=[found for found in incidents.open_incidents(scope) if found["id"] in own],
            **_answers(figures, stored, row, variable or row["variable"] or stored.settings.variables[0]),
        )


def _answers(figures: KeyFigures, model: Model, row: Record, variable: str) -> dict[str, Any]:
    """Return what both pages show. `row` is of `segment_status`, and `variable` the one to look at closely, if any."""
    charts, settings = figures.charts, model.settings
    is_known, has_pd = variable in settings.variables, settings.has_pd
    applicants = [trends.volume(charts), trends.approvals(charts), *([trends.mean_pd(charts)] if has_pd else [])]
    values = {
        "model": model.name,
        "name": charts.segment,
        "settings": settings,
        "zone": settings.timezone,
        "row": row,
        "figures": figures,
        # An approval rate of 100% throughout is not worth a chart.
        "applicants": [chart for chart in applicants if not chart.is_empty] or applicants[:1],
        "grid": shift_grid(charts),
        "plan": PlanFigures(charts),
        "overrides": [overrides_chart(charts), overrides_table(charts)] if settings.override else None,
        "variable": variable,
        "psi": charts.psi(variable) if is_known else None,
        "distribution": distribution(charts, model, variable) if is_known else None,
        "cautions": cautions(figures.sets, settings),
        "is_full_set": bool(row) and serves_full_set(row, settings),
        "coverage": [
            charts.coverage(),
            charts.level(),
            *charts.behind_coverage(),
            *([] if has_pd else [charts.set_size()]),
        ],
    }
    if not has_pd:
        return values
    return values | {
        "defaults": [trends.defaults(charts), *([weighted_defaults(charts)] if settings.exposure else [])],
        "effects": effects(charts),
        "vintages": vintages(charts),
        "by_exposure": rates_side_by_side(charts, charts.segment) if settings.exposure else None,
        "lives": LoanLives(charts),
        "ranking": [trends.gini(charts), trends.ks(charts)],
        "reliability": charts.reliability(),
        "grades": charts.grades(),
    }
