"""Feeds the engine from arrays in memory, for simulations."""

from dataclasses import replace

import numpy as np

from coverwatch_monitor.arrays import Bools, Ints
from coverwatch_monitor.data.loans import Exit, Loans
from coverwatch_monitor.times import NEVER


class MemoryLoanSource:
    """A `LoanSource` over loans held in memory, which must be in order of `scored_at`.

    An accepted loan whose `exit` is NOT_BOOKED or EXCLUDED is owed no outcome, and leaves at its `exit_at`.
    """

    def __init__(self, loans: Loans) -> None:
        self._loans = loans
        self._defaults = Timeline(loans, _is_owed(loans), loans.reported_at)
        self._behind = Timeline(loans, loans.accepted, loans.arrears_at)
        self._left = Timeline(loans, loans.accepted & ~_is_owed(loans), loans.exit_at)

    def next_activity(self, start: int) -> int | None:
        upcoming = (
            times[np.searchsorted(times, start) :]
            for times in (self._loans.scored_at, self._defaults.times, self._behind.times, self._left.times)
        )
        return min((int(times[0]) for times in upcoming if len(times)), default=None)

    def scored(self, start: int, end: int) -> Loans:
        return self._loans.take(slice(*np.searchsorted(self._loans.scored_at, [start, end])))

    def matured(self, start: int, end: int) -> Loans:
        loans = self.scored(start, end)
        return loans.take(_is_owed(loans))

    def reported(self, start: int, end: int) -> Loans:
        return self._defaults.between(start, end)

    def fell_behind(self, start: int, end: int) -> Loans:
        return self._behind.between(start, end)

    def left(self, start: int, end: int) -> Loans:
        return self._left.between(start, end)

    def ended(self, start: int, end: int) -> Loans:
        if self._loans.exit is None or self._loans.exit_at is None:
            return self._loans.take(slice(0))
        loans = self.scored(start, end)
        defaulted = _is_owed(loans) & (loans.outcome == 1)
        kinds = np.where(defaulted, Exit.DEFAULTED, np.asarray(loans.exit))
        loans = replace(loans, exit=kinds, exit_at=np.where(defaulted, loans.reported_at, np.asarray(loans.exit_at)))
        return loans.take(loans.accepted & loans.exits_by(Exit.DEFAULTED, Exit.CLOSED, Exit.EXCLUDED))


class Timeline:
    """Some of the loans, in order of the time at which something happens to them."""

    def __init__(self, loans: Loans, chosen: Bools, times: Ints | None) -> None:
        times = np.full(len(loans), NEVER) if times is None else times
        rows = np.flatnonzero(chosen & (times < NEVER))
        rows = rows[np.argsort(times[rows], kind="stable")]
        self._loans, self.times = loans.take(rows), times[rows]

    def between(self, start: int, end: int) -> Loans:
        return self._loans.take(slice(*np.searchsorted(self.times, [start, end])))


def _is_owed(loans: Loans) -> Bools:
    return loans.accepted & ~loans.exits_by(Exit.NOT_BOOKED, Exit.EXCLUDED)
