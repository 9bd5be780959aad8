"""Each figure on a page can be downloaded: its address is the page's own, with `download` set to the figure's key."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any
from urllib.parse import quote

from fastapi import Request, Response

from coverwatch.console.output import csv_lines
from coverwatch.rendering.charts import Figure
from coverwatch.web.report_files import saved_as
from coverwatch_monitor.errors import NotFound


def offer_downloads(request: Request, values: Mapping[str, Any]) -> Response | None:
    """Give each figure among a page's values its link. If the request is for one of them, return its CSV."""
    figures: dict[str, Figure] = {}
    for figure in _figures(values.values()):
        key = figure.key if figure.key and figure.key not in figures else f"{figure.key}-{len(figures) + 1}"
        figures[key] = figure
        figure.href = f"{quote(request.scope['path'])}?{request.url.include_query_params(download=key).query}"
    if not figures or (wanted := request.query_params.get("download")) is None:
        return None
    if wanted not in figures:
        raise NotFound(f"this page has no chart {wanted!r}: it has {', '.join(figures)}")
    subject = _subject(values)
    headings, *rows = figures[wanted].data()
    added = {heading: name for heading, name in subject.items() if heading not in headings}
    lines = csv_lines([[*headings, *added], *([*row, *added.values()] for row in rows)])
    name = "-".join([*(name for name in subject.values() if name != "all"), wanted])
    return Response("".join(lines), headers=saved_as(name, "csv"), media_type="text/csv")


def _subject(values: Mapping[str, Any]) -> dict[str, str]:
    """Return the model and the segment that a page is about, if it is about one."""
    row = values.get("incident") or values.get("alert") or {"model": values.get("model"), "segment": values.get("name")}
    return {"Model": row["model"], "Segment": row["segment"] or "all"} if row["model"] else {}


def _figures(values: Iterable[Any]) -> Iterator[Figure]:
    for value in values:
        yield from (one for one in (value if isinstance(value, list) else [value]) if isinstance(one, Figure))
