"""Damaged files of every format end in rows or a message, and never in a traceback."""

import io
import json
import os
import random
import zipfile
from contextlib import suppress
from datetime import datetime

import pytest

from coverwatch_monitor.errors import CoverwatchError
from tests.support.datasets.exports import as_csv, as_zip
from tests.support.datasets.file_formats import PACKERS, WRITERS, as_typed_parquet
from tests.support.reading import events, records, saved

RUNS = int(os.environ.get("COVERWATCH_FUZZ_RUNS", "40"))
NOON = datetime.fromisoformat("2024-03-01T12:00")
ROWS = [{"id": f"L{n}", "scored_at": NOON, "pd": n / 8, "note": ['a "b"', None, "ü,x"][n % 3]} for n in range(6)]
PIECES = [
    *(bytes([byte]) for byte in b'"\\,;|\t\r\n\0 []{}:-+9\xff\x7f'),
    *(b'\\"', b"--- ---\n", b"-+-", b"(3 rows)\n", b"\xef\xbb\xbf", b"\xff\xfe", b"\xff" * 4, b"\\ud800", b"1e999"),
    *(b"9" * 5000, b"[" * 3000, b"null", b"<f>1</f>", b'<mergeCell ref="A1:D9"/>'),
]


def damaged(content, choose):
    content = bytearray(content)
    for _ in range(choose.choice([1, 1, 2, 8])):
        filled = [at for at in choose.choices(range(len(content)), k=20) if content[at]] if content else []
        at, piece = choose.choice([0, *filled]), choose.choice(PIECES)
        match choose.randrange(8):
            case 0:
                del content[at : choose.choice([at + 1, at + 30, None])]
            case 1 | 2:
                content[at:at] = piece
            case 3 | 4:
                content[at : at + len(piece)] = piece
            case _:
                content[at : at + 1] = choose.randbytes(1)
    return bytes(content)


def count_read(path, contents):
    """Read each content as `init` and `replay` do, and count those that gave events."""
    count = 0
    for number, content in enumerate(contents):
        file, reading = saved(path, content), {"columns": list(ROWS[0])} if number % 4 == 3 else {}
        named = file.parents[1] if file.parent.name == "_delta_log" else file
        with suppress(CoverwatchError):
            records(named, "id", "pd")
        with suppress(CoverwatchError):
            count += bool(events(named, features=["note"], input=reading))
    return count


@pytest.mark.parametrize("name", [*WRITERS, *list(PACKERS)[1:]])
def test_a_damaged_file(tmp_path, name):
    content, choose = WRITERS[name](ROWS) if name in WRITERS else PACKERS[name](as_csv(ROWS)), random.Random(name)
    assert 0 < count_read(tmp_path / "file", [content, *(damaged(content, choose) for _ in range(RUNS))]) <= RUNS


def test_a_workbook_with_a_damaged_part(tmp_path):
    archive, choose = zipfile.ZipFile(io.BytesIO(WRITERS["xlsx"](ROWS))), random.Random(0)
    parts = {name: archive.read(name) for name in archive.namelist()}
    names = choose.choices(["xl/worksheets/sheet2.xml", "xl/workbook.xml", "xl/styles.xml"], [4, 1, 1], k=RUNS)
    contents = (as_zip(parts | {name: damaged(parts[name], choose)}) for name in names)
    assert 0 < count_read(tmp_path / "file", contents) < RUNS


def test_a_delta_table_with_a_damaged_log(tmp_path):
    saved(tmp_path / "part.parquet", as_typed_parquet(ROWS))
    actions = [{"protocol": {"minReaderVersion": 1}}, {"add": {"path": "part.parquet", "partitionValues": {"a": "b"}}}]
    log, choose = "\n".join(map(json.dumps, actions)).encode(), random.Random(0)
    contents = [log, *(damaged(log, choose) for _ in range(RUNS))]
    assert 0 < count_read(tmp_path / f"_delta_log/{0:020}.json", contents) <= RUNS
