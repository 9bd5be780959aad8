"""An incident's title, summary and onset, as its alerts come and go."""

from dataclasses import replace

import pytest

from coverwatch_monitor.alerting.episodes import Episode, Report
from coverwatch_monitor.alerting.incidents import group_into_incidents
from coverwatch_monitor.data.impact import Impact
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import DAY, NEVER

SETTINGS = ModelSettings(horizon="365d", features=("income", "term"))
SHIFTED = "the mean of term has moved from 36 to 48 since 11 January 1970"
ZEROS = {"kind": "repeated", "label": "0", "now": 0.3, "before": 0.0}


def alert(signal, variable, facts, onsets, ended=None, resolution="recovered"):
    """It fires on day 12, and has a report on each onset, ten days apart."""
    impacts = [Impact(**facts, scope="all", onset=day * DAY, earliest=day * DAY, loans=90) for day in onsets]
    reports = [Report((12 + 10 * n) * DAY, "warning", "data", impact) for n, impact in enumerate(impacts)]
    end = (ended * DAY, resolution) if ended else (NEVER, None)
    return Episode((signal, "all", variable, ""), 12 * DAY, *end, reports=reports)


@pytest.mark.parametrize(
    ("resolution", "shift_ended", "ending"),
    [
        ("recovered", None, "from 11 January 1970; related alerts are still open"),
        ("recovered", 60, "from 11 January 1970; back to normal by 21 January 1970"),
        ("rebaselined", 20, "from 11 January 1970"),  # it was accepted, and may well go on
    ],
)
def test_a_change_that_is_over_is_told_in_the_past(resolution, shift_ended, ending):
    broken = alert("data_quality", "income", ZEROS, [10], 20, resolution)
    (incident,) = group_into_incidents([broken, alert("psi", "term", {"title": SHIFTED}, [10], shift_ended)], SETTINGS)
    assert incident.title == f"income was zero for 30% of applicants {ending}"
    assert "It concerned 90 applicants." in incident.summary
    assert (SHIFTED in incident.summary) == (shift_ended is None)


def test_a_segment_that_lags_behind_is_not_quoted_against_the_title():
    lagging = replace(alert("data_quality", "income", ZEROS, [10]), key=("data_quality", "term=60", "income", ""))
    (incident,) = group_into_incidents([alert("data_quality", "income", ZEROS, [10], 20), lagging], SETTINGS)
    assert incident.summary.endswith("takes longer to resolve in other segments.")


def test_an_incident_never_begins_after_it_opened():
    (incident,) = group_into_incidents([alert("psi", "term", {"title": SHIFTED}, [8, 10, 25])], SETTINGS)
    assert incident.onset_at == incident.opened_at == 12 * DAY
