"""Scores in the forms that topics hold. Each gives the clean events, or a reason."""

import json
import random

import msgspec
import pytest

from coverwatch_monitor.settings.events import Score
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_storage.ledger.rejected_events import Rejection
from coverwatch_streaming.kafka.deserializer import registry_of
from coverwatch_streaming.kafka.routes import Route
from coverwatch_streaming.kafka.schema_registry import RegistryUnavailable
from coverwatch_streaming.kafka.settings import KafkaSettings
from tests.support.datasets.simulated import instalment_loans
from tests.support.datasets.wire import (
    AVRO_ROW,
    CONNECT_CHANGE,
    CONNECT_ROW,
    avro_change,
    avro_row,
    change,
    connect_row,
    days,
    message,
)
from tests.support.row_decoding import topic_events
from tests.support.servers.registry import SchemaRegistry, avro

FIELDS = ["annual_inc", "grade", "purpose", "revol_util", "term"]
KEY = {"type": "record", "name": "Key", "fields": [{"name": "loan", "type": "string"}]}
BY_KEY = {"fields": {"id": "$key"}}


@pytest.fixture(scope="module")
def registry():
    with SchemaRegistry() as started:
        yield started


@pytest.fixture(scope="module")
def rows():
    return instalment_loans(120).scores


def read(messages, connection=None, **reading):
    # West of Greenwich, a date taken for an instant would fall on the day before.
    settings = {"horizon": "1d", "features": FIELDS, "timezone": "America/New_York", "input": reading}
    route = Route(
        msgspec.convert(settings, ModelSettings), FIELDS, "scores", registry_of(KafkaSettings(**connection or {}))
    )
    return topic_events(route, messages)


def without_id(row):
    return {key: value for key, value in row.items() if key != "id"}


@pytest.mark.parametrize(
    ("write", "reading"),
    [
        (lambda row: message({"schema": CONNECT_ROW, "payload": connect_row(row)}), {}),
        (lambda row: message({"schema": CONNECT_CHANGE, "payload": change(connect_row(row), "r")}), {}),
        (lambda row: message(change(connect_row(row), "u")), {"decimal_scales": {"pd": 4}}),
        (lambda row: message(change(row | {"scored_at": days(row["scored_at"]) * 86_400 * 10**6})), {}),
        (lambda row: message(change(row)), {"fields": {"id": "after.id"}}),
        (lambda row: message(row | {"__deleted": "false"}), {}),
        (lambda row: message(b"\0\0\0\0\7" + json.dumps(row).encode()), {}),
        (lambda row: message(without_id(row), row["id"].encode()), BY_KEY),
        (lambda row: message(without_id(row), json.dumps(row["id"]).encode()), BY_KEY),
        (lambda row: message(without_id(row), {"schema": {}, "payload": {"loan": row["id"]}}), BY_KEY),
        (lambda row: message(without_id(row), {"bank": 1, "loan": row["id"]}), {"fields": {"id": "$key.loan"}}),
    ],
)
def test_a_json_form_gives_the_clean_events(rows, write, reading):
    clean = read(map(message, rows))
    assert {isinstance(event, tuple) for event in clean} == {True}
    assert read(map(write, rows), **reading) == clean


def test_framed_forms_give_the_clean_events(rows, registry):
    (plain, guid), (enveloped, _), (key, _) = map(registry.register, (AVRO_ROW, avro_change(), KEY))
    framed_json = registry.register({}, schemaType="JSON")[0]
    registry.answers["/subjects/row/versions/1"] = {"schema": json.dumps(AVRO_ROW)}
    referring = registry.register(avro_change("Value"), references=[{"name": "Value", "subject": "row", "version": 1}])[
        0
    ]
    forms = [
        lambda row: message(plain + avro(AVRO_ROW, avro_row(row))),
        lambda row: message(avro(AVRO_ROW, avro_row(row)), __value_schema_id=guid),
        lambda row: message(enveloped + avro(avro_change(), change(avro_row(row)))),
        lambda row: message(referring + avro(avro_change(), change(avro_row(row)))),
        lambda row: message(framed_json + json.dumps(row).encode()),
    ]
    clean = read(map(message, rows))
    for write in forms:
        assert read(map(write, rows), registry.settings) == clean
    keyed = [message(without_id(row), key + avro(KEY, {"loan": row["id"]})) for row in rows]
    assert read(keyed, registry.settings, **BY_KEY) == clean


def test_a_delete_is_never_read_as_an_event(rows):
    row = rows[0]
    deletes = [change(row, "d"), None, {"schema": None, "payload": None}, row | {"__deleted": "true"}]
    assert {"input.deletes" in event.reason for event in read(map(message, deletes))} == {True}
    assert read(map(message, deletes), deletes="ignore") == [None] * 4


def test_a_key_that_is_a_binary_number(rows):
    keyed = [message(rows[0], (123).to_bytes(size)) for size in (4, 8)]
    assert {"input.binary_key" in event.reason for event in read(keyed, **BY_KEY)} == {True}
    assert [event[0] for event in read(keyed, binary_key=True, **BY_KEY)] == ["123", "123"]


def test_a_model_takes_its_own_events_from_a_shared_topic(rows):
    mine, other, unknown = read([message(rows[0] | odd) for odd in ({"m": "2.0"}, {"m": 3}, {})], where={"m": [1, 2]})
    assert (mine[0], other, "m is missing" in unknown.reason) == (rows[0]["id"], None, True)


def test_what_cannot_be_read_names_its_cause(rows, registry):
    def record(kind):
        return {"type": "record", "name": "R", "fields": [{"name": "x", "type": kind}]}

    prefix, row = registry.register(AVRO_ROW)[0], avro(AVRO_ROW, avro_row(rows[0]))
    cases = {
        "does not fit its Avro schema": prefix + row[:-3],
        "bytes are left over": prefix + row + b"x",
        "does not have the message's schema": b"\0\0\0\xff\xff" + row,
        "Protobuf schema cannot be used": registry.register("", schemaType="PROTOBUF")[0] + row,
        "XML, which is not supported": registry.register("", schemaType="XML")[0] + row,
        "not valid Avro": registry.register(record("Unknown"))[0] + row,
        "recursive": registry.register(record(["null", "R"]))[0] + b"\2" * 500_000,
        "nothing bounds": registry.register(record({"type": "array", "items": "null"}))[0] + b"\xfe" * 8 + b"\1",
        "input.decimal_scales": change(connect_row(rows[0]) | {"pd": "ARQ="}),
        '"$key"': without_id(rows[0]),
    }
    for cause, event in zip(cases, read(map(message, cases.values()), registry.settings), strict=True):
        assert cause in event.reason
    assert "kafka.schema_registry_url" in read([message(prefix + row)])[0].reason


@pytest.mark.parametrize("compression", [b"\0", b"\5"])
def test_aws_glues_framing_is_named_in_a_value_and_in_a_key(rows, compression):
    framed = b"\3" + compression + bytes(range(100, 116)) + json.dumps(rows[0]).encode()
    for event in read([message(framed), message(framed, trace=b"1"), message(rows[0], framed)], **BY_KEY):
        assert "AWS Glue Schema Registry's framing, which is not supported: produce plain JSON" in event.reason


def test_spoilt_avro_gives_an_event_or_a_rejection(rows, registry):
    draw, prefix = random.Random(0), registry.register(avro_change())[0]
    spoilt = [bytearray(avro(avro_change(), change(avro_row(rows[0])))) for _ in range(3000)]
    for payload in spoilt:
        at = draw.randrange(len(payload))
        payload[at : at + draw.randint(0, 2)] = draw.choice([draw.randbytes(2), b"\xfe" * draw.randint(1, 12)])
    assert {type(event) for event in read([message(prefix + payload) for payload in spoilt], registry.settings)} == {
        Score,
        Rejection,
    }


@pytest.mark.parametrize(
    ("setting", "ending", "cause"),
    [("schema_registry_password", "x", "refused the login"), ("schema_registry_url", "/wrong", "answered 404")],
)
def test_a_registry_that_cannot_be_asked_is_no_fault_of_the_event(registry, setting, ending, cause):
    with pytest.raises(RegistryUnavailable, match=cause):
        read([message(registry.register(KEY)[0])], registry.settings | {setting: registry.settings[setting] + ending})
