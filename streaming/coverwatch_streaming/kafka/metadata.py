"""Asking the brokers for topics' ids, partitions and offsets."""

import threading
import time
from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal

from kafka import KafkaAdminClient, TopicPartition
from kafka.admin import OffsetSpec
from kafka.errors import (
    BrokerResponseError,
    KafkaError,
    RequestTimedOutError,
    TopicAuthorizationFailedError,
    UnknownTopicOrPartitionError,
)

from coverwatch_monitor.errors import TransientError
from coverwatch_streaming.kafka.clients import new_admin
from coverwatch_streaming.kafka.settings import KafkaSettings

Operation = Literal["Read", "Write"]

# A leader that did not answer is left alone for this many times the wait, since other topics queue behind it.
_REST_PER_WAIT = 4
_SHORTEST_REST_SECONDS = 2


class TopicUnavailable(TransientError):
    """A topic is missing, forbidden or without a leader."""


@dataclass(frozen=True)
class Extent:
    """A partition's range of offsets, with the id of its topic."""

    topic_id: str  # empty if the broker gives none, as before Kafka 2.8
    first: int
    end: int  # the offset after the last record, committed or not
    held_back: int = 0  # how many of the last offsets lie in or behind a transaction that is still open

    @property
    def readable_end(self) -> int:
        """The offset at which a consumer of committed records has to stop for now."""
        return self.end - self.held_back


@dataclass
class TopicSurvey:
    """What could be learnt about some topics, and what is wrong with the rest."""

    topics: set[str] = field(default_factory=set)  # those that exist and are allowed
    extents: dict[TopicPartition, Extent] = field(default_factory=dict)  # of the partitions whose leaders answered
    problems: list[str] = field(default_factory=list)
    partitions: Counter[str] = field(default_factory=Counter)  # how many each topic has

    def end_totals(self) -> dict[str, int]:
        """Return the sum of the end offsets of each topic whose partitions all answered."""
        ends = defaultdict[str, list[int]](list)
        for partition, extent in self.extents.items():
            ends[partition.topic].append(extent.end)
        return {topic: sum(found) for topic, found in ends.items() if len(found) == self.partitions[topic]}


class ClusterMetadata:
    """Fetches topic metadata through one admin client. It is safe to share between threads."""

    def __init__(self, settings: KafkaSettings) -> None:
        self._settings = settings
        self._admin: KafkaAdminClient | None = None
        self._silent_until: dict[int, float] = {}
        self._lock = threading.Lock()

    def extents(self, topics: Iterable[str], operation: Operation = "Read") -> dict[TopicPartition, Extent]:
        """Return the extent of every partition of the topics, or raise an error that names one that has none."""
        survey = self.survey(topics, operation)
        if survey.problems:
            raise TopicUnavailable(survey.problems[0])
        return survey.extents

    def survey(self, topics: Iterable[str], operation: Operation = "Read") -> TopicSurvey:
        """Return what is available of the topics. Raise an error only if the cluster does not answer at all."""
        names = list(topics)
        with self._lock:
            if self._admin is not None:
                with suppress(KafkaError):
                    return self._survey(self._admin, names, operation, one_by_one=False)
                self._drop_admin()
            self._admin = new_admin(self._settings)
            with suppress(KafkaError):  # it may have chosen a broker that has just died
                return self._survey(self._admin, names, operation, one_by_one=True)
            try:
                return self._survey(self._admin, names, operation, one_by_one=True)
            except KafkaError as error:
                self._drop_admin()
                raise TransientError(
                    f"Kafka at {self._settings.bootstrap_servers} is not answering ({type(error).__name__})"
                ) from None

    def close(self) -> None:
        with self._lock:
            self._drop_admin()

    def _drop_admin(self) -> None:
        admin, self._admin = self._admin, None
        if admin is not None:
            admin.close()

    def _survey(self, admin: KafkaAdminClient, names: list[str], operation: Operation, one_by_one: bool) -> TopicSurvey:
        """With `one_by_one`, ask each leader about each topic apart, which is slower but shows which one fails."""
        survey, led = TopicSurvey(), defaultdict[tuple[int, str], dict[TopicPartition, str]](dict)
        for topic in admin.describe_topics(names):
            if problem := _why_unavailable(topic, operation):
                survey.problems.append(problem)
                continue
            survey.topics.add(name := topic["name"])
            survey.partitions[name] = len(topic["partitions"])
            for partition in topic["partitions"]:
                key = TopicPartition(name, partition["partition_index"])
                led[partition["leader_id"], name][key] = topic.get("topic_id") or ""
        together: dict[TopicPartition, str] = {}
        for (leader, name), topic_ids in led.items():
            place = f"partition {min(topic_ids).partition} of the topic {name!r}"
            if leader < 0:
                survey.problems.append(f"{place} has no leader: start a broker that holds one of its replicas")
            elif time.monotonic() < self._silent_until.get(leader, 0):
                survey.problems.append(_unanswered(place, leader))
            elif not one_by_one:
                together |= topic_ids
            elif extents := self._ask_leader(admin, leader, topic_ids):
                survey.extents |= extents
            else:
                survey.problems.append(_unanswered(place, leader))
        survey.extents |= _extents(admin, together) if together else {}
        return survey

    def _ask_leader(
        self, admin: KafkaAdminClient, leader: int, topic_ids: dict[TopicPartition, str]
    ) -> dict[TopicPartition, Extent]:
        began = time.monotonic()
        try:
            return _extents(admin, topic_ids)
        except KafkaError as error:
            if isinstance(error, RequestTimedOutError) or not isinstance(error, BrokerResponseError):
                now = time.monotonic()
                self._silent_until[leader] = now + max(_SHORTEST_REST_SECONDS, _REST_PER_WAIT * (now - began))
            return {}


def _extents(admin: KafkaAdminClient, topic_ids: dict[TopicPartition, str]) -> dict[TopicPartition, Extent]:
    def offsets(spec: OffsetSpec, isolation: str) -> dict[TopicPartition, int]:
        found = admin.list_partition_offsets(dict.fromkeys(topic_ids, spec), isolation, timeout_ms=3000)
        return {key: answer.offset for key, answer in found.items()}

    first, readable = offsets(OffsetSpec.EARLIEST, "read_committed"), offsets(OffsetSpec.LATEST, "read_committed")
    end = offsets(OffsetSpec.LATEST, "read_uncommitted")
    return {
        key: Extent(topic_id, first[key], end[key], max(0, end[key] - readable[key]))
        for key, topic_id in topic_ids.items()
    }


def _unanswered(place: str, leader: int) -> str:
    return f"the leader of {place}, broker {leader}, is not answering for it: check that broker and its address"


def _why_unavailable(topic: dict[str, Any], operation: Operation) -> str | None:
    name, code, allowed = topic["name"], topic["error_code"], topic.get("authorized_operations") or ()
    if code == UnknownTopicOrPartitionError.errno:
        return f"the topic {name!r} does not exist: create it, or correct its name in the settings"
    # A list without Describe, which this very request needed, is from a broker that does not report them.
    if code == TopicAuthorizationFailedError.errno or ("DESCRIBE" in allowed and operation.upper() not in allowed):
        verb = "read" if operation == "Read" else "written to"
        return f"the topic {name!r} may not be {verb}: grant Coverwatch's user {operation} and Describe on it"
    return f"the topic {name!r} is not available (Kafka error {code}): check its name and its leaders" if code else None
