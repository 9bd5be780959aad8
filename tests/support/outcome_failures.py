"""The ways in which a simulated book's outcomes fail. Each takes the scenario, its loans and the day of the onset."""

from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from coverwatch.simulation.outcomes import Outcomes, flattened
from coverwatch.simulation.portfolio import simulate_book, simulate_reference
from coverwatch_monitor.data.loans import encode_column
from coverwatch_monitor.times import DAY, NEVER, YEAR
from tests.support.simulations import Run


def everyone(scenario, loans):
    return True


def in_region(number):
    return lambda scenario, loans: loans.fields["region"] == encode_column([scenario.region_name(number)], {})[0]


def safest_third(scenario, loans):
    return loans.pd < np.quantile(loans.pd, 1 / 3)


def highest(name, share):
    return lambda scenario, loans: loans.fields[name] > np.quantile(loans.fields[name], 1 - share)


richest = highest("income", 0.02)


def with_channels(scenario, loans):
    """Give the loans two fields that their PDs ignore: a channel, and a tenure in months."""
    random, texts = np.random.default_rng([scenario.seed, len(loans), 3]), dict(loans.texts)
    channel = encode_column(["branch", "broker", "online"], texts)[random.choice(3, len(loans), p=[0.5, 0.2, 0.3])]
    fields = {"channel": channel, "tenure": np.floor(random.exponential(58, len(loans)))}
    return replace(loans, fields=loans.fields | fields, texts=texts)


def brokers_with_short_tenure(scenario, loans):
    return (loans.fields["channel"] == encode_column(["broker"], {})[0]) & (loans.fields["tenure"] <= 12)


def _true_pd(outcomes, loans, day):
    return loans.pd if outcomes.log_odds is None else expit(outcomes.log_odds(loans, day))


def raised(scenario, outcomes, odds, onset, among=everyone, days=np.inf):
    """Return outcomes in which new loans' odds are multiplied. Another failure can strike on top of them."""

    def log_odds(loans, day):
        struck = (day >= onset) & (day < onset + days) & among(scenario, loans)
        return logit(_true_pd(outcomes, loans, day)) + np.log(odds) * struck

    return replace(outcomes, log_odds=log_odds)


def new_loans(odds, among=everyone, days=np.inf):
    """Multiply the odds of the loans that are made from the onset on."""

    def strike(scenario, loans, onset, outcomes):
        return raised(scenario, outcomes, odds, onset, among, days).drawn(scenario, loans)

    return strike


def lost_ranking(slope, among=everyone, days=np.inf):
    """Flatten new loans' risk at the same default rate. A slope of 1 gives a Gini of 0.50, and 0.66 one of 0.35."""

    def strike(scenario, loans, onset, outcomes):
        def log_odds(loans, day):
            struck = (day >= onset) & (day < onset + days) & among(scenario, loans)
            return flattened(_true_pd(outcomes, loans, day), slope, struck)

        return replace(outcomes, log_odds=log_odds).drawn(scenario, loans)

    return strike


def recession(factor, days=np.inf):
    """Make all open loans default faster from the onset on."""

    def strike(scenario, loans, onset, outcomes):
        usual = outcomes.hazard or np.ones_like

        def hazard(day):
            return usual(day) * np.where((day >= onset) & (day < onset + days), factor, 1)

        return replace(outcomes, hazard=hazard).drawn(scenario, loans)

    return strike


def lost_reports(share, among=everyone, days=np.inf):
    """Lose a share of the defaults that would be reported from the onset on. Those loans then pass for good."""

    def strike(scenario, loans, onset, outcomes):
        loans = outcomes.drawn(scenario, loans)
        day, draw = (loans.reported_at - scenario.at(0)) / DAY, np.random.default_rng(scenario.seed).random(len(loans))
        lost = (loans.reported_at < NEVER) & (day >= onset) & (day < onset + days) & (draw < share)
        lost &= among(scenario, loans)
        return replace(
            loans, outcome=np.where(lost, 0, loans.outcome), reported_at=np.where(lost, NEVER, loans.reported_at)
        )

    return strike


def healthy(scenario, loans, onset, outcomes):
    return outcomes.drawn(scenario, loans)


def winters(swing):
    """Return a hazard that peaks each 15 January."""
    return lambda day: 1 + swing * np.cos(2 * np.pi * (day - 14) * DAY / YEAR)


def reported_monthly(loans):
    """Hold each report back until the end of its month."""

    def held(times):
        month = np.minimum(times, 2**60).astype("datetime64[us]").astype("datetime64[M]")
        return np.where(times < NEVER, (month + 1).astype("datetime64[us]").astype(np.int64) - DAY // 2, NEVER)

    arrears_at = None if loans.arrears_at is None else held(loans.arrears_at)
    return replace(loans, reported_at=held(loans.reported_at), arrears_at=arrears_at)


def paused_over_christmas(loans):
    """Hold the reports of 20 December to 6 January back until 7 January."""
    dated = loans.reported_at < NEVER
    shifted = (np.where(dated, loans.reported_at, 0) + 12 * DAY).astype("datetime64[us]")
    new_year = shifted.astype("datetime64[Y]").astype("datetime64[us]").astype(np.int64)
    paused = dated & (loans.reported_at < new_year + 6 * DAY)
    return replace(loans, reported_at=np.where(paused, new_year + 6 * DAY, loans.reported_at))


def _as_they_are(loans):
    return loans


def struck_run(
    scenario,
    strike=healthy,
    onset=0,
    outcomes=Outcomes(),  # noqa: B008
    feed=_as_they_are,
    fields=_as_they_are,
    **settings,
):
    """Return a run on a book that fails at the onset, with a healthy reference of the same habits.

    `fields` changes the loans before their outcomes are drawn, and `feed` afterwards.
    """
    loans = feed(strike(scenario, fields(simulate_book(scenario)), onset, outcomes))
    reference = outcomes.drawn(scenario, fields(simulate_reference(scenario)), sample=1)
    return Run(scenario, loans, feed(reference), **settings)
