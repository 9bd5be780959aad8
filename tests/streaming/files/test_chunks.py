"""A file that is read in chunks, by Arrow where they are plain, gives what reading it line by line gives."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coverwatch_monitor.errors import CoverwatchError
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_storage.ledger.rejected_events import Rejection
from coverwatch_streaming.files.formats import text
from coverwatch_streaming.files.reading import read_pieces, read_rows
from coverwatch_streaming.files.rows import Request
from coverwatch_streaming.files.source import examine
from coverwatch_streaming.files.tables import Table
from tests.support.reading import saved
from tests.support.row_decoding import file_events

REQUEST = Request(frozenset(["id", "pd"]))
MODEL = ModelSettings(horizon="1d", features=("x",))
CELLS = [
    *("", " ", " a", "a ", '""', '" a"', ' "a"', '"a,b"', '"a""b"', 'a"b', '"a"b', '"a\nb"', '"a\r\nb"', '"a\\"b"'),
    *('"a\\\\"', "\\", "\0", "\ufeff", "\u00fc", "\u2028", "\x0c", "\udcff", "\r", "NA", "total", "---", "id", "1"),
]
LINES = [
    *("", " ", ",,", '"", ,', "id,pd,x", "id,pd,x,", "a,b", "a,b,c,d", "total,,", "Total,12,", "---,---,---"),
    *("(3 rows)", "(3 rows),,", "1,000 rows,", "rows=5,,", "SQL> a,b,c", "\x1a", "\ufeffL1,1,1"),
]


def in_chunks(size, read):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "_CHUNK_CHARACTERS", size)
        try:
            return read()
        except CoverwatchError as error:
            return str(error)


@pytest.mark.slow
@settings(max_examples=40)
@given(st.integers(0, 2**32))
def test_chunks_give_the_same_rows_as_lines(tmp_path_factory, seed):
    choose = random.Random(seed)
    trailing, mark, end = choose.choice(["", "", ","]), choose.choice(",,;\t|"), choose.choice(["\n", "\r\n"])
    lines = ["id,pd,x" + trailing]
    for number in range(500):
        cells = [f"L{number}", "0.5", "b"]
        if number > 100 and choose.random() < 0.1:
            cells[choose.randrange(3)] = choose.choice(CELLS)
        lines.append(choose.choice(LINES) if number > 100 and choose.random() < 0.03 else ",".join(cells) + trailing)
    content = (end.join(lines) + choose.choice(["", end])).replace(",", mark).encode(errors="surrogateescape")
    path = saved(tmp_path_factory.getbasetemp() / "chunks.csv", content)

    def rows():
        return list(map(repr, read_rows(path, REQUEST)))

    assert in_chunks(choose.randint(9, 90), rows) == in_chunks(10**6, rows)


def scores(path, changes):
    rows = [{"id": f"L{n:05}", "scored_at": "2024-03-01", "pd": "0", "x": f"{n}"} for n in range(600)]
    lines = [";".join(rows[0]), *(";".join((row | changes.get(n, {})).values()) for n, row in enumerate(rows))]
    return saved(path, "\n".join(lines))


def test_a_partition_in_chunks_has_its_folders_column_and_its_rejections_lines(tmp_path):
    path = scores(tmp_path / "region=north" / "part.csv", {400: {"pd": "high"}, 500: {"x": '"1,5"'}, 510: {"x": "NA"}})
    source = in_chunks(3000, lambda: examine(path, MODEL, "scores"))
    assert source.dialect == examine(path, MODEL, "scores").dialect
    assert (source.dialect.decimal, source.dialect.numeric_fields) == (",", ("x",))
    pieces = in_chunks(3000, lambda: list(read_pieces(path, REQUEST)))
    assert sum(len(piece) for piece in pieces if isinstance(piece, Table)) > 350
    batches, by_row = in_chunks(3000, lambda: list(source.batches(["x"]))), file_events(source, ["x"])
    (rejection,) = (rejection for _, rejections, _ in batches for rejection in rejections)
    assert rejection == by_row[400]
    assert rejection.position == "line 402"
    assert b'"region": "north"' in rejection.payload
    stored = [event for events, _, _ in batches for event in events.tuples()]
    assert stored == [event for event in by_row if not isinstance(event, Rejection)]


@pytest.mark.parametrize(
    ("changes", "refusal"),
    [
        ({450: {"scored_at": "03/04/2024"}}, "'03/04/2024' at line 452 could begin with the day"),
        ({450: {"x": "1,250"}}, "'1,250' at line 452 could have a decimal mark"),
        ({1: {"x": "0.5"}, 450: {"x": "1.250"}, 440: {"x": "1,5"}}, "'1.250' at line 452 could have a decimal mark"),
        ({n: {"pd": "2.5"} for n in range(450, 500)}, "50 of 600 lie between 1 and 100, such as pd '2.5' at line 452"),
    ],
)
def test_the_scan_finds_a_doubt_deep_in_a_file(tmp_path, changes, refusal):
    path = scores(tmp_path / "scores.csv", changes)
    assert refusal in in_chunks(3000, lambda: examine(path, MODEL, "scores"))
