import json
from types import SimpleNamespace

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coverwatch_monitor.settings.events import Label
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_shared.errors import InvalidEvent
from coverwatch_storage.ledger.rejected_events import Rejection
from coverwatch_streaming.decoding.decoder import Decoder
from coverwatch_streaming.decoding.json_events import parse_json
from coverwatch_streaming.kafka.routes import Route
from tests.support import row_decoding
from tests.support.books import score
from tests.support.servers.broker import produce

NEW_YEAR = 1_609_459_200_000_000


def model(**more):
    return msgspec.convert({"horizon": "1d", "features": ["x"], **more}, ModelSettings)


def decode(record, feed="scores", **more):
    return row_decoding.decode(Decoder(model(**more), ["x"], feed), record)


@pytest.mark.parametrize(
    ("given_id", "stored"),
    [
        (123, "123"),
        ("123", "123"),
        (123.0, "123"),
        ("123.0", "123"),
        ("00123", "00123"),
        ('="00123"', "00123"),
        ("1234567890123456789", "1234567890123456789"),
        (2**63 - 1, str(2**63 - 1)),
    ],
)
def test_ids(given_id, stored):
    assert decode(score(given_id))[0] == stored


@pytest.mark.parametrize(
    ("value", "stored"),
    [
        (36, [36]),
        ("36", [36]),
        (36.0, [36]),
        (" 36.0 ", [36]),
        ("NA", ["NA"]),
        ("007", ["007"]),
        ("", []),
        (True, ["true"]),
    ],
)
def test_segment_and_feature_values(value, stored):
    assert decode(score("a", x=value, unused={"not": "stored"}))[4] == json.dumps(stored).encode()


def test_a_feature_that_python_wrote_as_nan_is_missing():
    assert decode(parse_json(json.dumps(score("a", x=float("nan"))).encode()))[4] == b"[]"


def test_an_accent_is_one_value_however_it_is_composed():
    assert decode(score("a", x="Zu\u0308rich")) == decode(score("a", x="Z\u00fcrich"))


@pytest.mark.parametrize("written", [1.2345678901234568e18, "1.23457E+18"])
def test_an_id_that_has_been_rounded_is_refused(written):
    with pytest.raises(InvalidEvent, match="lost digits"):
        decode(score(written))


@pytest.mark.parametrize(
    ("value", "mark", "number"),
    [
        ("72,000.5", None, 72000.5),
        ("14,29", None, 14.29),
        ("1.234,5", None, 1234.5),
        ("1 234,5 \u20ac", None, 1234.5),
        ("(12,34,567.5)", None, -1234567.5),
        ("6.600", None, 6.6),
        ("6.600", ",", 6600),
        ("6,600", ",", 6.6),
        ("6,600", ".", 6600),
        ("0.515", ",", 0.515),
    ],
)
def test_numbers_with_separators(value, mark, number):
    assert json.loads(decode(score("a", x=value), input={"decimal": mark})[4]) == [number]


@pytest.mark.parametrize(
    ("odd", "setting"),
    [
        ({"x": "6,600"}, "input.decimal"),
        ({"scored_at": "25/12/2020"}, "input.date_order"),
        ({"pd": 3.1}, "input.pd_scale"),
    ],
)
def test_a_stream_is_never_guessed_at_event_by_event(odd, setting):
    with pytest.raises(InvalidEvent, match=setting):
        decode(score("a") | odd)


def test_milliseconds_that_look_like_a_compact_date_are_milliseconds():
    assert decode(score("a") | {"scored_at": "1301010112000"})[1] == 1_301_010_112_000_000


def test_an_undeclared_code_has_no_usual_meaning_among_declared_ones():
    with pytest.raises(InvalidEvent, match="default 1 is no known label"):
        decode({"id": "a", "default": 1}, "labels", input={"default_values": [2]})


def test_a_loan_that_is_still_open_has_no_label():
    assert decode({"id": "a", "default": "CURRENT"}, "labels", input={"open_values": ["Current"]}) is None


def test_brackets_inside_text_are_no_nesting():
    assert decode(parse_json(json.dumps(score("a", x="[" * 500 + '"{' * 200)).encode()))[0] == "a"


@pytest.mark.parametrize("value", [1, 1.0, True, "1", "1.0", "1E+00", " Yes", "TRUE"])
def test_ways_to_say_default(value):
    assert decode({"id": "a", "default": value}, "labels")[1] is True


def test_the_users_own_names_paths_and_composite_ids():
    fields = {"id": ("branch", "application.id"), "pd": "model.output", "x": "applicant.age"}
    event = {"branch": "a|b", "application": {"id": 7}, "model": {"output": 1}, "applicant.age": 40}
    assert decode(event | {"scored_at": "2021-01-01"}, fields=fields) == (
        r"a\|b|7",
        NEW_YEAR,
        1.0,
        True,
        b"[40]",
        None,
    )


@pytest.mark.parametrize("text", ["2021-01-01T09:00", "2021-01-01 00:00:00Z", "2020-12-31T19:00:00.000-05:00"])
def test_a_time_without_an_offset_is_in_the_models_zone(text):
    assert decode(score("a") | {"scored_at": text}, timezone="Asia/Tokyo")[1] == NEW_YEAR


def test_only_a_feed_of_defaults_may_leave_out_the_flag():
    assert decode({"id": "a"}, "labels", label_feed="defaults_only") == Label("a", is_default=True)
    with pytest.raises(InvalidEvent, match="default is missing"):
        decode({"id": "a"}, "labels")


numerals = st.text("0123456789.,-/:% eE+T$()", max_size=14)
scalars = st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters()) | st.datetimes().map(str)
names = st.sampled_from(
    [
        *(
            "id",
            "scored_at",
            "pd",
            "accepted",
            "x",
            "default",
            "observed_at",
            "defaulted_at",
            "status",
            "days_past_due",
        ),
        *("schema", "payload", "op", "after", "fields", "field", "name", "scale", "value", "parameters", "__deleted"),
    ]
)
json_values = st.recursive(
    scalars | numerals | st.sampled_from(["c", "d", "io.debezium.time.Date", "org.apache.kafka.connect.data.Decimal"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(names, inner, max_size=3),
    max_leaves=4,
)
rows = st.dictionaries(names, json_values, max_size=2).map(
    lambda odd: score("a", default=1, observed_at=20210101) | odd
)
events = (
    rows
    | rows.map(lambda row: {"op": "c", "after": row})
    | st.fixed_dictionaries({"schema": json_values, "payload": rows})
)
payloads = st.binary() | (events | json_values).map(lambda value: json.dumps(value).encode())
READINGS = (
    {},
    {"task": "interval", "method": "cqr", "fields": {"lower": "pd", "upper": "x", "value": "default"}},
    {"task": "multiclass", "classes": [0, 1], "fields": {"probabilities": "x", "class": "default"}},
    {"fields": {"id": "$key", "scored_at": "$timestamp"}, "input": {"date_order": "day_first", "decimal": ","}},
    {"input": {"pd_scale": {"points": 600, "odds": 50, "points_to_double": 20}, "time_format": "excel"}},
    {"label_feed": "tape", "input": {"default_days_past_due": 90, "pd_scale": "percent", "time_format": "%Y%m"}},
)
ROUTES = [
    Route(model(**reading), ["x"], feed, None) for reading in READINGS for feed in ("scores", "labels", "reference")
]


@pytest.mark.slow
@settings(max_examples=600)
@given(payloads, st.none() | st.binary(max_size=9) | payloads, st.integers(-1, 2**63 - 1))
def test_any_bytes_give_an_event_or_a_rejection(value, key, timestamp):
    message = SimpleNamespace(value=value, key=key, timestamp=timestamp, headers=[], topic="t", partition=0, offset=0)
    for route in ROUTES:
        (found,) = row_decoding.topic_events(route, [message])
        assert found.reason if isinstance(found, Rejection) else msgspec.json.encode(found) != b"null"


def test_unusable_events_are_set_aside_while_the_rest_of_the_batch_lands(project, kafka, new_topic):
    def message(**odd):
        return json.dumps(score("odd") | odd).encode()

    unusable = {
        message(pd=float("nan")): "not a probability",
        message(pd="NaN"): "not a probability",
        message(pd=1.2): "not a probability",
        message(scored_at="2999-01-01"): "in the future",
        message(scored_at="0001-01-01T00:00:00+14:00"): "placeholder",
        message(id="a\0b"): "NUL",
        message(id="\ud800"): "lone surrogate",
        message(x=[1]): "not a single value",
        message()[:-9]: "not valid JSON",
        b"\xff\0": "not valid JSON",
        b"[" * 100_000: "nested deeper",
        message(id="x" * 257): "limit of 256",
        None: "no value",
    }
    topics = {"scores_topic": new_topic(), "labels_topic": new_topic()}
    produce(kafka, topics["scores_topic"], [message(id=0, pd=0), *unusable, message(id=1, pd=1)])
    daemon = project.configure(kafka, horizon="1d", features=["x"], **topics).start_daemon()
    project.wait_for_figures("2021-01-01", events=2)
    daemon.stop()
    reasons = {row["position"]: row["reason"] for row in project.rows("TABLE rejected_events")}
    for offset, expected in enumerate(unusable.values(), 1):
        assert expected in reasons.pop(f"partition 0 offset {offset}")
    assert not reasons
