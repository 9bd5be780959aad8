"""Which segments a loan belongs to. A segment is known by its position in the order of first appearance."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coverwatch_monitor.arrays import Bools, Floats, Ints, ratio
from coverwatch_monitor.data.loans import Loans, describe_value
from coverwatch_monitor.saved import SavedState
from coverwatch_shared.names import name_key
from coverwatch_shared.names import segment_name as segment_name

ALL = 0
_OVER_LIMIT, _UNRECORDED = -1, -2


@dataclass(frozen=True)
class SegmentMembership:
    """Pairs of a loan and a segment it belongs to. Within a segment the loans keep their order."""

    loan: Ints
    segment: Ints
    segment_count: int
    left_out: int = 0  # pairs dropped because the model has reached `max_segments`

    @cached_property
    def counts(self) -> Ints:
        return np.bincount(self.segment, minlength=self.segment_count)

    @cached_property
    def present(self) -> Ints:
        return np.flatnonzero(self.counts)

    def where(self, keep: Bools | Ints) -> "SegmentMembership":
        return SegmentMembership(self.loan[keep], self.segment[keep], self.segment_count)

    def sum(self, per_pair: NDArray[Any]) -> Floats:
        return np.bincount(self.segment, per_pair, self.segment_count).astype(np.float64, copy=False)

    def total(self, per_loan: Floats | None) -> Floats:
        """Return each segment's sum of weights, or its count if the loans have none."""
        return self.counts.astype(np.float64) if per_loan is None else self.sum(per_loan[self.loan])

    def mean(self, per_pair: NDArray[Any]) -> Floats:
        return ratio(self.sum(per_pair), self.counts)


class Relation(NamedTuple):
    """For each segment, how it lies to a given one, which is both inside and around itself. The rest cross it."""

    inside: Bools
    around: Bools
    apart: Bools


class Segments(SavedState, dict=True):
    """The segments seen so far, each with the position of its family of fields."""

    names: list[str] = []
    families: list[int] = []

    def __len__(self) -> int:
        return len(self.names)

    def assign(self, loans: Loans, families: Sequence[tuple[str, ...]], limit: int) -> SegmentMembership:
        """Return the segments of each loan, adding those not seen before. A field that was not recorded gives none."""
        per_family = [np.zeros(0, np.int64)]
        for number, fields in enumerate(families):
            if (lacking := loans.lacking(fields)) is None:
                per_family.append(self._assign_family(loans, number, fields, limit))
            else:
                per_family.append(np.full(len(loans), _UNRECORDED))
                per_family[-1][~lacking] = self._assign_family(loans.take(~lacking), number, fields, limit)
        segment = np.concatenate(per_family)
        loan = np.tile(np.arange(len(loans)), len(families))
        known = segment >= 0
        if known.all():
            return SegmentMembership(loan, segment, len(self))
        return SegmentMembership(loan[known], segment[known], len(self), int((segment == _OVER_LIMIT).sum()))

    def add(self, name: str, family: int) -> None:
        self.positions[name] = len(self)
        self._positions_by_key.setdefault(name_key(name), len(self))
        self.names.append(name)
        self.families.append(family)

    def find(self, name: str) -> int:
        """Return the position of the segment with this name or another spelling of it, or -1."""
        return self.positions[name] if name in self.positions else self._positions_by_key.get(name_key(name), -1)

    def relation(self, segment: int, families: Sequence[tuple[str, ...]]) -> Relation:
        """Return how each segment lies to one of them."""
        if segment not in self._relations or len(self._relations[segment].inside) != len(self):
            own, places = conditions_of(self.names[segment], families), [conditions_of(n, families) for n in self.names]
            self._relations[segment] = Relation(
                inside=np.array([own.items() <= place.items() for place in places]),
                around=np.array([place.items() <= own.items() for place in places]),
                apart=np.array([not overlap(own, place) for place in places]),
            )
        return self._relations[segment]

    def named(self, positions: Ints) -> list[str]:
        return list(map(self.names.__getitem__, positions.tolist()))

    @cached_property
    def positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.names)}

    @cached_property
    def _positions_by_key(self) -> dict[str, int]:
        return {name_key(name): position for position, name in reversed(list(enumerate(self.names)))}

    @cached_property
    def _relations(self) -> dict[int, Relation]:
        return {}

    @cached_property
    def _by_values(self) -> list[dict[tuple[float, ...], int]]:
        return []

    def _assign_family(self, loans: Loans, family: int, fields: tuple[str, ...], limit: int) -> Ints:
        while len(self._by_values) <= family:
            self._by_values.append({})
        seen = self._by_values[family]
        combinations, combination_of_loan = _combinations(loans, fields)
        new = {_name(fields, values, loans.texts): values for values in combinations if values not in seen}
        for name in sorted(new):
            if len(self) < limit and self.find(name) < 0:
                self.add(name, family)
        for values in combinations if new else ():
            if values not in seen and (position := self.find(_name(fields, values, loans.texts))) >= 0:
                seen[values] = position
        return np.array([seen.get(values, _OVER_LIMIT) for values in combinations], np.int64)[combination_of_loan]


def _combinations(loans: Loans, fields: tuple[str, ...]) -> tuple[list[tuple[float, ...]], Ints]:
    key = np.zeros(len(loans), np.int64)
    if not fields:
        return [()], key
    # NaN equals nothing, so missing values are keyed as infinity.
    columns = [np.fmin(loans.fields[name], np.inf) for name in fields]
    for number, column in enumerate(columns):
        values, position = np.unique(column, return_inverse=True)
        key = position if number == 0 else np.unique(key * len(values) + position, return_inverse=True)[1]
    example = np.zeros(key.max(initial=-1) + 1, np.int64)
    example[key] = np.arange(len(key))
    return list(zip(*(column[example].tolist() for column in columns), strict=True)), key


def _name(fields: tuple[str, ...], values: tuple[float, ...], texts: dict[float, str]) -> str:
    return segment_name(fields, [describe_value(value, texts) for value in values])


def family_of(name: str, families: Sequence[tuple[str, ...]]) -> tuple[str, ...] | None:
    """Return the fields that a segment's name is made of, or None if no family has such a segment."""
    conditions = _parse(name, tuple(families))
    return None if conditions is None else tuple(conditions)


def conditions_of(name: str, families: Sequence[tuple[str, ...]]) -> dict[str, str]:
    """Return a segment's value of each of its fields. The whole book has none, and neither has an unknown name."""
    return _parse(name, tuple(families)) or {}


def overlap(one: dict[str, str], other: dict[str, str]) -> bool:
    """Return whether a loan can meet both segments' conditions."""
    return all(other.get(field, value) == value for field, value in one.items())


@lru_cache(maxsize=16_384)
def _parse(name: str, families: tuple[tuple[str, ...], ...]) -> dict[str, str] | None:
    for fields in sorted(families, key=len, reverse=True):
        value = r"((?:[^,\\]|\\.)*)" if len(fields) > 1 else "(.*)"
        pattern = ",".join(f"{re.escape(field)}={value}" for field in fields) or "all"
        if found := re.fullmatch(pattern, name, re.DOTALL):
            words = [re.sub(r"\\(.)", r"\1", word) if len(fields) > 1 else word for word in found.groups()]
            return dict(zip(fields, words, strict=True))
    return None
