"""Encodes the engine's columns in COPY's binary format, without a Python step for each value."""

import struct
from collections.abc import Callable, Iterable
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np

from coverwatch_monitor.data.results import Rows
from coverwatch_storage.db.connection import POSTGRES_EPOCH

_HEADER = b"PGCOPY\n\xff\r\n\0" + bytes(8)
_TRAILER = b"\xff\xff"
_FIXED = {"int4": ">i4", "int8": ">i8", "float8": ">f8", "timestamptz": ">i8"}
_FLOAT8_OID, _TEXT_OID = 701, 25


def encode(types: dict[str, str], chunks: list[Rows], model_id: int) -> tuple[list[str], bytes]:
    """Return an order of the columns, and the rows in it as binary COPY data.

    `types` maps the table's columns, `model_id` first, to Postgres types. Those of fixed width are put first, so that
    they make one piece of each row.
    """
    fixed = [name for name, kind in types.items() if kind in _FIXED]
    others = [name for name in types if name not in fixed]
    layout = [(name, [("length", ">i4"), ("value", _FIXED[types[name]])]) for name in fixed]
    heads = np.empty(sum(rows.count for rows in chunks), [("column count", ">i2"), *layout])
    heads["column count"] = len(types)
    for name in fixed:
        values, end = heads[name]["value"], 0
        heads[name]["length"] = values.itemsize
        for rows in chunks:
            values[end : end + rows.count] = model_id if name == "model_id" else rows.columns[name]
            end += rows.count
        if types[name] == "timestamptz":
            values -= POSTGRES_EPOCH
    step = 1 + len(others)
    pieces = [_HEADER] * (step * len(heads) + 2)
    pieces[1:-1:step], pieces[-1] = heads.view(f"V{heads.itemsize}").tolist(), _TRAILER
    for first, name in enumerate(others, 2):
        cells = (_cells(_ENCODERS[types[name]], rows.columns[name], rows.count) for rows in chunks)
        pieces[first:-1:step] = chain.from_iterable(cells)
    return fixed + others, b"".join(pieces)


def _cells(encoder: Callable[[Any], bytes], column: Any, count: int) -> Iterable[bytes]:
    if isinstance(column, np.ndarray):
        return _matrix(column) if column.ndim == 2 else map(encoder, column.tolist())
    return map(encoder, column) if isinstance(column, list) else [encoder(column)] * count


def _matrix(values: Any) -> list[bytes]:
    rows, width = values.shape
    cells = np.empty(rows, [("header", ">i4", 6), ("items", [("length", ">i4"), ("value", ">f8")], (width,))])
    cells["header"] = cells.itemsize - 4, 1, 0, _FLOAT8_OID, width, 1
    cells["items"]["length"], cells["items"]["value"] = 8, values
    return cells.view(f"V{cells.itemsize}").tolist()  # type: ignore[no-any-return]


@lru_cache(maxsize=16_384)
def _text(value: str) -> bytes:
    content = value.encode()
    return struct.pack(">i", len(content)) + content


def _array(oid: int, items: list[bytes]) -> bytes:
    content = b"".join(items)
    return struct.pack(">6i", 20 + len(content), 1, 0, oid, len(items), 1) + content


@lru_cache(maxsize=16)  # each look of a signal lists the same segments
def _texts(values: tuple[str, ...]) -> bytes:
    return _array(_TEXT_OID, list(map(_text, values)))


_ENCODERS: dict[str, Callable[[Any], bytes]] = {
    "bool": lambda value: struct.pack(">i?", 1, value),
    "text": _text,
    "_text": lambda values: _texts(tuple(values)),
    "_float8": lambda values: _array(_FLOAT8_OID, [struct.pack(">id", 8, value) for value in values]),
}
