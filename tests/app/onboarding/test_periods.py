"""`init` proposes a period that brings enough applicants."""

import pandas as pd
import pytest

from coverwatch.config.loader import load_config


@pytest.mark.parametrize(
    ("a_day", "days", "expected"), [(5, 200, "month"), (10, 200, "week"), (60, 200, "day"), (5, 60, "day")]
)
def test_a_small_book_gets_a_longer_period(project, a_day, days, expected):
    dates = pd.date_range("2020-03-01", periods=days).repeat(a_day)
    scores = pd.DataFrame({"id": range(len(dates)), "scored_at": dates, "pd": 0.05})
    scores.to_csv(project.folder / "s.csv", index=False)
    project.config.write_text("")
    project.run("init", "--model", "m", "--scores", project.folder / "s.csv")
    assert load_config(project.config).models["m"].period == expected
