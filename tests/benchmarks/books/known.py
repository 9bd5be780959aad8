"""What is known of each real book, and what must hold of its incidents. The judgements are model-labelled."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from coverwatch_monitor.times import NEVER


def micros(date):
    return int(np.datetime64(date, "us").astype(np.int64))


def date_of(at):
    return str(np.datetime64(at, "us").astype("datetime64[D]"))


@dataclass(frozen=True)
class Event:
    """Something that happened to a book, and must be found by a date."""

    claim: str
    by: str
    found_at: Callable  # when an incident told of it, or NEVER

    def judge(self, incidents):
        """Return whether the claim holds, and the evidence."""
        first = min(incidents, key=self.found_at, default=None)
        if first is None or self.found_at(first) == NEVER:
            return False, "not found"
        found = date_of(self.found_at(first))
        return found <= self.by, f"{found}: {first.title}"


@dataclass(frozen=True)
class Absence:
    """A kind of incident that a book must not have."""

    claim: str
    is_one: Callable

    def judge(self, incidents):
        found = [incident for incident in incidents if self.is_one(incident)]
        return not found, f"{len(found)}, the first on {date_of(found[0].opened_at)}" if found else ""


@dataclass(frozen=True)
class Known:
    may_need_person: int | None = None
    must_hold: tuple[Event | Absence, ...] = ()
    as_of: str | None = None
    extra_settings: dict = field(default_factory=dict)  # added to those in the book's folder


def _sixty_months(incident):
    is_titled = "term" in incident.title and re.search(r"\b60\b", incident.title)
    return incident.needs_person_at if is_titled else NEVER


def _hospitality(incident):
    is_named = "hospitality" in incident.segment or "hospitality" in incident.title
    return incident.needs_person_at if is_named and incident.cause == "outcomes" else NEVER


def _crisis(incident):
    # It shows in the reports from January 2008. An incident from before the middle of 2007 has another cause.
    is_new = incident.cause == "outcomes" and incident.opened_at >= micros("2007-07-01")
    return incident.critical_spans[0][0] if is_new and incident.critical_spans else NEVER


def _blames_a_feed(incident):
    """A note on a field's values blames nobody."""
    return incident.cause == "data" and (incident.needs_person or not incident.variables)


NONE_CRITICAL = Absence("None is critical", lambda incident: incident.worst_severity == "critical")
KNOWN = {
    "applications": Known(
        may_need_person=3,
        must_hold=(
            Event("One is titled after the 60-month loans, by July 2010", "2010-07-31", _sixty_months),
            NONE_CRITICAL,
        ),
        as_of="2013-03-01",
    ),
    "accounts": Known(may_need_person=1, must_hold=(NONE_CRITICAL,), extra_settings={"ends_at": "ends_at"}),
    "small-business": Known(
        may_need_person=7,
        must_hold=(
            Event("Hospitality's defaults are found by 2003", "2003-12-31", _hospitality),
            Event("The crisis is a new critical incident by June 2008", "2008-06-30", _crisis),
            Absence("No feed is blamed", _blames_a_feed),
        ),
    ),
}
