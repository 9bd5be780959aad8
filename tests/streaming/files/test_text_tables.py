"""Finding the table in a text: its header, its quoting, and what a query tool printed around it."""

import pytest

from coverwatch_monitor.errors import CoverwatchError
from tests.support.reading import events, records, saved

KNOWN = ("id", "pd", "y", "default", "status", "score", "bad")


@pytest.mark.parametrize("above", ["", "Report\n\n", "Run on,2024-03-01\nStatus: final\n", "# made by,a,job\n"])
@pytest.mark.parametrize("odd", ["X9,620,Y,a", "X9,620,default,bad", "X9,none,status,unknown"])
def test_a_row_that_holds_a_likely_name_is_not_the_header(tmp_path, above, odd):
    rows = [f"X{number},{600 + number},N," for number in range(20)]
    path = saved(tmp_path / "file", above + "\n".join(["ref,bureau,flag,note", *rows, odd, *rows]))
    read = records(path, *KNOWN)
    assert (len(read), read[0]) == (41, {"ref": "X0", "bureau": "600", "flag": "N", "note": ""})


@pytest.mark.parametrize("header", [",amount,grade", "ref,2023,2024", "x1,x2,x3", "V1,V2,V3"])
def test_a_header_can_hold_blanks_and_numbers(tmp_path, header):
    path = saved(tmp_path / "file", f"{header}\n1,2.5,7\n2,3.5,8\n")
    assert [list(row) for row in records(path, *KNOWN)] == [header.split(",")] * 2


def test_a_table_of_words_alone_begins_with_its_header(tmp_path):
    path = saved(tmp_path / "file", "name,flag\nann,N\nbob,Y\ncy,N\n")
    assert [row["name"] for row in records(path, *KNOWN)] == ["ann", "bob", "cy"]


@pytest.mark.parametrize("delimiter", ",;|\t \x01")
def test_a_file_without_a_header_needs_and_takes_the_declared_columns(tmp_path, delimiter):
    lines = [delimiter.join([f"L{number}", "2024-03-01", f"0.{number}", "NY"[number % 2]]) for number in range(1, 6)]
    path, columns = saved(tmp_path / "file", "\n".join(lines)), ["id", "scored_at", "pd", "flag"]
    with pytest.raises(CoverwatchError, match=r"has no header.*4 columns.*input\.columns"):
        records(path, *KNOWN)
    with pytest.raises(CoverwatchError, match=r"4 values in a row, and input\.columns has 3"):
        events(path, input={"columns": columns[:3]})
    read = events(path, input={"scores": {"columns": columns}})
    assert [event[2] for event in read] == [0.1, 0.2, 0.3, 0.4, 0.5]
    # Another export of the same table may have its header.
    assert events(saved(path, "\n".join([delimiter.join(columns), *lines])), input={"columns": columns}) == read


@pytest.mark.parametrize(
    "text",
    [
        "id\n-----\nL1\nL2\n\n(2 rows affected)\n\nCompletion time: 2024-03-01T10:00:00.1+01:00\n",
        " id \n----\n L1\n L2\n(2 rows)\n\nTime: 0.4 ms\n",
        "SQL> select id from bad;\n\nID\n----------\nL1\n\nID\n----------\nL2\n\n2 rows selected.\n\nSQL> spool off\n",
        "+----+\n| id |\n+----+\n| L1 |\n| L2 |\n+----+\n2 rows in set (0.00 sec)\n",
        "┌─────────┐\n│   id    │\n│ varchar │\n├─────────┤\n│ L1      │\n│ L2      │\n└─────────┘\n",
        "id,note\n--,----\nL1,a\nL2,b\n(2 rows affected),\n",
        "| id |\n|:---|\n| L1 |\n| L2 |\n",
        *(
            f"id\nL1\nL2\n{footer}\n"
            for footer in (
                "  2 record(s) selected.",
                "Fetched 2 row(s) in 0.11s",
                "2 Row(s) produced. Time Elapsed: 0.2s",
                " *** Query completed. 2 rows found. One column returned.",
                "Total rows: 2",
                "Total: 2",
                "(2 Zeilen betroffen)",
                "=====",
                "\x1a",
            )
        ),
    ],
)
def test_a_query_tools_rules_and_counts_are_not_defaults(tmp_path, text):
    labels = events(saved(tmp_path / "file", text), "labels", label_feed="defaults_only")
    assert [event[:2] for event in labels] == [("L1", True), ("L2", True)]


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (r'"The \"Crown\" Inn"', 'The "Crown" Inn'),
        (r'"\"a\",\"b\""', '"a","b"'),
        (r'"Tyres 17\""', 'Tyres 17"'),
        ('"two \\"\nlines\\""', 'two "\nlines"'),
        (r'"say \"C:\\\""', 'say "C:\\"'),
        (r'"C:\loans\"', "C:\\loans\\"),  # no escape: the usual quoting
        ('"C:\\loans\\"\n', "C:\\loans\\"),
        (r'"a\""b"', 'a\\"b'),
        ("2 records", "2 records"),
        ('"a\n-----\n(2 rows)\nb"', "a\n-----\n(2 rows)\nb"),
    ],
)
def test_a_value_is_read_as_its_writer_meant_it(tmp_path, written, meant):
    rows = ["0,0.5,x"] * 50 + [f"1,0.5,{written}", '2,0.5,"x,y"']
    path = saved(tmp_path / "file", "\n".join(["id,pd,note", *rows]))
    assert [row["note"] for row in records(path)][49:] == ["x", meant, "x,y"]
