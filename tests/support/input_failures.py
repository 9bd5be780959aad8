"""More ways in which a simulated book's inputs, volume or policy fail, and the habits that only look like failures."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from coverwatch.simulation.failures import Change, Failure, with_decisions, with_values
from coverwatch.simulation.portfolio import Scenario
from coverwatch_monitor.arrays import Bools, Ints
from coverwatch_monitor.data.loans import Loans
from coverwatch_monitor.times import DAY, HOUR, NEVER, YEAR

# Each closure's first day, counted from 1 January, and its length. The longest is four days.
_HOLIDAYS = {0: 1, 91: 4, 120: 1, 148: 3, 240: 3, 357: 4}


def with_failures(scenario: Scenario, loans: Loans, failures: Iterable[Failure]) -> Loans:
    for failure in failures:
        loans = failure.strike(scenario, loans)
    return loans


def scaled(name: str, factor: float) -> Change:
    """Put a field in another unit."""
    return lambda scenario, loans, struck: with_values(loans, name, struck, loans.fields[name] * factor)


def lost(scenario: Scenario, loans: Loans, struck: Bools) -> Loans:
    """The applicants never arrive."""
    return loans.take(~struck)


def approved(scenario: Scenario, loans: Loans, struck: Bools) -> Loans:
    """The cut-off is removed."""
    return with_decisions(scenario, loans, loans.accepted | struck)


def tightened(kept: float) -> Change:
    """Move the cut-off, so that only the safest share `kept` of the approvals remain."""

    def change(scenario: Scenario, loans: Loans, struck: Bools) -> Loans:
        too_risky = loans.pd > np.quantile(loans.pd[loans.accepted], kept)
        return with_decisions(scenario, loans, loans.accepted & ~(struck & too_risky))

    return change


def with_quiet_days(scenario: Scenario, loans: Loans) -> Loans:
    """Keep a third of the applicants on Saturdays, a tenth on Sundays, and none on holidays."""
    date = loans.scored_at.astype("datetime64[us]").astype("datetime64[D]")
    closed = [first + day for first, length in _HOLIDAYS.items() for day in range(length)]
    is_open = ~np.isin((date - date.astype("datetime64[Y]")).astype(int), closed)
    kept = np.array([1, 1, 1, 1, 1, 1 / 3, 0.1])[(date.astype(int) + 3) % 7] * is_open
    return loans.take(np.random.default_rng([scenario.seed, 102]).random(len(loans)) < kept)


def in_monthly_batches(scenario: Scenario, loans: Loans) -> Loans:
    """Score each month's applicants in the evening of its last day."""
    month = loans.scored_at.astype("datetime64[us]").astype("datetime64[M]")
    scored_at: Ints = (month + 1).astype("datetime64[us]").astype(np.int64) - 2 * HOUR
    reported_at = loans.reported_at + (scored_at - loans.scored_at) * (loans.reported_at < NEVER)
    return replace(loans, scored_at=scored_at, reported_at=reported_at)


def with_restless_incomes(scenario: Scenario, loans: Loans) -> Loans:
    """Raise incomes by 4% a year, and leave out about 5% of them: from 2% on a good day to 11% on a bad one."""
    random = np.random.default_rng([scenario.seed, 103])
    of_day = expit(logit(0.05) + 0.4 * random.standard_normal(10_000))
    missing = random.random(len(loans)) < of_day[loans.scored_at // DAY % len(of_day)]
    income = np.round(loans.fields["income"] * 1.04 ** ((loans.scored_at - scenario.at(0)) / YEAR), -2)
    return replace(loans, fields=loans.fields | {"income": np.where(missing, np.nan, income)})


def without_dates(reference: Loans) -> Loans:
    """Return a reference as it is read from a file that has no times."""
    never = np.full(len(reference), NEVER)
    return replace(reference, scored_at=never, reported_at=never)
