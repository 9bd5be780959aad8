"""Submitted forms, and what is kept of one that did not go through."""

import re
from dataclasses import dataclass
from typing import Annotated, Literal
from urllib.parse import parse_qsl

from fastapi import Depends, Request

Kind = Literal["alert", "incident"]


async def read_form(request: Request) -> dict[str, str]:
    return dict(parse_qsl((await request.body()).decode(errors="replace")))


Form = Annotated[dict[str, str], Depends(read_form)]


@dataclass(frozen=True)
class Draft:
    """A form that did not go through. Its page is shown again, with the problem and with what was typed."""

    action: str  # the path that it was posted to
    fields: dict[str, str]
    problem: str

    @property
    def page(self) -> str:
        """The address of the form's page. A form that several pages have names its own."""
        return local_address(self.fields.get("page") or self.action.rpartition("/")[0])

    @property
    def typed(self) -> str:
        return (self.fields.get("note") or self.fields.get("reason") or "").strip()


def local_address(wanted: str) -> str:
    """Return an address if it is within this site, and else the overview's."""
    # //host and /\host lead elsewhere.
    return wanted if re.fullmatch(r"/(\w[^\\\x00-\x1f]*)?", wanted) else "/"
