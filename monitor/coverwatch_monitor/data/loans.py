"""Loans as columns: what the statistics read."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import lru_cache
from typing import Protocol

import numpy as np

from coverwatch_monitor.arrays import Bools, Floats, Ints
from coverwatch_monitor.settings.task import Task
from coverwatch_shared.names import MISSING, describe_number
from coverwatch_shared.values import Value as Value

UNLABELLED = -1
# A field is one float column: NaN is missing, and a text is a code at or above this, which no number reaches.
TEXT_FLOOR = 2.0**1000
# Among the values of variables, one that was not being stored when the loan was scored. It is not missing.
UNRECORDED = -np.inf


class Exit(IntEnum):
    """Why an applicant did not stay to the horizon, other than a decline."""

    NONE = 0
    WITHDRAWN = 1  # before a decision
    NOT_BOOKED = 2  # approved, but no loan was made
    EXCLUDED = 3  # sold, indeterminate or the like, so without an outcome
    CLOSED = 4  # repaid within the horizon, so good
    DEFAULTED = 5


@dataclass(frozen=True)
class Loans:
    """Loans in the order they are judged: by `scored_at`, then by a hash of the id."""

    scored_at: Ints
    pd: Floats  # or for another task, its headline
    accepted: Bools  # whether a loan is made, as far as the decision says
    outcome: Ints
    reported_at: Ints  # when a default first became known; NEVER if that is unknown or there was none
    draw: Floats  # uniform on (0, 1) from other bits of that hash; breaks ties between scores
    fields: dict[str, Floats]
    texts: dict[float, str]
    value: Floats | None = None  # what came about, for a task other than default; `outcome` then only says if it has
    arrears_at: Ints | None = None  # in a reference: when each loan first fell behind, or NEVER
    account: Ints | None = None  # a hash of the id, for the scores of a period
    # The loans that were stored without a field, for each field that has any. Their value in `fields` is NaN.
    unrecorded: dict[str, Bools] = field(default_factory=dict)
    stored_as_text: frozenset[str] = frozenset()  # the fields whose amounts were read from text in the ledger
    weight: Floats | None = None  # in a reference: the loans that each row stands for
    ends_at: Ints | None = None  # the end of each contract, or NEVER
    exit: Ints | None = None  # an `Exit`. For those who are only scored so far, what the decision says
    exit_at: Ints | None = None  # when, or NEVER if that is unknown

    def exits_by(self, *kinds: Exit) -> Bools:
        return np.zeros(len(self), bool) if self.exit is None else np.isin(self.exit, kinds)

    @property
    def approved(self) -> Bools:
        """Whether the lender offered a loan, taken up or not."""
        return self.accepted | self.exits_by(Exit.NOT_BOOKED)

    @property
    def decided(self) -> Bools:
        """Whether the lender either approved or declined."""
        return ~self.exits_by(Exit.WITHDRAWN)

    def lacking(self, names: Sequence[str]) -> Bools | None:
        """Return the loans for which any of the fields was not recorded, or None if all always were."""
        masks = [self.unrecorded[name] for name in names if name in self.unrecorded]
        return np.logical_or.reduce(masks) if masks else None

    @property
    def weights(self) -> Floats:
        return np.ones(len(self)) if self.weight is None else self.weight

    def outputs(self, task: Task) -> Floats:
        return np.column_stack([self.fields[name] for name in task.stored_outputs] or [self.pd])

    def scores(self, task: Task) -> Floats:
        value = self.outcome.astype(np.float64) if self.value is None else self.value
        return task.scores(self.outputs(task), value, self.draw)

    def __len__(self) -> int:
        return len(self.pd)

    def take(self, rows: Ints | Bools | slice) -> "Loans":
        return Loans(
            self.scored_at[rows],
            self.pd[rows],
            self.accepted[rows],
            self.outcome[rows],
            self.reported_at[rows],
            self.draw[rows],
            {name: column[rows] for name, column in self.fields.items()},
            self.texts,
            None if self.value is None else self.value[rows],
            None if self.arrears_at is None else self.arrears_at[rows],
            None if self.account is None else self.account[rows],
            {name: mask[rows] for name, mask in self.unrecorded.items()},
            weight=None if self.weight is None else self.weight[rows],
            ends_at=None if self.ends_at is None else self.ends_at[rows],
            exit=None if self.exit is None else self.exit[rows],
            exit_at=None if self.exit_at is None else self.exit_at[rows],
        )


class LoanSource(Protocol):
    """A model's ledger as it stands at its clock. Ranges include `start` and exclude `end`."""

    def next_activity(self, start: int) -> int | None:
        """Return a time from `start` on, no later than the next score, report or leaver; None if there is none."""

    def scored(self, start: int, end: int) -> Loans:
        """Return every applicant scored in the range. Outcomes and draws need not be filled in."""

    def matured(self, start: int, end: int) -> Loans:
        """Return the accepted loans scored in the range that are owed an outcome, with their outcomes.

        A loan is owed none if it was never booked, or is excluded.
        """

    def reported(self, start: int, end: int) -> Loans:
        """Return the loans that are owed an outcome, and whose default was first reported in the range."""

    def fell_behind(self, start: int, end: int) -> Loans:
        """Return the accepted loans that were first reported in arrears in the range."""

    def left(self, start: int, end: int) -> Loans:
        """Return the accepted loans that stopped being watched in the range, as never booked or as excluded.

        Each leaves once, between its scoring and the end of its wait. A loan that is repaid early does not leave.
        """

    def ended(self, start: int, end: int) -> Loans:
        """Return the booked loans scored in the range that defaulted, closed or were excluded, with their exits.

        Return none if the model's loans only ever end by default.
        """


def encode_column(values: Sequence[Value], texts: dict[float, str]) -> Floats:
    """Encode one field as floats. Its texts are added to `texts` under their codes."""
    if str not in set(map(type, values)):
        return np.array(values, np.float64)
    codes = {value: _code(value) for value in set(values)}
    texts.update({code: value for value, code in codes.items() if isinstance(value, str)})
    return np.fromiter(map(codes.__getitem__, values), np.float64, len(values))


def describe_value(code: float, texts: dict[float, str]) -> str:
    if not np.isfinite(code):
        return MISSING
    if code >= TEXT_FLOOR:
        return texts[code]
    return describe_number(code)


@lru_cache(maxsize=65536)
def _code(value: Value) -> float:
    if not isinstance(value, str):
        return np.nan if value is None else float(value)
    digest = int.from_bytes(hashlib.sha256(value.encode()).digest()[:7]) >> 4
    return TEXT_FLOOR * (1 + digest / 2**52)
