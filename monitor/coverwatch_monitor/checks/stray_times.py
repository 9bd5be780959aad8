"""Telling a few stray event times, such as a test event's or a mistyped year, from either end of a book."""

from collections.abc import Sequence

from coverwatch_monitor.settings.calendar import Calendar
from coverwatch_monitor.times import DAY

MOST_STRAYS = 20
# A gap is judged by the events on its other side: this many for each stray, and no fewer than `_FEWEST_WITNESSES`.
_WITNESSES_PER_STRAY, _FEWEST_WITNESSES = 25, 100
TIMES_NEEDED = MOST_STRAYS * (1 + _WITNESSES_PER_STRAY)
# Events that go on for longer than the gap before them are a trickle, as of a closed book's defaults, unless that gap
# is longer than this.
_LONGEST_GAP_IN_TRICKLE = 183 * DAY


def shortest_gap(calendar: Calendar) -> int:
    """Return the gap that strays must exceed. A monthly feed never leaves one, and it holds a whole period."""
    return max(32 * DAY, 2 * calendar.length + DAY)


def count_strays(times: Sequence[int], calendar: Calendar) -> int:
    """Return how many of the first times are strays. `times` run inwards from one end of the book.

    Strays lie beyond a gap in which the book, at its pace, would have had far more events. So a small or sparse book
    has none.
    """
    strays = 0
    for count in range(1, MOST_STRAYS + 1):
        last_witness = count + max(_FEWEST_WITNESSES, _WITNESSES_PER_STRAY * count) - 1
        if last_witness >= len(times):
            break
        gap, book = abs(times[count - 1] - times[count]), abs(times[count] - times[last_witness])
        trickle = min(abs(times[strays] - times[count - 1]), _LONGEST_GAP_IN_TRICKLE)
        if gap > max(shortest_gap(calendar), book, trickle):
            strays = count
    return strays
