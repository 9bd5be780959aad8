"""Encodes the engine's columns in COPY's binary format, without a Python step for each value."""

import struct
from collections.abc import Callable, Iterable
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np

from coverwatch_monitor.data.results import Rows
from coverwatch_storage.db.connection import POSTGRES_EPOCH

Layout = list[Any]
_HEADER = b"PGCOPY\n\xff\r\n\0" + bytes(8)
_TRAILER = b"\xff\xff"
_FIXED = {"int4": ">i4", "int8": ">i8", "float8": ">f8", "timestamptz": ">i8"}
_FLOAT8_OID, _TEXT_OID = 701, 25


def encode(types: dict[str, str], chunks: list[Rows], model_id: int) -> tuple[list[str], bytes]:
    """Return an order of the columns, and the rows in it as binary COPY data.

    `types` maps the table's columns, `model_id` first, to Postgres types. Those of fixed width are put first, so that
    they make one piece of each row.
    """
    layouts = {name: found for name, kind in types.items() if (found := _fixed_layout(name, kind, chunks))}
    fixed, others = list(layouts), [name for name in types if name not in layouts]
    # What all rows share is set in one of them, and copied.
    shared = np.zeros((), [("column count", ">i2"), *layouts.items()])
    shared["column count"] = len(types)
    for name in fixed:
        _set_lengths(shared[name])
    heads = np.frombuffer(bytearray(shared.tobytes()) * sum(rows.count for rows in chunks), shared.dtype)
    for name in fixed:
        values, end = (heads[name]["items"] if types[name] == "_float8" else heads[name])["value"], 0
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


def _fixed_layout(name: str, kind: str, chunks: list[Rows]) -> Layout | None:
    """Return the layout of a column's cells, if they all have the same size."""
    if kind in _FIXED:
        return [("length", ">i4"), ("value", _FIXED[kind])]
    shapes = {getattr(rows.columns[name], "shape", ())[1:] for rows in chunks}
    return _array_layout(*shape) if kind == "_float8" and len(shapes) == 1 and (shape := shapes.pop()) else None


def _array_layout(width: int) -> Layout:
    return [("length", ">i4"), ("header", ">i4", 5), ("items", [("length", ">i4"), ("value", ">f8")], (width,))]


def _set_lengths(cells: Any) -> None:
    cells["length"] = cells.itemsize - 4
    if "items" in cells.dtype.names:
        cells["header"], cells["items"]["length"] = (1, 0, _FLOAT8_OID, cells["items"].shape[-1], 1), 8


def _cells(encoder: Callable[[Any], bytes], column: Any, count: int) -> Iterable[bytes]:
    if isinstance(column, np.ndarray):
        return _matrix(column) if column.ndim == 2 else map(encoder, column.tolist())
    return map(encoder, column) if isinstance(column, list) else [encoder(column)] * count


def _matrix(values: Any) -> list[bytes]:
    cells = np.empty(len(values), _array_layout(values.shape[1]))
    _set_lengths(cells)
    cells["items"]["value"] = values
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
