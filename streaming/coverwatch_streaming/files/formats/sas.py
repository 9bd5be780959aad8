"""Opening SAS data sets (sas7bdat) and transport files (xpt)."""

import codecs
import os
import re
import struct
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa

from coverwatch_streaming.files.formats.batches import BATCH_ROWS, Batches
from coverwatch_streaming.files.rows import Unreadable

# Only its format tells a time from a number.
_DATETIME = re.compile(r"DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]+|NLDATM[A-Z]*|EURDFDT|(E|B|IS)8601(DN|DT|DX|DZ|LX)")
_DATE = re.compile(
    r"DATE|DAY|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|MON(TH|NAME)|YEAR|QTRR?|JUL(IAN|DAY)"
    r"|(WEEK|WORD)DAT[EX]|WEEK[UVW]|(E|B|IS)8601DA|NLDATE[A-Z]*|EURDF(DD|DE|MY|WDX|WKX)"
)
_DAYS_BEFORE_1970, _DAY_SECONDS, _LAST_DAY = 3653, 86_400, 2_936_547
# SAS has no leap day in the years 4000 and 8000, which matters for 31DEC9999.
_SKIPPED_LEAP_DAYS = (745_154, 2_206_123)
_PAGES_WITH_DELETED_ROWS = (0x080, 0x180, 0x280)
_PAGES_WITH_COMPRESSED_ROWS = (0x0000, 0x4000)
_DELETED_OR_MOVED = frozenset({3, 5, 6})  # a moved row has one mark where it was, and one where it is
_CARD = 80
_HEADER = b"HEADER RECORD*******"
_VARIABLE = struct.Struct(">h2xh2x8s40x8s20x4x32s")  # type, length, name, format, and version 8's long name


def open_sas7bdat(raw: IO[bytes], encoding: str | None) -> Batches:
    """Open a data set, in the encoding that it names unless one is declared."""
    from pandas.io.sas.sas7bdat import SAS7BDATReader

    class Reader(SAS7BDATReader):  # type: ignore[misc]
        def _parse_metadata(self) -> None:
            # This comes after the file's header, and before the first page, on which pandas can already fail.
            if _was_edited(raw, self):
                raise Unreadable(
                    "holds rows that were moved or deleted in place: copy it with a DATA step, and read the copy"
                )
            super()._parse_metadata()

    reader = Reader(raw, convert_dates=False, convert_text=False, encoding=encoding or "infer")
    formats = {column.name: column.format for column in reader.columns}
    is_text = {column.name: column.ctype == b"s" for column in reader.columns}

    def read(wanted: list[str]) -> Iterator[pa.RecordBatch]:
        while len(frame := reader.read(BATCH_ROWS)):
            columns = [
                _texts(frame[name], reader.encoding)
                if is_text[name]
                else _numbers(frame[name].to_numpy(), formats[name])
                for name in wanted
            ]
            yield pa.record_batch(columns, wanted)

    return Batches(list(formats), reader.row_count, read)


def _was_edited(raw: IO[bytes], reader: Any) -> bool:
    """Return whether rows are marked as deleted or moved. pandas reads plain ones as live, and fails on compressed."""
    here, size = raw.tell(), raw.seek(0, os.SEEK_END)
    page_header, pointer_bytes = struct.Struct(f"{reader.byte_order}H2xH2x"), reader._subheader_pointer_length
    for start in range(reader.header_length + reader._page_bit_offset, size - page_header.size, reader._page_length):
        raw.seek(start)
        kind, pointers = page_header.unpack(raw.read(page_header.size))
        if kind in _PAGES_WITH_DELETED_ROWS:
            return True
        if kind in _PAGES_WITH_COMPRESSED_ROWS:
            # In a pointer, the state follows an offset and a length.
            states = raw.read(pointers * pointer_bytes)[2 * reader._int_length :: pointer_bytes]
            if not _DELETED_OR_MOVED.isdisjoint(states):
                return True
    raw.seek(here)
    return False


def open_xport(raw: IO[bytes], encoding: str | None) -> Batches:
    """Open a transport file of version 5 or 8.

    pandas is not used: it reads 0 as 5e-79, can drop the last row, and lacks version 8.
    """
    cards = [raw.read(_CARD) for _ in range(8)]
    size, count, has_long_names = int(cards[3][74:78]), int(cards[7][48:58]), b"LIBV8" in cards[0]
    names, fields, formats = [], [], {}
    for _ in range(count):
        kind, length, short, shown, long = _VARIABLE.unpack_from(raw.read(size))
        name = ((has_long_names and long.strip(b" \0")) or short.strip(b" \0")).decode(encoding or "utf-8", "replace")
        names.append(name)
        fields.append((name, "u1", (length,)))
        if kind == 1:
            formats[name] = shown.decode("latin-1")
    raw.read(-raw.tell() % _CARD)
    while not (card := raw.read(_CARD)).startswith(_HEADER + b"OBS"):
        if not card:
            raise EOFError("its rows are missing")
    layout = np.dtype(fields)
    rows = _count_rows(raw, layout.itemsize)

    def read(wanted: list[str]) -> Iterator[pa.RecordBatch]:
        for start in range(0, rows, BATCH_ROWS):
            records = np.frombuffer(raw.read(min(BATCH_ROWS, rows - start) * layout.itemsize), layout)
            columns = [
                _numbers(_from_ibm(records[name]), formats[name])
                if name in formats
                else _texts(map(bytes, records[name]), encoding or "utf-8")
                for name in wanted
            ]
            yield pa.record_batch(columns, wanted)

    return Batches(names, rows, read)


def _count_rows(raw: IO[bytes], row_bytes: int) -> int:
    """Count the rows from here to the end, which is padded with blanks to a whole card."""
    start = raw.tell()
    while block := raw.read(_CARD * BATCH_ROWS):
        if _HEADER + b"MEMB" in block:
            raise Unreadable("holds several data sets: export each to a file of its own")
    size = raw.tell() - start
    raw.seek(-min(size, _CARD - 1), os.SEEK_END)
    tail = raw.read()
    rows = -(-(size - len(tail) + len(tail.rstrip(b" "))) // row_bytes)
    raw.seek(start)
    if size % _CARD or rows * row_bytes > size:
        raise EOFError("its last row is incomplete")
    return rows


def _from_ibm(cells: Any) -> Any:
    """Convert rows of up to 8 bytes from IBM's floating point. A missing value has only its first byte set."""
    whole = np.zeros((len(cells), 8), np.uint8)
    whole[:, : cells.shape[1]] = cells
    first, fraction = whole[:, 0].astype(int), whole.view(">u8")[:, 0] & np.uint64(2**56 - 1)
    numbers = np.ldexp(fraction.astype(float), 4 * (first % 128 - 64) - 56) * np.where(first < 128, 1, -1)
    return np.where((fraction == 0) & (first % 128 > 0), np.nan, numbers)


def _numbers(values: Any, shown: str) -> Any:
    """Return a column as numbers, dates or times, by its format."""
    name = shown.upper().rstrip("0123456789. \0")
    is_time = _DATETIME.fullmatch(name)
    if not is_time and not _DATE.fullmatch(name):
        return pa.array(values, from_pandas=True)
    per_day = _DAY_SECONDS if is_time else 1
    missing = np.isnan(values)
    counts = np.where(missing, 0, values).clip(-_LAST_DAY * per_day, (_LAST_DAY + 1) * per_day - 1)
    counts += (sum(counts >= day * per_day for day in _SKIPPED_LEAP_DAYS) - _DAYS_BEFORE_1970) * per_day
    if not is_time:
        return pa.array(np.floor(counts).astype(np.int32), pa.date32(), mask=missing)
    zone = "UTC" if name.endswith(("8601DZ", "8601DX")) else None
    return pa.array(np.round(counts * 1e6).astype(np.int64), pa.timestamp("us", zone), mask=missing)


def _texts(values: Iterable[Any], encoding: str) -> Any:
    """Return a column as UTF-8. Bytes that are not text are kept, so that they spoil only their own value."""
    name = codecs.lookup(encoding).name
    name = "cp1252" if name == "iso8859-1" else name  # what SAS calls latin1 has the euro sign
    texts = (value.rstrip(b" \0") if isinstance(value, bytes) else b"" for value in values)
    return pa.array(
        [text.decode(name, "surrogateescape").encode(errors="surrogateescape") or None for text in texts], pa.binary()
    )
