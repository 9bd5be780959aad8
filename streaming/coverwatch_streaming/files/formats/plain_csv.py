"""Splitting a chunk of delimited text with Arrow, where that is sure to give the cells that `csv` would."""

import io

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from coverwatch_streaming.decoding.columns.arrow_texts import ArrowTexts, as_one_text, is_whole_match
from coverwatch_streaming.decoding.columns.column import Column
from coverwatch_streaming.files.formats.query_output import NO_TOOL_LINE_START, is_tool_line
from coverwatch_streaming.files.rows import is_blank, named_columns


def plain_columns(chunk: str, delimiter: str, header: list[str]) -> dict[str, Column] | None:
    """Return the chunk's columns by name, or None unless each of its lines is one whole row of data."""
    try:
        columns = _split(chunk.encode(), delimiter, len(header))
    except (UnicodeEncodeError, pa.ArrowInvalid):
        return None
    names = named_columns(header)
    if columns is None or not names or not all(column.passing(is_blank).all() for column in columns[len(names) :]):
        return None
    is_data = columns[0].matching(NO_TOOL_LINE_START)
    if Column(header[:1]).matching(NO_TOOL_LINE_START)[0] or not is_data.all():
        if header[0] in columns[0].texts and _has_row(columns, header):
            return None
        lines, filler = list(io.StringIO(chunk, newline="")), str.maketrans("", "", f'"{delimiter}')
        doubtful = [lines[at] for at in np.flatnonzero(~is_data).tolist()]
        if any(map(is_tool_line, doubtful)) or not all(line.translate(filler).strip() for line in doubtful):
            return None
    return dict(zip(names, columns, strict=False))


def _split(content: bytes, delimiter: str, width: int) -> list[Column] | None:
    if b"\0" in content or content.startswith("\ufeff".encode()):  # Arrow would drop the mark
        return None
    mark = f"\\x{ord(delimiter):02x}"
    # `csv` skips the spaces before a cell, but not those inside its quotes. A chunk may have one kind or the other.
    bare, quoted = f'[^ "{mark}\\r\\n][^{mark}\\r\\n]*', '(?:[^"\\r\\n]|"")'
    if _has_only(content, mark, f'{bare}|"{quoted}*"|'):
        is_padded = False
    elif not (is_padded := _has_only(content, mark, f' *(?:{bare})?|"(?:(?:[^ "\\r\\n]|""){quoted}*)?"')):
        return None
    names = list(map(str, range(width)))
    table = csv.read_csv(
        pa.py_buffer(content),
        csv.ReadOptions(column_names=names, use_threads=False, block_size=len(content) + 1),
        csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
        csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
    )
    arrays = (pa.concat_arrays(column.chunks) for column in table.columns)
    return [ArrowTexts(pc.ascii_ltrim(array, " ") if is_padded else array) for array in arrays]


def _has_only(content: bytes, mark: str, cell: str) -> bool:
    """Return whether the text is nothing but cells that match a pattern, between delimiters and ends of lines."""
    return is_whole_match(as_one_text(content), f"(?:{cell})(?:(?:{mark}|\\r?\\n)(?:{cell}))*")


def _has_row(columns: list[Column], cells: list[str]) -> bool:
    same = [column.passing(cell.__eq__) for column, cell in zip(columns, cells, strict=True)]
    return bool(np.all(same, axis=0).any())
