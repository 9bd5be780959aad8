"""The `volume` signal: applicants stop, fall or surge, in the whole book or in a segment."""

from functools import partial

import numpy as np
from msgspec import field, structs

from coverwatch_monitor.arrays import Bools, Floats, Ints, empty, padded, ratio
from coverwatch_monitor.data.acceptance import Accepted
from coverwatch_monitor.data.impact import MATERIAL, Cause, Impact, Severity
from coverwatch_monitor.data.loans import Loans
from coverwatch_monitor.data.segments import ALL
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.signals.base import Readings, ReadingsChart, Signal, SignalResult, SignalSpec
from coverwatch_monitor.signals.common.book_volume import ASPECTS, STOPPED_BELOW, BookVolume
from coverwatch_monitor.signals.common.share_alerts import (
    as_fall,
    chart_limits,
    date_within_period,
    healthy_range,
    in_looks,
    share_evidence,
    shown_segments,
)
from coverwatch_monitor.signals.events import PeriodClosed, PeriodEmpty, ReferenceOpened
from coverwatch_monitor.stats.detection.daily_volume import FEWEST_APPLICANTS
from coverwatch_monitor.stats.detection.lapses import FALL, SURGE, Lapses
from coverwatch_monitor.stats.detection.share_charts import (
    HITS,
    LOANS,
    LOWEST_SHARE,
    Excursion,
    Sensitivity,
    ShareCharts,
)
from coverwatch_monitor.stats.weights import as_effective
from coverwatch_monitor.times import DAY
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.stability import FEWEST_DECLARED_ROWS

_SENSITIVITY = Sensitivity(odds_ratio=3, points=0.06, variation=0.25)
_REPLAYED_LOOKS = 100
# The other segments are judged among themselves once those that have moved change their shares by this factor.
_DISTORTED = 1.15
# Empty periods are looked at for this long after the last applicant.
_LONGEST_SILENCE_DAYS = 90


class VolumeSignal(Signal, tag="volume"):
    """Watches the book's daily count, and each segment's share of it, which a holiday does not move."""

    spec = SignalSpec(
        "volume",
        headline="The volume of applicants has changed in {place}",
        advice="If applicants are missing, check their channel and its feed, and that no value was renamed. If they "
        "are of a new kind, check that the model suits them. If the change is intended, accept the incident.",
        share=0.009,
        reset_on="population",
        role="volume",
        priority=6,
        charts=(
            ReadingsChart("Applicants", "An alert needs a lasting run outside the limits, so a holiday raises none."),
        ),
    )

    book: BookVolume = field(default_factory=BookVolume)
    charts: ShareCharts = field(default_factory=ShareCharts)
    lapses: Lapses = field(default_factory=Lapses)
    known: Floats = empty(np.float64)  # each segment's applicants in the reference, or as a person has accepted them
    waiting: Floats = empty(np.float64)  # each segment's applicants of a day that has not ended
    # For each family whose fields were not always recorded, the applicants of that day who are in none of its segments.
    unrecorded: dict[int, float] = {}
    next_period: int | None = None
    last_applicant_day: int = 0
    was_distorted: bool = False  # it stays so after the alert on a closed segment has expired

    def on_reference(self, context: EvaluationContext, event: ReferenceOpened) -> None:
        calendar = context.settings.calendar
        looks = calendar if calendar.length >= DAY else context.settings.days
        parts = in_looks(looks, event.loans, event.members, _REPLAYED_LOOKS) if len(context.segments) > 1 else ()
        worth = as_effective(event.loans.weights)
        self.known = event.members.total(worth)
        for part in parts:
            self._note_unrecorded(context, event.loans, part.loan[part.segment == ALL], worth)
            self._watch_shares(context, part.total(worth), looks.length / DAY, None)

    def on_period_closed(self, context: EvaluationContext, event: PeriodClosed) -> SignalResult | None:
        self.waiting = padded(self.waiting, event.members.segment_count) + event.members.counts
        self.known = padded(self.known, event.members.segment_count)
        if event.in_reference or self.known[ALL] < FEWEST_DECLARED_ROWS:
            self.known += event.members.counts
        self._note_unrecorded(context, event.loans, slice(None), event.loans.weights)
        return self._look(context, event)

    def on_period_empty(self, context: EvaluationContext, event: PeriodEmpty) -> SignalResult | None:
        return self._look(context, None)

    def on_accepted(self, context: EvaluationContext, event: Accepted) -> None:
        signal, name, _, aspect = event.key
        if signal != self.spec.name:
            return
        if (segment := context.segments.positions[name]) == ALL:
            self.book.take_as_usual()
            return
        rows, family = np.arange(len(self.charts.firing)), np.array(context.segments.families)
        shares = self.charts.latest_shares(rows, SURGE, self.charts.usual_shares(rows, SURGE))
        shares = np.nan_to_num(1 - self.charts.latest_shares(rows, FALL, 1 - shares))
        # The segments that have not moved divide what the others leave.
        kin, moved = family[rows] == family[segment], self.charts.firing.any(axis=1)
        quiet = rows[kin & ~moved]
        shares[quiet] *= max(1 - shares[kin & moved].sum(), 0) / max(shares[quiet].sum(), LOWEST_SHARE)
        taken = np.append(quiet, segment)
        self.charts.set_usual(taken, SURGE, shares[taken])
        self.charts.set_usual(taken, FALL, 1 - shares[taken])
        self.known = padded(self.known, len(rows))
        if aspect == "surge":
            self.known[segment] = max(self.known[segment], FEWEST_DECLARED_ROWS)

    def next_look(self, settings: ModelSettings) -> int | None:
        return self.next_period

    def forget(self, segment: Ints) -> None:
        self.charts.clear(segment)
        self._start_at_zero(segment, self.charts.past[segment, SURGE, LOANS] if self.unrecorded else None)

    def _look(self, context: EvaluationContext, event: PeriodClosed | None) -> SignalResult | None:
        """Judge the days that end with this period. Shorter periods wait for the end of their day."""
        calendar, days = context.settings.calendar, context.settings.days
        scored_at = np.zeros(0, np.int64) if event is None else event.loans.scored_at
        first, end = days.index(context.start), days.index(calendar.end(context.period))
        self.last_applicant_day = end if len(scored_at) else self.last_applicant_day
        self.next_period = calendar.index(days.end(end) - 1)
        if end == first:
            return None
        seen, self.waiting = padded(self.waiting, len(context.segments)), np.zeros(len(context.segments))
        starts = [days.start(day) for day in range(first, end + 1)] if end > first + 1 else None
        by_day = seen[:1] if starts is None else np.diff(np.searchsorted(scored_at, starts)).astype(float)
        closed = [context.settings.closed_between(days.start(day), days.end(day)) > 0 for day in range(first, end)]
        self.book.add(first, by_day, closed)
        if end - self.last_applicant_day > _LONGEST_SILENCE_DAYS or self.book.counts.sum() < FEWEST_APPLICANTS:
            self.next_period = None
        limits = chart_limits(context, self.spec, len(ASPECTS))
        result = SignalResult() if all(closed) else self.book.look(context, limits[ALL])
        # For the whole book, then for the segments: applicants, and the ends of their healthy range.
        figures = np.full((3, len(seen)), np.nan)
        figures[0], figures[1:, ALL] = seen, np.nan if any(closed) else self.book.healthy_range(end - first)
        if len(seen) == 1 or not seen[ALL] or all(closed):
            self.unrecorded = dict.fromkeys(self.unrecorded, 0.0)
            result.readings.append(Readings(np.array([ALL]), seen[ALL], seen[ALL], figures[1, ALL], figures[2, ALL]))
            return result
        events, usual = self._watch_shares(context, seen, end - first, None if event and event.in_reference else limits)
        if event is not None and not event.loans.unrecorded:
            date_within_period(context, self.charts, event, lambda part: _counts(part.counts, part.counts[ALL]))
        judge = partial(self._judge, context)
        result.evidence.extend(share_evidence(context, self.charts, events, lambda side: ("", ASPECTS[side]), judge))
        figures[1:, 1:] = np.multiply(healthy_range(usual[1:], seen[ALL]), seen[ALL])
        shown = shown_segments(self.charts, np.ones(len(seen)))
        result.readings.append(Readings(shown, seen[shown], seen[shown], figures[1, shown], figures[2, shown]))
        return result

    def _judge(
        self, context: EvaluationContext, segment: int, side: int, found: Excursion, rise: Impact
    ) -> tuple[Severity, Cause, Impact]:
        impact = as_fall(rise) if side == FALL else rise
        share, usual, latest = impact.now or 0, max(impact.before or 0, 1e-6), impact.figures["lately"]
        is_new = side == SURGE and self._is_new(context)[segment]
        impact = structs.replace(impact, kind="new_segment" if is_new else "volume_share", size=abs(latest / usual - 1))
        if side == SURGE and "=(missing)" in impact.scope:
            return "warning", "data", impact
        # A segment of accounts that had already lost half its share is running off.
        runs_off = context.settings.is_repeated and usual < self.known[segment] / self.known[ALL] / 2
        if min(share, latest) < STOPPED_BELOW * usual and not runs_off:
            return "critical", "data", impact
        return "warning" if is_new or abs(share - usual) >= MATERIAL else "info", "population", impact

    def _is_new(self, context: EvaluationContext) -> Bools:
        """Return the segments that the reference lacks, or nearly, though it recorded their fields."""
        known, family = padded(self.known, len(context.segments)), np.array(context.segments.families)
        enough = np.minimum(LOWEST_SHARE * np.bincount(family, known)[family], FEWEST_DECLARED_ROWS)
        return known < enough  # type: ignore[no-any-return]

    def _watch_shares(
        self, context: EvaluationContext, seen: Floats, days: float, limits: Floats | None
    ) -> tuple[Ints, Floats]:
        """Take in one look, and return its events and the usual shares. Without `limits` it is only learned from."""
        known = len(self.charts.firing)
        self.charts.grow(len(seen), 2)
        if 0 < known < len(seen):
            self._start_at_zero(np.arange(known, len(seen)), self._recorded_past(context)[known : len(seen)])
        past = self.charts.past[:, SURGE]
        usual = past[:, HITS] / np.maximum(past[:, LOANS], 1)
        recorded = self._take_recorded(context, seen)
        total = recorded if limits is None else self._undistorted_total(context, seen, usual, recorded)
        may_fire = self.lapses.update(days, seen, np.maximum(usual, 1e-6) * total)
        calendar = context.settings.calendar
        look = (
            calendar.index(context.start - DAY + calendar.length) if calendar.length < DAY else context.period,
            float(days),
        )
        expected = np.full((len(seen), 2), np.nan)
        expected[self._is_new(context)[: len(seen)], SURGE] = 0  # so that it is found however slowly it grows
        counts, is_closed = _counts(seen, total), (usual == 0) & (seen == 0) & ~self.charts.firing.any(axis=1)
        if limits is not None:
            counts[0][is_closed & (past[:, LOANS] > 0), FALL] = np.nan  # a segment without applicants cannot lose any
        events, _ = self.charts.update(look, counts, limits, _SENSITIVITY, expected, may_fire)
        # While one side fires, the other must not learn that share as usual, or the recovery would alert.
        segment, side = np.nonzero(self.charts.firing)
        mirrored = self.charts.past[segment, side]
        mirrored[:, HITS] = mirrored[:, LOANS] - mirrored[:, HITS]
        self.charts.past[segment, 1 - side] = mirrored
        return events, usual * total / seen[ALL]

    def _note_unrecorded(self, context: EvaluationContext, loans: Loans, rows: Ints | slice, worth: Floats) -> None:
        for family, fields in enumerate(context.settings.families):
            if (lacking := loans.lacking(fields)) is not None:
                self.unrecorded[family] = self.unrecorded.get(family, 0.0) + float(lacking[rows] @ worth[rows])

    def _take_recorded(self, context: EvaluationContext, seen: Floats) -> Floats:
        """Return for each segment the look's applicants that recorded its fields, and begin the next look's count."""
        lacking = np.zeros(len(context.settings.families))
        lacking[list(self.unrecorded)] = list(self.unrecorded.values())
        self.unrecorded = dict.fromkeys(self.unrecorded, 0.0)
        recorded: Floats = seen[ALL] - lacking[context.segments.families[: len(seen)]]
        return recorded

    def _recorded_past(self, context: EvaluationContext) -> Floats:
        """Return for each segment the past applicants among whom it could have appeared."""
        loans = self.charts.past[:, SURGE, LOANS]
        family, past = np.array(context.segments.families[: len(loans)]), np.full(len(loans), loans[ALL])
        for number in self.unrecorded:
            past[family == number] = loans[family == number].max(initial=0)
        return past

    def _undistorted_total(self, context: EvaluationContext, seen: Floats, usual: Floats, recorded: Floats) -> Floats:
        """Return the count that each segment's share is taken of. One that stops must not make the others surge."""
        if not self.was_distorted and not self.charts.firing.any():
            return recorded
        family, quiet = np.array(context.segments.families), ~self.charts.firing.any(axis=1)
        total = ratio(np.bincount(family, seen * quiet), np.bincount(family, usual * quiet))[family]
        distorted = quiet & ((total > recorded * _DISTORTED) | (total < recorded / _DISTORTED))
        self.was_distorted = bool(distorted.any())
        among: Floats = np.where(distorted, np.maximum(total, seen), recorded)
        return among

    def _start_at_zero(self, segment: Ints, among: Floats | None) -> None:
        """Give segments the past of one that has had none of so many applicants, by default the book's."""
        past = self.charts.past
        past[segment, FALL, HITS] = past[ALL, SURGE, LOANS] if among is None else among
        past[segment, :, LOANS] = past[segment, FALL, HITS, None]
        past[segment, SURGE, HITS] = 0


def _counts(seen: Floats | Ints, total: Floats | float) -> tuple[Floats, Floats, Floats]:
    hits = np.empty((len(seen), 2))
    hits[:, SURGE], hits[:, FALL] = seen, total - seen
    return hits, hits.sum(axis=1), np.zeros(len(seen))
