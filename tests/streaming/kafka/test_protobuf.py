"""Protobuf in Confluent's framing."""

import base64
import random
from types import SimpleNamespace

import msgspec
import pytest
from google.protobuf import descriptor_pool, message_factory, text_format, timestamp_pb2, wrappers_pb2
from google.protobuf.descriptor_pb2 import FileDescriptorProto

from coverwatch_monitor.settings.events import Label, Score
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_storage.ledger.rejected_events import Rejection
from coverwatch_streaming.kafka.deserializer import registry_of
from coverwatch_streaming.kafka.routes import Route
from coverwatch_streaming.kafka.settings import KafkaSettings
from tests.support.row_decoding import topic_events
from tests.support.servers.registry import SchemaRegistry

FILES = [
    """name: "confluent/type/decimal.proto" package: "confluent.type" syntax: "proto3"
    message_type { name: "Decimal" field { name: "value" number: 1 type: TYPE_BYTES }
        field { name: "precision" number: 2 type: TYPE_UINT32 } field { name: "scale" number: 3 type: TYPE_INT32 } }""",
    """name: "bank/applicant.proto" package: "bank" syntax: "proto3"
    enum_type { name: "Region" value { name: "NORTH" number: 0 } value { name: "SOUTH" number: 1 } }
    message_type { name: "Applicant" field { name: "region" number: 1 type: TYPE_ENUM type_name: ".bank.Region" }
        field { name: "income" number: 2 type: TYPE_MESSAGE type_name: ".google.protobuf.DoubleValue" }
        field { name: "tags" number: 3 type: TYPE_STRING label: LABEL_REPEATED } }
    dependency: "google/protobuf/wrappers.proto" """,
    """name: "default" package: "bank" syntax: "proto3"
    dependency: ["bank/applicant.proto", "google/protobuf/timestamp.proto", "confluent/type/decimal.proto"]
    message_type { name: "Scored" field { name: "id" number: 1 type: TYPE_INT64 }
        field { name: "scored_at" number: 2 type: TYPE_MESSAGE type_name: ".google.protobuf.Timestamp" }
        field { name: "pd" number: 3 type: TYPE_MESSAGE type_name: ".confluent.type.Decimal" }
        field { name: "accepted" number: 4 type: TYPE_BOOL }
        field { name: "applicant" number: 5 type: TYPE_MESSAGE type_name: ".bank.Applicant" } }
    message_type { name: "Servicing" nested_type { name: "Outcome" field { name: "id" number: 1 type: TYPE_STRING }
        field { name: "default" number: 2 type: TYPE_BOOL } } }""",
]
DECIMAL, APPLICANT, EVENTS = (text_format.Parse(text, FileDescriptorProto()) for text in FILES)
POOL = descriptor_pool.DescriptorPool()
for known in (timestamp_pb2, wrappers_pb2):
    POOL.AddSerializedFile(known.DESCRIPTOR.serialized_pb)
for file in (DECIMAL, APPLICANT, EVENTS):
    POOL.Add(file)


def encoded(name, **fields):
    return message_factory.GetMessageClass(POOL.FindMessageTypeByName(name))(**fields).SerializeToString()


SCORED = encoded(
    "bank.Scored",
    id=2**60,
    scored_at={"seconds": 1_609_459_200, "nanos": 5000},
    pd={"value": (276).to_bytes(2), "scale": 4},
    applicant={"tags": ["a"]},
)


@pytest.fixture(scope="module")
def read():
    def answer(file):
        compiled = base64.b64encode(file.SerializeToString()).decode()
        return {"schemaType": "PROTOBUF", "serialized": compiled, "schema": 'syntax = "proto3";'}

    with SchemaRegistry() as registry:
        registry.answers["/subjects/applicant/versions/1"] = answer(APPLICANT)
        references = [{"name": "bank/applicant.proto", "subject": "applicant", "version": 1}]
        prefix, header = registry.register("", references=references, **{"schemaType": "PROTOBUF"})
        registry.answers[f"/schemas/ids/{int.from_bytes(prefix)}"] |= answer(EVENTS)
        fields = {"region": "applicant.region", "income": "applicant.income"}
        settings = msgspec.convert({"horizon": "1d", "features": list(fields), "fields": fields}, ModelSettings)
        client = registry_of(KafkaSettings(**registry.settings))

        def decode(feed, indexes, payload, *, in_header=False):
            value, headers = (
                (payload, [("__value_schema_id", header + indexes)]) if in_header else (prefix + indexes + payload, [])
            )
            record = SimpleNamespace(
                topic="t", partition=0, offset=0, key=None, timestamp=0, value=value, headers=headers
            )
            return topic_events(Route(settings, list(fields), feed, client), [record])[0]

        yield decode


@pytest.mark.parametrize("in_header", [False, True])
def test_a_message_gives_its_event_with_defaults_for_what_was_left_out(read, in_header):
    wanted = Score(str(2**60), 1_609_459_200_000_005, 0.0276, False, b'["NORTH"]')
    assert read("scores", b"\0", SCORED, in_header=in_header) == wanted
    outcome = encoded("bank.Servicing.Outcome", id="loan-1")
    assert read("labels", b"\4\2\0", outcome, in_header=in_header) == Label("loan-1", False)


def test_spoilt_messages_give_an_event_or_a_rejection(read):
    assert all(
        "does not fit its Protobuf" in read("scores", bad, SCORED).reason for bad in (b"\2\x0a", b"\1", b"\x80" * 9)
    )
    draw = random.Random(0)
    for _ in range(300):
        spoilt = bytearray(b"\0" + SCORED)
        spoilt[draw.randrange(len(spoilt))] = draw.randrange(256)
        assert isinstance(read("scores", b"", bytes(spoilt[: draw.randrange(20, 60)])), Score | Rejection)
