"""Results on standard output: tables for people, CSV and JSON for scripts."""

import json
import math
import sys
from collections.abc import Iterable, Sequence
from datetime import date, datetime, time
from decimal import Decimal
from enum import StrEnum
from itertools import chain
from typing import Any
from zoneinfo import ZoneInfo

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from coverwatch.rendering.formats import show, zone_name
from coverwatch.rendering.tables import DisplayTable
from coverwatch_monitor.text import csv_line, printable, without_formula


class Format(StrEnum):
    """The choices of `--format`."""

    table = "table"
    csv = "csv"
    json = "json"


def say(text: str = "", style: str = "", indent: int = 0) -> None:
    """Print a paragraph of plain text, wrapped in a terminal and left on one line in a pipe."""
    console, line = Console(), Text(printable(text), style)
    for part in line.wrap(console, min(console.width, 110) - indent) if console.is_terminal and text else [line]:
        console.print(" " * indent, part, sep="", soft_wrap=True)


def warn(text: str) -> None:
    """Print a warning on standard error, so that it is seen even when results go to a file."""
    console = Console(stderr=True)
    line = Text.assemble(("warning: ", "bold yellow"), printable(text))
    console.print(line, soft_wrap=not console.is_terminal, width=min(console.width, 110))


def print_rows(kind: Format, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print rows as a table, CSV or JSON. In JSON, a repeated column name gets its position as a suffix."""
    if kind is Format.table:
        _print_table(columns, list(rows))
    elif kind is Format.csv:
        sys.stdout.writelines(csv_lines(chain([columns], rows)))
    else:
        keys = [name if name not in columns[:at] else f"{name}_{at + 1}" for at, name in enumerate(columns)]
        sys.stdout.write("[")
        for number, row in enumerate(rows):
            sys.stdout.write((",\n" if number else "\n") + json.dumps(dict(zip(keys, map(_plain, row), strict=True))))
        sys.stdout.write("\n]\n")


def csv_lines(rows: Iterable[Sequence[Any]]) -> Iterable[str]:
    """Return rows as lines of CSV, in which no text can act as a spreadsheet's formula."""
    return (csv_line(map(_csv_cell, row)) for row in rows)


def print_table(table: DisplayTable) -> None:
    """Print a titled table for people, with its note."""
    say()
    say(table.title, "bold")
    say(table.note if table.rows else table.empty)
    if table.rows:
        cells = [
            [
                row[one.key][1] if one.kind == "verdict" else show(row[one.key], one.kind_in(row))
                for one in table.columns
            ]
            for row in table.rows
        ]
        _print_table([column.title for column in table.columns], cells, [each.is_number for each in table.columns])


def local_time(moment: datetime, zone: str) -> str:
    return _shown(moment.astimezone(ZoneInfo(zone)))


def _shown(value: Any) -> str:
    """Format a value for a table's cell."""
    if value is None:
        return ""
    if isinstance(value, datetime):
        exact = f"{value:%Y-%m-%d %H:%M:%S} {zone_name(value)}".rstrip()
        return value.date().isoformat() if value.time() == time() else exact
    if isinstance(value, float | Decimal):
        return f"{value:.0f}" if 1e6 <= abs(float(value)) < 1e15 else f"{float(value):.6g}"
    return json.dumps(_plain(value), ensure_ascii=False) if isinstance(value, dict | list) else str(value)


def _print_table(columns: Sequence[str], rows: Sequence[Sequence[Any]], numbers: Sequence[bool] = ()) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for position, name in enumerate(columns):
        numeric = (
            numbers[position] if numbers else any(isinstance(row[position], int | float | Decimal) for row in rows)
        )
        table.add_column(Text(printable(name)), justify="right" if numeric else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(_shown(value))) for value in row))
    # In a pipe, a row stays on one line for grep.
    Console(width=None if sys.stdout.isatty() else 100_000).print(table)


def _plain(value: Any) -> Any:
    """Convert a value to a type that JSON has."""
    if isinstance(value, Decimal):
        value = int(value) if value.is_finite() and value == value.to_integral_value() else float(value)
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return value if value is None or isinstance(value, str | int | float) else str(value)


def _csv_cell(value: Any) -> Any:
    plain = _plain(value)
    if isinstance(plain, dict | list | bool):
        return json.dumps(plain)
    return without_formula(value) if isinstance(value, str) else plain
