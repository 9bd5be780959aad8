"""Reading rejected events again, under the settings that hold now."""

from dataclasses import replace
from functools import cache

from coverwatch_monitor.settings.input import Feed
from coverwatch_shared.errors import InvalidEvent
from coverwatch_storage.db.connection import Database
from coverwatch_storage.ledger import rejected_events
from coverwatch_storage.ledger.events import Batch, Events
from coverwatch_storage.ledger.rejected_events import Rejection
from coverwatch_storage.ledger.write import write_batch
from coverwatch_storage.models.records import Model
from coverwatch_streaming.decoding.columns.batch_decoder import decode_batch
from coverwatch_streaming.decoding.decoder import Decoder
from coverwatch_streaming.decoding.dialect import Dialect
from coverwatch_streaming.decoding.json_events import as_record, parse_json
from coverwatch_streaming.decoding.retry_context import KafkaContext, decode_context
from coverwatch_streaming.files.loading import Tally
from coverwatch_streaming.kafka.routes import Route
from coverwatch_streaming.kafka.schema_registry import Registry

_MOST_DECODERS = 100


class Retry:
    """Decodes a model's rejected events again, and moves those that are now valid to the ledger."""

    def __init__(self, database: Database, model: Model, registry: Registry | None) -> None:
        self._database, self._model = database, model
        self._route = cache(lambda feed, topic: Route(model.settings, model.field_names, feed, registry, topic))
        self._decoders: dict[tuple[Feed, tuple[str, ...], Dialect], Decoder] = {}

    def run(self, words: str) -> Tally:
        """Retry the events whose reason contains `words`, and return the counts."""
        tally, after = Tally(), 0
        while True:
            with self._database.session() as connection:
                page = rejected_events.next_to_retry(connection, self._model.id, after, words)
            if not page:
                return tally
            batch, failed, after = Batch(), {}, max(page)
            for number, rejection in page.items():
                if not isinstance(found := self._attempt(rejection), Rejection):
                    tally.add(len(found), [], 1 - len(found))
                    batch.of(rejection.feed).extend(found)
                elif found.is_unscored:
                    tally.add(0, [found])
                    batch.rejections.append(found)
                else:
                    failed[number] = found
            done = [number for number in page if number not in failed]
            with self._database.transaction() as connection:
                write_batch(connection, self._model.id, batch)
                changed = {number: one for number, one in failed.items() if one.reason != page[number].reason}
                rejected_events.settle(connection, done, changed)
                stored = rejected_events.clear_already_stored(connection, self._model.id, failed)
            tally.add(0, [rejection for number, rejection in failed.items() if number not in stored], len(stored))

    def _attempt(self, rejection: Rejection) -> Events | Rejection:
        assert rejection.context is not None
        context = decode_context(rejection.context)
        try:
            if isinstance(context, KafkaContext):
                route = self._route(rejection.feed, rejection.source)
                decoder, record = route.decoder, route.reader.read(rejection.payload, context)
            else:
                record = as_record(parse_json(self._recoded(rejection.payload or b"", rejection.feed)))
                decoder = self._decoder(rejection.feed, tuple(record), context.dialect)
            rejection = replace(rejection, loan=decoder.id_of(record), event_at=decoder.time_of(record))
            events, errors = decode_batch(decoder, [record])
            if errors:
                raise errors[0]
            return events
        except InvalidEvent as error:
            return replace(rejection, reason=str(error), cause=error.cause)

    def _recoded(self, payload: bytes, feed: Feed) -> bytes:
        """Return the payload as UTF-8.

        Other bytes are stored unchanged, so an encoding declared later can read them.
        """
        try:
            return payload.decode().encode()
        except UnicodeDecodeError:
            encoding = self._model.settings.reading(feed).encoding or "utf-8"
            return payload.decode(encoding, "surrogateescape").encode(errors="surrogateescape")

    def _decoder(self, feed: Feed, columns: tuple[str, ...], dialect: Dialect) -> Decoder:
        if (key := (feed, columns, dialect)) not in self._decoders:
            if len(self._decoders) > _MOST_DECODERS:
                self._decoders.clear()
            self._decoders[key] = Decoder(self._model.settings, self._model.field_names, *key)
        return self._decoders[key]
