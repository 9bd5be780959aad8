"""Sending to a topic on the Kafka cluster that Coverwatch reads from."""

from contextlib import closing

from kafka.errors import InvalidRecordError, KafkaError, MessageSizeTooLargeError, RecordListTooLargeError

from coverwatch_monitor.errors import CoverwatchError
from coverwatch_streaming.delivery.channels.errors import TIMEOUT_SECONDS, Failure
from coverwatch_streaming.delivery.messages import OutgoingMessage
from coverwatch_streaming.kafka.clients import new_producer
from coverwatch_streaming.kafka.metadata import ClusterMetadata
from coverwatch_streaming.kafka.settings import KafkaSettings


def send_to_topic(settings: KafkaSettings, topic: str, message: OutgoingMessage) -> Failure | None:
    """Produce the message, keyed by its model to keep the order. Messages are rare, so each has a new producer."""
    if failure := probe_topic(settings, topic):
        return failure
    try:
        producer = new_producer(settings, TIMEOUT_SECONDS)
        try:
            key, headers = message.notification.model.encode(), [("webhook-id", message.id.encode())]
            producer.send(topic, key=key, value=message.payload(), headers=headers).get(TIMEOUT_SECONDS)
        finally:
            producer.close(timeout=1)
    except CoverwatchError as error:
        return Failure(str(error))
    except (InvalidRecordError, MessageSizeTooLargeError, RecordListTooLargeError) as error:
        reason = f"Kafka refused it ({type(error).__name__}): the topic must take JSON of up to 500,000 bytes"
        return Failure(reason, patience_seconds=0)
    except KafkaError as error:
        return Failure(f"Kafka did not take it ({type(error).__name__}): Coverwatch's user needs Write on the topic")
    return None


def probe_topic(settings: KafkaSettings, topic: str) -> Failure | None:
    """Return a failure if the topic is missing or cannot be reached."""
    try:
        with closing(ClusterMetadata(settings)) as cluster:
            cluster.extents([topic], "Write")
    except CoverwatchError as error:
        return Failure(str(error))
    return None
