"""Shows a form's page again, after the form was refused or its sender had to sign in."""

from urllib.parse import urlsplit

from fastapi import Request, Response

from coverwatch.rendering.time_range import ALL_TIME
from coverwatch.web.dependencies import Services
from coverwatch.web.pages import adjustments, alerts, data, incidents, reviews
from coverwatch.web.pages.forms import Draft
from coverwatch.web.pages.rendering import page
from coverwatch_monitor.errors import CoverwatchError


def page_with(request: Request, services: Services, draft: Draft, status: int) -> Response:
    """Return the draft's page, or if that cannot be shown an error page that still has what was typed."""
    address = urlsplit(draft.page)
    request = Request({**request.scope, "path": address.path, "query_string": address.query.encode()})
    request.state.draft = draft
    try:
        response = _page_at(request, services)
    except CoverwatchError:
        response = None
    if response is None:
        return page(request, "error.html", status, message="")
    response.status_code = status
    return response


def _page_at(request: Request, services: Services) -> Response | None:
    model = request.query_params.get("model", "")
    match request.url.path.split("/")[1:]:
        case ["data"]:
            return data.data(request, services, ALL_TIME, model)
        case ["models", name, "adjustments"]:
            return adjustments.listing(request, services, name)
        case ["reports", period]:
            return reviews.review(request, services, period)
        case ["incidents"]:
            return incidents.listing(request, services, model)
        case ["alerts"]:
            return alerts.listing(request, services, model)
        case ["incidents", number] if number.isdecimal() and len(number) < 19:
            return incidents.one_incident(request, services, int(number), ALL_TIME)
        case ["alerts", number] if number.isdecimal() and len(number) < 19:
            return alerts.one_alert(request, services, int(number), ALL_TIME)
    return None
