"""Corrections to kafka-python 3.0.

They wrap private parts of the library, which is why its minor version is pinned. Each has a test that shows
the defect without it: when that test fails on a newer release, delete the correction.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

from kafka import KafkaConsumer, TopicPartition
from kafka.net.transport import KafkaSSLTransport, KafkaTCPTransport

Receive = Callable[[Any], tuple[bytes, Exception | None]]


@cache
def keep_last_responses() -> None:
    """Deliver a response that is read together with the socket's close, as the refusal of a login can be.

    The library drops it. This applies to the whole process, since a client logs in while it is constructed.
    """
    for transport in (KafkaTCPTransport, KafkaSSLTransport):
        transport._sock_recv = _data_before_error(transport._sock_recv)


def _data_before_error(receive: Receive) -> Receive:
    @wraps(receive)
    def corrected(transport: Any) -> tuple[bytes, Exception | None]:
        data, error = receive(transport)
        return data, None if data else error  # the next read finds the socket closed again

    return corrected


def position_of(consumer: KafkaConsumer, partition: TopicPartition) -> int | None:
    """Return the next offset of a partition that has been sought, without waiting.

    While any one partition has no leader, the library's `position()` waits out its timeout for every partition.
    """
    state = consumer._subscription.assignment.get(partition)
    return None if state is None or state.position is None else int(state.position.offset)


def correct(consumer: KafkaConsumer) -> None:
    """Apply a consumer's own corrections. Call it once, right after it is constructed."""
    finish_started_joins(consumer)
    use_finished_joins(consumer)
    pass_empty_control_batches(consumer)


def finish_started_joins(consumer: KafkaConsumer) -> None:
    """Keep a group join going until its assignment is applied.

    A join set off by new partitions stops looking necessary as soon as the leader has shared them out. If
    poll() has timed out by then, no later poll takes the result, and the member neither reads nor heartbeats.
    """
    coordinator = consumer._coordinator
    need_rejoin = coordinator.need_rejoin
    coordinator.need_rejoin = lambda: coordinator.rejoining or need_rejoin()


def use_finished_joins(consumer: KafkaConsumer) -> None:
    """Use the assignment from a join that finished between two polls.

    The library drops it and joins again, which can rebalance the whole group and end the same way forever.
    """
    coordinator = consumer._coordinator
    join = coordinator._do_join_and_sync_async
    apply = coordinator._on_join_complete_async
    unapplied: bytes | None = None

    async def join_unless_finished() -> bytes | None:
        nonlocal unapplied
        # Leaving the group ends the rebalance, and voids what it assigned.
        if not coordinator.rebalance_in_progress():
            unapplied = None
        if unapplied is None:
            unapplied = await join()
        return unapplied

    async def apply_once(*result: object) -> None:
        nonlocal unapplied
        unapplied = None
        await apply(*result)

    coordinator._do_join_and_sync_async = join_unless_finished
    coordinator._on_join_complete_async = apply_once


def pass_empty_control_batches(consumer: KafkaConsumer) -> None:
    """Read past a transaction marker that compaction has emptied, on which read_committed raises."""
    fetcher = consumer._fetcher

    # The library's class has no type information.
    class PartitionRecords(fetcher.PartitionRecords):  # type: ignore[misc, name-defined]
        def _contains_abort_marker(self, batch: Any) -> bool:
            return bool(batch.records_count and super()._contains_abort_marker(batch))

    fetcher.PartitionRecords = PartitionRecords
