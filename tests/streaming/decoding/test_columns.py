"""Decoding in columns gives what decoding each record alone gives, rejections included."""

import math
import random
from decimal import Decimal
from types import SimpleNamespace

import msgspec
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_shared.errors import InvalidEvent
from coverwatch_storage.ledger.rejected_events import Rejection
from coverwatch_streaming.decoding.columns.arrow_texts import ArrowTexts
from coverwatch_streaming.decoding.columns.batch_decoder import decode_batch
from coverwatch_streaming.decoding.columns.records import RecordColumns
from coverwatch_streaming.decoding.decoder import Decoder
from coverwatch_streaming.decoding.dialect import Dialect
from coverwatch_streaming.kafka.routes import Route
from tests.support.row_decoding import decode, topic_events

ODD_TEXTS = [
    *("", " ", "NA", "null", "nan", "-", ".", "0", "1", "-0", "-0.0", "1.0", "1.", ".5", "+5", "007", "1e3", "1E+400"),
    *(
        "1,5",
        "1,234",
        "1.234",
        "1.10",
        " 36",
        "12%",
        "$1,250.50",
        "41.70-",
        "-999",
        "9007199254740993",
        "\u0663",
        "a\0",
    ),
    *("0." + "3" * 40, "999999999999999.9", "12345\n", "123456.0", "1.23457E+11", '="00123"', "x" * 300, "y" * 1001),
    *("true", "Yes", "n", "declined", "open", "closed", "B", "a|b", "e\u0301", "__debezium_unavailable_value"),
    *("2024-02-30", "2024-03-31T02:30", "2024-10-27 02:30:00", "2024-W10-1", "2024-03", "03/04/2024", "20240301"),
    *("9999-12-31", "0001-01-01T00:00+05:00", "1970-06-01", "2300-05-05", "1709285400000", "2024-03-01T09:30Z "),
    *("2023-02-29T09:30:00Z", "2024-03-01T24:00:00Z", "2024-03-01T09:30:60Z", "2024-03-01 09:30:00.5", "1\n2", "\n"),
    *("2024-03-01T09:30:00+19:59", "2024-03-01T09:30:00.1234567Z", "0000-01-01T00:00:00Z", "9999-12-31T23:59:59Z"),
]
ODD_VALUES = [
    *(None, True, False, 0, 1, 2, -999, 0.0, -0.0, 1.0, 1.5, 1e-7, 36.0, 1e22, 2**53, 2**53 + 1, -(2**70), 10**400),
    *(Decimal(1) / 4, math.nan, math.inf, 1709285400, [1, 2, 3, 4, "-"], {}, {"a": 1}, "\udc80abcde"),
]
MODELS = {
    "plain": {},
    "commas": {"input": {"decimal": ",", "missing_values": [-999, "B"]}, "timezone": "Europe/Berlin"},
    "percent": {"input": {"pd_scale": "percent", "time_format": "%Y-%d-%m"}, "label_feed": "defaults_only"},
    "grades": {"input": {"pd_scale": {"grades": {"A": 0.01, "B": 0.1}}, "inverted_labels": True}},
    "tape": {"label_feed": "tape", "input": {"default_days_past_due": 90, "good_values": ["closed"]}},
    "accounts": {"scoring": "repeated", "fields": {"id": ["id", "grade"], "y": "inner.a"}, "version": "v"},
    "shared": {"input": {"where": {"grade": ["A", 1]}}, "categorical": ["y"], "exposure": "v"},
    "debezium": {"input": {"debezium": True}},
    "amounts": {"task": "interval"},
}


def moment(choose):
    clock = choose.choice(["", "T09:30:07Z", " 02:30:00.123456789", "T23:59:59.5-03:30"])
    return f"20{choose.randint(10, 24)}-{choose.randint(1, 12):02}-{choose.randint(1, 28):02}{clock}"


def number(choose):
    return round(choose.gauss(0, 10 ** choose.randint(0, 16)), choose.choice([None, 0, 2, 3, 17]))


USUAL = {
    "id": lambda choose: choose.choice([f"L{choose.getrandbits(40)}", "4f1c-77_a", choose.getrandbits(20)]),
    **dict.fromkeys(["scored_at", "observed_at"], moment),
    **dict.fromkeys(["defaulted_at", "arrears_at", "cured_at"], lambda choose: choose.choice([moment(choose), "", ""])),
    **dict.fromkeys(["accepted", "default"], lambda choose: choose.choice([0, 1, 1, ""])),
    **dict.fromkeys(["x", "y", "v", "prediction", "value"], number),
    "pd": lambda choose: choose.random(),
    "grade": lambda choose: choose.choice("AAB"),
    "days_past_due": lambda choose: choose.choice([0, 0, 30, 120]),
    "inner": lambda choose: {"a": number(choose)},
}


def made_records(choose, extra, as_text):
    """Columns of usual values, each with its own share of odd ones. A few are left out."""
    columns, odd = {}, [*ODD_TEXTS, *extra] if as_text else [*ODD_TEXTS, *extra, *ODD_VALUES * 2]
    mark = choose.choice(".,")
    for name, usual in USUAL.items():
        share, pool = choose.choice([0, 0, 0.05, 0.3]), choose.sample(odd, choose.choice([1, 3, 30]))
        values = [usual(choose) for _ in range(80)]
        if as_text or choose.random() < 0.2:
            values = [str(value).replace(".", mark) if type(value) is float else str(value) for value in values]
        if name == "id" or choose.random() < 0.93:
            columns[name] = [choose.choice([*pool, None]) if choose.random() < share else value for value in values]
    return columns, [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def one_by_one(decoder, records):
    events, errors = [], {}
    for at, record in enumerate(records):
        try:
            events.append(decode(decoder, record))
        except InvalidEvent as error:
            errors[at] = str(error), error.cause
    return [repr(tuple(event)) for event in events if event is not None], errors


def in_columns(decoder, parsed):
    events, errors = decode_batch(decoder, parsed)
    return list(map(repr, events.tuples())), {at: (str(error), error.cause) for at, error in errors.items()}


def model(**more):
    return msgspec.convert({"horizon": "365d", "segments": ["grade"], "features": ["x", "y"]} | more, ModelSettings)


@pytest.mark.parametrize("feed", ["scores", "labels", "reference"])
@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=10)
@given(st.integers(0, 2**32), st.lists(st.text("0123456789.,-+eE :TZ_", max_size=12), max_size=5))
def test_columns_give_the_same_events_and_rejections_as_rows(name, feed, seed, extra):
    choose, chosen = random.Random(f"{name} {feed} {seed}"), model(**MODELS[name])
    as_text, fields = choose.random() < 0.5, list(chosen.attributes)
    columns, records = made_records(choose, extra, as_text)
    if choose.random() < 0.3:
        fields.insert(choose.randint(0, len(fields)), "no longer named")
    if not as_text and choose.random() < 0.2:
        records[3], records[5] = {"op": "c", "after": records[3]}, {"op": "d", "before": records[5]}
    elif not as_text and choose.random() < 0.3:
        records[choose.choice([0, 9])].pop("pd", None)
    dialect = Dialect(numeric_fields=("x",), combined=choose.random() < 0.3)
    alone, together = (Decoder(chosen, fields, feed, list(columns) if as_text else None, dialect) for _ in range(2))
    parsed = records
    if as_text:
        kind = choose.choice([pa.string(), pa.large_string()])
        parsed = RecordColumns({name: ArrowTexts(pa.array(values, kind)) for name, values in columns.items()})
    assert in_columns(together, parsed) == one_by_one(alone, records)


@pytest.mark.parametrize("feed", ["scores", "labels"])
def test_one_odd_value_among_plain_ones_is_read_as_it_is_alone(feed):
    plain = {"id": "loan-1", "pd": 0.5, "x": 2.5, "y": 7, "grade": 1, "accepted": 1, "default": 1}
    plain |= dict.fromkeys(["scored_at", "observed_at", "defaulted_at"], "2024-03-01T09:30:00Z")
    decoder = Decoder(model(), ["grade", "x", "y"], feed)
    for odd in [*ODD_TEXTS, *ODD_VALUES]:
        records = [*[plain] * 50, *(plain | {name: odd} for name in [*plain, "arrears_at"])]
        assert in_columns(decoder, records) == one_by_one(decoder, records), odd


@pytest.mark.parametrize("zone", ["UTC", "Europe/Berlin"])
@pytest.mark.parametrize("time", ["2024-03-01T09:30:00Z", "2024-03-01 09:30:00.25", "2024-03-01T09:30:00.000001-03:30"])
def test_one_odd_text_in_a_file_of_plain_ones_is_read_as_it_is_alone(time, zone):
    plain = {"id": "loan-1", "scored_at": time, "pd": "0.5", "x": "2.5", "y": "7", "grade": "1"}
    decoder = Decoder(model(timezone=zone), ["grade", "x", "y"], "scores", list(plain))
    for odd in ODD_TEXTS:
        records = [*[plain] * 50, *(plain | {name: odd} for name in plain)]
        columns = {name: ArrowTexts(pa.array([record[name] for record in records])) for name in plain}
        assert in_columns(decoder, RecordColumns(columns)) == one_by_one(decoder, records), odd


@pytest.mark.parametrize("feed", ["scores", "labels"])
def test_only_the_faulty_row_is_decoded_alone(feed):
    row = {"scored_at": "2024-03-01T09:30:00Z", "pd": 0.5, "grade": "A", "x": "$1,250.50", "y": 2, "default": 0}
    records = [row | {"id": f"loan-{n}", "observed_at": f"2024-05-01T10:{n:02}"} for n in range(60)]
    records[7] |= {"pd": "high", "default": "perhaps"}
    decoder, alone = Decoder(model(), ["grade", "x", "y"], feed), set()
    exact = decoder.event_of
    decoder.event_of = lambda record: alone.add(record["id"]) or exact(record)
    events, errors = decode_batch(decoder, records)
    assert (len(events), list(errors), alone) == (59, [7], {"loan-7"})


@pytest.mark.parametrize(
    "odd",
    [
        *(
            b"{",
            b"7",
            b'"{"',
            b"",
            None,
            b'{"id": "loan-x", "default": "perhaps"}',
            b'{"id": "loan-x", "default": NaN}',
        ),
        *(b'\0\0\0\0\1{"id": "loan-x", "default": 1}', b'{"id": "loan-\xff", "default": 1}', b'{"id": 1} {"id": 2}'),
        *(b"{}", b'{"id": "loan-x"}', b'{"default": 1, "id": "loan-x"}', b'{"id": "loan-x", "default": 1, "a\\"": 2}'),
        *(b'{"id": "loan-x", "default": 0, "default": 1}', b'{"\\u0069d": "loan-x", "default": 1.0}'),
        pytest.param(b'{"id": "loan-x", "default": 1, "a": ' + b"[" * 101 + b"]" * 101 + b"}", id="deep"),
        pytest.param(b'{"id": "loan-x", "default": 1, "a": "' + b"a" * 2**20 + b'"}', id="large"),
    ],
)
@pytest.mark.parametrize("at", [2000, 2050])
def test_a_poll_gives_the_same_as_its_messages_one_by_one(odd, at):
    values = [b'{"id": "loan-%d", "default": %d}' % (n, n % 2) for n in range(2100)]
    values[at] = odd
    place = {"topic": "labels", "partition": 0, "key": None, "timestamp": 0, "headers": []}
    messages = [SimpleNamespace(value=value, offset=n, **place) for n, value in enumerate(values)]
    route = Route(model(), [], "labels", None)
    (events, rejections), alone = route.batch(messages), topic_events(route, messages)
    assert events.tuples() == [event for event in alone if isinstance(event, tuple)]
    assert rejections == [event for event in alone if type(event) is Rejection]
    assert len(events) >= 2099
