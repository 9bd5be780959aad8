"""The rhythm in which a model's labels arrive, and the alerts that wait for the next batch.

Labels that keep their own dates but come in batches leave the ledger ending in a silence, which no date explains.
Only the order of arrival shows that it is normal, so this is remembered beside the figures, and changes none of them.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

from msgspec import Struct

from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import DAY, parse_duration

BATCHES_REMEMBERED = 11
# One batch may be skipped, and the next be late.
_INTERVALS_ALLOWED = 2.4
# Until the rhythm is known: a quarter's labels, sent four weeks after its end.
_UNKNOWN_PATIENCE = 120 * DAY
_FEWEST_STEPS, _FEWEST_DAYS = 5, 14
_LONGEST_INTERVAL = 92 * DAY
# Dates of labels that lie this far apart are those of batches.
_STAMPED_FROM = 5 * DAY
_HOLIDAY = 7 * DAY
# A monthly or quarterly batch that is stamped with its own day may lack the outcomes of up to so long before.
_MONTHLY_FROM, _LONGEST_PREPARATION = 20 * DAY, 45 * DAY


class LabelRhythm(Struct):
    """When the newest label's date has moved on, and which alerts wait meanwhile."""

    batches: list[tuple[int, int]] = []  # the clock at each day's last arrival, and the newest label then
    settled: int | None = None  # the newest label that the figures have taken in
    withheld_after: dict[str, int] = {}  # by signal: alerts that fired after this time wait

    @property
    def newest(self) -> int | None:
        return self.batches[-1][1] if self.batches else None

    @property
    def interval(self) -> int | None:
        """The usual time that a batch covers, or None while too few have come."""
        steps = _steps([newest for _, newest in self.batches])
        if len(steps) < _FEWEST_STEPS and sum(steps) < _FEWEST_DAYS * DAY:
            return None
        return min(_usual(steps), _LONGEST_INTERVAL)

    def note(self, clock: int, newest: int | None, read_days: Callable[[], Sequence[int]]) -> None:
        """Take in the newest label's date. `read_days` gives the last label of each of the latest days with any."""
        if newest is None:
            self.batches = []
            return
        arrived = max(clock, newest)
        # What has been erased or rewound is forgotten, and loading a history shows no rhythm.
        known = [(at, then) for at, then in self.batches if at <= arrived and then <= newest]
        if not known or newest - known[-1][1] > 2 * _LONGEST_INTERVAL + _HOLIDAY:
            days = sorted(read_days())
            known = [(day, day) for day in (days if _usual(_steps(days)) >= _STAMPED_FROM else [newest])]
        elif newest > known[-1][1]:
            is_same_day = arrived // DAY == known[-1][0] // DAY
            known = [*known[: len(known) - is_same_day], (arrived, newest)]
        self.batches = known[-BATCHES_REMEMBERED:]

    def patience(self) -> int:
        """Return how long after a batch the feed may be silent."""
        if (interval := self.interval) is None:
            return _UNKNOWN_PATIENCE
        arrived, newest = self.batches[-1]
        return max(round(_INTERVALS_ALLOWED * interval), min(arrived - newest, _HOLIDAY))

    def overdue_at(self, settings: ModelSettings) -> int:
        """Return the clock from which the silence is no longer normal. It needs a batch."""
        arrived, newest = self.batches[-1]
        if settings.max_label_silence is not None:
            start, patience = arrived, parse_duration(settings.max_label_silence)
        else:
            start, patience = newest if self.interval is None else arrived, self.patience()
        return start + patience + settings.closed_between(start, start + patience)

    def withhold(self, settings: ModelSettings, clock: int) -> bool:
        """Work out which alerts rest only on a normal silence at this clock, and return whether that has changed."""
        before, self.withheld_after = self.withheld_after, {}
        if self.batches and self.settled is not None and clock < self.overdue_at(settings):
            silent_from, interval = settings.calendar.end(settings.calendar.index(self.settled)), self.interval or 0
            preparation = min(interval, _LONGEST_PREPARATION) * (interval >= _MONTHLY_FROM)
            unlabelled_from = silent_from - max(0, preparation - parse_duration(settings.grace))
            starts = {"missing_defaults": silent_from, "missing_labels": unlabelled_from}
            self.withheld_after = {signal: start for signal, start in starts.items() if start < clock}
        return self.withheld_after != before


def _steps(times: Sequence[int]) -> list[int]:
    return [later - earlier for earlier, later in pairwise(times)]


def _usual(steps: Sequence[int]) -> int:
    """Return the shortest step such that it and the shorter ones fill a third of the time.

    Neither a batch that comes in parts nor a doubled one moves it.
    """
    filled = 0
    for step in sorted(steps):
        filled += step
        if 3 * filled >= sum(steps):
            return step
    return 0
