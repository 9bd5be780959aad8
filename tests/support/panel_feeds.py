"""A small panel with cures and closures, as each kind of feed, and its cohorts as pandas counts them."""

from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np
import pandas

from coverwatch.simulation.events import Event, as_times
from coverwatch.simulation.panel import Panel, PanelScenario, simulate_panel
from coverwatch.simulation.panel_events import account_ids, panel_defaults, panel_scores

MONTHS, HORIZON = 7, pandas.Timedelta(days=92)
SCENARIO = PanelScenario(
    seed=3, months=MONTHS, accounts=160, default_rate=0.3, cure_chance=0.3, closure_chance=0.03, marks_defaults=False
)
SETTINGS = {"scoring": "repeated", "horizon": "92d", "grace": "5d", "period": "month", "segments": ["region"]}
TAPE = {"labels": {"default_days_past_due": 90, "good_values": ["closed"], "open_values": ["open"]}}
FEEDS = {
    "defaults": {"label_feed": "defaults_only"},
    "outcomes": {"label_feed": "outcomes"},
    "tape": {"label_feed": "tape", "input": TAPE},
}
END = "2021-12-01"


@cache
def panel(scenario=SCENARIO):
    return simulate_panel(scenario)


@cache
def events(feed, scenario=SCENARIO):
    """The scores and the labels. Outcomes come with no cures, so there a PD of 1 marks the scores in default."""
    simulated, label_months = panel(scenario), scenario.months + 3
    scores, defaults = list(panel_scores(simulated)), list(panel_defaults(simulated, label_months))
    if feed != "outcomes":
        return scores, defaults if feed == "defaults" else list(panel_tape(simulated, range(label_months + 1)))
    truth = list(scores_with_outcomes("defaults", scenario).itertuples())
    labels = [
        {"id": row.id, "scored_at": score["scored_at"], "default": int(row.default)}
        | {"defaulted_at": row.next_default.isoformat() if row.default else None}
        for score, row in zip(scores, truth, strict=True)
    ]
    return [score | {"pd": 1} if row.in_default else score for score, row in zip(scores, truth, strict=True)], labels


def frame(rows):
    table = pandas.DataFrame(rows)
    return table.assign(**{name: pandas.to_datetime(table[name], utc=True) for name in table if name.endswith("_at")})


def scores_with_outcomes(feed, scenario=SCENARIO):
    """Each score with whether it was made in default, and whether the next default is within the horizon."""
    scores, labels = map(frame, events("tape" if feed == "tape" else "defaults", scenario))
    if feed == "tape":
        spells = labels[labels.days_past_due >= 90].rename(columns={"observed_at": "defaulted_at"})
        pairs = scores.reset_index().merge(spells, on="id")
        inside = pairs.defaulted_at == pairs.scored_at
    else:
        spells = labels.groupby(["id", "defaulted_at"], as_index=False).cured_at.max()
        pairs = scores.reset_index().merge(spells, on="id")
        inside = (pairs.defaulted_at == pairs.scored_at) | pairs.scored_at.between(
            pairs.defaulted_at, pairs.cured_at, "left"
        )
    scores["in_default"] = scores.index.isin(pairs["index"][inside])
    scores["next_default"] = pairs[pairs.defaulted_at > pairs.scored_at].groupby("index").defaulted_at.min()
    return scores.assign(default=scores.next_default <= scores.scored_at + HORIZON)


def expected_cohorts(feed):
    scores = scores_with_outcomes(feed).query("not in_default")
    both = pandas.concat([scores.assign(segment="all"), scores.assign(segment="region=" + scores.region)])
    sums = both.groupby([both.scored_at.dt.strftime("%Y-%m"), "segment"]).default.agg(["size", "sum"])
    return {key: tuple(counts) for key, counts in zip(sums.index, sums.to_numpy().tolist(), strict=True)}


def cohorts(project):
    rows = project.rows("SELECT to_char(cohort_start, 'YYYY-MM') AS month, segment, n, defaults FROM coverage")
    return {(row["month"], row["segment"]): (row["n"], row["defaults"]) for row in rows}


def panel_tape(panel: Panel, months: Iterable[int]) -> Iterator[Event]:
    """Yield the tape of some months: a row for each open account, and one for each that has just closed."""
    for month in months:
        (at,) = as_times(np.array([panel.scenario.at(month)]))
        for account, days in zip(account_ids(panel.account[month]), panel.days_past_due[month].tolist(), strict=True):
            yield {"id": account, "observed_at": at, "status": "open", "days_past_due": days}
        for account in account_ids(panel.account[month - 1][panel.closes[month - 1]]) if month else ():
            yield {"id": account, "observed_at": at, "status": "closed", "days_past_due": 0}
