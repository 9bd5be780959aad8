"""The templates' environment. Everything is escaped."""

from typing import Any
from urllib.parse import quote, urlencode

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from coverwatch.rendering.formats import ago, counted, elapsed, show
from coverwatch.rendering.incidents import (
    CAUSE_HINTS,
    CAUSES,
    RESOLUTIONS,
    SEVERITY_WORDS,
    size_of,
    standing_of,
    summary_of,
    title_of,
)
from coverwatch_monitor.alerting.matchers import describe_match
from coverwatch_monitor.alerting.wording import headline
from coverwatch_monitor.text import describe_amount, printable
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.alerts import in_hand, split_notes


def link(*parts: Any, **query: Any) -> str:
    """Build a page's URL from path parts and query values, quoting them all. Empty query values are left out."""
    given = urlencode({key: value for key, value in query.items() if value})
    return "/" + "/".join(quote(str(part), safe="") for part in parts) + (f"?{given}" if given else "")


def printable_headline(alert: Record) -> str:
    """Return an alert's headline, made safe to print."""
    return printable(headline(alert["signal"], alert["variable"], alert["segment"]))


environment = Environment(
    loader=ChoiceLoader([PackageLoader(f"coverwatch.{package}") for package in ("rendering", "web", "reporting")]),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
environment.filters |= {
    "show": show,
    "ago": ago,
    "counted": counted,
    "headline": printable_headline,
    "title_of": title_of,
    "size_of": size_of,
    "standing_of": standing_of,
    "amount": describe_amount,
    "summary_of": summary_of,
    "split_notes": split_notes,
    "elapsed": elapsed,
    "describe_match": describe_match,
}
environment.globals |= {
    "link": link,
    "in_hand": in_hand,
    "CAUSES": CAUSES,
    "CAUSE_HINTS": CAUSE_HINTS,
    "RESOLUTIONS": RESOLUTIONS,
    "SEVERITY_WORDS": SEVERITY_WORDS,
}
