"""The monthly reports, to open or download."""

from typing import Literal

from fastapi import APIRouter, Request, Response

from coverwatch.reporting.months import Month, months_of
from coverwatch.reporting.periods import QUARTER, ReviewPeriod
from coverwatch.web.dependencies import ServicesOf
from coverwatch.web.pages.rendering import page
from coverwatch.web.report_files import report_response
from coverwatch_storage.models.records import model_names
from coverwatch_storage.queries import models as model_queries
from coverwatch_storage.queries import reviews as review_queries
from coverwatch_storage.queries.context import read_snapshot
from coverwatch_storage.results.reports import stored_report

router = APIRouter()


@router.get("/reports")
def listing(request: Request, services: ServicesOf, model: str = "") -> Response:
    with read_snapshot(services.database) as scope:
        if not (names := model_names(scope.connection)):
            return page(request, "no_models.html")
        scope, stored = scope.of(model or names[0])
        own = months_of(scope, stored)[::-1]
        months = [(month.name, month.title) for month in own]
        quarters = list(dict.fromkeys(ReviewPeriod(month.index // 3 * 3 + 2, QUARTER) for month in own))
        return page(
            request,
            "reports.html",
            names=names,
            model=stored.name,
            months=months,
            quarters=quarters,
            signed={row["period"] for row in review_queries.sign_offs(scope)},
            issued=model_queries.report_months(scope),
        )


@router.get("/models/{model}/reports/{month}.{kind}")
def report(services: ServicesOf, model: str, month: str, kind: Literal["html", "xlsx"]) -> Response:
    from coverwatch.reporting.monthly import monthly_report  # imported late, as openpyxl is slow to load

    with read_snapshot(services.database) as scope:
        scope, stored = scope.of(model)
        chosen = Month.named(month, stored.settings)
        content = stored_report(scope.connection, stored.id, chosen.name, kind)
        if content is None:
            document = monthly_report(scope, stored, chosen)
            content = document.html() if kind == "html" else document.xlsx()
    return report_response(content, f"{stored.name}-{chosen.name}", kind)
