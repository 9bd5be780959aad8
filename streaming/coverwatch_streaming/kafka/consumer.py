"""The consumer's loop: join the group, seek to the stored offsets, and write each poll to the ledger."""

import logging
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

from kafka import ConsumerRebalanceListener, KafkaConsumer, OffsetAndMetadata, TopicPartition

from coverwatch_monitor.errors import TransientError
from coverwatch_storage.ledger.offsets import Position
from coverwatch_streaming.backoff import Backoff
from coverwatch_streaming.kafka.clients import POLL_RECORDS, slowdown
from coverwatch_streaming.kafka.ingestion import Ingestion, OutOfStep, PollResult
from coverwatch_streaming.kafka.metadata import ClusterMetadata, Extent, TopicSurvey, TopicUnavailable
from coverwatch_streaming.kafka.patches import position_of
from coverwatch_streaming.kafka.schema_registry import RegistryUnavailable

log = logging.getLogger(__name__)

_POLL_MS = 250
_INSPECT_SECONDS = 5
# A deadlock with another worker, or a connection that died while idle, usually clears on a second try.
_COMMIT_TRIES = 3


class ConsumerLoop(ConsumerRebalanceListener):  # type: ignore[misc]
    """Polls one consumer until it is stopped or fails.

    Any error ends the loop, since a consumer that has raised may never fetch again. The caller builds another.
    """

    def __init__(
        self,
        consumer: KafkaConsumer,
        cluster: ClusterMetadata,
        ingestion: Ingestion,
        stall_seconds: float,
        on_working: Callable[[], None],
        schemas: Backoff,
    ) -> None:
        self._consumer, self._cluster, self._ingestion = consumer, cluster, ingestion
        self._stall_seconds, self._on_working = stall_seconds, on_working
        self._schemas = schemas
        schemas.succeeded()
        self._topics: set[str] = set()
        self._awaiting_schema: set[TopicPartition] = set()
        self._held: set[TopicPartition] = set()  # those awaiting a schema that are paused until the next try
        self._unplaced: set[TopicPartition] = set()
        self._leaderless: set[TopicPartition] = set()  # those that stay paused until an inspection finds their leader
        self._read_to: dict[TopicPartition, Position] = {}
        self._moved_at: dict[TopicPartition, float] = {}
        self._busy_at = 0.0  # until then, a partition may only have been waiting for its turn
        self._member_at = self._inspected_at = time.monotonic()
        self._rejoining = True
        self._committing: Future[PollResult] | None = None

    # The listeners run on the client's own thread while poll() waits, and must neither block nor raise.

    def on_partitions_assigned(self, assigned: Iterable[TopicPartition]) -> None:
        self._rejoining, self._unplaced = False, set(assigned)
        for partition in self._unplaced:
            self._consumer.seek(partition, 0)
            self._consumer.pause(partition)

    def on_partitions_revoked(self, revoked: Iterable[TopicPartition]) -> None:
        self._rejoining, self._unplaced, self._held, self._read_to = True, set(), set(), {}
        self._leaderless = set()

    def run(self, stopping: threading.Event) -> None:
        # Only topics that can be read: one model's missing or forbidden topic must not stop the others.
        survey = self._cluster.survey(self._ingestion.routes)
        if not survey.topics:
            raise TopicUnavailable(survey.problems[0])
        self._topics = survey.topics
        self._consumer.subscribe(sorted(self._topics), listener=self)
        # Well within the time after which a partition counts as stalled.
        inspect_seconds = min(_INSPECT_SECONDS * slowdown(len(self._topics)), self._stall_seconds / 2)
        # One poll is written to Postgres while the next is fetched and decoded.
        with ThreadPoolExecutor(1, "ledger") as writer:
            while not stopping.is_set():
                polled = self._poll()
                self._finish_commit()
                if polled.spans:
                    self._committing = writer.submit(self._commit, polled)
                if self._unplaced:
                    self._place()
                elif not self._rejoining:
                    self._on_working()
                if time.monotonic() - self._inspected_at > inspect_seconds:
                    self._inspect()
            self._finish_commit()

    def _poll(self) -> PollResult:
        polled = PollResult()
        if self._held and not self._schemas.pause_seconds:
            self._consumer.resume(*self._held)
            self._held = set()
        fetched = self._consumer.poll(timeout_ms=_POLL_MS * slowdown(len(self._topics)))
        for partition, records in fetched.items():
            self._decode(partition, records, polled)
        if sum(map(len, fetched.values())) >= POLL_RECORDS:
            self._busy_at = time.monotonic()
        for partition, start in self._read_to.items():
            # The position, not the last offset plus one: markers and compaction leave gaps.
            end = position_of(self._consumer, partition)
            if end is not None and end != start.offset:
                polled.spans[partition] = start, end
                self._read_to[partition] = Position(start.topic_id, end)
                self._moved_at[partition] = time.monotonic()
        return polled

    def _decode(self, partition: TopicPartition, records: list[Any], polled: PollResult) -> None:
        """Decode a partition's records. If their schema cannot be fetched, pause only that partition."""
        try:
            self._ingestion.decode(partition, records, polled)
        except RegistryUnavailable as fault:
            self._schemas.failed(fault)
            self._consumer.seek(partition, self._read_to[partition].offset)
            self._consumer.pause(partition)
            self._held.add(partition)
            self._awaiting_schema.add(partition)
            self._moved_at[partition] = time.monotonic()
        else:
            self._awaiting_schema.discard(partition)
            if not self._awaiting_schema & self._read_to.keys():
                self._schemas.succeeded()

    def _commit(self, polled: PollResult) -> PollResult:
        _with_retries(partial(self._ingestion.commit, polled))
        return polled

    def _finish_commit(self) -> None:
        committing, self._committing = self._committing, None
        if committing is None:
            return
        spans = committing.result().spans
        offsets = {key: OffsetAndMetadata(end, "", -1) for key, (_, end) in spans.items() if key in self._read_to}
        if offsets:
            self._consumer.commit_async(offsets)

    def _place(self) -> None:
        """Seek each newly assigned partition to the offset stored in Postgres, and resume it."""
        self._finish_commit()
        extents = self._cluster.survey(self._ingestion.routes).extents
        for partition in sorted(self._unplaced & extents.keys()):
            position = self._ingestion.starting_position(
                partition, extents[partition], partial(self._extent, partition)
            )
            self._consumer.seek(partition, position.offset)
            self._consumer.resume(partition)
            self._read_to[partition], self._moved_at[partition] = position, time.monotonic()
            self._unplaced.remove(partition)
        self._leaderless, self._unplaced = self._leaderless | self._unplaced, set()
        self._busy_at = time.monotonic()
        log.info("reading %d partitions", len(self._read_to))

    def _extent(self, partition: TopicPartition) -> Extent:
        survey = self._cluster.survey([partition.topic])
        if partition not in survey.extents:
            raise TopicUnavailable(next(iter(survey.problems), f"the topic {partition.topic!r} was made again"))
        return survey.extents[partition]

    def _inspect(self) -> None:
        """Raise if a broker is dead, a topic was recreated or the group has stalled.

        The client reports none of these.
        """
        if self._committing is None:
            _with_retries(partial(self._ingestion.check, dict(self._read_to)))
        survey = self._cluster.survey(self._ingestion.routes)
        now = self._inspected_at = time.monotonic()
        if changed := self._topics ^ survey.topics:
            raise TransientError(f"the topic {min(changed)!r} was created or deleted, or its ACLs changed")
        if not self._rejoining:
            self._member_at = now
        if now - self._member_at > 2 * self._stall_seconds:
            raise TransientError("the consumer has not been able to join its group")
        self._unplaced |= self._leaderless & survey.extents.keys()
        self._leaderless -= self._unplaced
        self._check_progress(survey, now)

    def _check_progress(self, survey: TopicSurvey, now: float) -> None:
        for partition, position in self._read_to.items():
            extent = survey.extents.get(partition)
            if extent is None and survey.problems:  # without a leader: the jobs of the models that read it say so
                self._moved_at[partition] = now
            elif extent is None or extent.topic_id != position.topic_id:
                raise TransientError(f"the topic {partition.topic!r} has another id, as when it is made again")
            elif position.offset >= extent.readable_end:
                self._moved_at[partition] = now
            elif now - max(self._moved_at[partition], self._busy_at) > self._stall_seconds:
                raise TransientError(f"the consumer has lag on {partition.topic!r} and makes no progress")


def _with_retries(write: Callable[[], None]) -> None:
    for tries_left in reversed(range(_COMMIT_TRIES)):
        try:
            return write()
        except TransientError as fault:
            if isinstance(fault, OutOfStep) or not tries_left:
                raise
