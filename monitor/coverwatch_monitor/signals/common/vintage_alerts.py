"""What the signals that scan over onsets have in common: their limits, their dates, and when their alerts change."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from msgspec import field

from coverwatch_monitor.arrays import Bools, Floats, Ints, empty, padded
from coverwatch_monitor.data.vintage_sums import VintageSums
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.signals.base import MOST_SHOWN, MOST_UPDATES, Change
from coverwatch_monitor.stats.detection.attribution import ENOUGH_ALONE, may_explain_later, narrowest
from coverwatch_monitor.stats.detection.onset_scan import Scan
from coverwatch_monitor.times import DAY
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.early.open_book import vintage_width

_LOWEST_LIMIT = 3.0
RECOVERY_LIMIT = 3.0
_CLEARLY_LATER = 120 * DAY
_UPDATE_EVERY = 28 * DAY
_UNEVEN_MONTHS = 0.2


def scan_limits(context: EvaluationContext, yearly_rate: Floats, crossings: float) -> Floats:
    """Return the limits that a healthy scan passes at these rates.

    With daily looks it passes a limit h about `crossings` times e^-h a year, as measured on simulated books.
    """
    fewer_looks = min(1, (context.settings.calendar.per_year / 365) ** 0.35)
    return np.maximum(np.log(crossings * fewer_looks / yearly_rate), _LOWEST_LIMIT)


def onset_variance(
    context: EvaluationContext, vintages: VintageSums, known: Floats, events: float, variation: float
) -> Floats:
    """Return for each onset the relative variance of the events expected of the vintages from it on.

    Part is the variation between months, which averages out only slowly, as neighbouring months are alike. Part is
    the error of the curve `known`, which rests on so many `events`, and on few of them at young ages.
    """
    settings, width = context.settings, vintage_width(context.settings)
    age = context.period + 1 - (vintages.first + np.arange(vintages.sums.shape[1])) * width
    share = known[np.clip(age, 0, len(known) - 1)] / max(known[-1], 1e-9)
    months = np.maximum(age - np.searchsorted(known, 0, "right"), 0) * 12 / settings.calendar.per_year
    variance = variation**2 / (1 + months / 10) + 1.5 * (1 - share) / (events * share + 1) + 1e-6
    if settings.period == "month":  # months differ in length, which tells while the latest brought most events
        latest = 1 - known[np.clip(age - 1, 0, len(known) - 1)] / np.maximum(share * known[-1], 1e-9)
        variance += (_UNEVEN_MONTHS * latest**2) ** 2
    return variance  # type: ignore[no-any-return]


def _position_of(settings: ModelSettings, vintages: VintageSums, at: int) -> int:
    return settings.calendar.index(at) // vintage_width(settings) - vintages.first


@dataclass(frozen=True)
class DatedScan:
    """A scan, with the dates of its vintages."""

    context: EvaluationContext
    vintages: VintageSums
    scan: Scan

    def start_of(self, position: float) -> int:
        settings = self.context.settings
        return settings.calendar.start((self.vintages.first + int(position)) * vintage_width(settings))

    def position_of(self, at: int) -> int:
        return _position_of(self.context.settings, self.vintages, at)

    def is_clear(self, segment: int) -> bool:
        """Return whether a segment's best onset is more than the latest ripple, and so may change an alert's story."""
        return bool(self.scan.fit[segment] >= ENOUGH_ALONE)

    def scope(self, segment: int, change: Change, firing: Bools) -> int:
        """Return the narrowest segment that explains an alert. One whose change began long before has another cause."""
        onset, context = self.scan.onset, self.context
        eligible = onset >= self.scan.earliest[segment] - len(self.vintages.sums[0]) / 4
        if change == "updated":
            eligible &= may_explain_later(self.scan.fit, firing)
        return narrowest(context.segments, context.settings.families, segment, self.scan.fit, eligible)

    def loans_from(self, segment: int, cohorts: list[int], table: Floats, position: int | None = None) -> int:
        """Return a segment's open loans from a vintage on, by default that of its best onset."""
        position = int(self.scan.onset[segment]) if position is None else position
        first = (self.vintages.first + position) * vintage_width(self.context.settings)
        return int(table[np.searchsorted(cohorts, first) :, segment, 0].sum())


LoansFrom = Callable[[DatedScan, int], int]  # counts the loans of a segment from its onset on


class Onsets(SavedState):
    """The onset of each segment's open alert, which outlasts the vintages that showed it."""

    times: Ints = empty(np.int64, 2)  # the onset and the earliest plausible one; 0 without an alert

    def of(self, found: DatedScan, segment: int) -> tuple[int, int]:
        """Return a segment's onset and its earliest: as before, unless the scan can date it afresh."""
        self.times = padded(self.times, len(found.context.segments))
        in_view = self.times[segment, 1] > found.start_of(2)
        if not self.times[segment, 0] or (in_view and found.is_clear(segment)):
            self.times[segment] = (
                found.start_of(found.scan.onset[segment]),
                found.start_of(found.scan.earliest[segment]),
            )
        return int(self.times[segment, 0]), int(self.times[segment, 1])

    def positions(self, context: EvaluationContext, vintages: VintageSums) -> Ints:
        """Return the vintage of each segment's onset."""
        self.times = padded(self.times, len(context.segments))
        positions = np.zeros(len(self.times), np.int64)
        for segment in np.flatnonzero(self.times[:, 0]).tolist():
            positions[segment] = _position_of(context.settings, vintages, int(self.times[segment, 0]))
        return positions

    def is_known(self, segment: int) -> bool:
        return segment < len(self.times) and bool(self.times[segment, 0])

    def has_new_cause(self, found: DatedScan, segment: int) -> bool:
        """Return whether the scan rules out the alert's own onset, which it can still see, for a much later one."""
        onset = padded(self.times, segment + 1)[segment, 0]
        return bool(found.start_of(0) < onset < found.start_of(found.scan.earliest[segment]) - _CLEARLY_LATER)

    def clear(self, segment: Ints | int) -> None:
        self.times = padded(self.times, int(np.max(segment, initial=0)) + 1)
        self.times[segment] = 0


class VintageAlerts(SavedState):
    """Fires when a scan passes its limit, and resolves when the newest vintages are clearly normal again."""

    firing: Bools = empty(bool)
    reported_at: Ints = empty(np.int64)
    onsets: Onsets = field(default_factory=Onsets)

    def update(self, found: DatedScan, ratio_to_limit: Floats) -> tuple[list[tuple[int, Change]], list[int]]:
        """Return the segments whose alert fires or changes, and those whose alert resolves."""
        scan, now = found.scan, found.context.start
        self.firing, self.reported_at = padded(self.firing, len(scan.fit)), padded(self.reported_at, len(scan.fit))
        over = ratio_to_limit >= 1
        resolved = np.flatnonzero(self.firing & (ratio_to_limit < 0.5) & (scan.recovery >= RECOVERY_LIMIT))
        self.clear(resolved)
        due = np.flatnonzero(self.firing & over & (now - self.reported_at >= _UPDATE_EVERY))
        self.reported_at[due] = now
        changes: list[tuple[int, Change]] = [
            (segment, None) for segment in np.flatnonzero(over & ~self.firing).tolist()
        ]
        for segment in due[np.argsort(-scan.fit[due], kind="stable")[:MOST_UPDATES]].tolist():
            changes.append((segment, "superseded" if self.onsets.has_new_cause(found, segment) else "updated"))
        for segment in (segment for segment, change in changes if change != "updated"):
            self.onsets.clear(segment)
            self.firing[segment], self.reported_at[segment] = True, now
        return changes, resolved.tolist()

    def clear(self, segment: Ints) -> None:
        self.firing[segment[segment < len(self.firing)]] = False
        self.onsets.clear(segment)


def shown(firing: Bools) -> Ints:
    """Return the segments whose readings are stored: all, or among many, the whole book and those firing."""
    return np.arange(len(firing)) if len(firing) <= MOST_SHOWN else np.union1d([0], np.flatnonzero(firing))
