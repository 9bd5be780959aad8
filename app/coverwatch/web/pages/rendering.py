"""Filling in a page's template."""

from typing import Any

from fastapi import Request
from fastapi.responses import HTMLResponse
from jinja2 import Environment, PackageLoader, StrictUndefined

_templates = Environment(loader=PackageLoader("coverwatch.web"), autoescape=True, undefined=StrictUndefined)


def page(request: Request, template: str, status: int = 200, **values: Any) -> HTMLResponse:
    visitor = getattr(request.state, "visitor", None)
    return HTMLResponse(_templates.get_template(template).render(values, visitor=visitor, status=status), status)
