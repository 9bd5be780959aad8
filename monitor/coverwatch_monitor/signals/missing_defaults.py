"""The `missing_defaults` signal: far fewer defaults are being reported than the open loans should give."""

import numpy as np
from scipy.special import kl_div

from coverwatch_monitor.arrays import Bools, Floats, Ints, empty, padded
from coverwatch_monitor.data.impact import Impact
from coverwatch_monitor.data.segments import ALL
from coverwatch_monitor.signals.base import (
    AlertDetails,
    AlertTransition,
    Readings,
    ReadingsChart,
    Signal,
    SignalResult,
    SignalSpec,
)
from coverwatch_monitor.signals.common.budget import yearly_rate
from coverwatch_monitor.signals.common.vintage_alerts import shown
from coverwatch_monitor.signals.events import DefaultsReported, ReferenceOpened
from coverwatch_monitor.stats.calibration_offset import LOW
from coverwatch_monitor.stats.detection.attribution import narrowest
from coverwatch_monitor.times import DAY, NEVER
from coverwatch_monitor.tracks.context import EvaluationContext

# The chart watches for this share of the usual reports. It fires only if under half have come.
_WATCHED, _FIRES_BELOW = 0.35, 0.5
# A feed may pause over a holiday for less than this. One that sends batches is given longer.
_PATIENCE_DAYS = 24
# Until so many have been reported, the labels may simply not have been loaded.
_FEWEST_REPORTED = 20
_MEMORY_DAYS, _LEVEL_WEIGHT = 180, 30.0
_FALSE_RECOVERIES_PER_YEAR = 0.03
_FIRST, _SEEN, _USUAL, _EXPECTED = range(4)


class MissingDefaultsSignal(Signal, tag="missing_defaults"):
    """A Poisson CUSUM for a sharp fall in reported defaults, from the level of the months before."""

    spec = SignalSpec(
        "missing_defaults",
        headline="Far fewer defaults are being reported than usual in {place}",
        advice="Check the feed of defaults: until it is mended, the model looks better than it is. Load the missing "
        "reports, and the figures are restated.",
        share=0.01,
        needs_pd=True,
        needs_reports=True,
        reset_on="outcomes",
        role="labels",
        priority=7,
        charts=(
            ReadingsChart(
                "Reported defaults", "The limit is half the usual number. Several weeks below it raise an alert."
            ),
        ),
    )

    chart: Floats = empty(np.float64)  # while a segment is firing, the evidence of its recovery
    stretch: Floats = empty(np.float64, 4)  # since the chart left zero
    past: Floats = empty(np.float64, 2)  # fading sums of defaults and of those expected, over normal periods
    firing: Bools = empty(bool)
    reported_at: Floats = empty(np.float64)  # the usual defaults in the stretch at the last account
    awaited: Floats = empty(np.float64)  # the usual defaults since the book's last report
    silent_days: float = 0.0
    reported: float = 0.0
    batch_days: float = 0.0  # the most days' worth of reports that have come at once

    def on_reference(self, context: EvaluationContext, event: ReferenceOpened) -> None:
        days = event.loans.reported_at[event.loans.reported_at < NEVER] // DAY
        if len(days) and np.ptp(days) < 36_500:
            counts = np.bincount(days - days.min())
            around = np.convolve(counts, np.ones(181) / 181)[90 : 90 + len(counts)]
            batches = np.sort(np.where(_is_batch(counts, around), counts / np.maximum(around, 1e-9), 0))
            self.batch_days = float(batches[-min(3, len(batches))])

    def on_defaults_reported(self, context: EvaluationContext, event: DefaultsReported) -> SignalResult | None:
        if (flow := event.flow) is None:
            return None
        count, seen = len(context.segments), flow.defaults
        for name in ("chart", "stretch", "past", "firing", "reported_at", "awaited"):
            setattr(self, name, padded(getattr(self, name), count))
        period_days = context.settings.calendar.length / DAY
        days, expected = (context.period + 1 - flow.first_period) * period_days, flow.expected * flow.season[0]
        # A return from a rise to the reference's level is no loss.
        reference = np.minimum(event.baseline.levels[:count, LOW], 1)
        reference[event.baseline.lacks_level(context.settings)[:count]] = 0
        if context.settings.is_repeated:  # what accounts should give is learned from the book itself
            reference[:] = 1
        # A segment with little past of its own starts from the book's.
        book = (self.past[ALL, 0] + _LEVEL_WEIGHT * reference[ALL]) / (self.past[ALL, 1] + _LEVEL_WEIGHT)
        prior = np.minimum(reference, book)
        level = (self.past[:, 0] + _LEVEL_WEIGHT * prior) / (self.past[:, 1] + _LEVEL_WEIGHT)
        usual = expected * np.minimum(level, reference)
        if _is_batch(seen[ALL], usual[ALL]) and not self.firing[ALL] and self.reported:
            self.batch_days = max(
                self.batch_days, min(seen[ALL] / max(usual[ALL], 1e-9) * days, self._span(context)[ALL] * period_days)
            )
        self.reported += seen[ALL]

        evidence = (seen * np.log(_WATCHED) + (1 - _WATCHED) * usual) * (self.reported >= _FEWEST_REPORTED)
        self.stretch[(self.chart == 0) & ~self.firing] = flow.first_period, 0, 0, 0
        self.stretch[:, _SEEN:] += np.column_stack([seen, usual, expected])
        self.chart = np.maximum(self.chart + np.where(self.firing, -evidence, evidence), 0)
        normal = (self.chart == 0) & ~self.firing
        self.past[normal] = (
            self.past[normal] * np.exp(-days / _MEMORY_DAYS) + self.stretch[normal][:, [_SEEN, _EXPECTED]]
        )

        limit = np.log(context.settings.calendar.per_year / yearly_rate(context, self.spec, np.arange(count)))
        patience = max(_PATIENCE_DAYS, 1.5 * self.batch_days)
        lasted = self._span(context) * period_days >= patience
        self.awaited = (self.awaited + usual) * (not seen[ALL])
        self.silent_days = (self.silent_days + days) * (not seen[ALL])
        # What the next batch may still bring is not missing yet.
        excused = self.awaited * (self.silent_days < patience)
        far_fewer = self.stretch[:, _SEEN] < _FIRES_BELOW * (self.stretch[:, _USUAL] - excused)
        fired = ~self.firing & (self.chart - (1 - _WATCHED) * excused > limit) & (evidence > 0) & lasted & far_fewer
        recovery_limit = np.log(context.settings.calendar.per_year / _FALSE_RECOVERIES_PER_YEAR)
        resolved = np.flatnonzero(self.firing & (self.chart >= recovery_limit))
        grown = self.firing & (self.chart == 0) & far_fewer & (self.stretch[:, _USUAL] > 1.25 * self.reported_at)
        self.forget(resolved)
        self.firing[fired], self.chart[fired] = True, 0

        transitions = [AlertTransition(name) for name in context.segments.named(resolved)]
        for segment in np.flatnonzero(fired | grown).tolist():
            name, details = context.segments.names[segment], self._details(context, segment)
            transitions.append(AlertTransition(name, details=details, change="updated" if grown[segment] else None))
        rows = shown(self.firing)
        return SignalResult(transitions, [Readings(rows, seen[rows], seen[rows], low=_FIRES_BELOW * usual[rows])])

    def forget(self, segment: Ints) -> None:
        self.firing[segment] = self.chart[segment] = 0

    def _span(self, context: EvaluationContext) -> Floats:
        """Return the periods that each segment's stretch has lasted, with this one."""
        return np.where((self.chart > 0) | self.firing, context.period + 1 - self.stretch[:, _FIRST], 1)

    def _details(self, context: EvaluationContext, segment: int) -> AlertDetails:
        first, seen, usual = self.stretch[:, _FIRST], self.stretch[:, _SEEN], self.stretch[:, _USUAL]
        self.reported_at[segment], calendar = usual[segment], context.settings.calendar
        eligible = (first >= 2 * first[segment] - context.period) & ((self.chart > 0) | self.firing)
        strength = np.where(seen < usual, kl_div(seen, np.maximum(usual, 1e-9)), 0)
        scope = narrowest(context.segments, context.settings.families, segment, strength, eligible)
        since = calendar.start(int(first[segment]))
        onset = calendar.start(int(first[scope]))
        lost = 1 - seen[scope] / usual[scope]
        impact = Impact(
            title=(
                f"reports of defaults have been down by {lost:.0%}" if seen[scope] else "no default has been reported"
            )
            + context.where_and_since(scope, onset),
            scope=context.segments.names[scope],
            onset=onset,
            earliest=onset - context.settings.wait_micros,  # the loans that it concerns were scored before
            usual=f"There have been {seen[scope]:,.0f} defaults, where about {usual[scope]:,.0f} are usual.",
            direction=-1,
            size=lost,
        )
        message = (
            f"Defaults are missing in {context.place(segment)}: {seen[segment]:,.0f} have been reported since "
            f"{context.date(since)}, where the open loans usually give {usual[segment]:,.2f}. A fall this sharp "
            "usually concerns the data, not the loans: check the feed of labels."
        )
        return AlertDetails(
            "critical", "data", seen[segment], usual[segment], since, round(seen[segment]), message, impact
        )


def _is_batch(seen: Floats | Ints, usual: Floats) -> Bools:
    return seen >= np.maximum(10, 3 * usual + 5 * np.sqrt(usual))  # type: ignore[no-any-return]
