"""Files as people and spreadsheets save them."""

import gzip

import pytest

from coverwatch_monitor.errors import CoverwatchError
from coverwatch_monitor.settings import ModelSettings
from coverwatch_streaming.decoding.decoder import Decoder
from coverwatch_streaming.files.loading import read_reference

CSV = "pd,default,home region\n0.1,0,Zürich\n0.2,1,NA\n"
JSON_LINES = '{"pd": 0.1, "default": 0, "home region": "Zürich"}\n\n{"pd": 0.2, "default": 1, "home region": "NA"}'


def read(tmp_path, content):
    (tmp_path / "file").write_bytes(content)
    settings = ModelSettings(horizon="1d", segments=("region",), fields={"region": "home region"})
    rows, rejections = read_reference(tmp_path / "file", Decoder(settings, ["region"]))
    return [(row[1], row[5], row[6].decode()) for row in rows], [(found.position, found.reason) for found in rejections]


@pytest.mark.parametrize(
    "content",
    [
        *(text.encode(encoding) for text in (CSV, JSON_LINES) for encoding in ("utf-8", "utf-8-sig", "utf-16")),
        *(CSV.replace(",", delimiter).encode() for delimiter in ";\t|"),
        *(CSV.replace("\n", ending).encode() for ending in ("\r\n", "\r", ",,\n", "\n\n", "\n,,\n", "\n , ,\n")),
        gzip.compress(CSV.encode(), mtime=0),
        f"Loans, as exported\n\n{CSV}".encode(),
        CSV.replace("pd,default,home region", "PD, Default ,Home_Region").encode(),
    ],
)
def test_the_same_rows_in_another_form(tmp_path, content):
    assert read(tmp_path, content) == ([(0.1, False, '["Zürich"]'), (0.2, True, '["NA"]')], [])


@pytest.mark.parametrize(
    ("line", "reason"),
    [(b"0.3,1,Z\xfcrich", "another encoding"), (b"0.3,1", "has 2 values"), (b"0,3,1,x", "has 4 values")],
)
def test_a_bad_row_is_set_aside_with_its_line(tmp_path, line, reason):
    rows, ((position, why),) = read(tmp_path, CSV.encode() + line)
    assert (len(rows), position, reason in why) == (2, "line 4", True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "it is empty"),
        (b"pd,pd,default,home region\n", "more than one column 'pd'"),
        (b"pd,default\n0.1,0", "no column 'home region'"),
        (b'[\n{"pd": 0.1}]', "one JSON document"),
        (b"PAR1", "a Parquet file"),
        (gzip.compress(CSV.encode(), mtime=0)[:-9], "cut short"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(tmp_path, content, message):
    with pytest.raises(CoverwatchError, match=message):
        read(tmp_path, content)
