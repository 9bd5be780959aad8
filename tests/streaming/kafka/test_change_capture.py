"""What Debezium, Confluent's Avro converter and its registry do beyond the plain case."""

import json
import struct

import msgspec
import pytest

from coverwatch.onboarding.dry_run import message_rows
from coverwatch.onboarding.profile import profile_topic
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_streaming.files.prescan import Survey
from coverwatch_streaming.kafka.deserializer import registry_of
from coverwatch_streaming.kafka.routes import Route
from coverwatch_streaming.kafka.settings import KafkaSettings
from tests.support.datasets.wire import DECIMAL, avro_change, change, digits, message
from tests.support.row_decoding import topic_events
from tests.support.servers.broker import produce
from tests.support.servers.registry import SchemaRegistry, avro

FIELDS = ["income", "purpose"]
MODEL = {"horizon": "1d", "features": FIELDS, "timezone": "America/New_York"}
CLEAN = {"id": "loan1", "scored_at": "2024-03-01T09:30:00-05:00", "pd": 0.0276, "income": 55000, "purpose": "Auto"}
LOCAL_MICROS, UTC_MILLIS = 1_709_285_400_000_000, 1_709_303_400_000
ROW = CLEAN | {"scored_at": LOCAL_MICROS, "income": "U+xg"}
SCALES = {"decimal_scales": {"income": 2}}
TIMESTAMP = "org.apache.kafka.connect.data.Timestamp"
UNAVAILABLE = "__debezium_unavailable_value"


@pytest.fixture(scope="module")
def registry():
    with SchemaRegistry() as started:
        yield started


def route(client=None, topic="scores", **reading):
    return Route(msgspec.convert(MODEL | {"input": reading}, ModelSettings), FIELDS, "scores", client, topic)


def read(value, client=None, topic="scores", **reading):
    return topic_events(route(client, topic, **reading), [message(value)])[0]


def client_of(registry):
    return registry_of(KafkaSettings(**registry.settings))


@pytest.mark.parametrize(
    ("value", "reading", "differences"),
    [
        (ROW, SCALES, {}),
        (ROW | {"__deleted": "false"}, SCALES, {}),
        ({"payload": ROW}, SCALES, {}),
        (ROW | {"income": None}, SCALES, {"income": None}),
        (ROW | {"income": "1234"}, SCALES, {"income": -26588.24}),
        (ROW | {"income": 55000.0, "__op": "c"}, {}, {}),
        (ROW | {"income": "55000.00"}, {"debezium": True}, {}),
        (ROW | {"income": {"scale": 2, "value": "U+xg"}, "__table": "loans"}, {}, {}),
        (ROW | {"p": digits("0.0276", 4)}, {"fields": {"pd": "p"}, "decimal_scales": {"pd": 4, "income": 2}}, {}),
        (change(ROW), SCALES | {"fields": {"income": "after.income", "scored_at": "after.scored_at"}}, {}),
        (ROW | {"scored_at": UTC_MILLIS}, SCALES | {"time_format": "epoch"}, {}),
        # Another producer's events, under settings meant for the other topic.
        (CLEAN | {"scored_at": UTC_MILLIS}, SCALES, {}),
        (CLEAN | {"scored_at": UTC_MILLIS, "__op": "c"}, {"debezium": False}, {}),
    ],
)
def test_a_flattened_row_gives_the_clean_event(value, reading, differences):
    assert read(value, **reading) == read(CLEAN | differences)
    assert read(CLEAN)[1] == UTC_MILLIS * 1000


def test_a_flattened_row_is_set_aside_if_it_deletes_or_lacks_a_scale():
    assert "input.deletes" in read(ROW | {"__op": "d"}, **SCALES).reason
    assert "input.decimal_scales" in read(ROW | {"income": digits("95000", 2), "__op": "c"}).reason


@pytest.mark.parametrize(
    ("texts", "is_named"),
    [
        (["U+xg"], True),
        ([digits(str(amount), 2) for amount in range(20_000, 80_000, 500)], True),
        ([digits(str(amount), 0) for amount in range(300)], True),
        (["RENT", "Auto", "HomeLoan", "AAA+", "1234", "3f9a"], False),
        (["iPad", "eBay", "Android"], False),
    ],
)
def test_decimals_without_a_scale_are_told_from_words(texts, is_named):
    def problems(**reading):
        settings = msgspec.convert(MODEL | {"input": reading}, ModelSettings)
        rows = message_rows(route().reader, [message(CLEAN | {"income": text}) for text in texts])
        return Survey(settings, "scores", None).observe(rows).misreadings()

    assert ["input.decimal_scales" in problem for problem in problems()] == [True] * is_named
    assert problems(debezium=False) == []


def test_check_fails_on_a_flattened_topic_until_its_scales_are_given(project, kafka, new_topic):
    topics = {"scores_topic": new_topic(), "labels_topic": new_topic()}
    produce(kafka, topics["scores_topic"], [json.dumps(ROW).encode()])
    before = project.configure(kafka, **MODEL, **topics).attempt("check")
    said = " ".join(before.out.split())
    assert before.status == 1
    assert "looks like one of Debezium's decimals" in said
    assert "it is a time in America/New_York" in said
    after = project.configure(kafka, **MODEL, **topics, input=SCALES).run("check")
    assert "Debezium" not in after


def test_init_takes_a_flattened_rows_own_fields_for_its_columns(kafka, new_topic):
    row = CLEAN | {"source": "broker", "__op": "c", "__lsn": 123}
    produce(kafka, topic := new_topic(), [json.dumps(row).encode()])
    assert set(profile_topic(KafkaSettings(bootstrap_servers=kafka), topic).columns) == {*CLEAN, "source", "$key"}


def test_a_dump_of_a_flattened_topic_is_read_like_the_topic_and_a_table_of_numbers_is_not(project):
    table = project.folder / "scores.csv"
    table.write_text(f"id,scored_at,pd,income,purpose\nloan3,{UTC_MILLIS},0.1,1234,a\nloan4,{UTC_MILLIS},0.1,NULL,a\n")
    project.configure(**MODEL, input=SCALES).replay([ROW | {"id": "loan2", "income": None}, ROW])
    project.replay(table)
    rows = project.rows("SELECT scored_at, attributes::text FROM coverwatch.scores ORDER BY loan_id")
    assert {row["scored_at"].timestamp() * 1000 for row in rows} == {UTC_MILLIS}
    assert [(json.loads(row["attributes"]) or [None])[0] for row in rows] == [55000, None, 1234, None]


@pytest.mark.parametrize("wrap", [dict, change, lambda row: {"schema": {"type": "struct"}, "payload": change(row)}])
def test_a_value_that_debezium_left_out_is_never_stored(wrap):
    left_out = wrap(CLEAN | {"purpose": UNAVAILABLE})
    assert read(left_out).reason.startswith("purpose was left out of an update")
    assert read(left_out, missing_values=[UNAVAILABLE]) == read(CLEAN | {"purpose": None})
    assert read(wrap(CLEAN | {"notes": UNAVAILABLE})) == read(CLEAN)


def record(name="Value", **more):
    kinds = {"id": "string", "scored_at": "string", "pd": "double", "income": "long", "purpose": "string"}
    fields = {field: {"type": kind} for field, kind in kinds.items()} | more
    return {"type": "record", "name": name, "fields": [{"name": name, **field} for name, field in fields.items()]}


def logical(kind, name, **more):
    return {"type": {"type": kind, "logicalType": name, **more}}


def written(registry, name, field, kind, value):
    """A message whose schema declares the field, and whose bytes hold the value as that plain type."""
    prefix = registry.register(record(**{name: field}))[0]
    return prefix + avro(record(**{name: {"type": kind}}), CLEAN | {name: value})


@pytest.mark.parametrize(
    ("field", "kind", "value", "as_income"),
    [
        ({"type": "long", "default": None}, "long", 7, 7),
        ({"type": {"type": "double"}, "default": 0}, "double", 7.5, 7.5),
        ({"type": ["null", "long"], "default": "null"}, ["null", "long"], 7, 7),
        (logical("bytes", "decimal", precision=5, scale=-2), "bytes", struct.pack(">h", 550), 55000),
        (logical("bytes", "decimal", precision=64, scale=127), "bytes", (10**157).to_bytes(66), 10**30),
        (logical("bytes", "decimal", scale=2), "bytes", b"\x7b", 1.23),
        (logical("string", "uuid"), "string", "", None),
        (logical("long", "local-timestamp-nanos"), "long", LOCAL_MICROS * 1000, "2024-03-01T09:30:00"),
        (logical("bytes", "decimal", precision=5, scale=2), "bytes", b"", "income is a decimal that cannot be read"),
        (logical("long", "timestamp-millis"), "long", 2**63 - 1, "income is out of range for Avro's timestamp-millis"),
        (logical("int", "date"), "int", -(2**31), "income is out of range for Avro's date"),
        ({"type": "string"}, "bytes", b"caf\xe9", "income is not valid Unicode text"),
    ],
)
def test_an_odd_avro_field_matters_only_if_it_is_read(registry, field, kind, value, as_income):
    assert read(written(registry, "unused", field, kind, value), client_of(registry)) == read(CLEAN)
    used = read(written(registry, "income", field, kind, value), client_of(registry))
    if str(as_income).startswith("income"):
        assert used.reason.startswith(as_income)
    else:
        assert used == read(CLEAN | {"income": as_income})


def test_an_odd_decimal_of_connect_matters_only_if_it_is_read():
    def with_odd(name):
        schema = {"type": "struct", "fields": [{"field": name, "name": DECIMAL, "parameters": {"scale": "2"}}]}
        return read({"schema": schema, "payload": CLEAN | {name: ""}})

    assert with_odd("unused") == read(CLEAN)
    assert with_odd("pd").reason == "pd is a decimal that cannot be read"


def with_connects_timestamp(registry, form, name, row, is_enveloped):
    """The row as a JSON or an Avro converter writes it, with `scored_at` of Kafka Connect's own type."""
    value = change(row) if is_enveloped else row
    if form == "json":
        schema = {"type": "struct", "name": name, "fields": [{"field": "scored_at", "name": TIMESTAMP}]}
        schema = {"type": "struct", "fields": [schema | {"field": "after"}]} if is_enveloped else schema
        return {"schema": schema, "payload": value}
    time = {"type": ["null", {"type": "long", "logicalType": "timestamp-millis", "connect.name": TIMESTAMP}]}
    schema = record(scored_at=time, **{key: {"type": "string"} for key in row.keys() - CLEAN}) | {"connect.name": name}
    schema = avro_change(schema) if is_enveloped else schema
    return registry.register(schema)[0] + avro(schema, value)


@pytest.mark.parametrize("form", ["json", "avro"])
@pytest.mark.parametrize(
    ("name", "added", "is_enveloped", "reading", "is_local"),
    [
        ("loans", {}, True, {}, True),
        ("loans", {}, True, {"fields": {"scored_at": "after.scored_at"}}, True),
        ("bank.public.loans.Value", {}, False, {}, True),
        ("loans", {"__op": "c"}, False, {}, True),
        ("loans", {}, False, {"debezium": True}, True),
        ("loans", {}, False, {}, False),
        ("bank.public.loans.Value", {}, True, {"debezium": False}, False),
    ],
)
def test_connects_timestamp_is_local_only_if_debezium_wrote_it(
    registry, form, name, added, is_enveloped, reading, is_local
):
    row = CLEAN | added | {"scored_at": LOCAL_MICROS // 1000 if is_local else UTC_MILLIS}
    value, client = with_connects_timestamp(registry, form, name, row, is_enveloped), client_of(registry)
    assert read(value, client, **reading) == read(CLEAN)
    in_columns, rejections = route(client, **reading).batch([message(value)] * 60)
    assert ({event[1] for event in in_columns.tuples()}, rejections) == ({UTC_MILLIS * 1000}, [])


def test_a_time_with_a_zone_keeps_it_in_debeziums_row():
    zoned = {"type": "struct", "fields": [{"field": "scored_at", "name": "io.debezium.time.ZonedTimestamp"}]}
    row = CLEAN | {"scored_at": "2024-03-01T14:30:00+00:00", "__op": "c"}
    assert read({"schema": zoned, "payload": row}) == read(CLEAN)


def test_an_id_means_the_schema_of_the_topics_own_context(registry):
    here, there = record(), record(unused={"type": "long"})
    prefix, client = registry.register(here)[0], client_of(registry)
    path = f"/schemas/ids/{int.from_bytes(prefix)}"
    registry.in_contexts[path, "linked-value"] = {"schema": json.dumps(there), "subject": ":.eu:linked-value"}
    assert read(prefix + avro(here, CLEAN), client) == read(CLEAN)
    assert read(prefix + avro(there, CLEAN | {"unused": 1}), client, "linked") == read(CLEAN)


@pytest.mark.parametrize("status", [403, 404])
def test_a_schema_is_found_without_a_subject_named_after_its_topic(registry, status):
    registry.refusals["by-record-value"] = status
    value = registry.register(record())[0] + avro(record(), CLEAN)
    assert read(value, client_of(registry), "by-record") == read(CLEAN)


def test_a_reference_is_found_in_its_schemas_context_after_it_was_deleted(registry):
    def referring(row):
        fields = [{"name": "op", "type": "string"}, {"name": "after", "type": row}]
        return {"type": "record", "name": "Envelope", "fields": fields}

    registry.answers["/subjects/row/versions/1"] = {"schema": json.dumps(record(unused={"type": "long"}))}
    registry.answers["/subjects/:.eu:row/versions/1"] = {"schema": json.dumps(record())}
    registry.deleted.add("/subjects/:.eu:row/versions/1")
    references = [{"name": "Value", "subject": "row", "version": 1}]
    prefix = registry.register(referring("Value"), references=references, subject=":.eu:scores-value")[0]
    assert read(prefix + avro(referring(record()), change(CLEAN)), client_of(registry)) == read(CLEAN)
