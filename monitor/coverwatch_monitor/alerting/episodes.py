"""Turning the engine's alert changes into episodes: the stretches of time during which each alert fires."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from math import nan
from typing import NamedTuple

import msgspec

from coverwatch_monitor.alerting.wording import headline, spec_of
from coverwatch_monitor.data.impact import AlertKey, Cause, Impact
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import DAY, NEVER, parse_duration
from coverwatch_monitor.wording.sentences import message
from coverwatch_monitor.wording.story import Measured

# A book that has had no applicants for this long has ended, as every file does.
BOOK_ENDS_AFTER = 90 * DAY
# Within one step, an alert ends before its successor fires, and a signal's own change comes before an imposed one.
_ORDER = {"superseded": -3, "fired": -2, "updated": -1, "expired": 1, "rebaselined": 2, "withdrawn": 2}


class AlertChange(NamedTuple):
    """A row of the table `alert_changes`."""

    at: int
    signal: str
    segment: str
    variable: str
    aspect: str
    change: str
    severity: str
    cause: Cause
    since: int
    loans: int
    value: float | None
    alert_limit: float | None
    message: str
    impact: str


@dataclass(frozen=True)
class Report:
    """What a signal said of an alert when it fired, or later on."""

    at: int
    severity: str
    cause: Cause
    impact: Impact


@dataclass(frozen=True)
class Episode:
    """A stretch of event time during which the figures say that an alert fires."""

    key: AlertKey
    fired_at: int
    resolved_at: int = NEVER
    resolution: str | None = None
    message: str = ""
    reports: list[Report] = field(default_factory=list, compare=False)  # oldest first


def episodes_of(changes: Iterable[AlertChange], settings: ModelSettings | None) -> list[Episode]:
    """Return the episodes in order of firing, worded if there are settings. Changes may come in any order."""
    episodes: list[Episode] = []
    firing: dict[AlertKey, Episode] = {}
    for row in sorted(changes, key=lambda row: (row.at, _ORDER.get(row.change, 0), row.change)):
        key = row.signal, row.segment, row.variable, row.aspect
        if row.change == "fired":
            first = _report(key, row)
            firing[key] = Episode(key, row.at, message=_message(row, first.impact, settings), reports=[first])
        elif key in firing and row.change == "updated":
            firing[key].reports.append(_report(key, row))
        elif key in firing:
            episodes.append(replace(firing.pop(key), resolved_at=row.at, resolution=row.change))
    return sorted([*episodes, *firing.values()], key=lambda episode: (episode.fired_at, episode.key))


def without_expected_silence(
    episodes: list[Episode], settings: ModelSettings, applicants_until: int, clock: int
) -> list[Episode]:
    """Leave out the alert that the applicants have stopped, where their silence since `applicants_until` is expected.

    It is when the model is retired, when `max_score_silence` allows it, and when the book has ended.
    """
    silence, allowed = clock - applicants_until, parse_duration(settings.max_score_silence or "0s")
    if not settings.retired and allowed < silence < allowed + BOOK_ENDS_AFTER:
        return episodes
    return [one for one in episodes if one.key[:2] != ("volume", "all") or one.fired_at <= applicants_until]


def without_awaited_labels(episodes: list[Episode], withheld_after: Mapping[str, int]) -> list[Episode]:
    """Leave out the alerts that the next batch of labels will probably undo, as `LabelRhythm` names them."""
    return [one for one in episodes if one.fired_at <= withheld_after.get(one.key[0], NEVER)]


def without_outcomes(episodes: list[Episode]) -> list[Episode]:
    """Leave out the alerts that only say that labels are lacking, for a challenger that is not meant to have any."""
    return [one for one in episodes if spec_of(one.key[0]).role not in ("labels", "outcome", "coverage")]


def stored_impact(key: AlertKey, encoded: str | None, since: int, loans: int | None) -> Impact:
    """Return an alert's impact from its JSON. An alert without one is titled by its headline."""
    if encoded:
        return msgspec.json.decode(encoded, type=Impact)
    signal, segment, variable, _ = key
    return Impact(title=headline(signal, variable, segment), scope=segment, onset=since, earliest=since, loans=loans)


def _message(row: AlertChange, impact: Impact, settings: ModelSettings | None) -> str:
    if impact.kind == "text" or settings is None:
        return row.message
    value, limit = (nan if number is None else number for number in (row.value, row.alert_limit))
    measured = Measured(row.segment, row.cause, value, limit, row.since, row.loans)
    return message(impact, row.variable, settings, measured)


def _report(key: AlertKey, row: AlertChange) -> Report:
    return Report(row.at, row.severity, row.cause, stored_impact(key, row.impact, row.since, row.loans))
