"""Amounts, dates that stand for never, and delinquency in months."""

import math
import random
from contextlib import suppress
from zoneinfo import ZoneInfo

import msgspec
import pytest

from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_shared.errors import InvalidEvent
from coverwatch_shared.probabilities import PdReader
from coverwatch_shared.values import read_attribute, read_count, read_id, read_name
from coverwatch_streaming.decoding.decoder import Decoder
from coverwatch_streaming.decoding.parsers.timestamps import TimeReader
from coverwatch_streaming.decoding.parsers.vocabulary import label_words
from coverwatch_streaming.files.format_inference import DateEvidence, ValueEvidence
from coverwatch_streaming.files.source import examine
from tests.support.books import on, score
from tests.support.datasets.exports import as_csv
from tests.support.row_decoding import decode

AMOUNTS = {
    **dict.fromkeys(("USD 2,400.00", "2.400,00 EUR", "CHF 2'400.-", "2 400 z\u0142", "Rs. 2,400", "00002400"), 2400),
    **dict.fromkeys(("2.400 kr", "R$ 2.400,00", "A$2400", "\u20b92,400", "0002400.00", "+0000002400", "2400+"), 2400),
    **dict.fromkeys(("73.25-", "(73.25)", "$(73.25)", "(GBP 73.25)", "73,25- EUR", "-USD 73.25", "0073.25-"), -73.25),
    **{"KWD 2.400": 2.4, "\u20ac -": 0, "inf": 1e300, "-Infinity": -1e300, "\u20b912,34,567.50": 1234567.5},
}
CODES = (
    "02134",
    "018956",
    "01.11",
    "RM10",
    "SW1A 1AA",
    "3-",
    "10+",
    "TOP 10",
    "R1",
    "BBB-",
    "12-24",
    "2024-03",
    "INFO",
)
NEVER = (
    *("9999-12-31", "9999-12-31 23:59:59.997", "9999-12-31T23:59:59-05:00", "10000-01-01 04:59:59Z", "31/12/9999"),
    *("12/31/9999 12:00 AM", "31DEC9999", "99991231", 99991231, 99991231.0, 2958465, 2932896, 253402214400000),
    *("infinity", "2262-04-11 23:47:16.854775807", "2999-12-31", "4712-12-31", "2099-12-31"),
)


def model(**more):
    return msgspec.convert({"horizon": "365d", **more}, ModelSettings)


def label(record, **settings):
    return decode(Decoder(model(**settings), [], "labels"), {"id": "a", **record})


@pytest.mark.parametrize(("text", "number"), AMOUNTS.items())
def test_an_amount_is_a_number(text, number):
    assert read_attribute(text) == number


@pytest.mark.parametrize("text", CODES)
def test_a_code_stays_text(text):
    assert read_attribute(text) == text


def test_an_amount_stays_text_in_a_segment_and_in_a_categorical_feature():
    decoder = Decoder(model(segments=["a"], features=["b", "c"], categorical=["b"]), ["a", "b", "c"], "scores")
    assert decode(decoder, score("x", a="USD 500", b="USD 500", c="USD 500"))[4] == b'["USD 500","USD 500",500]'


@pytest.mark.parametrize("never", NEVER)
def test_a_high_date_is_no_default(never):
    assert label({"defaulted_at": never, "observed_at": on(1)}, label_feed="defaults_only") is None
    assert label({"observed_at": never}, label_feed="defaults_only") is None
    assert label({"default": 1, "defaulted_at": on(1), "cured_at": never}) == label(
        {"default": 1, "defaulted_at": on(1)}
    )
    behind = label({"defaulted_at": never, "arrears_at": on(1)}, label_feed="defaults_only")
    assert behind == label({"arrears_at": on(1)}, label_feed="defaults_only")
    with pytest.raises(InvalidEvent, match=r"scored_at .+ is in the future"):
        decode(Decoder(model(), [], "scores"), score("a") | {"scored_at": never})


def test_a_mistyped_year_is_not_never_and_a_blank_date_is_still_a_default():
    with pytest.raises(InvalidEvent, match="in the future"):
        label({"defaulted_at": "2204-03-05"}, label_feed="defaults_only")
    assert label({"defaulted_at": ""}, label_feed="defaults_only")[1] is True


@pytest.mark.parametrize(
    ("field", "reading"),
    [
        ("months_past_due", {"default_months_past_due": 3}),
        ("late", {"default_months_past_due": 3, "fields": {"days_past_due": "late"}}),
        ("late", {"default_days_past_due": 90, "fields": {"months_past_due": "late"}}),
    ],
)
def test_a_tape_in_months_equals_one_in_days(field, reading):
    def row(name, value, given):
        return label({"observed_at": on(1), name: value}, label_feed="tape", input=given | {"default_values": ["RA"]})

    for months, days in ((0, 0), (-1, 0), ("01", 30), (2, 89), (3, 90)):
        assert row(field, months, reading) == row("days_past_due", days, {"default_days_past_due": 90})
    assert row(field, "RA", reading) == row("status", "RA", reading)
    with pytest.raises(InvalidEvent, match="not a number of days or months"):
        row(field, "XX", reading)


@pytest.mark.parametrize(
    ("unit", "limit", "warning"),
    [
        (1, {"default_days_past_due": 90}, "default_months_past_due = 3"),
        (30, {"default_months_past_due": 3}, "default_days_past_due = 90"),
        (1, {"default_months_past_due": 3}, None),
        (30, {"default_days_past_due": 90}, None),
    ],
)
@pytest.mark.parametrize("months", [[12], range(1, 13)])
def test_a_tape_in_the_other_unit_is_warned_of(tmp_path, unit, limit, warning, months):
    starts = random.Random(0).choices([11, 11, 11, 10, 9, 5, 20], k=60)
    rows = [
        {"id": f"L{loan}", "observed_at": f"2021-{month:02}", "late": unit * max(0, month - start)}
        for month in months
        for loan, start in enumerate(starts)
    ]
    (tmp_path / "tape.csv").write_bytes(as_csv(rows))
    settings = model(label_feed="tape", input=limit, fields={"days_past_due": "late"})
    assert [warning in note for note in examine(tmp_path / "tape.csv", settings, "labels").notes] == [True] * bool(
        warning
    )


def mangled(draw):
    """A value of some ordinary form with a few pieces put in or taken out, or an odd number."""
    if draw.random() < 0.1:
        size = draw.choice([10 ** draw.randrange(400), draw.random() * 10.0 ** draw.randrange(-320, 308), math.inf])
        return draw.choice([size, -size, math.nan, True, None, [], {}])
    pieces = [*"0019.,-+()%$e:/ T'\u2212\u00a0\u0663\u00b2\u0130\0\ud800", "9" * 30, "0" * 400, "e999", "USD", "+23:59"]
    text = list(str(draw.choice([*AMOUNTS, *CODES, *NEVER, "0.031", "3,1 %", "0001-01-01", "1 Dec 2011 3:04 pm"])))
    for _ in range(draw.randrange(4)):
        at = draw.randrange(len(text) + 1)
        text[at : at + draw.randrange(3)] = draw.choices(pieces, k=draw.randrange(3))
    return "".join(text)


def test_any_value_is_read_or_refused():
    draw, zone, read = random.Random(17), ZoneInfo("Pacific/Auckland"), 0
    scales = None, "repayment_percent", {"points": 600, "odds": 50, "points_to_double": 20}, {"grades": {"A": 0.1}}
    times = [TimeReader(zone, "day_first", form).read for form in (None, "excel", "sas", "%d/%m/%Y")]
    pds = [PdReader(scale, (9999, "NR"), ",").read for scale in scales]
    others = [read_id, read_name, lambda value: read_count(value, ","), label_words(model().reading("labels")).read]
    for _ in range(10_000):
        value = mangled(draw)
        if isinstance(value, str):
            ValueEvidence(10).observe({value}, str)
            DateEvidence().observe({value}, str)
        for reader in (draw.choice(times), draw.choice(others)):
            with suppress(InvalidEvent):
                reader(value)
        with suppress(InvalidEvent):
            assert 0 <= draw.choice(pds)(value) <= 1
        with suppress(InvalidEvent):
            stored = read_attribute(value, draw.choice([None, ".", ","]))
            assert msgspec.json.decode(msgspec.json.encode(stored)) == stored
            read += 1
    assert read > 5000
