"""Files that are odd, damaged or past a limit."""

import bz2
import gzip
import json
import lzma
import resource
import subprocess
import sys

import pytest
import zstandard

from coverwatch_monitor.errors import CoverwatchError
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_streaming.files.loading import read_reference
from coverwatch_streaming.files.source import examine
from tests.support.books import score
from tests.support.datasets.exports import as_csv, as_parquet, as_xlsx, as_zip
from tests.support.row_decoding import file_events

CSV = "pd,default,home region\n0.1,0,Zürich\n0.2,1,NA\n"
ROW = {"pd": 0.1, "default": 0, "home region": "x"}
MEBIBYTE = 2**20


def read(tmp_path, content, **more):
    (tmp_path / "file").write_bytes(content)
    settings = ModelSettings(horizon="1d", **{"segments": ("region",), "fields": {"region": "home region"}} | more)
    rows, rejections = read_reference(examine(tmp_path / "file", settings, "reference"), ["region"])
    return [(row[1], row[5], row[6].decode()) for row in rows], [(found.position, found.reason) for found in rejections]


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", ",,\n", "\n\n", "\n,,\n", "\n , ,\n"])
def test_line_endings_and_padding_change_nothing_and_na_is_a_region(tmp_path, ending):
    expected = [(0.1, False, '["Zürich"]'), (0.2, True, '["NA"]')]
    assert read(tmp_path, CSV.replace("\n", ending).encode()) == (expected, [])


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        (b"0.3,1,Z\xfcrich", "another encoding"),
        (b"0.3,1,\xed\xa0\x80", "lone surrogate"),
        (b"0.3,1,a\0b", "NUL"),
        (b"0.3,1", "2 against 3"),
        (b"0,3,1,x", "4 against 3"),
        (b'0.3,1,"a"b', "stray quote"),
        (b"0.3,1," + b"x" * 1001, "limit of 1,000 characters"),
        (b"0.3,1," + b"x" * 3 * MEBIBYTE, "larger than the limit"),
        (b'0.3,1,"' + (b"x" * 999 + b"\n") * 1100 + b'"', "larger than the limit"),
        (b'0.3,1,"' + (b'a,""b"",' * 99 + b"\n") * 3000 + b'"', "larger than the limit"),
    ],
    ids=lambda value: value[:12],
)
def test_a_bad_row_is_set_aside_with_its_line(tmp_path, line, reason):
    rows, ((position, why),) = read(tmp_path, CSV.encode() + line + b"\n0.4,0,x")
    assert (len(rows), position, reason in why) == (3, "line 4", True)


def zipped(**parts):
    return as_zip({f"xl/{name}.xml": content for name, content in parts.items()})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "it is empty"),
        (b"pd,pd,default,home region\n", "more than one column 'pd'"),
        (b"PD,Pd,default,home region\n", "more than one column"),
        (b"pd,default\n0.1,0", "no column 'home region'"),
        (CSV.encode() + b'0.3,1,"open\n0.4,0,x\n', "quote at line 4 that is never closed"),
        (json.dumps([ROW] * 3).encode()[:-9], "cut short after event 2"),
        (json.dumps({"pd": {"0": 0.1}, "default": {"0": 0}}).encode(), "no usable row"),
        (as_parquet([ROW])[:-20], "cut short"),
        (as_xlsx({"Data": [ROW]})[:-200], "cut short"),
        (zipped(), "zip archive without a file of data"),
        (as_zip({"a.csv": CSV, "b.csv": "x,y\n1,2"}), "b.csv in .* has other columns"),
        (as_zip({"t/_delta_log/0.json": "{}", "t/a.csv": CSV}), "holds a Delta"),
        (as_zip({"content.xml": "<a/>"}), "OpenDocument"),
        (as_zip({"a.zip": gzip.compress(as_zip({"b.gz": gzip.compress(b"pd")}), mtime=0)}), "archives within"),
        (b"\xd0\xcf\x11\xe0", "save it as xlsx"),
        (b"ORC\x11\x00", "an ORC file"),
        (b"$FL2@(#) SPSS DATA FILE", "an SPSS file"),
        (b"**COMPRESSED** **COMPRESSED**", "SAS CPORT"),
        (bytes(range(1, 200)), "neither text nor"),
        (bz2.compress(CSV.encode())[:-9], "cut short"),
        (lzma.compress(CSV.encode(), preset=0)[:-9], "cut short"),
        (zstandard.compress(CSV.encode())[:-9], "cut short"),
        (gzip.compress(CSV.encode(), mtime=0)[:-9], "cut short"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_read_says_why(tmp_path, content, message):
    with pytest.raises(CoverwatchError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("levels", [101, 5000])
@pytest.mark.parametrize("document", ["[{},{},{}]", '{{"data": [{},{},{}]}}', "{}\n{}\n{}"])
def test_an_event_that_is_nested_too_deep_is_set_aside_alone(tmp_path, levels, document):
    event = json.dumps(ROW)
    deep = f'{event[:-1]}, "x": {"[" * levels}"]"{"]" * levels}}}'
    rows, ((_, why),) = read(tmp_path, document.format(event, deep, event).encode())
    assert (len(rows), "nested deeper" in why) == (2, True)


def test_json_lines_under_a_comment_are_still_json_lines(tmp_path):
    rows, rejections = read(tmp_path, b"# exported today\n" + json.dumps(ROW).encode())
    assert (len(rows), [position for position, _ in rejections]) == (1, ["line 1"])


def test_a_json_document_larger_than_the_window_is_read_whole(tmp_path):
    rows = [ROW | {"pd": number / 10**4, "note": "x" * 500} for number in range(10**4)]
    assert [row[0] for row in read(tmp_path, json.dumps({"data": rows}).encode())[0]] == [row["pd"] for row in rows]


def test_a_spreadsheet_keeps_the_zeros_it_shows_and_cannot_keep_nineteen_digits(tmp_path):
    rows = [score(loan) for loan in (123, "1234567890123456789", 1234567890123456789)]
    (tmp_path / "file").write_bytes(as_xlsx({"Data": rows}, {"id": "00000"}))
    kept, text, number = file_events(examine(tmp_path / "file", ModelSettings(horizon="1d"), "scores"), [])
    assert (kept[0], text[0], "lost digits" in number.reason) == ("00123", "1234567890123456789", True)


def test_too_many_segments_or_categories_are_refused_before_the_file_has_been_read(tmp_path):
    # The damage at the end is never reached.
    content = as_csv([ROW | {"home region": f"r{number}"} for number in range(9000)]) + b'0.3,1,"open\n\n'
    with pytest.raises(CoverwatchError, match=r"'region' has about a value per loan.*max_segments = 4,000"):
        read(tmp_path, content)
    with pytest.raises(CoverwatchError, match="'region' has more than max_categories = 1,000"):
        read(tmp_path, content, segments=(), features=("region",), max_categories=1000)


HUGE = {
    "a line over 64 times the limit": lambda: (
        gzip.compress(b"id,scored_at,pd\n") + gzip.compress(b"1" * MEBIBYTE) * 4000
    ),
    "larger than the limit": lambda: gzip.compress(b'[{"id": "') + gzip.compress(b"1" * MEBIBYTE) * 4000,
    "nested deeper than the limit": lambda: b"[" * 5 * MEBIBYTE,
    "unpacks to more than the limit": lambda: zipped(workbook="", sharedStrings=b" " * 129 * MEBIBYTE),
}
EXAMINE = """
import pathlib, sys
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_streaming.files.source import examine
for path in sys.argv[1:]:
    try:
        examine(pathlib.Path(path), ModelSettings(horizon="1d"), "scores")
    except Exception as error:
        print(type(error).__name__, error)
"""


@pytest.mark.slow
def test_huge_input_is_refused_within_a_cap_on_memory(tmp_path):
    for number, make in enumerate(HUGE.values()):
        (tmp_path / str(number)).write_bytes(make())
    refusals = subprocess.check_output(
        [sys.executable, "-c", EXAMINE, *sorted(tmp_path.iterdir())],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (512 * MEBIBYTE,) * 2),
        env={"OPENBLAS_NUM_THREADS": "1"},
        text=True,
    )
    for refusal, expected in zip(refusals.splitlines(), HUGE, strict=True):
        assert (refusal.split()[0], expected in refusal) == ("CoverwatchError", True), refusal
