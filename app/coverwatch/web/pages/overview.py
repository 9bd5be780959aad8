"""The overview: a row for each model."""

from dataclasses import dataclass

from fastapi import APIRouter, Request, Response

from coverwatch.rendering.book.key_figures import KeyFigure, KeyFigures
from coverwatch.rendering.formats import counted
from coverwatch.rendering.segment_charts import SegmentCharts
from coverwatch.rendering.time_range import TimeRange
from coverwatch.web.dependencies import ServicesOf
from coverwatch.web.pages.model_state import Evidence, ModelState
from coverwatch.web.pages.rendering import Shown, page
from coverwatch_storage.models.records import Model, row_versions
from coverwatch_storage.queries import data_health, incidents
from coverwatch_storage.queries.context import QueryContext, read_snapshot

router = APIRouter()
_RESOLVED_SHOWN = 5


@dataclass(frozen=True)
class _Row:
    """What the overview has read of one model. It holds until the model's row is written, as it is with any figure."""

    version: str
    shown: TimeRange
    model: Model
    evidence: Evidence
    figures: list[KeyFigure]


@router.get("/")
def every_model(request: Request, services: ServicesOf, shown: Shown, refresh: bool = False) -> Response:
    with read_snapshot(services.database) as scope:
        if not (versions := row_versions(scope.connection)):
            return page(request, "no_models.html")
        of_all, known = scope.given(model=None), getattr(request.app.state, "overview", {})
        rows = {name: _row(scope, name, version, shown, known.get(name)) for name, version in versions.items()}
        request.app.state.overview, still_open = rows, incidents.open_incidents(of_all)
        states = [
            ModelState(row.model, row.evidence, [found for found in still_open if found["model"] == name])
            for name, row in rows.items()
        ]
        states.sort(key=lambda state: state.urgency)
        return page(
            request,
            "overview.html",
            models=states,
            figures={name: row.figures for name, row in rows.items()},
            summary=_summary(states),
            shown=shown,
            refresh=refresh,
            resolved=incidents.resolved_incidents(of_all, _RESOLVED_SHOWN, with_notes=False),
            zones={state.name: state.zone for state in states},
            undelivered=sum(row["failed"] + row["retrying"] for row in data_health.deliveries(scope)),
        )


def _row(scope: QueryContext, name: str, version: str, shown: TimeRange, last: _Row | None) -> _Row:
    if last is not None and (last.version, last.shown) == (version, shown):
        return last
    own, model = scope.of(name)
    figures = KeyFigures(SegmentCharts(own, model, "all", shown=shown, in_full=False))
    evidence = Evidence.of(figures)
    return _Row(version, shown, model, evidence, figures.all() if evidence.applicants_until else [])


def _summary(states: list[ModelState]) -> str:
    troubled = [state for state in states if state.is_troubled]
    if not troubled:
        return "No incident needs a person" if any(state.notes for state in states) else "No incident is open"
    count = sum(incident["state"] != "pending" for state in troubled for incident in state.incidents)
    where = troubled[0].name if len(troubled) == 1 else f"{len(troubled)} of {len(states)} models"
    return f"{counted(count, 'incident')} open in {where}"
