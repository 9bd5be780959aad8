import pytest
from hypothesis import given
from hypothesis import strategies as st

from coverwatch_monitor.alerting.episodes import Report
from coverwatch_monitor.alerting.reconcile import Episode, Plan, StoredAlert, reconcile
from coverwatch_monitor.data.impact import Impact
from coverwatch_monitor.times import NEVER

KEY, CLOCK = ("psi", "all", "pd"), 100


def episode(fired, resolved=NEVER, severities=("warning",)):
    impact = Impact(scope="all", onset=fired, earliest=fired)
    updates = [Report(fired + look, severity, "population", impact) for look, severity in enumerate(severities)]
    return Episode(KEY, fired, resolved, None if resolved == NEVER else "recovered", reports=updates)


@pytest.mark.parametrize("sent", [False, True])
def test_an_open_alert_has_the_severity_of_its_newest_update(sent):
    grown = episode(10, severities=["info", "critical", "warning", "critical", "critical"])
    assert reconcile([grown], [StoredAlert(1, episode(10), sent, "info")], CLOCK) == Plan(regrade=[(1, "critical", 13)])
    assert reconcile([grown], [StoredAlert(1, episode(10), sent, "critical")], CLOCK) == Plan()


def test_a_sent_alert_whose_start_moves_is_not_sent_again():
    assert reconcile([episode(12)], [StoredAlert(1, episode(10), sent=True)], CLOCK) == Plan()


def test_a_sent_alert_that_the_figures_no_longer_support_is_withdrawn():
    assert reconcile([], [StoredAlert(1, episode(10), sent=True)], CLOCK) == Plan(resolve=[(1, CLOCK, "withdrawn")])


def test_an_alert_that_was_called_resolved_but_still_fires_is_raised_anew():
    assert reconcile([episode(10)], [StoredAlert(1, episode(10, 20), sent=True)], CLOCK) == Plan(insert=[episode(10)])


def test_unsent_alerts_follow_the_figures():
    stored = [StoredAlert(1, episode(10, 20), sent=False), StoredAlert(2, episode(30), sent=False)]
    assert reconcile([episode(35)], stored, CLOCK) == Plan(delete=[1], rewrite=[(2, episode(35))])


timelines = st.sets(st.integers(0, 30), max_size=5).map(sorted)


@given(st.lists(st.tuples(timelines, st.booleans()), max_size=5))
def test_through_any_restatements_sent_alerts_stay_and_what_fires_is_what_the_figures_say(history):
    stored, numbers = {}, iter(range(1000))
    for times, notify in history:
        episodes = [episode(*times[at : at + 2]) for at in range(0, len(times), 2)]
        plan = reconcile(episodes, stored.values(), CLOCK)
        assert not any(stored[number].sent for number in [*plan.delete, *dict(plan.rewrite)])
        stored = {number: alert for number, alert in stored.items() if number not in plan.delete}
        for number, at, why in plan.resolve:
            stored[number] = StoredAlert(number, Episode(KEY, stored[number].episode.fired_at, at, why), True)
        for number, new in [*plan.rewrite, *((next(numbers), new) for new in plan.insert)]:
            stored[number] = StoredAlert(number, new, notify and new.resolved_at == NEVER)
        assert sum(alert.episode.resolved_at == NEVER for alert in stored.values()) == len(times) % 2
        assert reconcile(episodes, stored.values(), CLOCK) == Plan()
