"""Reads a window's loans and their reference from the ledger, as DataFrames."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from coverwatch_monitor.arrays import Floats
from coverwatch_monitor.data.loans import TEXT_FLOOR, UNLABELLED, Loans
from coverwatch_monitor.data.segments import Segments
from coverwatch_monitor.data.values.codes import coded_column
from coverwatch_monitor.data.values.groups import in_groups
from coverwatch_monitor.data.values.spellings import PLACEHOLDER_CODES
from coverwatch_monitor.stats.weights import one_loan, whole_counts
from coverwatch_monitor.times import BEGINNING
from coverwatch_storage.db.connection import Connection
from coverwatch_storage.ledger.read import LedgerLoanSource
from coverwatch_storage.models.records import Model
from coverwatch_storage.results.references import load_references

MOST_LOANS = 40_000
_PIECES = 64
# The names of the built-in columns. The NUL keeps them from clashing with any field's name.
HEADLINE, OUTCOME, SCORE, SCORED_AT, REPORTED_AT, ACCEPTED, WEIGHT = (
    f"\0{name}" for name in ("pd", "outcome", "score", "scored_at", "reported_at", "accepted", "weight")
)
# Followed by a field's name, a column that is there only if some of the loans did not record that field.
UNRECORDED = "\0unrecorded "


@dataclass(frozen=True)
class Sides:
    """The applicants of a window or a reference, and those of them who were accepted."""

    applicants: pd.DataFrame
    accepted: pd.DataFrame  # with their outcomes, as far as they are known
    defaults: pd.DataFrame | None = None  # those of them who defaulted, thinned less, as they are few

    @property
    def has_outcomes(self) -> bool:
        return any(loans is not None and loans[OUTCOME].notna().any() for loans in (self.accepted, self.defaults))


class _Sample:
    """Every so many of the loans that it is given. Each has the number of loans that it stands for as its weight."""

    def __init__(self) -> None:
        self._pieces: list[pd.DataFrame] = []
        self._stride, self._seen = 1, 0

    def add(self, frame: pd.DataFrame) -> None:
        self._pieces.append(self._thinned(frame.set_axis(range(self._seen, self._seen + len(frame)))))
        self._seen += len(frame)
        while self._seen > self._stride * MOST_LOANS:
            self._stride *= 2
            self._pieces = [self._thinned(piece) for piece in self._pieces]

    def _thinned(self, piece: pd.DataFrame) -> pd.DataFrame:
        return piece[piece.index % self._stride == 0]

    def frame(self) -> pd.DataFrame:
        pieces = [piece for piece in self._pieces if len(piece)] or self._pieces[:1]
        return pd.concat(pieces, ignore_index=True).assign(**{WEIGHT: float(self._stride)})


class Windows:
    """Reads one segment's loans for any span of time. Use it inside a snapshot, so that its reads agree."""

    def __init__(self, connection: Connection, model: Model, segment: str = "all") -> None:
        self._connection, self._model, self._segment = connection, model, segment
        self._book = LedgerLoanSource(connection, model, model.clock or 0)

    def between(self, start: int, end: int) -> Sides:
        """Return the loans scored in a span, evenly thinned if there are more than the analyses need."""
        applicants, accepted, defaults = _Sample(), _Sample(), _Sample()
        for frame in self._in_pieces(self._book.scored, start, end):
            applicants.add(frame)
        for frame in self._in_pieces(self._book.accepted, start, end):
            accepted.add(frame)
            defaults.add(frame[frame[OUTCOME] == 1])
        return Sides(applicants.frame(), accepted.frame(), defaults.frame())

    def reference(self, at: int) -> tuple[Sides, bool]:
        """Return the reference in force at a time, and whether it was declared.

        Without a declared one, the loans before that time are used.
        """
        references = [found for found in load_references(self._connection, self._model) if found.valid_from <= at]
        sides = []
        for reference in (references[-1], next(found for found in reversed(references) if not found.population_only)):
            if reference.loans is not None:
                sides.append(_unweighted(self._frame(reference.loans)))
            else:
                ledger = self.between(reference.valid_from, min(at, reference.learn_until or at))
                sides.append(
                    Sides(ledger.applicants, ledger.accepted[ledger.accepted[SCORED_AT] < self._model.judged_until])
                )
        found = Sides(sides[0].applicants, sides[1].accepted)
        # A segment that is new has no reference of its own, and gathers one from its first loans.
        if found.applicants.empty and references[-1].loans is not None:
            return self.between(BEGINNING, at), False
        return found, references[-1].loans is not None or references[-1].learn_until is not None

    def _in_pieces(self, read: Callable[[int, int], Loans], start: int, end: int) -> Iterator[pd.DataFrame]:
        start = min(end, self._book.next_activity(start) or end)
        for first, last in pairwise(start + (end - start) * piece // _PIECES for piece in range(_PIECES + 1)):
            yield self._frame(read(first, last))

    def _frame(self, loans: Loans) -> pd.DataFrame:
        settings, known = self._model.settings, Segments()
        if self._segment != "all":
            families = settings.families_with_protected
            members = known.assign(loans, families, limit := 2 * len(loans) * len(families) + 1)
            if known.find(self._segment) < 0:  # it may be a band of a protected field
                members = known.assign(in_groups(settings, loans), families, limit)
            loans = loans.take(members.loan[members.segment == known.find(self._segment)])
        labelled = loans.outcome != UNLABELLED
        own = {
            HEADLINE: loans.pd,
            SCORED_AT: loans.scored_at,
            REPORTED_AT: loans.reported_at,
            ACCEPTED: loans.accepted,
            OUTCOME: np.where(labelled, loans.outcome, np.nan),
        }
        own |= {UNRECORDED + name: mask for name, mask in loans.unrecorded.items() if mask.any()}
        own |= {} if loans.weight is None else {WEIGHT: loans.weight}
        own[SCORE] = np.where(labelled, loans.scores(settings.conformal), np.nan)
        fields = loans.fields | {name: coded_column(settings, loans, name) for name in settings.categorical}
        return pd.DataFrame({**{name: _column(values, loans.texts) for name, values in fields.items()}, **own})


def _unweighted(frame: pd.DataFrame) -> Sides:
    """Return a reference's loans, thinned or repeated so that each stands for as many as any other."""
    if WEIGHT not in frame or frame.empty:
        frame = frame.iloc[:: 1 + len(frame) // MOST_LOANS]
        return Sides(frame, frame[frame[ACCEPTED]])
    frame = frame.sort_values([OUTCOME, HEADLINE], kind="stable")  # so that every stratum keeps its share
    weight = frame.pop(WEIGHT).to_numpy()

    def one_for_each(loans: float) -> pd.DataFrame:
        counts = whole_counts(weight / max(loans, weight.sum() / MOST_LOANS))
        return frame.iloc[np.repeat(np.arange(len(frame)), counts)].sort_index().reset_index(drop=True)

    # Applicants are tested on a held-out half, where a repeated row would pass for a shift.
    applicants, with_every_default = one_for_each(np.quantile(weight, 0.99)), one_for_each(one_loan(weight))
    return Sides(applicants, with_every_default[with_every_default[ACCEPTED]])


def _column(values: Floats, texts: dict[float, str]) -> pd.Series:
    """Return a field with its texts. Beside numbers, one such as `n/a` is missing."""
    if (values < TEXT_FLOOR).any():
        values = np.where(np.isin(values, PLACEHOLDER_CODES), np.nan, values)
    if not (values >= TEXT_FLOOR).any():
        return pd.Series(values)
    codes = np.unique(values[~np.isnan(values)]).tolist()
    return pd.Series(values).map({code: texts.get(code, code) for code in codes}).astype(object)
