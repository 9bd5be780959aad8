"""Recognising what query tools print around their rows: psql, sqlcmd, SQL*Plus, mysql and the like."""

import re
from collections.abc import Iterator
from itertools import pairwise

_BOX = "\u2500-\u257f"
_RULE = rf"(?=[-=+:|,;\s{_BOX}]++$)(?=.*?[-={_BOX}]{{2}})(?s:.*)"
_ROWS = r"(?:\d++|\d{1,3}(?:[,.]\d{3})+|no) (?:rows?|records?|row\(s\)|record\(s\))"
_REMARKS = (
    rf"\({_ROWS}(?: affected)?\)",  # psql, sqlcmd, Trino
    r"\(\d+ (?:Zeilen?|lignes?|filas?|righe|riga|linhas?|rijen|rij)(?: \w+)?\)",
    rf"{_ROWS} (?:selected|in set|affected|returned|fetched|retrieved|produced)\b[^|;\t]{{0,60}}?",  # Oracle, Db2
    rf"(?:(?:--|#|total:?|fetched|query ok,|\*\*\* query completed\.) *)?{_ROWS}"  # Impala, Teradata
    r"(?: (?:found|in|affected)\b[^|;\t]{0,60}?)?\.?",
    r"(?:--|#)? ?(?:total (?:rows|records)|(?:row|record) ?count|rows|records) ?[:=] ?\d[\d,.]*",
    r"\[\d+ rows x \d+ columns\]|COPY \d+|\\\.|\x1a",  # pandas, psql, and the end of a file in DOS
    r"\u2502(?: +(?:varchar|double|float|boolean|date|timestamp[\w ]*?|u?int\d+|decimal\S*) +\u2502)+",  # DuckDB
    r"(?:grand )?total(?:[:,;\s]++\d++)?",
    r"Empty set(?: \(.*\))?",
    r"(?:Time|Elapsed|Time taken|Completion time|Run Time): (?:real )?\d[^|;\t]{0,60}?",
    r"Changed database context to '.*'\.",
    r"Warning: Null value is eliminated .*",
    r"(?:SQL|mysql)>(?: .*)?",
)
# Matches a whole line that is a rule, a row count, a timing or a prompt.
is_tool_line = re.compile(rf"{_RULE}|\s*+(?:{'|'.join(_REMARKS)})[,;\s]*+", re.IGNORECASE).fullmatch
# Matches first cells, such as most ids and dates, that no such line begins with, whatever the delimiter.
NO_TOOL_LINE_START = "[A-Za-z_-]+[0-9][0-9A-Za-z_-]*|[0-9][0-9A-Za-z_:+-]{3,}"
# Matches the rule of a table with bars between its columns, whose values are not quoted.
is_drawn_rule = re.compile(rf"(?=.*?(?:-\+-|[{_BOX}]))[-+|\s{_BOX}]++").fullmatch
# Matches the rule of a table with only spaces between its columns.
is_spaced_rule = re.compile(r"(?=.*?--) *+-++(?: ++-++)++\s*+").fullmatch


def aligned_cells(lines: Iterator[str], rule: str) -> Iterator[list[str]]:
    """Cut each line into cells, where the runs of dashes in the rule begin."""
    starts = [0, *(gap.end() for gap in re.finditer(r"- +(?=-)", rule))]
    spans = [slice(*pair) for pair in pairwise([*starts, None])]
    for written in lines:
        line = "" if is_tool_line(written) else written.expandtabs()  # SQL*Plus pads with tabs
        if any(line[start - 1 : start].strip() for start in starts[1:]):  # not padded, as by sqlcmd -W
            yield line.split()
        else:
            yield [line[span].strip() for span in spans]
