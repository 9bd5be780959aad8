"""The rule that tells stray times from the end of a book."""

from zoneinfo import ZoneInfo

import pytest

from coverwatch_monitor.checks.stray_times import count_strays
from coverwatch_monitor.settings.calendar import Calendar
from coverwatch_monitor.times import DAY

BUSY = [number / 10 for number in range(1000)]


@pytest.mark.parametrize(
    ("book", "beyond", "period", "strays"),
    [
        pytest.param(BUSY, [365], "day", 1, id="one"),
        pytest.param(BUSY, [365] * 20, "month", 20, id="a test run"),
        pytest.param(BUSY, [365, 730, 1095, 9000], "week", 4, id="mistyped years"),
        pytest.param(BUSY, [365] * 21, "day", 0, id="a book that resumes"),
        pytest.param(BUSY, [31], "day", 0, id="a monthly feed"),
        pytest.param(BUSY, [59], "month", 0, id="a month left out"),
        pytest.param(BUSY, [60, 100, 130, 190, 250, 300], "day", 0, id="a closed book's defaults"),
        pytest.param(BUSY, [60, 100, 130, 190, 2000], "day", 1, id="a stray after them"),
        pytest.param(BUSY[:99], [9000], "day", 0, id="a small book"),
        pytest.param(BUSY[:200], [365] * 15, "day", 0, id="too many for the book"),
        pytest.param(range(0, 3000, 10), [365], "day", 0, id="a sparse book"),
        pytest.param(range(0, 3000, 10), [8000], "day", 1, id="decades from a sparse book"),
    ],
)
@pytest.mark.parametrize("direction", [1, -1])
def test_strays_are_few_and_far_from_a_busy_book(book, beyond, period, strays, direction):
    days = [*(-day for day in reversed(beyond)), *book]
    assert count_strays([round(direction * day * DAY) for day in days], Calendar(period, ZoneInfo("UTC"))) == strays
