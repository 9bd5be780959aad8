"""Decoding one topic's records for one model."""

from collections.abc import Sequence
from typing import Any

from coverwatch_monitor.settings.input import Feed
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_shared.errors import InvalidEvent
from coverwatch_storage.ledger.events import Events
from coverwatch_storage.ledger.rejected_events import Rejection
from coverwatch_streaming.decoding.columns.batch_decoder import decode_batch
from coverwatch_streaming.decoding.decoder import Decoder
from coverwatch_streaming.decoding.json_events import Record
from coverwatch_streaming.kafka.deserializer import Deserializer, context_of
from coverwatch_streaming.kafka.schema_registry import Registry

_DECODED_TOGETHER = 2000  # a parsed record takes several times the memory of its message


class Route:
    """The deserializer and the decoder for one feed of one model."""

    def __init__(
        self,
        settings: ModelSettings,
        field_names: list[str],
        feed: Feed,
        registry: Registry | None,
        topic: str | None = None,
    ) -> None:
        """`topic` is the feed's own in the settings, unless another is given."""
        self.feed, self.decoder = feed, Decoder(settings, field_names, feed)
        self.reader = Deserializer(registry, topic or topics_of(settings).get(feed, ""), self.decoder.layout)

    def batch(self, messages: Sequence[Any]) -> tuple[Events, list[Rejection]]:
        """Return the events and the rejections of some Kafka records."""
        events, rejections = Events(), list[Rejection]()
        for start in range(0, len(messages), _DECODED_TOGETHER):
            some = messages[start : start + _DECODED_TOGETHER]
            decoded, errors = decode_batch(self.decoder, self.reader.read_plain(some) or list(map(self._parsed, some)))
            events.extend(decoded)
            rejections += [self._rejection(some[at], self._parsed(some[at]), error) for at, error in errors.items()]
        return events, rejections

    def _parsed(self, message: Any) -> Record | InvalidEvent:
        try:
            return self.reader.read(message.value, message)
        except InvalidEvent as error:
            return error.detached()

    def _rejection(self, message: Any, record: Record | InvalidEvent, error: InvalidEvent) -> Rejection:
        whole = None if isinstance(record, InvalidEvent) else record
        details = message.value, context_of(message), self.decoder.id_of(whole), self.decoder.time_of(whole)
        return Rejection(self.feed, message.topic, position_of(message), str(error), error.cause, *details)


def position_of(message: Any) -> str:
    return f"partition {message.partition} offset {message.offset}"


def topics_of(settings: ModelSettings) -> dict[Feed, str]:
    topics: dict[Feed, str | None] = {"scores": settings.scores_topic, "labels": settings.labels_topic}
    return {feed: topic for feed, topic in topics.items() if topic is not None}
