"""A rating migration matrix, with the stability measures of the ECB's instructions for reporting validation results."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from coverwatch_monitor.stats.concentration import UNGRADED, concentration
from coverwatch_monitor.stats.normal import normal_cdf

DEFAULT, EXIT = "default", "exit"
IRREGULAR_BELOW = 0.05

Cells = Mapping[tuple[str, str], int]


class Move(NamedTuple):
    """Accounts with the same history. A grade is None where they have no score, or are in default."""

    before: str | None
    after: str | None
    defaulted: bool
    accounts: int
    pd_before: int  # sums in any fixed unit; whole numbers add up the same in any order
    pd_after: int


def migration_matrix(moves: Iterable[Move], reference: Mapping[str, int], scale: Sequence[str] = ()) -> dict[str, Any]:
    """Return a matrix's cells and measures. `reference` counts the reference's loans by grade, and may be empty.

    The grades are those of `scale`, and then any others in order of their mean PD.
    """
    cells: Counter[tuple[str, str]] = Counter()
    before: Counter[str] = Counter()
    after: Counter[str] = Counter()
    pds: Counter[str] = Counter()
    for move in moves:
        for grade, counts, pd in ((move.before, before, move.pd_before), (move.after, after, move.pd_after)):
            if grade is not None:
                counts[grade] += move.accounts
                pds[grade] += pd
        if move.before is not None:
            end = DEFAULT if move.defaulted else EXIT if move.after is None else move.after
            cells[move.before, end] += move.accounts
    others = pds.keys() - {UNGRADED, *scale}
    grades = [*scale, *sorted(others, key=lambda grade: (pds[grade] / (before[grade] + after[grade]), grade))]
    rank = {grade: place for place, grade in enumerate(grades)}
    pairs = sorted(cells)
    tests = [_neighbour_test(cells, grades, rank, pair, before[pair[0]]) for pair in pairs]
    p_values = [None if z is None else normal_cdf(z) for z in tests]
    graded = [(rank[start], rank[end], n) for (start, end), n in cells.items() if start in rank and end in rank]
    has_reference = bool(reference.keys() - {UNGRADED})
    return {
        "grades": grades,
        "from_grade": [start for start, _ in pairs],
        "to_grade": [end for _, end in pairs],
        "n": [cells[pair] for pair in pairs],
        "share": [cells[pair] / before[pair[0]] for pair in pairs],
        "z": tests,
        "p_value": p_values,
        "accounts": before.total(),
        "unchanged": sum(n for start, end, n in graded if end == start),
        "upgrades": sum(n for start, end, n in graded if end < start),
        "downgrades": sum(n for start, end, n in graded if end > start),
        "defaults": sum(n for (_, end), n in cells.items() if end == DEFAULT),
        "exits": sum(n for (_, end), n in cells.items() if end == EXIT),
        "irregular_cells": sum(p is not None and p < IRREGULAR_BELOW for p in p_values),
        "upper_bandwidth": _bandwidth([cell for cell in graded if cell[1] > cell[0]], len(grades)),
        "lower_bandwidth": _bandwidth([cell for cell in graded if cell[1] < cell[0]], len(grades)),
        **concentration(after, reference if has_reference else before, scale),
        "compared_with": "reference" if has_reference else "start",
    }


def _bandwidth(cells: list[tuple[int, int, int]], grades: int) -> float | None:
    """Return the grades that accounts moved, over the most that any move from their grades could span."""
    most = sum(max(start, grades - 1 - start) * n for start, _, n in cells)
    return sum(abs(end - start) * n for start, end, n in cells) / most if most else None


def _neighbour_test(
    cells: Cells, grades: list[str], rank: dict[str, int], pair: tuple[str, str], accounts: int
) -> float | None:
    """Return the z statistic of a cell against its neighbour towards the diagonal, which should hold more."""
    start, end = pair
    if start == end or start not in rank or end not in rank:
        return None
    nearer = grades[rank[end] + (1 if rank[end] < rank[start] else -1)]
    own, other = cells[pair] / accounts, cells.get((start, nearer), 0) / accounts
    variance = (own * (1 - own) + other * (1 - other) + 2 * own * other) / accounts
    return (other - own) / math.sqrt(variance) if variance else None
