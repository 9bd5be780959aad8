"""Breaking a simulated book's inputs, and letting its scorer act on them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import expit, logit, ndtri

from coverwatch.simulation.portfolio import Scenario, age_at_default, risk_of
from coverwatch_monitor.arrays import Bools, Floats
from coverwatch_monitor.data.loans import UNLABELLED, Loans, Value, encode_column
from coverwatch_monitor.times import DAY, NEVER

# It returns the book after something has happened to the loans that are marked.
Change = Callable[[Scenario, Loans, Bools], Loans]


@dataclass(frozen=True)
class Failure:
    """A change that strikes a share of the applicants, in one segment or in all, for a stretch of days."""

    change: Change
    share: float = 1
    where: Mapping[str, Value] = field(default_factory=dict)
    from_day: float = 0
    until_day: float = np.inf

    def strike(self, scenario: Scenario, loans: Loans) -> Loans:
        day = (loans.scored_at - scenario.at(0)) / DAY
        random = np.random.default_rng([scenario.seed, 100, round(self.from_day * 24), round(self.share * 1e4)])
        struck = (day >= self.from_day) & (day < self.until_day) & (random.random(len(loans)) < self.share)
        for name, value in self.where.items():
            struck &= loans.fields[name] == encode_column([value], {})[0]
        return self.change(scenario, loans, struck)


def overwritten(**values: Value) -> Change:
    """Give fields, or `pd`, one value. None is missing."""

    def change(scenario: Scenario, loans: Loans, struck: Bools) -> Loans:
        loans = replace(loans, texts=dict(loans.texts))
        for name, value in values.items():
            loans = with_values(loans, name, struck, encode_column([value], loans.texts))
        return loans

    return change


def rescored(broken: Change) -> Change:
    """Let the scorer and the cut-off act on the broken fields. The loans' true risk stays as it was."""

    def change(scenario: Scenario, loans: Loans, struck: Bools) -> Loans:
        after = broken(scenario, loans, struck)
        log_odds = logit(loans.pd) + risk_of(after.fields) - risk_of(loans.fields)
        noise = 0.3 * np.random.default_rng([scenario.seed, 101]).standard_normal(len(loans))
        cut_off = np.median(logit(loans.pd)) + np.sqrt(1.09) * ndtri(1 - scenario.declined_share)
        after = with_decisions(scenario, after, np.where(struck, log_odds + noise < cut_off, loans.accepted))
        return with_values(after, "pd", struck, expit(log_odds))

    return change


def with_values(loans: Loans, name: str, struck: Bools, values: Floats) -> Loans:
    """Give the marked loans other values of a field, or of `pd`."""
    if name == "pd":
        return replace(loans, pd=np.where(struck, values, loans.pd))
    return replace(loans, fields=loans.fields | {name: np.where(struck, values, loans.fields[name])})


def with_decisions(scenario: Scenario, loans: Loans, accepted: Bools) -> Loans:
    """Replace the decisions. A loan that is newly approved defaults as its PD says."""
    random = np.random.default_rng([scenario.seed, 104])
    new, defaulted = accepted & ~loans.accepted, random.random(len(loans)) < loans.pd
    reported_at = np.where(new & defaulted, loans.scored_at + age_at_default(scenario, random, len(loans)), NEVER)
    return replace(
        loans,
        accepted=accepted,
        outcome=np.where(new, defaulted, np.where(accepted, loans.outcome, UNLABELLED)),
        reported_at=np.where(accepted & ~new, loans.reported_at, reported_at),
    )
