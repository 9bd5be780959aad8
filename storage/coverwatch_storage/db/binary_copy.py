"""Encodes columns in COPY's binary format, without a Python step for each value."""

import struct
from collections.abc import Callable, Iterable
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np

from coverwatch_monitor.arrays import Objects
from coverwatch_monitor.data.results import Rows
from coverwatch_storage.db.connection import POSTGRES_EPOCH, Connection

Layout = list[Any]
_HEADER = b"PGCOPY\n\xff\r\n\0" + bytes(8)
_TRAILER = b"\xff\xff"
_FIXED = {"int4": ">i4", "int8": ">i8", "float8": ">f8", "timestamptz": ">i8"}
_FLOAT8_OID, _TEXT_OID = 701, 25
_NULL = struct.pack(">i", -1)


def copy_columns(connection: Connection, table: str, types: dict[str, str], columns: Objects) -> None:
    """Write columns of Python values, with None for null. One that is all null is left to the table's default."""
    names: list[str] = []
    # A row is runs of numbers, such as lengths and fixed-width values, between pieces of varying length.
    pieces: list[list[bytes]] = []
    run: list[Any] = [counts := np.empty(columns.shape[1], ">i2")]
    for (name, kind), column in zip(types.items(), columns, strict=True):
        if (nulls := (values := column.tolist()).count(None)) == len(values):
            continue
        names.append(name)
        if nulls:
            given, cells = np.not_equal(column, np.array(None)), np.empty(len(values), object)
            cells.fill(_NULL)
            cells[given] = np.fromiter(_whole_cells(kind, column[given].tolist()), object)
            numbers, varying = list[Any](), cells.tolist()
        else:
            numbers, varying = _cell_parts(kind, values)
        run += numbers
        if varying:
            pieces, run = [*pieces, run, varying], []
    counts[:] = len(names)
    parts = [part if isinstance(part[0], bytes) else _side_by_side(part) for part in [*pieces, run] if part]
    content = [_HEADER] * (len(parts) * len(counts) + 2)
    for first, part in enumerate(parts, 1):
        content[first : -1 : len(parts)] = part
    content[-1] = _TRAILER
    with connection.cursor().copy(f"COPY {table} ({', '.join(names)}) FROM STDIN (FORMAT binary)") as copy:
        copy.write(b"".join(content))


def _cell_parts(kind: str, values: list[Any]) -> tuple[list[Any], list[bytes]]:
    """Return the numbers that each value's cell begins with, and the bytes that follow, if its width varies."""
    if kind in ("text", "bytea"):
        contents = list(map(str.encode, values)) if kind == "text" else values
        return [np.fromiter(map(len, contents), ">i4", len(contents))], contents
    numbers = np.array(values, "?" if kind == "bool" else _FIXED[kind])
    if kind == "timestamptz":
        numbers -= POSTGRES_EPOCH
    return [np.full(len(numbers), numbers.itemsize, ">i4"), numbers], []


def _whole_cells(kind: str, values: list[Any]) -> Iterable[bytes]:
    numbers, contents = _cell_parts(kind, values)
    return map(bytes.__add__, _side_by_side(numbers), contents) if contents else _side_by_side(numbers)


def _side_by_side(arrays: list[Any]) -> list[bytes]:
    rows = np.hstack([array.view(np.uint8).reshape(len(array), -1) for array in arrays])
    return rows.view(f"V{rows.shape[1]}").ravel().tolist()  # type: ignore[no-any-return]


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
