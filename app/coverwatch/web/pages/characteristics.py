"""The page on a model's characteristics."""

from fastapi import APIRouter, Request, Response

from coverwatch.rendering.book.characteristics import Characteristics
from coverwatch.rendering.segment_charts import SegmentCharts
from coverwatch.web.dependencies import ServicesOf
from coverwatch.web.pages.rendering import page
from coverwatch_monitor.errors import NotFound
from coverwatch_monitor.wording.groups import left_out
from coverwatch_storage.queries.context import read_snapshot

router = APIRouter()


@router.get("/models/{model}/characteristics")
def characteristics(request: Request, services: ServicesOf, model: str, variable: str = "") -> Response:
    with read_snapshot(services.database) as scope:
        scope, stored = scope.of(model)
        settings = stored.settings
        if not settings.has_pd:
            raise NotFound(f"{model} predicts no defaults, so it has no characteristic analysis")
        if variable and variable not in settings.variables:
            raise NotFound(f"{model} has no feature {variable!r}: add it to `features`, or choose one on the page")
        figures = Characteristics(SegmentCharts(scope, stored, "all"))
        move = figures.pd_move()
        variable = variable or next((row["variable"] for row in move.rows if row["bin"]), settings.variables[0])
        tables = figures.over_time(variable)
    shown = {"move": move, "tables": tables, "variable": variable, "variables": settings.variables}
    return page(request, "characteristics.html", 200, model=model, left_out=left_out(settings), **shown)
