"""An alert on defaults that may be false never hides a real cause, and a real cause stays one incident."""

from dataclasses import replace

import pytest
from msgspec import structs

from coverwatch_monitor.alerting.episodes import Episode, Report
from coverwatch_monitor.alerting.incidents import group_into_incidents
from coverwatch_monitor.data.impact import Impact
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import DAY

SETTINGS = ModelSettings(horizon="365d", segments=("region",))
NORTH, SOUTH = "region=north", "region=south"


def report(day, scope, onset, earliest=None, expected=15):
    """Defaults have doubled. With 15 expected, that has only just passed a limit."""
    dates = {"onset": onset * DAY, "earliest": (onset if earliest is None else earliest) * DAY}
    impact = Impact(title=f"{scope} since {onset}", scope=scope, **dates, size=1, excess_defaults=expected, evidence=1)
    return Report(day * DAY, "critical", "outcomes", impact)


def alert(signal, segment, *reports):
    return Episode((signal, segment, "", ""), reports[0].at, reports=list(reports))


def titles(*episodes):
    return [incident.title for incident in group_into_incidents(episodes, SETTINGS)]


@pytest.mark.parametrize(
    "real",
    [
        report(604, SOUTH, 582, earliest=217),  # another region's open book
        report(604, "all", 442, earliest=400),  # the whole book's new lending
        report(604, "all", 582, earliest=217),  # a recession
    ],
)
def test_a_real_cause_opens_its_own_incident_beside_a_doubtful_one(real):
    doubtful = alert("calibration", NORTH, report(517, NORTH, 102))
    assert titles(doubtful, alert("early_defaults", real.impact.scope, real)) == [
        f"{NORTH} since 102",
        real.impact.title,
    ]


def test_the_doubtful_incident_does_not_retell_the_real_one():
    doubtful = alert("early_defaults", NORTH, report(298, NORTH, 108), report(505, "all", 426, earliest=61))
    recession = alert("early_defaults", "all", report(431, "all", 426, earliest=61))
    assert titles(doubtful, recession) == [f"{NORTH} since 108", "all since 426"]


def test_a_region_that_has_long_been_bad_explains_the_whole_books_late_alert():
    bad = alert("early_defaults", NORTH, report(620, NORTH, 410), report(780, NORTH, 410, expected=90))
    assert len(titles(bad, alert("early_defaults", "all", report(800, "all", 700, earliest=335)))) == 1


@pytest.mark.parametrize("scope", ["all", SOUTH])
def test_alerts_that_agree_on_the_onset_are_one_incident_however_weak(scope):
    first = alert("early_defaults", NORTH, report(560, NORTH, 410))
    assert len(titles(first, alert("early_defaults", scope, report(640, scope, 430, earliest=400)))) == 1


def test_a_far_larger_rise_that_is_certain_at_once_is_a_new_incident():
    doubtful = alert("early_defaults", NORTH, report(485, NORTH, 365, earliest=0))
    surge = report(516, "all", 485, earliest=120)
    surge = replace(surge, impact=structs.replace(surge.impact, size=3, excess_defaults=280, evidence=40))
    assert len(titles(doubtful, alert("early_defaults", "all", surge))) == 2


@pytest.mark.parametrize(("early", "matured"), [(15, 40), (40, 15)])
def test_the_extra_defaults_are_those_of_the_alert_that_gives_the_title(early, matured):
    alerts = [
        alert("early_defaults", "all", report(560, "all", 410, expected=early)),
        alert("calibration", "all", report(800, "all", 412, earliest=400, expected=matured)),
    ]
    (incident,) = group_into_incidents(alerts, SETTINGS)
    assert incident.excess_defaults == {"all since 410": early, "all since 412": matured}[incident.title]
