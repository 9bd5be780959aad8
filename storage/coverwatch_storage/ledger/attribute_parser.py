"""Reading the ledger's JSON arrays of attributes straight into float columns, with no Python object per value."""

import msgspec
import numpy as np
from numpy.typing import NDArray

from coverwatch_monitor.arrays import Floats, Ints
from coverwatch_monitor.data.loans import UNRECORDED, encode_column
from coverwatch_monitor.jit import kernel
from coverwatch_storage.models.field_names import NOT_RECORDED

Bytes = NDArray[np.uint8]
_QUOTE, _BACKSLASH, _COMMA, _CLOSE, _MINUS, _POINT, _ZERO, _NULL = b'"\\,]-.0n'
_TAB = NOT_RECORDED[-1]
# A whole number below 2^53 divided by one of these is rounded correctly, exactly as a JSON parser would.
_POWERS_OF_TEN: Floats = np.array([float(10**power) for power in range(23)])
_EXACT_DIGITS = 15


def read_columns(content: bytes, rows: int, positions: list[int], texts: dict[float, str]) -> tuple[Floats, Ints]:
    """Return the entries at `positions` of each array, as a row per position, and the arrays' lengths.

    `content` is the arrays end to end. An entry that is marked as not recorded is `UNRECORDED`.
    """
    column_of = np.full(max(positions) + 1, -1)
    column_of[positions] = np.arange(len(positions))
    lengths = np.zeros(rows, np.int64)
    columns, token_of, tokens = _scan(
        np.frombuffer(content, np.uint8), lengths, column_of, len(positions), _POWERS_OF_TEN
    )
    if len(tokens):  # texts and long numbers: each distinct one is decoded once
        values = msgspec.json.decode(b"[" + b",".join([content[start:end] for start, end in tokens.tolist()]) + b"]")
        decoded = token_of >= 0
        columns[decoded] = encode_column(values, texts)[token_of[decoded]]
    return columns, lengths


@kernel
def _scan(content: Bytes, lengths: Ints, column_of: Ints, width: int, powers: Floats) -> tuple[Floats, Ints, Ints]:
    """Return the short numbers as columns, and for other cells their index in a list of tokens' byte ranges."""
    rows = len(lengths)
    columns, token_of = np.full((width, rows), np.nan), np.full((width, rows), -1)
    tokens, token_count = np.empty((width * rows, 2), np.int64), 0
    # The latest token of each hash. A clash merely lists a token twice.
    recent = np.full(2**14, -1)
    # Unsigned places spare a check of sign at every byte, and calling other kernels here would double the time.
    at, size, one = np.uint64(0), np.uint64(len(content)), np.uint64(1)
    for row in range(rows):
        at, position = at + one, 0
        while at < size and content[at] != _CLOSE:
            start, negative = at, content[at] == _MINUS
            at += np.uint64(negative)
            whole, digits, before_point = 0, 0, -1
            while at < size and (_ZERO <= content[at] <= _ZERO + 9 or content[at] == _POINT):
                if content[at] == _POINT:
                    before_point = digits
                else:
                    whole, digits = 10 * whole + (content[at] - _ZERO), digits + 1
                at += one
            number_end, in_text = at, False
            while at < size and (in_text or (content[at] != _COMMA and content[at] != _CLOSE)):
                in_text ^= content[at] == _QUOTE
                at = min(size, at + one + np.uint64(content[at] == _BACKSLASH))
            column = column_of[position] if position < len(column_of) else -1
            if column >= 0 and at == number_end and digits <= _EXACT_DIGITS:
                scale = powers[0 if before_point < 0 else digits - before_point]
                columns[column, row] = (-whole if negative else whole) / scale
            elif column >= 0 and content[at - one] == _TAB:
                columns[column, row] = UNRECORDED
            elif column >= 0 and content[start] != _NULL:
                first, end = np.int64(start), np.int64(at)
                slot = _hash(content, first, end) % len(recent)
                if recent[slot] < 0 or not _same(content, first, end, tokens[recent[slot], 0], tokens[recent[slot], 1]):
                    tokens[token_count, 0], tokens[token_count, 1], recent[slot] = first, end, token_count
                    token_count += 1
                token_of[column, row] = recent[slot]
            if at < size and content[at] == _COMMA:
                at += one
            position += 1
        at, lengths[row] = at + one, position
    return columns, token_of, tokens[:token_count]


@kernel
def _hash(content: Bytes, start: np.int64, end: np.int64) -> int:
    total = 0
    for at in range(start, end):
        total = (total * 131 + content[at]) & 0xFFFFFFFFFF
    return total


@kernel
def _same(content: Bytes, start: np.int64, end: np.int64, other_start: int, other_end: int) -> bool:
    matching = 0
    while (
        start + matching < end
        and other_start + matching < other_end
        and content[start + matching] == content[other_start + matching]
    ):
        matching += 1
    return bool(matching == end - start == other_end - other_start)
