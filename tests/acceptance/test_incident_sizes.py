"""Each incident's loans, defaults and exposure, recomputed with pandas from the events, for the dates in its title."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

START, DAY, WEEK = pd.Timestamp("2021-01-04", tz="UTC"), pd.Timedelta(days=1), pd.Timedelta(days=7)
HORIZON, DAYS = 16 * WEEK, 52 * 7
MANUAL = Path(__file__).parents[2] / "docs/reference/exposure-and-versions.md"


def loans_of(random, count, first_day, days):
    """Loans whose PDs are right, and that default at any age from a week on."""
    scored_at = START + pd.to_timedelta(np.sort(random.uniform(first_day, first_day + days, count)), "D").floor("s")
    loans = pd.DataFrame({"id": [f"{first_day}-{n}" for n in range(count)], "scored_at": scored_at})
    loans["pd"], loans["region"] = random.beta(3, 40, count).round(4), random.choice(["north", "south"], count)
    loans["amount"], loans["accepted"] = random.lognormal(9, 0.6, count).round(), random.random(count) < 0.9
    return with_defaults(random, loans.assign(reported_at=pd.Series(pd.NaT, dtype=scored_at.dtype)), loans.pd)


def with_defaults(random, loans, chance, reported_from=None, reported_until=None):
    when = loans.scored_at + pd.to_timedelta(random.uniform(7, HORIZON / DAY, len(loans)), "D").floor("s")
    is_new = (random.random(len(loans)) < chance) & loans.reported_at.isna() & loans.accepted
    if reported_from is not None:
        is_new &= (when >= reported_from) & (when < reported_until)
    return loans.assign(reported_at=loans.reported_at.mask(is_new, when))


def drifting(random, kind):
    loans = loans_of(random, 26_000, 0, DAYS)
    onset = START + int(random.integers(18, 24)) * WEEK
    end = onset + (12 if "ended" in kind else 99) * WEEK
    chance = loans.pd * random.uniform(1.5, 2.5) * ((loans.region == "north") | (random.random() < 0.5))
    if "economy" in kind:
        return with_defaults(random, loans, chance, onset, end)
    return with_defaults(random, loans, chance * loans.scored_at.between(onset, end))


def dates_in(title):
    return [pd.Timestamp(date, tz="UTC") for date in re.findall(r"(?:since|from|until) (\d+ \w+ \d{4})", title)]


def weeks(times):
    return (times - START) // WEEK


def recomputed(incident, loans, reference):
    onset, end, *_ = [*dates_in(incident["title"]), incident["measured_at"]]
    measured_at, by_report = incident["measured_at"], "open book" in incident["title"]
    if "matured" in incident["title"]:
        end = min(end, measured_at - HORIZON)
    loans = loans[loans.accepted & ((incident["segment"] == "all") | ("region=" + loans.region == incident["segment"]))]
    own = loans[(loans.scored_at >= (onset - HORIZON if by_report else onset)) & (loans.scored_at < end)]
    first, last = (onset, end) if by_report else (START, measured_at)
    bad = own[(own.reported_at >= first) & (own.reported_at < last)]
    ages = np.sort((weeks(reference.reported_at) - weeks(reference.scored_at)).dropna())

    def share_before(at):
        return np.searchsorted(ages, weeks(at) - weeks(own.scored_at)) / len(ages)

    expected = (own.pd * (share_before(last) - share_before(first))).sum()
    excess = bad.amount.sum() - incident["expected_defaults"] * np.average(own.amount, weights=own.pd)
    return {
        "loans": len(own),
        "defaults": len(bad),
        # The engine calibrates the PDs to the reference, whose 1,250 defaults fix their level to within 3%.
        "expected_defaults": pytest.approx(expected, rel=0.1),
        "excess_defaults": pytest.approx(len(bad) - incident["expected_defaults"], abs=0.05),
        "exposure": pytest.approx(own.amount.sum()),
        "excess_exposure": pytest.approx(excess),
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "kind"), list(enumerate(["lending", "economy", "ended lending", "ended economy", "undated lending"]))
)
def test_an_incident_on_loans_has_the_sizes_of_the_dates_in_its_title(project, seed, kind):
    random = np.random.default_rng(seed)
    reference, loans = loans_of(random, 20_000, -700, 364), drifting(random, kind)

    def labels(frame):
        observed_at = frame.reported_at.fillna(frame.scored_at + HORIZON)
        dated = frame.assign(default=frame.reported_at.notna(), observed_at=observed_at)[frame.accepted]
        return dated.drop(columns=["reported_at", *["observed_at"] * ("undated" in kind)])

    files = {name: project.folder / f"{name}.csv" for name in ("reference", "scores", "labels")}
    labels(reference).to_csv(files["reference"], index=False)
    loans.drop(columns="reported_at").to_csv(files["scores"], index=False)
    labels(loans).filter(["id", "default", "observed_at"]).to_csv(files["labels"], index=False)
    settings = {"horizon": "112d", "grace": "0s", "period": "week", "segments": ["region"], "exposure": "amount"}
    project.configure(reference="reference.csv", **settings)
    project.replay(files["scores"], files["labels"], (START + DAYS * DAY).isoformat())

    incidents = project.rows("SELECT * FROM incidents WHERE defaults IS NOT NULL")
    assert incidents
    for incident in incidents:
        wanted = recomputed(incident, loans, reference)
        assert {name: incident[name] for name in wanted} == wanted, incident["title"]
        assert f"{incident['loans']:,} loans" in incident["summary"]
        if incident["resolved_at"] is None and "dated" not in kind:
            assert incident["measured_at"] == START + DAYS * DAY
    if kind == "lending":
        query = re.search(r"```sql\n(.*?)```", MANUAL.read_text(), re.DOTALL)[1]
        names = "id", "loans", "defaults", "exposure"
        assert project.rows(query) == [{name: incident[name] for name in names} for incident in incidents]
    project.run("verify")


def panel(random, recession):
    """Accounts that are scored on the first of each month until they default. In a recession their odds treble."""
    chances, balances = random.beta(3, 40, 5000), random.integers(500, 5000, 5000)
    first_months, is_open, scores, defaults = random.integers(-20, 34, 5000), np.ones(5000, bool), [], []
    for month, at in enumerate(pd.date_range("2021-01-01", periods=34, freq="MS", tz="UTC")):
        ids = np.flatnonzero(is_open & (first_months <= month))
        scores.append(pd.DataFrame({"id": ids, "scored_at": at, "pd": chances[ids].round(4), "balance": balances[ids]}))
        hazard = (1 - (1 - chances[ids]) ** (1 / 12)) * (3 if month in recession else 1)
        is_open[bad := ids[random.random(len(ids)) < hazard]] = False
        when = at + pd.to_timedelta(random.integers(1, 27, len(bad)), "D")
        defaults.append(pd.DataFrame({"id": bad, "defaulted_at": when, "observed_at": when}))
    return pd.concat(scores), pd.concat(defaults), balances


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "recession"), [(0, range(16, 22)), (1, range(16, 99))])
def test_an_incident_on_accounts_counts_its_fullest_month_and_each_default_once(project, seed, recession):
    scores, defaults, balances = panel(np.random.default_rng(seed), recession)
    scores.to_csv(project.folder / "scores.csv", index=False)
    defaults.to_csv(project.folder / "labels.csv", index=False)
    settings = {"scoring": "repeated", "label_feed": "defaults_only", "exposure": "balance"}
    project.configure(horizon="12mo", period="month", **settings)
    project.replay(project.folder / "scores.csv", project.folder / "labels.csv")

    incidents = project.rows("SELECT * FROM incidents WHERE defaults IS NOT NULL")
    assert incidents
    for incident in incidents:
        onset, end, *_ = [*dates_in(incident["title"]), incident["measured_at"]]
        months = scores[(scores.scored_at >= onset) & (scores.scored_at < end)].groupby("scored_at")
        own = max(reversed([month for _, month in months]), key=len)
        bad = defaults[(defaults.observed_at >= onset) & (defaults.observed_at < end)]
        sizes = incident["loans"], incident["exposure"], incident["defaults"]
        assert sizes == (len(own), own.balance.sum(), len(bad)), incident["title"]
        expected = incident["expected_defaults"] * np.average(own.balance, weights=own.pd)
        assert incident["excess_exposure"] == pytest.approx(balances[bad.id].sum() - expected)
        assert (incident["resolved_at"] is None) == (33 in recession)
    project.run("verify")
