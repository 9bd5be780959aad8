"""Loans in the forms that lenders have them in. Each gives the clean events, or a message."""

import csv
import json
import math
import random
from datetime import datetime, timedelta
from decimal import Decimal
from functools import cache

import msgspec
import pyarrow as pa
import pytest

from coverwatch_monitor.errors import CoverwatchError
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_streaming.files.source import examine
from tests.support.datasets.exports import (
    as_csv,
    as_gzip,
    as_json_lines,
    as_parquet,
    as_xlsx,
    changed,
    dated,
    renamed,
    typed,
    with_commas,
)
from tests.support.datasets.simulated import instalment_loans
from tests.support.row_decoding import file_events

FIELDS = ["annual_inc", "grade", "loan_amnt", "purpose", "revol_util", "term"]
POINTS = {"points": 600, "odds": 50, "points_to_double": 20}


@cache
def rows(feed):
    return changed(getattr(instalment_loans(240), feed), purpose=lambda text: text.replace("other", "Übrige"))


def read(tmp_path, feed, content, **reading):
    (tmp_path / "export").write_bytes(content)
    settings = msgspec.convert({"horizon": "365d", "features": FIELDS, "input": reading}, ModelSettings)
    return file_events(examine(tmp_path / "export", settings, feed), FIELDS)


def shifted(text, places):
    return f"{Decimal(text).scaleb(places):f}"


def day_count(origin):
    return lambda moment: (moment.replace(tzinfo=None) - datetime.fromisoformat(origin)).days


def with_gaps(content):
    lines = content.splitlines(keepends=True)
    return b"".join([lines[0], b"\r\n", *lines[1:9], b",,,\r\n", lines[0], *lines[9:], b"\r\n \r\n"])


# How the rows are written, and the settings that the form needs.
ANY_FEED = {
    "TSV": (lambda r: as_csv(r, delimiter="\t"), {}),
    "pipes, all quoted": (lambda r: as_csv(r, delimiter="|", quoting=csv.QUOTE_ALL, lineterminator="\r"), {}),
    "gzip": (lambda r: as_gzip(as_csv(r)), {}),
    "JSON Lines": (lambda r: as_json_lines(typed(r)), {}),
    "gzipped JSON Lines with other keys": (lambda r: as_gzip(as_json_lines(renamed(typed(r), str.upper))), {}),
    "a JSON array": (lambda r: json.dumps(typed(r)).encode(), {}),
    "an indented JSON array": (lambda r: json.dumps(typed(r), indent=2).encode("utf-16"), {}),
    "a wrapped JSON array": (
        lambda r: json.dumps({"fields": [{"name": "id", "type": "text"}], "data": r}).encode(),
        {},
    ),
    "indented JSON objects": (lambda r: "\n".join(json.dumps(row, indent=1) for row in r).encode(), {}),
    "Parquet": (as_parquet, {}),
    "Parquet with narrow types": (
        lambda r: as_parquet(
            r,
            pd=pa.float32(),
            default=pa.bool_(),
            scored_at=pa.timestamp("ns", "Asia/Tokyo"),
            observed_at=pa.timestamp("ms"),
            annual_inc=pa.decimal128(12, 2),
            grade=pa.dictionary(pa.int8(), pa.string()),
        ),
        {},
    ),
    "xlsx": (lambda r: as_xlsx({"Data": typed(r, datetime.fromisoformat)}, {"pd": "0.00%"}), {}),
    "xlsx shown as percent": (lambda r: as_xlsx({"Data": typed(r)}, {"pd": "0.0%"}), {"pd_scale": "percent"}),
    "xlsx of two sheets": (lambda r: as_xlsx({"Old": r[:3], "New": r}), {"sheet": "new"}),
    **{
        name: (lambda r, name=name: as_csv(r, name), {})
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "a code page": (lambda r: as_csv(r, "cp1252"), {"encoding": "cp1252"}),
    "semicolons and decimal commas": (lambda r: as_csv(with_commas(r), delimiter=";", before="sep=;\r\n"), {}),
    "title rows": (lambda r: as_csv(r, before='Loans, "as of" today\r\nid: all\r\n\r\n'), {}),
    "blank rows and a repeated header": (lambda r: with_gaps(as_csv(r)), {}),
    "headers with case and spaces": (lambda r: as_csv(renamed(r, lambda key: f" {key.replace('_', ' ').title()}")), {}),
    "headers in camel case": (lambda r: as_csv(renamed(r, lambda key: key.title().replace("_", ""))), {}),
    "nulls in unused columns": (lambda r: as_json_lines([row | {"dti": None, "note": math.nan} for row in r]), {}),
    "NA for a missing number": (
        lambda r: as_csv([{key: value or "NA" for key, value in row.items()} for row in r]),
        {},
    ),
    "ISO with an offset": (lambda r: as_csv(dated(r, lambda t: f"{t - timedelta(hours=5):%FT%T}.000-05:00")), {}),
    "ISO with a space": (lambda r: as_csv(dated(r, lambda t: f"{t:%F %T} UTC")), {}),
    "20111201": (lambda r: as_csv(dated(r, lambda t: f"{t:%Y%m%d}")), {}),
    "20111201 as a number": (lambda r: as_json_lines(dated(r, lambda t: float(f"{t:%Y%m%d}"))), {}),
    "01DEC2011": (lambda r: as_csv(dated(r, lambda t: f"{t:%d%b%Y:%T}".upper())), {}),
    **{
        f"epoch times {scale}": (lambda r, scale=scale: as_csv(dated(r, lambda t: int(t.timestamp()) * scale)), {})
        for scale in (1, 10**3, 10**6, 10**9)
    },
    "declared day-first": (lambda r: as_csv(dated(r, lambda t: f"{t:%d/%m/%y}")), {"date_order": "day_first"}),
    "a declared pattern": (lambda r: as_csv(dated(r, lambda t: f"{t:%y-%j}")), {"time_format": "%y-%j"}),
    "Excel's days": (lambda r: as_csv(dated(r, day_count("1899-12-30"))), {"time_format": "excel"}),
    "SAS's days": (lambda r: as_csv(dated(r, day_count("1960-01-01"))), {"time_format": "sas"}),
}
SCORES = {
    "3.1%": (lambda r: as_csv(changed(r, pd=lambda pd: f"{shifted(pd, 2)}%")), {}),
    "3,1 %": (lambda r: as_csv(changed(r, pd=lambda pd: f"{shifted(pd, 2).replace('.', ',')} %")), {}),
    "3.1e-2": (lambda r: as_csv(changed(r, pd=lambda pd: f"{shifted(pd, 2)}e-2")), {}),
    "percent": (lambda r: as_json_lines(changed(r, pd=lambda pd: float(shifted(pd, 2)))), {"pd_scale": "percent"}),
    "repayment": (lambda r: as_csv(changed(r, pd=lambda pd: 1 - Decimal(pd))), {"pd_scale": "repayment"}),
    "Dec-2011": (lambda r: as_csv(dated(r, lambda t: f"{t:%b-%Y}")), {}),
    "2011-12": (lambda r: as_csv(dated(r, lambda t: f"{t:%Y-%m}")), {}),
    "dollars with thousands": (lambda r: as_csv(changed(r, loan_amnt=lambda amount: f"${int(amount):,}")), {}),
    "a feature in percent": (lambda r: as_csv(changed(r, revol_util=lambda share: f"{shifted(share, 2)}%")), {}),
}
LABELS = {
    **{
        f"{bad} and {good}": (lambda r, words=(good, bad): as_csv(changed(r, default=lambda y: words[int(y)])), reading)
        for bad, good, reading in (
            ("1.0", "0.0", {}),
            ("TRUE", "False", {}),
            ("yes", "No", {}),
            ("Charged Off", "Fully Paid", {"default_values": ["charged off"], "good_values": ["Fully Paid"]}),
            ("2", "1", {"default_values": [2], "good_values": [1]}),
            ("0", "1", {"inverted_labels": True}),
        )
    },
    "day-first": (lambda r: as_csv(dated(r, lambda t: f"{t:%d-%m-%Y}")), {}),
    "month-first": (lambda r: as_csv(dated(r, lambda t: f"{t.month}/{t.day}/{t.year} 12:00 AM")), {}),
}
FORMS = [
    pytest.param(feed, *form, id=f"{feed}: {name}")
    for feed, own in (("scores", SCORES), ("labels", LABELS))
    for name, form in (ANY_FEED | own).items()
]


@pytest.mark.parametrize(("feed", "write", "reading"), FORMS)
def test_an_ordinary_form_gives_the_clean_events(tmp_path, feed, write, reading):
    clean = read(tmp_path, feed, as_csv(rows(feed)))
    assert [isinstance(event, tuple) for event in clean] == [True] * len(rows(feed))
    assert read(tmp_path, feed, write(rows(feed)), **reading) == clean


def test_scorecard_points_give_the_pds_behind_them(tmp_path):
    def points(pd):
        return 600 + 20 * math.log2((1 - float(pd)) / float(pd) / 50)

    events = read(tmp_path, "scores", as_csv(changed(rows("scores"), pd=points)), pd_scale=POINTS)
    assert [event[2] for event in events] == pytest.approx([float(row["pd"]) for row in rows("scores")], rel=1e-12)


def mixed_orders(r):
    choose = random.Random(0).choice
    return as_csv(dated(r, lambda t: f"{t + timedelta(days=20):{choose(['%d/%m/%Y', '%m/%d/%Y'])}}"))


def only_thousands(r):
    whole = dict.fromkeys(("annual_inc", "revol_util"), lambda _: "1")
    return as_csv(changed(r, pd=lambda _: "1", loan_amnt=lambda amount: f"{int(amount):,}", **whole))


@pytest.mark.parametrize(
    ("feed", "write", "message"),
    [
        (
            "scores",
            lambda r: as_csv(dated(r, lambda t: f"{t:%d/%m/%Y}")),
            r"'01/02/2010' at line \d+.*input.date_order",
        ),
        ("labels", lambda r: as_csv(dated(r, lambda t: f"{t:%d/%m/%y}")), "or the year.*input.date_order"),
        ("scores", mixed_orders, "dates disagree.*input.date_order"),
        ("scores", only_thousands, r"loan_amnt '\d+,\d+' at line \d+.*input.decimal"),
        ("scores", lambda r: as_csv(r, "cp1252"), r"'Übrige' at line \d+ reads right, set input.encoding"),
        ("scores", lambda r: as_csv(changed(r, pd=lambda pd: shifted(pd, 2))), "like percentages.*input.pd_scale"),
        (
            "labels",
            lambda r: as_csv(changed(r, default=lambda y: int(y) + 1)),
            "codes 1, 2",
        ),
        ("scores", lambda r: as_xlsx({"A": r[:3], "B": r[3:6]}), "sheets 'A', 'B'.*input.sheet"),
        ("labels", lambda r: as_csv(renamed(r, lambda key: key.replace("default", "dpd"))), 'label_feed = "tape"'),
    ],
)
def test_an_ambiguous_form_names_the_setting_that_settles_it(tmp_path, feed, write, message):
    with pytest.raises(CoverwatchError, match=message):
        read(tmp_path, feed, write(rows(feed)))


@pytest.mark.parametrize(
    ("feed", "write", "setting"),
    [
        ("scores", lambda r: as_csv(changed(r, pd=lambda _: 640)), "input.pd_scale"),
        ("scores", lambda r: as_csv(dated(r, day_count("1899-12-30"))), "input.time_format"),
        ("scores", lambda r: as_csv(dated(r, lambda t: f"{t:%b-%y}")), "input.time_format"),
        ("labels", lambda r: as_csv(changed(r, default=lambda _: "Charged Off")), "input.default_values"),
    ],
)
def test_values_that_need_declaring_are_set_aside_with_the_setting(tmp_path, feed, write, setting):
    assert {setting in event.cause for event in read(tmp_path, feed, write(rows(feed)))} == {True}


def test_one_late_date_settles_the_order_of_all_before_it(tmp_path):
    early = [{"id": number, "default": 0, "observed_at": "01-09-2018"} for number in range(5000)]
    events = read(tmp_path, "labels", as_csv([*early, early[0] | {"observed_at": "13-09-2018"}]))
    assert events[0][2] == datetime.fromisoformat("2018-09-01T00:00Z").timestamp() * 1e6
