"""Horizons in calendar months: one rule in Python and SQL, from the ledger to retention."""

from datetime import UTC, date, datetime, timedelta
from itertools import pairwise

import numpy as np
import pytest

from coverwatch import Monitor
from coverwatch.rendering.formats import show
from coverwatch_monitor.settings.doubts import doubts_about
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import DAY, MINUTE, Span, parse_duration, to_datetime, to_micros
from coverwatch_storage.models.horizons import postgres_zone
from tests.support.books import label, on, score

# The day of the score, the last day of twelve months, and the day after.
WINDOWS = [
    ("2022-03-31", "2023-03-31", "2023-04-01"),
    ("2023-02-28", "2024-02-29", "2024-03-01"),
    ("2023-03-31", "2024-03-31", "2024-04-01"),
    ("2024-02-28", "2025-02-28", "2025-03-01"),
    ("2024-02-29", "2025-02-28", "2025-03-01"),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("period", "horizon", "feed"),
    [("month", "12mo", "defaults_only"), ("day", "1y", "outcomes"), ("month", "1y", "tape")],
)
def test_the_last_day_of_the_horizon_counts_and_the_next_does_not(project, period, horizon, feed):
    rows = [
        {
            "id": f"{scored} {outcome}",
            "scored_at": scored,
            "pd": 0.1,
            "default": 1,
            "defaulted_at": at,
            "observed_at": at,
        }
        for scored, *ends in WINDOWS
        for outcome, at in zip((1, 0), ends, strict=True)
    ]
    project.write("reference.jsonl", rows)
    project.configure(
        horizon=horizon, period=period, label_feed=feed, timezone="Australia/Sydney", reference="reference.jsonl"
    )
    project.replay(rows, as_of="2025-06-01")
    project.replay(labels=rows, as_of="2025-06-01")
    assert all(row["outcome"] == int(row["id"][-1]) for row in project.rows("TABLE loans"))
    assert [row["outcome"] for row in project.rows("TABLE reference_loans ORDER BY row_number")] == [1, 0] * 5
    assert project.rows("SELECT sum(n) AS n, sum(defaults) AS bad FROM coverage") == [{"n": 10, "bad": 5}]
    assert {row["default_rate"] for row in project.rows("TABLE estimates")} == {0.5}
    project.run("verify")


@pytest.mark.parametrize("zone", ["America/Santiago", "CET"])
def test_python_and_postgres_agree(project, zone):
    settings = ModelSettings(horizon="1y", timezone=zone)
    project.configure(horizon="1y").replay([score("a")])
    query = """
        SELECT at, months, coverwatch.later(at, months, '24 hours', %s)
        FROM generate_series(timestamptz '2023-01-01', '2024-12-31', '150 minutes') at, unnest('{1, 12}'::int[]) months
    """
    for row in project.rows(query, postgres_zone(settings)):
        assert Span(row["months"], DAY).after(to_micros(row["at"]), settings.calendar.zone) == to_micros(row["later"])


@pytest.mark.parametrize("period", ["hour", "day", "week", "month"])
@pytest.mark.parametrize("horizon", ["1mo", "1y"])
def test_cohorts_are_judged_in_order_and_once_all_their_horizons_have_ended(period, horizon):
    settings = ModelSettings(horizon=horizon, grace="0s", period=period, timezone="Europe/London")
    calendar, first = settings.calendar, to_micros(datetime(2024, 1, 20, tzinfo=UTC))
    cohorts = range(calendar.index(first), calendar.index(first + (75 if period == "hour" else 800) * DAY))
    assert all(earlier < later for earlier, later in pairwise(map(settings.judged_at, cohorts)))
    for cohort in cohorts:
        judged = settings.judged_at(cohort)
        assert 0 < judged - settings.horizon_span.after(calendar.end(cohort) - MINUTE, calendar.zone) <= DAY + DAY // 24
        assert (settings.first_unjudged(judged - 1), settings.first_unjudged(judged)) == (cohort, cohort + 1)


def test_grace_and_windows_take_months():
    settings = ModelSettings(horizon="1y", grace="1mo", period="month", stability_window="3mo", retention="7y")
    january = settings.calendar.index(to_micros(datetime(2023, 1, 5, tzinfo=UTC)))
    assert to_datetime(settings.judged_at(january)).date() == date(2024, 3, 1)
    assert settings.window_periods(settings.stability_window) == 3
    assert timedelta(microseconds=parse_duration("1y")) == timedelta(days=365.25)
    assert (str(settings.wait), show("3mo", "duration"), show("1 y", "duration")) == ("13 months", "3 months", "1 year")


@pytest.mark.slow
def test_retention_and_late_labels_give_the_figures_of_one_replay(new_project):
    random, settings = np.random.default_rng(1), {"horizon": "1mo", "grace": "2d", "label_feed": "defaults_only"}
    scores = [score(f"{day}-{i}", day + i / 4) for day in range(150) for i in range(4)]
    labels = [label(f"{day}-1", 1, None, day + int(random.integers(26, 34))) for day in range(150)]
    whole, kept = new_project().configure(**settings), new_project().configure(**settings, retention="3mo")
    whole.replay(scores, labels, on(200))
    kept.replay(scores, labels[:115], on(170))
    kept.replay(labels=labels[115:], as_of=on(200))
    assert kept.value("SELECT count(*) FROM loans") < len(scores)
    assert kept.figures() == whole.figures()
    kept.run("verify")


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ({"horizon": "12m"}, 'write "12mo"'),
        ({"horizon": "1y", "grace": "1m"}, 'write "1mo"'),
        ({"horizon": "1d", "period": "month"}, "far shorter"),
        ({"horizon": "1y", "period": "minute"}, "a longer period"),
        ({"horizon": "12m", "period": "minute"}, None),
        ({"horizon": "14d", "period": "month", "grace": "0m"}, None),
    ],
)
def test_an_absurd_duration_is_doubted(settings, remedy):
    assert [remedy in doubt for doubt in doubts_about(ModelSettings(**settings))] == [True] * bool(remedy)


def test_twelve_minutes_are_warned_of_wherever_settings_are_loaded(project):
    project.configure(horizon="12m", period="month")
    assert '"12mo"' in project.attempt("check").out
    assert '"12mo"' in project.attempt("replay", "--scores", project.write("s", [score("a")])).err
    with pytest.warns(UserWarning, match='"12mo"'):
        Monitor(project.config).close()
