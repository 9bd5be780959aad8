"""The health of each model's feeds by the wall clock, stored so that all workers share it."""

import math
from dataclasses import dataclass
from datetime import timedelta

from coverwatch_storage.db.connection import Connection, one
from coverwatch_storage.db.core import sa, schema
from coverwatch_storage.ledger.events import Batch

Mark = tuple[int, str, int]  # a partition, its topic's id and its end
_LABELS_SAMPLED = 2000
# A champion and its challenger share their labels, and each scores only some of the loans.
SCORED_BY_ANY_SHARER = """EXISTS (
    SELECT FROM (
        SELECT model_id, loan_id, scored_at FROM coverwatch.scores UNION ALL TABLE coverwatch.unscored
    ) applicants WHERE loan_id = {} AND model_id = ANY (ARRAY(
        SELECT other.id FROM coverwatch.models other JOIN coverwatch.models own ON own.id = %(model)s
        WHERE other.settings -> 'labels_topic' = own.settings -> 'labels_topic'
    )) OFFSET 0
)"""
_ITS_SCORE = "latest.loan_id AND (scored_at = latest.scored_at) IS NOT false"


@dataclass(frozen=True)
class FeedState:
    """How long ago a feed's topic was last reached, last grew and last matched, and its last marked end offsets."""

    unreached_seconds: float
    silent_seconds: float
    unmatched_seconds: float
    has_had_events: bool
    marks: list[Mark]
    marked_seconds: float


@dataclass(frozen=True)
class Share:
    """A count out of a total."""

    part: int
    whole: int

    @property
    def value(self) -> float:
        return self.part / self.whole if self.whole else 0.0


def record_intake(connection: Connection, model_id: int, batch: Batch, batch_id: int | None) -> None:
    """Add a batch to this minute's counts of events and rejected events."""
    connection.execute(
        """
        INSERT INTO coverwatch.intake AS i (model_id, minute, events, rejected, label_batches, updated_at)
        VALUES (%s, date_trunc('minute', now()), %s, %s, %s, now())
        ON CONFLICT (model_id, minute) DO UPDATE SET
            events = i.events + excluded.events, rejected = i.rejected + excluded.rejected,
            label_batches = i.label_batches || excluded.label_batches, updated_at = now()
        """,
        [model_id, len(batch), len(batch.faulty), [batch_id] if batch.labels and batch_id else []],
    )


def events_taken_in(connection: Connection, model_id: int) -> int:
    """Return the number of events read from the model's topics in the last week."""
    query = sa.select(sa.func.sum(schema.intake.c.events)).filter_by(model_id=model_id)
    return int(connection.run(query).scalar() or 0)


def forget_old_intake(connection: Connection, model_id: int) -> None:
    old = schema.intake.c.minute < sa.func.now() - timedelta(days=7)
    connection.run(schema.intake.delete().filter_by(model_id=model_id).where(old))


def lock_feed(connection: Connection, model_id: int, feed: str, topic: str) -> FeedState:
    """Return a feed's state, locked until the transaction ends. A changed topic starts afresh."""
    feeds = schema.feeds
    connection.run(feeds.delete().filter_by(model_id=model_id, feed=feed).where(feeds.c.topic != topic))
    *seconds, has_had_events, marks, marked = one(
        connection,
        """
        INSERT INTO coverwatch.feeds AS f (model_id, feed, topic) VALUES (%s, %s, %s)
        ON CONFLICT (model_id, feed) DO UPDATE SET topic = f.topic
        RETURNING extract(epoch FROM now() - reached_at)::float8, extract(epoch FROM now() - grew_at)::float8,
            extract(epoch FROM now() - matched_at)::float8, end_total > 0, marks,
            extract(epoch FROM now() - marked_at)::float8
        """,
        [model_id, feed, topic],
    )
    unreached, silent, unmatched = seconds
    ends = [(number, topic_id, end) for number, topic_id, end in marks]
    return FeedState(unreached, silent, unmatched, has_had_events, ends, marked)


def record_reached(connection: Connection, model_id: int, feed: str, source: str) -> None:
    """Note that a source other than a topic has answered."""
    lock_feed(connection, model_id, feed, source)
    connection.run(schema.feeds.update().filter_by(model_id=model_id, feed=feed).values(reached_at=sa.func.now()))


def record_arrival(connection: Connection, model_id: int, feed: str, source: str, count: int) -> None:
    """Note that events have come from a source other than a topic."""
    lock_feed(connection, model_id, feed, source)
    feeds, now = schema.feeds, sa.func.now()
    update = feeds.update().filter_by(model_id=model_id, feed=feed)
    connection.run(update.values(end_total=feeds.c.end_total + count, grew_at=now, matched_at=now))


def record_match(connection: Connection, model_id: int, feed: str) -> None:
    connection.run(schema.feeds.update().filter_by(model_id=model_id, feed=feed).values(matched_at=sa.func.now()))


def record_sample(
    connection: Connection, model_id: int, feed: str, ends: list[Mark], unread: int, *, mark: bool
) -> None:
    """Record the topic's end offsets and unread count. With `mark`, also store the offsets as the new marks."""
    feeds, now, total = schema.feeds, sa.func.now(), sum(end for *_, end in ends)
    grew_at = sa.case((feeds.c.end_total == total, feeds.c.grew_at), else_=now)
    update = feeds.update().filter_by(model_id=model_id, feed=feed)
    update = update.values(reached_at=now, unread=unread, end_total=total, grew_at=grew_at)
    connection.run(update.values(marks=ends, marked_at=now) if mark else update)


def record_unchanged(connection: Connection, models: list[str], end_totals: dict[str, int]) -> list[str]:
    """Note that these topics have answered, for each feed of the models that was read to these same ends.

    Return the model's name for each such feed.
    """
    query = """
        WITH unchanged AS (
            SELECT f.model_id, f.feed, m.name FROM coverwatch.feeds f JOIN coverwatch.models m ON m.id = f.model_id
            JOIN unnest(%(topics)s::text[], %(totals)s::bigint[]) seen (topic, end_total) USING (topic, end_total)
            WHERE m.name = ANY (%(models)s) AND f.unread = 0
        ), noted AS (
            UPDATE coverwatch.feeds SET reached_at = now() WHERE (model_id, feed) IN (
                SELECT model_id, feed FROM coverwatch.feeds JOIN unchanged USING (model_id, feed)
                FOR UPDATE OF feeds SKIP LOCKED
            )
        )
        SELECT name FROM unchanged
    """
    parameters = {"models": models, "topics": list(end_totals), "totals": list(end_totals.values())}
    return [name for (name,) in connection.execute(query, parameters)]


def seconds_until_shares_change(connection: Connection, model_id: int, settled_seconds: float) -> float:
    """Return the seconds until some events leave the last hour, or are old enough for `orphan_share`."""
    query = """
        SELECT extract(epoch FROM min(at) - now())::float8
        FROM coverwatch.intake, unnest(ARRAY[minute + interval '1 hour', updated_at + make_interval(secs => %s)]) at
        WHERE model_id = %s AND at >= now()
    """
    (seconds,) = one(connection, query, [settled_seconds, model_id])
    return math.inf if seconds is None else float(seconds)


def rejected_shares(connection: Connection, model_id: int) -> tuple[Share, Share]:
    """Return the share of events rejected in the last hour, and in the week before it."""
    query = """
        SELECT minute > now() - interval '1 hour', sum(rejected)::bigint, sum(events)::bigint
        FROM coverwatch.intake WHERE model_id = %s GROUP BY 1
    """
    shares = {recent: Share(*counts) for recent, *counts in connection.execute(query, [model_id])}
    return shares.get(True, Share(0, 0)), shares.get(False, Share(0, 0))


def orphan_share(connection: Connection, model_id: int, settled_seconds: float) -> Share:
    """Return the share of the past day's latest labels that have no score, among those `settled_seconds` old."""
    query = f"""
        SELECT count(*) FILTER (WHERE NOT {SCORED_BY_ANY_SHARER.format(_ITS_SCORE)}), count(*)
        FROM (
            SELECT l.* FROM (
                SELECT unnest(label_batches) AS id FROM coverwatch.intake
                WHERE model_id = %(model)s AND minute > now() - interval '1 day'
                    AND updated_at < now() - make_interval(secs => %(settled)s)
                ORDER BY minute DESC
            ) b, LATERAL (SELECT loan_id, scored_at FROM coverwatch.labels WHERE batch_id = b.id OFFSET 0) l
            LIMIT %(sampled)s
        ) latest
    """
    return Share(*one(connection, query, {"model": model_id, "settled": settled_seconds, "sampled": _LABELS_SAMPLED}))
