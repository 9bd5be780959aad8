"""Each figure on a page can be downloaded: its address is the page's own, with `download` set to the figure's key."""

from collections.abc import Iterable, Iterator
from typing import Any
from urllib.parse import quote

from fastapi import Request, Response

from coverwatch.console.output import csv_lines
from coverwatch.rendering.charts import Figure
from coverwatch_monitor.errors import NotFound


def offer_downloads(request: Request, values: Iterable[Any]) -> Response | None:
    """Give each figure among a page's values its link. If the request is for one of them, return its CSV."""
    figures: dict[str, Figure] = {}
    for figure in _figures(values):
        key = figure.key if figure.key and figure.key not in figures else f"{figure.key}-{len(figures) + 1}"
        figures[key] = figure
        figure.href = f"{quote(request.scope['path'])}?{request.url.include_query_params(download=key).query}"
    if not figures or (wanted := request.query_params.get("download")) is None:
        return None
    if wanted not in figures:
        raise NotFound(f"this page has no chart {wanted!r}: it has {', '.join(figures)}")
    disposition = {"content-disposition": f'attachment; filename="{wanted}.csv"'}
    return Response("".join(csv_lines(figures[wanted].data())), headers=disposition, media_type="text/csv")


def _figures(values: Iterable[Any]) -> Iterator[Figure]:
    for value in values:
        yield from (one for one in (value if isinstance(value, list) else [value]) if isinstance(one, Figure))
