"""The page that sets a champion beside its challenger."""

from typing import Any

from fastapi import APIRouter, Request, Response

from coverwatch.rendering.formats import parse_cutoff
from coverwatch.web.dependencies import ServicesOf
from coverwatch.web.pages.rendering import page
from coverwatch_monitor.errors import NotFound, UsageError
from coverwatch_storage.db.connection import Database
from coverwatch_storage.queries import models as model_queries

router = APIRouter()
_FIELDS = ("champion", "challenger", "start", "end", "cutoff", "basis")


@router.get("/compare")
def compare(request: Request, services: ServicesOf) -> Response:
    models = model_queries.models(services.database, None)
    names = [model["model"] for model in models if model["settings"]["task"] == "default"]
    given = {name: request.query_params.get(name, "").strip() for name in _FIELDS}
    shown: dict[str, Any] = {"found": None, "problem": ""}
    status = 200
    if given["champion"] and given["challenger"]:
        try:
            shown |= _compared(services.database, given)
        except UsageError as error:
            shown["problem"], status = str(error), 404 if isinstance(error, NotFound) else 422
    if not (given["champion"] or given["challenger"]) and (
        pair := next((one for one in models if one["champion"]), None)
    ):
        given |= {"champion": pair["champion"], "challenger": pair["model"]}
    return page(request, "compare.html", status, names=names, given=given, **shown)


def _compared(database: Database, given: dict[str, Any]) -> dict[str, Any]:
    # Imported here, as no other page needs pandas.
    from coverwatch.comparison.compare import compare_models
    from coverwatch.comparison.result import reliability_chart, tables_of

    cutoff = parse_cutoff(given["cutoff"]) if given["cutoff"] else None
    window = given["start"] or None, given["end"] or None
    found = compare_models(database, given["champion"], given["challenger"], *window, cutoff, given["basis"] or "auto")
    return {"found": found, "tables": tables_of(found), "reliability": reliability_chart(found)}
