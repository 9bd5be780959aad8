"""An incident's title, summary and onset, as its alerts come and go."""

from dataclasses import replace

import pytest

from coverwatch_monitor.alerting.episodes import Episode, Report
from coverwatch_monitor.alerting.incidents import group_into_incidents
from coverwatch_monitor.data.impact import Impact
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import DAY, NEVER

SETTINGS = ModelSettings(horizon="365d", features=("income", "term"))
BROKEN = "income has been zero for 30% of applicants since 11 January 1970, and lately for 4.5%"
SHIFTED = "the mean of term has moved from 36 to 48 since 11 January 1970"


def alert(signal, variable, title, onsets, ended=None, resolution="recovered"):
    """It fires on day 12, and has a report on each onset, ten days apart."""
    impacts = [Impact(title=title, scope="all", onset=day * DAY, earliest=day * DAY, loans=90) for day in onsets]
    reports = [Report((12 + 10 * n) * DAY, "warning", "data", impact) for n, impact in enumerate(impacts)]
    end = (ended * DAY, resolution) if ended else (NEVER, None)
    return Episode((signal, "all", variable, ""), 12 * DAY, *end, reports=reports)


@pytest.mark.parametrize(
    ("resolution", "shift_ended", "ending"),
    [
        (
            "recovered",
            None,
            "from 11 January 1970; back to normal by 21 January 1970, but alerts on term are still open",
        ),
        ("recovered", 60, "from 11 January 1970; back to normal by 21 January 1970"),
        ("rebaselined", 20, "from 11 January 1970"),  # it was accepted, and may well go on
    ],
)
def test_a_change_that_is_over_is_told_in_the_past(resolution, shift_ended, ending):
    broken = alert("data_quality", "income", BROKEN, [10], 20, resolution)
    (incident,) = group_into_incidents([broken, alert("psi", "term", SHIFTED, [10], shift_ended)], SETTINGS)
    assert incident.title == f"income was zero for 30% of applicants {ending}"
    assert incident.summary.startswith("It concerned 90 applicants.")
    assert (SHIFTED in incident.summary) == (shift_ended is None)


def test_a_segment_that_lags_behind_is_not_quoted_against_the_title():
    lagging = replace(alert("data_quality", "income", BROKEN, [10]), key=("data_quality", "term=60", "income", ""))
    (incident,) = group_into_incidents([alert("data_quality", "income", BROKEN, [10], 20), lagging], SETTINGS)
    assert incident.summary.endswith("takes longer to resolve in other segments.")


def test_an_onset_that_moves_past_the_opening_gives_way_to_the_last_one_before_it():
    (incident,) = group_into_incidents([alert("psi", "term", SHIFTED, [8, 10, 25])], SETTINGS)
    assert (incident.title, incident.onset_at) == (SHIFTED, 10 * DAY)
    assert incident.summary.endswith("first signs are older, from about 1970-01-11.")
