"""Rows written in SAS's two formats, for which there is no writer in pandas or Arrow."""

import math
import struct
from datetime import date, datetime, timedelta

_PAGE = 4096
_MAGIC = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")


def _columns(rows, encoding):
    """Each column's name, whether it holds numbers, its width and its format."""
    for name in rows[0]:
        values = [row[name] for row in rows if row[name] is not None]
        if values and isinstance(values[0], str):
            yield name, False, max(1, *(len(value.encode(encoding)) for value in values)), ""
        else:
            yield name, True, 8, {datetime: "DATETIME", date: "YYMMDD"}.get(type(values[0]) if values else None, "")


def _number(value):
    if isinstance(value, datetime):
        return (value - datetime.fromisoformat("1960-01-01")) / timedelta(seconds=1)
    return (value - date(1960, 1, 1)).days if isinstance(value, date) else value


def _row(row, columns, pack, encoding):
    return b"".join(
        pack(_number(row[name])) if is_number else (row[name] or "").encode(encoding).ljust(width)
        for name, is_number, width, _ in columns
    )


def _ibm(number):
    if not number:
        return (b"." if number is None else b"").ljust(8, b"\0")
    exponent = -(-math.frexp(number)[1] // 4)
    return bytes([128 * (number < 0) + 64 + exponent]) + int(math.ldexp(abs(number), 56 - 4 * exponent)).to_bytes(7)


def _cards(content):
    return content + b" " * (-len(content) % 80)


def as_xport(rows, version=8):
    def header(old, new, numbers="0" * 30):
        return _cards(f"HEADER RECORD*******{old if version == 5 else new:8}HEADER RECORD!!!!!!!{numbers}".encode())

    columns, variables, offset = list(_columns(rows, "utf-8")), b"", 0
    for number, (name, is_number, width, shown) in enumerate(columns, 1):
        fields = 2 - is_number, width, number, f"{name:48.8}{shown:8}".encode(), offset, f"{name:32}".encode()
        variables, offset = variables + struct.pack(">h2xhh56s20xi32s20x", *fields), offset + width
    made = _cards(b"01JAN24:00:00:00")
    return b"".join(
        [
            *(header("LIBRARY", "LIBV8"), _cards(b"SAS     SAS     SASLIB  9.4"), made),
            *(header("MEMBER", "MEMBV8", "000000000000000001600000000140"), header("DSCRPTR", "DSCPTV8")),
            *(_cards(b"SAS     LOANS   SASDATA"), made),
            *(header("NAMESTR", "NAMSTV8", f"{len(columns):010}{'0' * 20}"), _cards(variables)),
            *(header("OBS", "OBSV8"), _cards(b"".join(_row(row, columns, _ibm, "utf-8") for row in rows))),
        ]
    )


def _page_of(parts):
    """A page of subheaders, each given with its state and its type."""
    pointers, at = b"", 24 + 12 * len(parts)
    for part, state, kind in parts:
        pointers, at = pointers + struct.pack("<IIBB2x", at, len(part), state, kind), at + len(part)
    return struct.pack("<18xHH2x", len(parts), len(parts)) + pointers + b"".join(part for part, *_ in parts)


def as_sas7bdat(rows, encoding="utf-8", page_type=0x100, states=None):
    """A 32-bit, little-endian data set: a page that describes the columns, and then pages of rows.

    With `states` it is compressed, and each row has a page. A row's state is 4 unless it was deleted or moved.
    """
    columns = list(_columns(rows, encoding))
    lines = [_row(row, columns, lambda x: struct.pack("<d", math.nan if x is None else x), encoding) for row in rows]
    method = b"SASYZCRL" if states else b""
    texts, names, places, formats, offset = struct.pack("16x20s", method), b"", b"", [], 0
    for name, is_number, width, shown in columns:
        names += struct.pack("<2xHH2x", len(texts), len(name))
        formats.append(struct.pack("<i32xHH12x", -1026, len(texts) + len(name), len(shown)))
        places += struct.pack("<II2xBx", offset, width, 2 - is_number)
        texts, offset = texts + (name + shown).encode(), offset + width
    parts = [
        struct.pack("<I16xII8xI440x", 0xF7F7F7F7, offset, len(rows), len(columns)),
        struct.pack("<II4x", 0xF6F6F6F6, len(columns)),
        struct.pack("<iH", -3, len(texts)) + texts[2:] + bytes(8),
        struct.pack("<iH6x", -1, len(names) + 8) + names + bytes(8),
        struct.pack("<iH6x", -4, len(places) + 8) + places + bytes(8),
        *formats,
    ]
    pages, each = [_page_of([(part, 0, 0) for part in parts])], (_PAGE - 24) // offset
    if states:  # SAS leaves a row as it is if compression would not shorten it
        pages += [_page_of([(line, state, 1)]) for line, state in zip(lines, states, strict=True)]
    else:
        for start in range(0, len(lines), each):
            held = lines[start : start + each]
            pages.append(struct.pack("<16xHH4x", page_type, len(held)) + b"".join(held))
    code = {"utf-8": 20, "cp1250": 60}[encoding]
    header = _MAGIC + struct.pack("<5xB32xB125xIII8x8s", 1, code, 1024, _PAGE, len(pages), b"9.0401M0")
    return header.ljust(1024, b"\0") + b"".join(page.ljust(_PAGE, b"\0") for page in pages)
