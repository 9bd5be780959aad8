"""Reconciling stored alerts with recomputed results. An alert that was sent is never deleted, only resolved."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import takewhile

from coverwatch_monitor.alerting.episodes import Episode
from coverwatch_monitor.data.impact import AlertKey
from coverwatch_monitor.times import NEVER, to_datetime


@dataclass(frozen=True)
class StoredAlert:
    id: int
    episode: Episode
    sent: bool  # or acted on by someone
    severity: str = "warning"


@dataclass
class Plan:
    """The changes to make to the stored alerts."""

    delete: list[int] = field(default_factory=list)
    resolve: list[tuple[int, int, str]] = field(default_factory=list)  # id, when and why
    rewrite: list[tuple[int, Episode]] = field(default_factory=list)
    insert: list[Episode] = field(default_factory=list)
    regrade: list[tuple[int, str, int]] = field(default_factory=list)  # id, the new severity, and since when

    def __len__(self) -> int:
        return sum(map(len, vars(self).values()))


def reconcile(episodes: Iterable[Episode], stored: Iterable[StoredAlert], clock: int) -> Plan:
    """Return the changes that make the stored alerts match the episodes. Those sent keep their words and times."""
    by_key: dict[AlertKey, tuple[list[Episode], list[StoredAlert]]] = defaultdict(lambda: ([], []))
    for episode in sorted(episodes, key=lambda found: found.fired_at):
        by_key[episode.key][0].append(episode)
    for alert in stored:
        by_key[alert.episode.key][1].append(alert)
    plan = Plan()
    for unmatched, alerts in by_key.values():
        _resolve_sent(unmatched, [alert for alert in alerts if alert.sent], clock, plan)
        _mirror_unsent(unmatched, [alert for alert in alerts if not alert.sent], plan)
    plan.insert.sort(key=lambda episode: (episode.fired_at, episode.key))
    return plan


def _resolve_sent(unmatched: list[Episode], sent: list[StoredAlert], clock: int, plan: Plan) -> None:
    reported = [alert.episode for alert in sent if alert.episode.resolved_at < NEVER]
    for alert in sent:
        if alert.episode.resolved_at < NEVER:
            continue
        episode = _take_overlapping(unmatched, alert.episode)
        if episode is None:
            plan.resolve.append((alert.id, max(clock, alert.episode.fired_at), "withdrawn"))
            reported.append(Episode(alert.episode.key, alert.episode.fired_at, clock))
            continue
        _follow_severity(alert, episode, plan)
        if episode.resolution is not None:
            plan.resolve.append((alert.id, episode.resolved_at, episode.resolution))
            reported.append(Episode(alert.episode.key, alert.episode.fired_at, episode.resolved_at))
    # An episode that still fires becomes a new alert even so: its subscribers were last told that it had resolved.
    unmatched[:] = [
        episode
        for episode in unmatched
        if episode.resolved_at == NEVER or not any(overlap(episode, earlier) for earlier in reported)
    ]


def _mirror_unsent(unmatched: list[Episode], unsent: list[StoredAlert], plan: Plan) -> None:
    for alert in sorted(unsent, key=lambda found: found.episode.fired_at):
        episode = _take_overlapping(unmatched, alert.episode)
        if episode is None:
            plan.delete.append(alert.id)
            continue
        _follow_severity(alert, episode, plan)
        if episode != alert.episode:
            plan.rewrite.append((alert.id, episode))
    plan.insert += unmatched


def _follow_severity(alert: StoredAlert, episode: Episode, plan: Plan) -> None:
    severity = episode.reports[-1].severity
    if severity != alert.severity:
        *_, first = takewhile(lambda update: update.severity == severity, reversed(episode.reports))
        plan.regrade.append((alert.id, severity, first.at))


def _take_overlapping(episodes: list[Episode], other: Episode) -> Episode | None:
    for position, episode in enumerate(episodes):
        if overlap(episode, other):
            return episodes.pop(position)
    return None


def span_of(episode: Episode) -> dict[str, str]:
    """Return an episode's key and times, by which its changes and its alert can be found again."""
    fired_at, resolved_at = (to_datetime(at).isoformat() for at in (episode.fired_at, episode.resolved_at))
    key = dict(zip(("signal", "segment", "variable", "aspect"), episode.key, strict=True))
    return key | {"fired_at": fired_at, "resolved_at": resolved_at}


def overlap(one: Episode, other: Episode) -> bool:
    return one.fired_at == other.fired_at or (one.fired_at < other.resolved_at and other.fired_at < one.resolved_at)
