"""Drawing a simulated book's outcomes anew: with seasons, correlated vintages, a recession, lost ranking or arrears."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.signal import lfilter
from scipy.special import expit, logit

from coverwatch.simulation.portfolio import Scenario
from coverwatch_monitor.arrays import Bools, Floats
from coverwatch_monitor.data.loans import UNLABELLED, Loans
from coverwatch_monitor.times import DAY, NEVER

_ARREARS_LEAD_DAYS = 60


@dataclass(frozen=True)
class Outcomes:
    """How loans default. Days count from the scenario's start, and the book's PDs are taken as the true ones."""

    log_odds: Callable[[Loans, Floats], Floats] | None = None  # the true ones, from the loans and their days
    hazard: Callable[[Floats], Floats] | None = None  # a factor on defaults by the day of the report
    correlation: float = 0  # between one month's variation and the next
    risky_loans_earlier: float = 0  # how much a standard deviation of risk brings a default forward
    cures_per_default: float | None = None  # loans that fall behind and recover; None reports no arrears

    def monthly_variation(self, scenario: Scenario) -> Floats:
        """Return what each month adds to its loans' log odds, for 1,200 months from January 1970."""
        shocks = np.random.default_rng([scenario.seed, 2]).standard_normal(1200) * np.sqrt(1 - self.correlation**2)
        variation: Floats = scenario.monthly_variation * lfilter([1], [1, -self.correlation], shocks)
        return variation

    def drawn(self, scenario: Scenario, loans: Loans, sample: int = 0) -> Loans:
        random, count = np.random.default_rng([scenario.seed, sample, 1]), len(loans)
        days, risk = (loans.scored_at - scenario.at(0)) / DAY, logit(loans.pd)
        month = loans.scored_at.astype("datetime64[us]").astype("datetime64[M]").astype(np.int64) % 1200
        variation = self.monthly_variation(scenario)[month]
        chance = expit((risk if self.log_odds is None else self.log_odds(loans, days)) + variation)

        def ages(earlier: Floats | float) -> Floats:
            span = scenario.horizon_days - scenario.first_default_day
            return scenario.first_default_day + span * random.beta(1.5, 2 * np.exp(earlier), count)

        age = ages(self.risky_loans_earlier * (risk - risk.mean()) / max(risk.std(), 1e-9))
        defaulted = loans.accepted & (
            random.random(count) < chance * (1 if self.hazard is None else self.hazard(days + age))
        )
        reported_at = np.where(defaulted, loans.scored_at + (age * 86_400).astype(np.int64) * 1_000_000, NEVER)
        arrears_at = None
        if self.cures_per_default is not None:  # cures follow the PD, and no drift
            cured = loans.accepted & (random.random(count) < self.cures_per_default * loans.pd)
            behind = np.minimum(np.where(defaulted, age, np.inf), np.where(cured, ages(0), np.inf)) - _ARREARS_LEAD_DAYS
            seconds = (np.nan_to_num(np.maximum(behind, 0), posinf=0) * 86_400).astype(np.int64)
            arrears_at = np.where(defaulted | cured, loans.scored_at + seconds * 1_000_000, NEVER)
        outcome = np.where(loans.accepted, defaulted, UNLABELLED)
        return replace(loans, outcome=outcome, reported_at=reported_at, arrears_at=arrears_at)


def flattened(pd: Floats, slope: float, among: Bools) -> Floats:
    """Return log odds that follow the PDs' with this slope among some loans, at the same default rate."""
    risk = logit(pd)
    if not among.any():
        return risk  # type: ignore[no-any-return]
    shift = brentq(lambda x: expit(x + slope * risk[among]).mean() - pd[among].mean(), -15, 15)
    return np.where(among, shift + slope * risk, risk)  # type: ignore[no-any-return]
