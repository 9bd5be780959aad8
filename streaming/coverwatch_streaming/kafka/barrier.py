"""Deciding when a model's clock may move."""

from dataclasses import dataclass

from kafka import TopicPartition

from coverwatch_storage.ledger.offsets import Partition, Position
from coverwatch_streaming.kafka.metadata import Extent


@dataclass(frozen=True)
class Barrier:
    """A time, and the ends of the model's partitions as sampled after the ledger had reached that time.

    Whatever was produced before the newest event lies below those ends. Once all are read, no loan can
    mature at that time while its label waits unread in another partition, or behind an open transaction.
    """

    clock: int
    extents: dict[TopicPartition, Extent]

    def passed(self, positions: dict[Partition, Position]) -> bool:
        """Return whether every partition has been read to its sampled end."""
        return not any(unread(extent, positions.get(partition)) for partition, extent in self.extents.items())

    def outdated(self, extents: dict[TopicPartition, Extent]) -> bool:
        """Return whether a topic was recreated or truncated, so that these ends will never be reached."""
        return any(
            partition not in extents
            or extents[partition].topic_id != sampled.topic_id
            or extents[partition].end < sampled.end
            for partition, sampled in self.extents.items()
        )


def has_read_all_readable(extents: dict[TopicPartition, Extent], positions: dict[Partition, Position]) -> bool:
    """Return whether nothing is unread but what open transactions hold back."""
    return all(unread(extent, positions.get(key)) <= extent.held_back for key, extent in extents.items())


def unread(extent: Extent, position: Position | None) -> int:
    """Return how many offsets of a partition lie after the stored position."""
    known = position is not None and position.topic_id == extent.topic_id
    return max(0, extent.end - (position.offset if position is not None and known else extent.first))
