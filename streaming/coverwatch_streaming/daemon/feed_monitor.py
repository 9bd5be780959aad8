"""Watching a model's feeds in wall time: silence, lag, orphan labels and rejected events."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from kafka import TopicPartition

from coverwatch_monitor.checks.registry import CHECKS, findings
from coverwatch_monitor.errors import TransientError
from coverwatch_monitor.settings.input import Feed
from coverwatch_monitor.times import DAY, SECOND, describe_duration, parse_duration
from coverwatch_storage.alerting import feed_health
from coverwatch_storage.alerting.feed_health import FeedState
from coverwatch_storage.alerting.operational_alerts import OperationalAlert, expire, fire, firing_limit, resolve
from coverwatch_storage.db.connection import Connection, Database
from coverwatch_storage.ledger.offsets import positions
from coverwatch_storage.ledger.source_positions import state_of
from coverwatch_storage.models.records import Model, load_model
from coverwatch_storage.queries.samples import stored_sample
from coverwatch_streaming.kafka.barrier import Barrier, unread
from coverwatch_streaming.kafka.metadata import ClusterMetadata, Extent
from coverwatch_streaming.kafka.routes import topics_of
from coverwatch_streaming.runtime import now
from coverwatch_streaming.sources.names import key_of, name_of

log = logging.getLogger(__name__)

# A handful of bad events is normal, and too few to judge their share by.
_FEWEST_BAD_EVENTS = 10
_ORPHAN_SHARE = 0.05
_REJECTED_SHARE = 0.01
_REJECTED_RISE = 3
_LOSS_SHOWN_SECONDS = 7 * 86_400


class _Checked(NamedTuple):
    """What a check of one feed has found."""

    is_caught_up: bool  # all that it held at the last check has been read
    settled_seconds: float  # for how long its alerts stay as they are, unless something changes


def survey_topics(
    database: Database,
    cluster: ClusterMetadata,
    topics: Mapping[str, Sequence[str]],
    wake: Callable[[Iterable[str]], None],
) -> None:
    """Ask Kafka about all the models' topics at once, and wake the models of those that have grown or do not answer."""
    unchanged = Counter[str]()
    try:
        totals = cluster.survey({topic for own in topics.values() for topic in own}).end_totals()
        with database.session() as connection:
            unchanged.update(feed_health.record_unchanged(connection, list(topics), totals))
    finally:
        wake([name for name, own in topics.items() if unchanged[name] < len(own)])


def watch_feeds(database: Database, cluster: ClusterMetadata, name: str) -> float:
    """Fire or resolve a model's alerts on unreachable, lagging or silent feeds, rejections and orphan labels.

    Return the seconds for which they stay as they are, unless something changes.
    """
    with database.session() as connection:
        model = load_model(connection, name)
    checked, faults = [], []
    for feed, topic in topics_of(model.settings).items():
        try:
            checked.append(_watch_topic(database, cluster, model, feed, topic))
        except TransientError as fault:
            faults.append(fault)
    for feed in ("scores", "labels"):
        if feed not in topics_of(model.settings):
            with database.transaction() as connection:
                checked.append(_watch_source(connection, model, feed))
    if faults:
        raise faults[0]
    with database.transaction() as connection:
        _watch_rejections(connection, model)
        if all(feed.is_caught_up for feed in checked):  # otherwise a label's score may simply be unread
            _watch_orphans(connection, model)
        expire(connection, model.id, "events_lost", _LOSS_SHOWN_SECONDS)
        feed_health.forget_old_intake(connection, model.id)
        shares_hold = feed_health.seconds_until_shares_change(connection, model.id, model.settings.max_lag_seconds)
    return min(shares_hold, *(feed.settled_seconds for feed in checked))


def watch_input(database: Database, name: str) -> float:
    """Fire or resolve the alerts on events that decode, but are probably not read as they were meant."""
    with database.transaction() as connection:
        model = load_model(connection, name)
        sample = stored_sample(connection, model, with_values=False)
        for alert in dict.fromkeys(check.alert for check in CHECKS if check.alert):
            checks = [check for check in CHECKS if check.alert == alert]
            if message := " ".join(found.message for found in findings(sample, model.settings, checks)):
                fire(connection, model.id, alert.signal, alert.variable, OperationalAlert(alert.severity, message))
            elif not any(findings(replace(sample, leeway=0.5), model.settings, checks)):
                resolve(connection, model.id, alert.signal, alert.variable)
    return math.inf


def log_mistakes(database: Database, name: str) -> float:
    """Log the warnings of the checks on input that raise no alert."""
    with database.session() as connection:
        model = load_model(connection, name)
        sample = stored_sample(connection, model)
    for found in findings(sample, model.settings, [check for check in CHECKS if not check.alert]):
        log.warning("%s: %s", name, found.message)
    return math.inf


def _watch_topic(database: Database, cluster: ClusterMetadata, model: Model, feed: Feed, topic: str) -> _Checked:
    """Update one topic's alerts."""
    patience, settled = model.settings.max_lag_seconds, 0.0
    try:
        extents = cluster.extents([topic])
    except TransientError as fault:
        with database.transaction() as connection:
            if feed_health.lock_feed(connection, model.id, feed, topic).unreached_seconds > patience:
                message = f"No {feed} have been readable for over {model.settings.max_lag}: {fault}."
                fire(connection, model.id, "feed_unreachable", feed, OperationalAlert("critical", message))
        raise

    with database.transaction() as connection:
        state, read_to = feed_health.lock_feed(connection, model.id, feed, topic), positions(connection, model.id)
        marked = Barrier(0, {TopicPartition(topic, n): Extent(topic_id, 0, end) for n, topic_id, end in state.marks})
        passed = marked.passed(read_to) or marked.outdated(extents)
        behind = sum(unread(extent, read_to.get(partition)) for partition, extent in extents.items())
        ends = [(partition.partition, extent.topic_id, extent.end) for partition, extent in extents.items()]
        feed_health.record_sample(connection, model.id, feed, ends, behind, mark=passed or not behind)
        resolve(connection, model.id, "feed_unreachable", feed)
        if not behind or (passed and state.marked_seconds <= patience):
            resolve(connection, model.id, "lag", feed)
        elif not passed and state.marked_seconds > patience and state.unreached_seconds <= patience:
            message = (
                f"Events on the topic {topic} have waited over {model.settings.max_lag} to be read, and {behind:,} "
                f"are unread. Figures and alerts are held back meanwhile. {_lag_remedy(marked, extents)}"
            )
            fire(
                connection, model.id, "lag", feed, OperationalAlert("warning", message, state.marked_seconds, patience)
            )
        # On a shared topic, the model's own events may be among those still unread.
        if passed or not behind or not model.settings.reading(feed).where:
            state = feed_health.lock_feed(connection, model.id, feed, topic)
            settled = _watch_silence(connection, model, feed, f"topic {topic}", state)
    return _Checked(passed or not behind, 0 if behind else settled)


def _watch_source(connection: Connection, model: Model, feed: Feed) -> _Checked:
    """Update the alerts on a query, a folder or HTTP."""
    settings, name = model.settings, name_of(model.settings.polled.get(feed))
    state, is_complete = feed_health.lock_feed(connection, model.id, feed, name), True
    failing, waiting, settled = False, False, math.inf
    if (source := settings.polled.get(feed)) is not None:
        polls, patience = state_of(connection, key_of(model, feed)), model.settings.max_lag_seconds
        is_complete = polls.is_complete
        settled = patience + (source.seconds if polls.problem is None else 0) - state.unreached_seconds
        failing, waiting = settled < 0 and polls.problem is not None, settled < 0 and polls.problem is None
        held = "The model's clock is held meanwhile, so no loan matures without its label."
        if failing:
            message = f"No {feed} have been readable for over {settings.max_lag}: {polls.problem}. {held}"
            fire(connection, model.id, "feed_unreachable", feed, OperationalAlert("critical", message))
        if waiting:
            message = (
                f"The source ({name}) has not been read to its end for over {settings.max_lag} beyond its turn. "
                f"{held} Look for a query that hangs, or for a file that is never finished."
            )
            fire(connection, model.id, "lag", feed, OperationalAlert("warning", message))
    for signal, is_firing in (("feed_unreachable", failing), ("lag", waiting)):
        if not is_firing:
            resolve(connection, model.id, signal, feed)
    if is_complete:
        settled = min(settled, _watch_silence(connection, model, feed, f"source ({name})", state))
    return _Checked(is_complete, settled)


def _lag_remedy(marked: Barrier, extents: dict[TopicPartition, Extent]) -> str:
    """Return what to do about lag. A transaction is to blame if it was open at the mark, and still is."""
    for partition, sampled in sorted(marked.extents.items()):
        if (offset := extents[partition].readable_end) < sampled.end:
            return (
                f"A producer has left a transaction open at offset {offset} of partition {partition.partition}. "
                "Restart that producer, or find and abort the transaction with kafka-transactions.sh."
            )
    return "Check the workers' logs, or add workers."


def _watch_silence(connection: Connection, model: Model, feed: Feed, source: str, state: FeedState) -> float:
    """Update the alert on a silent feed, and return the fewest seconds in which more silence could change it."""
    settings = model.settings
    setting = "max_score_silence" if feed == "scores" else "max_label_silence"
    # By default a long weekend is no outage, and neither is the gap between monthly loads of labels.
    allowed = max((5 if feed == "scores" else 45) * DAY, 3 * settings.calendar.length // 2)
    if (given := getattr(settings, setting)) is not None:
        allowed = parse_duration(given)
    elif feed == "labels" and not state.has_had_events:
        allowed += settings.horizon_micros  # a new portfolio has no outcomes yet
    elif feed == "labels":
        allowed = max(allowed, model.label_rhythm.patience())
    shared = bool(settings.reading(feed).where)
    silent = max(state.silent_seconds, state.unmatched_seconds if shared else 0)
    wall = now()
    left = (allowed + settings.closed_between(wall - round(silent * SECOND), wall)) / SECOND - silent
    if left >= 0 or settings.retired:
        resolve(connection, model.id, "silent_feed", feed)
    else:
        message = (
            f"The {source} has had no {feed}{' that match input.where' if shared else ''} for over "
            f"{describe_duration(allowed)}. Check its producer. "
            f"If such pauses are normal, raise {setting}; if the model is out of use, set retired = true."
        )
        alert = OperationalAlert("critical", message, silent, allowed / SECOND)
        fire(connection, model.id, "silent_feed", feed, alert)
    return left if left >= 0 else math.inf


def _watch_rejections(connection: Connection, model: Model) -> None:
    recent, usual = feed_health.rejected_shares(connection, model.id)
    # A firing alert keeps its limit, or a lasting rise would become the usual share and resolve it.
    limit = firing_limit(connection, model.id, "rejected_events") or min(
        max(_REJECTED_SHARE, _REJECTED_RISE * usual.value), 0.5
    )
    if recent.part >= _FEWEST_BAD_EVENTS and recent.value > limit:
        message = (
            f"{recent.part:,} of the last hour's {recent.whole:,} events ({recent.value:.1%}) were unusable, against "
            f"{usual.value:.1%} in the week before. The view rejected_events gives the reasons."
        )
        fire(connection, model.id, "rejected_events", "", OperationalAlert("warning", message, recent.value, limit))
    elif recent.whole and recent.value < limit / 2:
        resolve(connection, model.id, "rejected_events", "")


def _watch_orphans(connection: Connection, model: Model) -> None:
    orphans = feed_health.orphan_share(connection, model.id, model.settings.max_lag_seconds)
    if model.settings.expect_orphans:
        resolve(connection, model.id, "orphan_labels", "")
    elif orphans.part >= _FEWEST_BAD_EVENTS and orphans.value > _ORPHAN_SHARE:
        message = (
            f"{orphans.part:,} of the latest {orphans.whole:,} labels ({orphans.value:.1%}) match no score. Check "
            "that both feeds use the same ids, and load any older scores with `coverwatch replay`. "
            "If the topic also serves loans that no model here scores, set expect_orphans = true."
        )
        fire(
            connection,
            model.id,
            "orphan_labels",
            "",
            OperationalAlert("warning", message, orphans.value, _ORPHAN_SHARE),
        )
    elif orphans.whole and orphans.value < _ORPHAN_SHARE / 2:
        resolve(connection, model.id, "orphan_labels", "")
