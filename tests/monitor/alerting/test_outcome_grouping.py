"""An alert on outcomes joins the incident whose scope, onset and size account for it, and no other."""

import pytest
from msgspec.structs import replace

from coverwatch_monitor.alerting.episodes import Episode, Report
from coverwatch_monitor.alerting.incidents import group_into_incidents
from coverwatch_monitor.data.impact import Condition, Estimate, Impact
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import DAY, NEVER

SETTINGS = ModelSettings(horizon="365d", segments=("region",))
NORTH, SOUTH = "region=north", "region=south"


def alert(signal, scope, *, day, onset, times=2.0, expected=30, ended=None, finding=1, updated=None):
    defaults = round(times * expected)
    impact = Impact(
        kind=signal,
        scope=scope,
        onset=onset * DAY,
        earliest=(onset - 20) * DAY,
        finding=finding,
        size=times - 1,
        now=defaults,
        before=expected,
        estimate=Estimate(times / 1.1, times, times * 1.1),
        defaults=None if signal == "ranking" else defaults,
        expected_defaults=None if signal == "ranking" else expected,
    )
    reports = [Report(at * DAY, "warning", "outcomes", impact) for at in (day, updated) if at]
    end = (ended * DAY, "recovered") if ended else (NEVER, None)
    return Episode((signal, scope, "", ""), day * DAY, *end, reports=reports)


def grouped(*episodes):
    return group_into_incidents(episodes, SETTINGS)


BOOK = alert("early_defaults", "all", day=300, onset=100, times=1.3, expected=900)


@pytest.mark.parametrize(
    ("later", "incidents"),
    [
        (alert("calibration", "all", day=520, onset=110, times=1.3), 1),
        (alert("calibration", NORTH, day=900, onset=450, times=1.5), 1),
        (alert("calibration", NORTH, day=900, onset=450, times=5), 2),
        (alert("early_defaults", NORTH, day=750, onset=600, times=5, finding=2), 2),
        (alert("ranking", "all", day=320, onset=120), 1),
        (alert("ranking", "all", day=750, onset=600), 2),
    ],
    ids=["confirmed", "a part seen late", "a far worse part", "a cause of its own", "two effects", "another kind"],
)
def test_an_open_rise_accounts_only_for_what_is_no_larger_or_began_with_it(later, incidents):
    assert len(grouped(BOOK, later)) == incidents


@pytest.mark.parametrize("scope", ["all", SOUTH])
def test_a_region_hides_no_later_cause_around_it_or_beside_it(scope):
    north = alert("calibration", NORTH, day=517, onset=100, times=3)
    later = alert("early_defaults", scope, day=700, onset=520)
    assert [incident.segment for incident in grouped(north, later)] == [NORTH, scope]


def test_matured_loans_confirm_an_ended_incident_without_opening_it_again():
    early = alert("early_defaults", "all", day=250, onset=100, ended=420)
    (incident,) = grouped(early, alert("calibration", "all", day=510, onset=105, expected=80))
    assert (incident.resolved_at, len(incident.episodes), incident.escalations) == (420 * DAY, 2, [])
    assert (incident.defaults, incident.expected_defaults, incident.measured_at) == (60, 30, 250 * DAY)


def test_matured_loans_that_stay_bad_for_years_do_open_it_again():
    early = alert("early_defaults", "all", day=250, onset=100, ended=420)
    (incident,) = grouped(early, alert("calibration", "all", day=510, onset=105, updated=1700))
    assert incident.resolution is None


def test_a_relapse_is_a_new_incident():
    first = alert("early_defaults", "all", day=250, onset=100, ended=420)
    assert len(grouped(first, alert("early_defaults", "all", day=430, onset=110, finding=2))) == 2


@pytest.mark.parametrize(("slope_lost", "incidents"), [(0.9, 1), (0.3, 2)])
def test_a_later_weak_spot_is_no_news_where_the_pds_hardly_rank(slope_lost, incidents):
    spot = alert("weak_spot", "all", day=750, onset=600, times=5)
    facts = {
        "group": (Condition("income", above=1000),),
        "figures": {"all_expected": 900, "rest": 1},
        "scored_until": 750 * DAY,
    }
    spot.reports[0] = Report(750 * DAY, "warning", "outcomes", replace(spot.reports[0].impact, **facts))
    assert len(grouped(alert("ranking", "all", day=300, onset=100, times=1 + slope_lost), spot)) == incidents
