"""`init` proposes a closure only if it comes back every year."""

from datetime import date

import pandas as pd
import pytest

from coverwatch.config.loader import load_config
from coverwatch_monitor.settings.closed_days import Yearly

DAYS = pd.bdate_range("2020-03-01", "2023-02-28")
CHRISTMAS = DAYS.strftime("%m-%d") >= "12-24"


@pytest.mark.parametrize(
    ("closed", "expected"),
    [
        (CHRISTMAS, (Yearly(("12-24", "01-02")),)),
        (CHRISTMAS & (DAYS.year != 2021), ()),
        (CHRISTMAS & (DAYS.date > date(2022, 1, 1)), ()),
        (DAYS.day > 3, ()),
    ],
)
def test_only_a_yearly_gap_is_proposed(project, closed, expected):
    days = DAYS[~closed].repeat(2)
    pd.DataFrame({"id": range(len(days)), "scored_at": days, "pd": 0.05}).to_csv(project.folder / "s.csv", index=False)
    project.config.write_text("")
    project.run("init", "--model", "m", "--scores", project.folder / "s.csv")
    assert load_config(project.config).models["m"].closed_days == expected
