"""The overview: a row for each model."""

from fastapi import APIRouter, Request, Response

from coverwatch.rendering.book.key_figures import KeyFigures
from coverwatch.rendering.formats import counted
from coverwatch.rendering.segment_charts import SegmentCharts
from coverwatch.web.dependencies import ServicesOf
from coverwatch.web.pages.model_state import ModelState
from coverwatch.web.pages.rendering import Shown, page
from coverwatch_storage.models.records import model_names
from coverwatch_storage.queries import data_health, incidents
from coverwatch_storage.queries.context import read_snapshot

router = APIRouter()
_RESOLVED_SHOWN = 5


@router.get("/")
def every_model(request: Request, services: ServicesOf, shown: Shown, refresh: bool = False) -> Response:
    with read_snapshot(services.database) as scope:
        if not (names := model_names(scope.connection)):
            return page(request, "no_models.html")
        of_all, states = scope.given(model=None), []
        still_open = incidents.open_incidents(of_all)
        for own, model in map(scope.of, names):
            figures = KeyFigures(SegmentCharts(own, model, "all", shown=shown, in_full=False))
            states.append(ModelState(model, figures, [row for row in still_open if row["model"] == model.name]))
        states.sort(key=lambda state: state.urgency)
        return page(
            request,
            "overview.html",
            models=states,
            summary=_summary(states),
            shown=shown,
            refresh=refresh,
            resolved=incidents.resolved_incidents(of_all, _RESOLVED_SHOWN, with_notes=False),
            zones={state.name: state.zone for state in states},
            undelivered=sum(row["failed"] + row["retrying"] for row in data_health.deliveries(scope)),
        )


def _summary(states: list[ModelState]) -> str:
    troubled = [state for state in states if state.is_troubled]
    if not troubled:
        return "No incident needs a person" if any(state.notes for state in states) else "No incident is open"
    count = sum(incident["state"] != "pending" for state in troubled for incident in state.incidents)
    where = troubled[0].name if len(troubled) == 1 else f"{len(troubled)} of {len(states)} models"
    return f"{counted(count, 'incident')} open in {where}"
