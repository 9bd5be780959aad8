"""When a silence of labels has outlasted their rhythm."""

from datetime import date

import pytest

from coverwatch_monitor.alerting.label_rhythm import LabelRhythm
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import DAY

SETTINGS = ModelSettings(horizon="365d")


def first_overdue_day(batches, settings=SETTINGS):
    """`batches` gives for each day of arrival the day of the newest label. Labels are dated daily."""
    rhythm, newest = LabelRhythm(), None
    for day in range(min(batches), max(batches) + 500):
        newest = batches.get(day, newest)
        rhythm.note(day * DAY, newest * DAY, lambda newest=newest: [(newest - back) * DAY for back in range(11)])
        if day * DAY >= rhythm.overdue_at(settings):
            return day
    return None


@pytest.mark.parametrize(("interval", "delay"), [(7, 2), (30, 0), (30, 21), (91, 21)])
@pytest.mark.parametrize("upset", ["none", "late", "skipped", "split"])
def test_an_upset_batch_is_never_overdue_and_a_stop_is_in_time(interval, delay, upset):
    batches = {number * interval + delay: number * interval for number in range(1, 9)}
    due = 5 * interval + delay
    if upset == "split":
        batches[due - 1] = batches[due] - interval // 2
    elif upset != "none":
        newest = batches.pop(due)
        batches |= {due + interval // 2: newest} if upset == "late" else {}
    assert 2 * interval < first_overdue_day(batches) - max(batches) <= 2.5 * interval


@pytest.mark.parametrize("delay", [0, 30])
def test_a_feed_on_weekdays_is_overdue_within_a_week(delay):
    batches = {day + delay: day for day in range(20, 80) if day % 7 < 5 or not delay}
    assert 0 < first_overdue_day(batches) - max(batches) <= 7


def test_an_unknown_rhythm_allows_a_late_quarter_unless_a_setting_says_less():
    assert first_overdue_day({100: 90}) == 90 + 120
    assert first_overdue_day({100: 90}, ModelSettings(horizon="365d", max_label_silence="10d")) == 100
    closure = ((date(1970, 5, 1), date(1970, 5, 7)),)
    assert first_overdue_day({100: 90}, ModelSettings(horizon="365d", closed_days=closure)) == 90 + 127


def test_what_is_erased_is_forgotten():
    rhythm = LabelRhythm([(day * DAY, day * DAY) for day in (30, 60, 90, 120)])
    rhythm.note(70 * DAY, 60 * DAY, list)
    assert rhythm.newest == 60 * DAY
    rhythm.note(70 * DAY, None, list)
    assert (rhythm.newest, rhythm.interval) == (None, None)
