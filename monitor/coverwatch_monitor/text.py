"""Making users' text safe to show, and numbers easy to read."""

import csv
import io
from collections.abc import Iterable

# A spreadsheet runs a cell that begins with one of these.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def printable(text: str) -> str:
    """Make line breaks and terminal codes in users' text visible, so that it cannot pose as anything else."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def describe_amount(amount: float) -> str:
    """Write an amount for a sentence, such as "12.3 million"."""
    for word, size in (("trillion", 1e12), ("billion", 1e9), ("million", 1e6)):
        if amount >= size:
            return f"{amount / size:,.1f} {word}"
    return f"{amount:,.0f}" if amount >= 100 else f"{amount:.3g}"


def describe_number(value: float) -> str:
    """Write a number with about four digits, and without an exponent unless it is huge or tiny."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"


def rounded(value: float, digits: int) -> float:
    """Round a number to so many significant digits."""
    return float(f"{value:.{digits}g}")


def without_formula(value: object) -> object:
    """Return a cell's value, with an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(FORMULA_STARTS) else value


def csv_line(cells: Iterable[object]) -> str:
    """Return a row as a line of CSV."""
    line = io.StringIO()
    # Before Python 3.13, the writer quotes a carriage return only if it is part of the line ending.
    csv.writer(line, lineterminator="\r\n").writerow(cells)
    return line.getvalue()[:-2] + "\n"
