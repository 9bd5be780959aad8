"""The demo's lender: its three books, and what goes wrong in two of them.

A seed always gives the same loans. Only their dates move, so that the books end today.
"""

from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from itertools import chain

import numpy as np
import xgboost
from scipy.special import expit, logit

from coverwatch.simulation.events import Event, arrears_events, as_times, label_events, reference_events, score_events
from coverwatch.simulation.failures import Failure, overwritten, rescored
from coverwatch.simulation.outcomes import Outcomes
from coverwatch.simulation.panel import HORIZON_MONTHS, PanelScenario, simulate_panel
from coverwatch.simulation.panel_events import panel_defaults, panel_scores
from coverwatch.simulation.portfolio import Drift, Scenario, Scorer, simulate_book, simulate_reference
from coverwatch_monitor.arrays import Floats, Ints
from coverwatch_monitor.data.loans import Loans
from coverwatch_monitor.times import NEVER, to_micros

CARDS, OVERDRAFTS, INSTALMENTS = "cards", "overdrafts", "instalments"
CHALLENGER = "instalments_v2"
# Days count from the start of the book of cards.
TODAY = 640
BAD_REGION, BAD_ODDS_RATIO, BAD_FROM_DAY = "south", 3, TODAY - 270
BROKEN_FIELD = "income"
BREAK = Failure(rescored(overwritten(**{BROKEN_FIELD: 0})), share=0.3, from_day=TODAY - 45, until_day=TODAY - 42)
RISE, DECIDED_ON_DAY = Drift(TODAY - 330, odds_ratio=2), TODAY - 190

_CARDS = Scenario(
    days=TODAY + 1,
    loans_per_year=24_000,
    reference_rows=24_000,
    default_rate=0.06,
    declined_share=0.05,
    yearly_growth=1.1,
)
_OVERDRAFTS = PanelScenario(months=21, accounts=2000, default_rate=0.05)
_INSTALMENTS = Scenario(
    days=400,
    loans_per_year=20_000,
    monthly_variation=0.03,
    default_rate=0.08,
    regions=1,
    horizon_days=90,
    first_default_day=15,
    declined_share=0.1,
)
_FIELDS = ("region", "gender", *_CARDS.features)
_EMPTY_LABEL = dict.fromkeys(("id", "default", "observed_at", "arrears_at"))


@dataclass(frozen=True)
class Book:
    """One model's events. Scores and labels are in order of time."""

    scores: list[Event]
    labels: list[Event]
    reference: list[Event]


def simulate_lender(seed: int, now: datetime) -> dict[str, Book]:
    """Return each model's events up to `now`."""
    return {CARDS: _cards(seed, now), OVERDRAFTS: _overdrafts(seed, now)}


def simulate_instalments(seed: int, now: datetime) -> Book:
    """Return a book of short loans, whose fix is soon proved. The demo replays it in two stages."""
    first_day = TODAY - _INSTALMENTS.days
    rise = replace(RISE, from_day=RISE.from_day - first_day)
    scenario = replace(_INSTALMENTS, seed=seed + 2, drifts=(rise,))
    shift, horizon = to_micros(date_of(first_day, now)) - scenario.at(0), scenario.horizon_days
    book, reference = (
        _moved(replace(loans, fields={"amount": (loans.fields["income"] / 50).round(-1)}), shift)
        for loans in (simulate_book(scenario), simulate_reference(scenario))
    )
    labels = label_events(book, horizon, to_micros(now))
    return Book(list(score_events(book, ["amount"])), list(labels), list(reference_events(reference, [], horizon)))


def challenger_to(book: Book, seed: int) -> Book:
    """Return the scores of a model that has lost some of the first's information. It has no labels of its own."""
    rng = np.random.default_rng(seed)

    def rescored_events(events: list[Event]) -> list[Event]:
        pds = expit(logit([event["pd"] for event in events]) + rng.normal(-0.1, 0.5, len(events)))
        return [event | {"pd": round(pd, 5)} for event, pd in zip(events, pds.tolist(), strict=True)]

    return Book(rescored_events(book.scores), [], rescored_events(book.reference))


def date_of(day: float, now: datetime) -> datetime:
    """Return when a day of the book of cards begins."""
    return now.astimezone(UTC).replace(hour=0, minute=0, second=0, microsecond=0) + timedelta(days=day - TODAY)


def time_of(event: Event) -> str:
    """Return when a score was made or a label became known, as a text that sorts in order of time."""
    return str(event.get("scored_at") or event["observed_at"])


def _cards(seed: int, now: datetime) -> Book:
    scenario, outcomes = replace(_CARDS, seed=seed), Outcomes(_true_log_odds, cures_per_default=1)
    model = _train(simulate_reference(replace(scenario, reference_rows=100_000, declined_share=0), sample=2))
    shift, end, horizon = to_micros(date_of(0, now)) - scenario.at(0), to_micros(now), scenario.horizon_days

    applicants = simulate_book(scenario)
    # A broken field changes the scores and the decisions, but not how risky anyone is.
    book = outcomes.drawn(scenario, replace(BREAK.strike(scenario, applicants), pd=applicants.pd))
    reference = outcomes.drawn(scenario, simulate_reference(scenario), sample=1)
    book, reference = (_moved(replace(loans, pd=model(loans)), shift) for loans in (book, reference))
    book = book.take(book.scored_at < end)
    arrears = (event | {"observed_at": event["arrears_at"]} for event in arrears_events(book, end))
    return Book(
        list(score_events(book, _FIELDS)),
        sorted((_EMPTY_LABEL | label for label in chain(label_events(book, horizon, end), arrears)), key=time_of),
        list(reference_events(reference, _FIELDS, horizon)),
    )


def _overdrafts(seed: int, now: datetime) -> Book:
    """Simulate accounts that were last scored at the end of last month. Nothing goes wrong with them."""
    year, month = divmod(12 * now.astimezone(UTC).year + now.astimezone(UTC).month - 1 - _OVERDRAFTS.months, 12)
    scenario = replace(_OVERDRAFTS, seed=seed, start=datetime(year, month + 1, 1, tzinfo=UTC))
    earlier = replace(scenario, seed=seed + 10**6, start=scenario.start.replace(year=year - 2), months=HORIZON_MONTHS)
    panel, (end,) = simulate_panel(scenario), as_times(np.array([to_micros(now)]))
    return Book(
        list(panel_scores(panel)),
        sorted((label for label in panel_defaults(panel, scenario.months) if time_of(label) < end), key=time_of),
        list(panel_scores(simulate_panel(earlier), outcomes=True)),
    )


def _true_log_odds(loans: Loans, days: Floats) -> Floats:
    (region,) = (code for code, text in loans.texts.items() if text == BAD_REGION)
    gone_bad = (loans.fields["region"] == region) & (days >= BAD_FROM_DAY)
    return logit(loans.pd) + np.log(BAD_ODDS_RATIO) * gone_bad  # type: ignore[no-any-return]


def _moved(loans: Loans, by_micros: int) -> Loans:
    def later(times: Ints) -> Ints:
        return times + by_micros * (times < NEVER)

    return replace(
        loans,
        scored_at=later(loans.scored_at),
        reported_at=later(loans.reported_at),
        arrears_at=None if loans.arrears_at is None else later(loans.arrears_at),
    )


def _train(history: Loans) -> Scorer:
    numeric = _CARDS.features[:-1]

    def matrix(loans: Loans) -> xgboost.DMatrix:
        return xgboost.DMatrix(np.column_stack([loans.fields[name] for name in numeric]), nthread=1)

    training = matrix(history)
    training.set_label(history.outcome)
    # One thread gives the same trees on every run.
    parameters = {
        "objective": "binary:logistic",
        "max_depth": 3,
        "eta": 0.1,
        "min_child_weight": 20,
        "nthread": 1,
    }
    booster = xgboost.train(parameters, training, num_boost_round=120)
    return lambda loans: booster.predict(matrix(loans)).astype(np.float64)
