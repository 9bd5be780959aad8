"""The services that page someone, and how each is told which page a message opens or closes."""

from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

import requests
from apprise.plugins.jira import JIRA_API_LOOKUP
from apprise.plugins.opsgenie import OPSGENIE_API_LOOKUP

# In Opsgenie's alert API, P1 is the highest.
PRIORITIES = {"critical": 1, "warning": 3, "info": 5}


@dataclass(frozen=True)
class Pager:
    """A service that keeps a page open until it is told to close it."""

    key_attribute: str  # where Apprise's plugin keeps the page's key
    events: tuple[str, ...] = ("opened", "escalated", "reminder", "resolved", "test")
    # Apprise closes the alerts of this API only by ids that it remembers, and else sends nothing.
    alert_api: dict[str, str] | None = None
    can_amend: bool = False  # whether that API can also lower a priority, and take back an acknowledgement

    def aim(self, service: Any, page: str) -> None:
        """Set the plugin to open this page, or on a success to close it."""
        setattr(service, self.key_attribute, page)
        service.action = "new" if self.alert_api else "map"
        if self.alert_api:  # a second request with the same alias would be dropped, with its responders
            service.batch_size = service.default_batch_size

    def act(self, service: Any, page: str, action: str, **fields: str) -> bool:
        """Act on a page of `alert_api` by its alias, and return whether the request was accepted."""
        assert self.alert_api is not None
        url = f"{self.alert_api[service.region_name]}/{quote(page, safe='')}/{action}"
        if action == "priority":
            return bool(service._fetch(requests.put, url, fields, {"identifierType": "alias"})[0])
        payload = {"source": service.app_desc, **fields} | ({"user": service.user} if service.user else {})
        return bool(service._fetch(requests.post, url, payload, {"identifierType": "alias"})[0])


_BY_PLUGIN = {
    "NotifyPagerDuty": Pager("dedup", ("opened", "escalated", "resolved", "test")),  # it does the reminding
    "NotifyOpsgenie": Pager("alias", alert_api=OPSGENIE_API_LOOKUP, can_amend=True),
    "NotifyJira": Pager("alias", alert_api=JIRA_API_LOOKUP),
    "NotifySplunk": Pager("entity_id"),
    "NotifyPagerTree": Pager("thirdparty"),
    "NotifySIGNL4": Pager("external_id"),
    **dict.fromkeys(
        ("NotifyFireHydrant", "NotifyGoAlert", "NotifyILert", "NotifyIncidentIO", "NotifyOpsiMate", "NotifySquadcast"),
        Pager("dedup"),
    ),
}


def pager_of(service: Any) -> Pager | None:
    return _BY_PLUGIN.get(type(service).__name__)
