"""Simulates accounts that are scored at the end of every month, and that migrate, default, cure and close."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import expit

from coverwatch_monitor.arrays import Bools, Floats, Ints
from coverwatch_monitor.data.loans import Loans, encode_column
from coverwatch_monitor.times import DAY, NEVER

SmallInts = NDArray[np.signedinteger[Any]]

HORIZON_MONTHS = 12
# An account's risk is one of these, in standard deviations.
_RISKS = np.linspace(-3, 3, 61)
_RISK_SPREAD = 1.2
_GRADES = "ABCDEFG"
# Months run before the first score, so that the mix of accounts has settled.
_SETTLING_MONTHS = 36
_ARREARS_MONTHS = 2
_HASH_FACTOR = 6364136223846793005


@dataclass(frozen=True)
class Recession:
    """A time in which every account's chance of default is multiplied, but not its PD."""

    from_month: int  # it begins just after this month's scores
    factor: float = 1.5
    until_month: float = np.inf
    region: int | None = None  # None is the whole book


@dataclass(frozen=True)
class PanelScenario:
    """The parameters of a simulated panel. Chances are by the month, apart from `default_rate`."""

    seed: int = 0
    start: datetime = datetime(2021, 1, 1, tzinfo=UTC)  # the first scores are on the last day of this month
    months: int = 24
    accounts: int = 5000  # open at any time: a new one takes the place of each that closes
    default_rate: float = 0.03  # of new accounts, within twelve months
    persistence: float = 0.97  # the correlation of an account's risk from one month to the next
    closure_chance: float = 0.01
    cure_chance: float = 0.1
    write_off_chance: float = 0.1
    cured_arrears_per_default: float = 1.0
    marks_defaults: bool = True  # an account in default has a PD of 1
    regions: int = 4
    monthly_variation: float = 0.07  # the standard deviation of the log of a month's default rate
    recession: Recession | None = None

    def at(self, month: int) -> int:
        """Return the start of a month's last day, when its scores are made, in microseconds."""
        following = np.datetime64(self.start.date(), "M") + month + 1
        return int(following.astype("datetime64[us]").astype(np.int64)) - DAY


@dataclass(frozen=True)
class Panel:
    """A simulated panel. Each array has a row for each month and a column for each place in the book.

    The events in a row happen after that month's scores, by the time of the next. The rows run a horizon past the last
    scores, so that every score has its outcome.
    """

    scenario: PanelScenario
    pd_by_risk: Floats
    account: SmallInts
    risk: SmallInts
    in_default: Bools
    defaults_on: SmallInts  # days after the scores, or 0
    cures_on: SmallInts
    closes: Bools  # without a default; a written-off account just leaves
    days_past_due: SmallInts

    def scores(self, month: int) -> Loans:
        """Return one month's scores with their outcomes, those of accounts in default included."""
        scenario, account, risk = self.scenario, self.account[month], self.risk[month]
        at, count, marked = scenario.at(month), len(account), self.in_default[month] & scenario.marks_defaults
        reported_at, arrears_at = np.full(count, NEVER), np.full(count, NEVER)
        for later in reversed(range(month, month + HORIZON_MONTHS)):
            own = self.account[later] == account
            reported_at = np.where(own & (self.defaults_on[later] > 0), self.defaulted_at(later), reported_at)
            arrears_at = np.where(own & self.falls_behind(later), scenario.at(later + 1), arrears_at)
        texts: dict[float, str] = {}
        random = np.random.default_rng([scenario.seed, 1, month])
        regions = encode_column([f"r{region}" for region in range(scenario.regions)], texts)
        fields = {
            "region": regions[np.arange(count) % scenario.regions],
            "grade": encode_column(list(_GRADES), texts)[risk.astype(np.int64) * len(_GRADES) // len(_RISKS)],
            "utilisation": np.round(expit(0.7 * (_RISKS[risk] + random.standard_normal(count))), 3),
        }
        pd, outcome = np.where(marked, 1.0, self.pd_by_risk[risk]), (reported_at < NEVER).astype(np.int64)
        scored_at, accepted, draw = np.full(count, at), np.ones(count, bool), random.random(count)
        hashed = account.astype(np.int64) * _HASH_FACTOR  # wraps around
        return Loans(scored_at, pd, accepted, outcome, reported_at, draw, fields, texts, None, arrears_at, hashed)

    def defaulted_at(self, month: int) -> Ints:
        return self.scenario.at(month) + self.defaults_on[month].astype(np.int64) * DAY  # type: ignore[no-any-return]

    def cured_at(self, month: int) -> Ints:
        return self.scenario.at(month) + self.cures_on[month].astype(np.int64) * DAY  # type: ignore[no-any-return]

    def falls_behind(self, month: int) -> Bools:
        """Return which accounts are up to date at this month's scores, and behind at the next."""
        return (self.days_past_due[month] == 0) & (self.days_past_due[month + 1] > 0)  # type: ignore[no-any-return]

    @cached_property
    def loans(self) -> Loans:
        """Every score of an account that is not in default, with its outcome. It can serve as a reference."""
        months = [self.scores(month).take(~self.in_default[month]) for month in range(self.scenario.months)]
        columns = ("scored_at", "pd", "accepted", "outcome", "reported_at", "draw", "arrears_at", "account")
        return replace(
            months[0],
            fields={name: np.concatenate([one.fields[name] for one in months]) for name in months[0].fields},
            **{name: np.concatenate([getattr(one, name) for one in months]) for name in columns},  # type: ignore[arg-type]
        )


def simulate_panel(scenario: PanelScenario) -> Panel:
    """Simulate a panel. Apart from a recession, each PD is the true chance of a default within twelve months."""
    random, count = np.random.default_rng([scenario.seed, 0]), scenario.accounts
    fresh, moves = _spread(np.zeros(1), 1)[0], _spread(scenario.persistence * _RISKS, 1 - scenario.persistence**2)
    level = brentq(lambda x: fresh @ _pds(scenario, _hazards(x), moves) - scenario.default_rate, -15, 0)
    hazards, shape = _hazards(level), (scenario.months + HORIZON_MONTHS + _ARREARS_MONTHS + 1, count)
    accounts, (risks, defaults_on, cures_on) = np.zeros(shape, np.int32), np.zeros((3, *shape), np.int8)
    in_defaults, closes, slips = np.zeros((3, *shape), bool)

    account, risk, in_default = np.arange(count), random.choice(len(_RISKS), count, p=fresh), np.zeros(count, bool)
    # Each risk's cumulative chances, end to end, so that one search moves every account.
    steps = (np.cumsum(moves, axis=1) + np.arange(len(_RISKS))[:, None]).ravel()
    for month in range(-_SETTLING_MONTHS, shape[0]):
        hazard, chance = hazards[risk] * _factor(scenario, month, random), random.random(count)
        defaults = ~in_default & (chance < hazard)
        closing = ~in_default & ~defaults & (random.random(count) < scenario.closure_chance)
        cures = in_default & (chance < scenario.cure_chance)
        leaves = closing | (in_default & ~cures & (chance > 1 - scenario.write_off_chance))
        if month >= 0:
            day = random.integers(1, (scenario.at(month + 1) - scenario.at(month)) // DAY + 1, count)
            accounts[month], risks[month], in_defaults[month], closes[month] = account, risk, in_default, closing
            defaults_on[month], cures_on[month] = day * defaults, day * cures
            slips[month] = random.random(count) < scenario.cured_arrears_per_default * hazards[risk]
        in_default = (in_default | defaults) & ~cures
        if month == -1:  # so that no default began before the first scores
            leaves |= in_default
        moved = np.searchsorted(steps, risk + random.random(count)) - risk * len(_RISKS)
        risk, in_default = np.clip(moved, 0, len(_RISKS) - 1), in_default & ~leaves
        risk[leaves] = random.choice(len(_RISKS), leaves.sum(), p=fresh)
        account[leaves] = account.max() + 1 + np.arange(leaves.sum())
    late = _days_past_due(accounts, in_defaults, slips)
    return Panel(
        scenario, _pds(scenario, hazards, moves), accounts, risks, in_defaults, defaults_on, cures_on, closes, late
    )


def first_after(times: Ints, at: Ints) -> Ints:
    """Return the first of the sorted times after each instant."""
    return times[np.searchsorted(times, at, "right")]


def _spread(means: Floats, variance: float) -> Floats:
    """Return for each mean the chances of the risks under a normal distribution."""
    density = np.exp(-((_RISKS - means[:, None]) ** 2) / (2 * max(variance, 1e-4)))
    return density / density.sum(axis=1, keepdims=True)  # type: ignore[no-any-return]


def _hazards(level: float) -> Floats:
    return expit(level + _RISK_SPREAD * _RISKS)  # type: ignore[no-any-return]


def _pds(scenario: PanelScenario, hazards: Floats, moves: Floats) -> Floats:
    pd = np.zeros(len(_RISKS))
    for _ in range(HORIZON_MONTHS):
        pd = hazards + (1 - hazards) * (1 - scenario.closure_chance) * (moves @ pd)
    return pd


def _factor(scenario: PanelScenario, month: int, random: np.random.Generator) -> Floats:
    """Return what multiplies each account's chance of default in a month."""
    spread, recession = scenario.monthly_variation, scenario.recession
    factor = np.full(scenario.accounts, np.exp(random.normal(-(spread**2) / 2, spread)))
    if recession is not None and recession.from_month <= month < recession.until_month:
        factor[slice(None) if recession.region is None else slice(recession.region, None, scenario.regions)] *= (
            recession.factor
        )
    return factor


def _days_past_due(account: SmallInts, in_default: Bools, slips: Bools) -> SmallInts:
    """Return days past due that rise to 90 at a default, and are 30 for a month after a slip."""
    days, stays = in_default * np.int8(90), account[1:] == account[:-1]
    for month in reversed(range(1, len(days) - 1)):
        leading = (days[month + 1] - 30) * (stays[month] & ~in_default[month - 1])
        days[month] = np.maximum(days[month], np.maximum(leading, 30 * slips[month - 1]) * stays[month - 1])
    return days
