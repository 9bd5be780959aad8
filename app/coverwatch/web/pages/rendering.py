"""Renders pages, and splits long lists into pages."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import Depends, Query, Request, Response
from fastapi.responses import HTMLResponse

from coverwatch.rendering.formats import default_trend
from coverwatch.rendering.jinja import environment
from coverwatch.rendering.time_range import PRESETS, TimeRange
from coverwatch.web.pages.downloads import offer_downloads
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.alerts import split_notes

PageNumber = Annotated[int, Query(alias="page")]
_PAGE_ROWS = 50
environment.globals |= {"trend": default_trend, "PRESETS": PRESETS}


async def _time_range(
    preset: Annotated[str, Query(alias="range")] = "",
    first: Annotated[str, Query(alias="from")] = "",
    last: Annotated[str, Query(alias="to")] = "",
) -> TimeRange:
    return TimeRange.parse(preset, first, last)


Shown = Annotated[TimeRange, Depends(_time_range)]


@dataclass(frozen=True)
class Paged:
    """One page of a long list. A page number out of range gives the nearest page."""

    every: Sequence[Any]
    wanted: int

    @property
    def total(self) -> int:
        return len(self.every)

    @property
    def pages(self) -> int:
        return max(1, -(-self.total // _PAGE_ROWS))

    @property
    def number(self) -> int:
        return min(max(1, self.wanted), self.pages)

    @property
    def rows(self) -> Sequence[Any]:
        return self.every[(self.number - 1) * _PAGE_ROWS : self.number * _PAGE_ROWS]


def tabs(
    still_open: list[Record], ended: Callable[[], list[Record]], resolved: bool, notes: bool, number: int
) -> dict[str, Any]:
    """Return the chosen tab of a list of alerts or incidents. That of the notes has the open ones, then the ended."""
    rows, open_notes = split_notes(still_open)
    if notes:
        rows = open_notes + split_notes(ended())[1]
    elif resolved:
        rows = split_notes(ended())[0]
    query = {"notes": 1} if notes else {"resolved": 1} if resolved else {}
    return {"paged": Paged(rows, number), "tab": query, "open_notes": len(open_notes)}


def page(request: Request, template: str, status: int = 200, **values: Any) -> Response:
    """Render a template, adding who is signed in and which section of the menu is current.

    If the request asks for the data of one of the page's figures, the answer is that instead.
    """
    if download := offer_downloads(request, values):
        return download
    first = "/" + request.url.path.split("/")[1]
    shared = {"principal": getattr(request.state, "principal", None), "section": "/" if first == "/models" else first}
    shared["draft"] = getattr(request.state, "draft", None)
    return HTMLResponse(environment.get_template(template).render(values, status=status, **shared), status)
