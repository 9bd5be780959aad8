"""Whether an incident began with a change of the model's version, and the command that accepts the change."""

import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.text import printable
from coverwatch_monitor.times import DAY

if TYPE_CHECKING:  # it loads scipy, which `status` does not need
    from coverwatch_monitor.alerting.incidents import Incident

# How far an onset may lie from its cause, in periods or else in days. Defaults date a change less well than applicants.
_SLACK, _SLACK_OF_OUTCOMES = 7, 45
_LONGEST_LAG = 90 * DAY
# A roll-out that began earlier counts only if its share of the scores has moved this much with the incident.
_CLEAR_MOVE = 0.1
_LONGEST_NAME = 60


@dataclass(frozen=True)
class VersionChange:
    """A row of the view `version_changes`."""

    segment: str
    version: str
    previous_version: str
    is_rollback: bool
    began_at: int
    completed_at: int | None
    ended_at: int | None

    def as_of(self, at: int) -> "VersionChange":
        """Return it without the steps from an instant on."""
        completed, ended = (
            step if step is not None and step < at else None for step in (self.completed_at, self.ended_at)
        )
        return replace(self, completed_at=completed, ended_at=ended)

    def describe(self, settings: ModelSettings) -> str:
        """Put it in a clause, such as "version 2 replaced 1 on 2024-03-01"."""
        date, new, old = settings.calendar.describe, short_name(self.version), short_name(self.previous_version)
        if self.completed_at is None:
            ended = "" if self.ended_at is None else f", and was withdrawn on {date(self.ended_at)}"
            return f"version {new} came into use beside {old} on {date(self.began_at)}{ended}"
        when = f"on {date(self.began_at)}"
        if self.completed_at > self.began_at:
            when = f"between {date(self.began_at)} and {date(self.completed_at)}"
        what = f"version {old} was rolled back to {new}" if self.is_rollback else f"version {new} replaced {old}"
        return f"{what} {when}" + ("" if self.ended_at is None else f", and was in use until {date(self.ended_at)}")


def short_name(version: str) -> str:
    name = printable(version)
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 3]}..."


def add_version(
    incident: "Incident",
    model: str,
    settings: ModelSettings,
    changes: Sequence[VersionChange],
    share: Callable[[str, int, int], float],
) -> "Incident":
    """Return the incident with the change that it began with, if any.

    `changes` are those of its segment and of the whole book. `share` gives a version's share of the segment's scores
    in the periods that begin in a range.
    """
    length, onset = settings.calendar.length, incident.onset_at
    slack = max(length, min(length, DAY) * (_SLACK_OF_OUTCOMES if incident.cause == "outcomes" else _SLACK))
    earliest = incident.episodes[0].reports[0].impact.earliest
    first = onset - max(slack, onset - earliest if onset - earliest <= _LONGEST_LAG else 0)
    last = min(onset + slack, incident.opened_at - 1)

    def distance(change: VersionChange) -> int | None:
        """Return how far the change lies from the onset, or None if it has nothing to do with the incident."""
        withdrawn_at = change.ended_at if change.completed_at is None else None
        steps = [at for at in (change.began_at, change.completed_at, withdrawn_at) if at is not None]
        near = [abs(at - onset) for at in steps if first <= at <= last]
        if near and change.segment == incident.segment:
            return min(near)
        if change.began_at >= incident.opened_at or (len(steps) > 1 and steps[-1] < first):
            return None
        # A small segment shows its own change late, and a slow roll-out has no step near the onset.
        before = share(change.version, first - _LONGEST_LAG, first)
        moved = abs(share(change.version, onset, max(last + 1, min(incident.opened_at, onset + _LONGEST_LAG))) - before)
        return min(near, default=_LONGEST_LAG) + 1 if moved >= _CLEAR_MOVE else None

    found = [(gap, position) for position, change in enumerate(changes) if (gap := distance(change)) is not None]
    if not found:
        return incident
    change, command = changes[min(found)[1]], None
    sentences = [incident.summary, f"It began with a change of model: {change.describe(settings)}."]
    if change.ended_at is None and incident.resolution != "rebaselined":
        start = settings.calendar.describe(change.completed_at or change.began_at)
        reason = f"Version {short_name(change.version)}"
        command = shlex.join(["coverwatch", "rebaseline", "--model", model, "--from", start, "--reason", reason])
        condition = "the change is intended" if change.completed_at else "this mix of versions is to stay"
        if incident.cause in ("outcomes", "data"):
            sentences.append("A new reference would treat this problem as normal, so find its cause first.")
        sentences.append(f"If {condition}, give the version a reference of its own: {command}")
    summary = " ".join(filter(None, sentences))
    return replace(incident, summary=summary, version=change.version, rebaseline_command=command)
