"""The page on a model's rating migration."""

from fastapi import APIRouter, Request, Response

from coverwatch.rendering.rating_migrations import MigrationFigures
from coverwatch.reporting.months import Month
from coverwatch.web.dependencies import ServicesOf
from coverwatch.web.pages.rendering import page
from coverwatch_monitor.errors import NotFound
from coverwatch_monitor.times import to_datetime
from coverwatch_storage.queries.context import read_snapshot

router = APIRouter()


@router.get("/models/{model}/migrations")
def migrations(request: Request, services: ServicesOf, model: str, month: str = "", counts: bool = False) -> Response:
    with read_snapshot(services.database) as scope:
        scope, stored = scope.of(model)
        if not stored.settings.is_repeated:
            raise NotFound(f'{model} scores each loan once: rating migration needs scoring = "repeated"')
        figures = MigrationFigures(scope, stored, Month.named(month, stored.settings).start if month else None)
    chosen = to_datetime(figures.start)
    return page(
        request,
        "migrations.html",
        model=model,
        figures=figures,
        charts=figures.charts(),
        cells=figures.download(),
        month=month,
        counts=counts,
        chosen=chosen,
        zone=stored.settings.timezone,
    )
