"""Sampling the beginning and the end of a topic, outside the consumer group."""

import time
from contextlib import closing
from typing import Any

from kafka import TopicPartition
from kafka.errors import KafkaError

from coverwatch_monitor.errors import TransientError
from coverwatch_streaming.kafka.clients import new_groupless_consumer
from coverwatch_streaming.kafka.metadata import ClusterMetadata
from coverwatch_streaming.kafka.settings import KafkaSettings

_PATIENCE_SECONDS = 10


def sample_topic(settings: KafkaSettings, topic: str, records: int) -> tuple[list[Any], int, int]:
    """Return about `records` records, the number of partitions, and the number of offsets that they hold."""
    with closing(ClusterMetadata(settings)) as cluster:
        extents = cluster.extents([topic])
    each = max(1, records // (2 * len(extents)))
    ends = {key: extent.readable_end for key, extent in extents.items()}
    firsts = {key: (extent.first, min(ends[key], extent.first + each)) for key, extent in extents.items()}
    lasts = {key: (max(firsts[key][1], end - each), end) for key, end in ends.items()}
    try:
        with closing(new_groupless_consumer(settings)) as consumer:
            found = _read(consumer, firsts) + _read(consumer, lasts)
    except KafkaError as error:
        raise TransientError(
            f"the topic {topic!r} could not be read ({type(error).__name__}): check its ACLs"
        ) from None
    return found, len(extents), sum(extent.end - extent.first for extent in extents.values())


def _read(consumer: Any, spans: dict[TopicPartition, tuple[int, int]]) -> list[Any]:
    ends = {partition: end for partition, (start, end) in spans.items() if start < end}
    if not ends:
        return []
    consumer.assign(list(ends))
    for partition in ends:
        consumer.seek(partition, spans[partition][0])
    consumer.resume(*ends)
    found, deadline = [], time.monotonic() + _PATIENCE_SECONDS
    while ends and time.monotonic() < deadline:
        for partition, records in consumer.poll(timeout_ms=200).items():
            found += [record for record in records if record.offset < spans[partition][1]]
        for partition in [partition for partition, end in ends.items() if consumer.position(partition) >= end]:
            consumer.pause(partition)
            del ends[partition]
    return sorted(found, key=lambda record: (record.offset, record.partition))
