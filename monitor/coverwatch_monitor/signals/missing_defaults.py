"""The `missing_defaults` signal: far fewer defaults are being reported than the open loans should give."""

import numpy as np
from msgspec import field
from msgspec.structs import replace
from numpy.typing import NDArray
from scipy.special import gammaincinv, kl_div

from coverwatch_monitor.arrays import Floats, Ints, padded
from coverwatch_monitor.data.acceptance import Accepted
from coverwatch_monitor.data.impact import Estimate, Impact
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
from coverwatch_monitor.signals.common.outcome_signal import shown_segments
from coverwatch_monitor.signals.events import DefaultsReported
from coverwatch_monitor.stats.detection.attribution import narrowest
from coverwatch_monitor.times import YEAR
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.expected.tally import ACTUAL, EXPECTED, Tally

# The chart watches for this share of the usual reports. It fires only if under half have come.
_WATCHED, _FIRES_BELOW = 0.35, 0.5
# Until so many have been reported, the labels may simply not have been loaded.
_FEWEST_REPORTED = 20
# The usual level is that of the last half year. It starts from the expected one, with the weight of so many defaults.
_MEMORY, _LEVEL_WEIGHT = YEAR // 2, 10.0
_STANDARD_ERRORS = 2
_YEARS_PER_FALSE_RECOVERY = 30
_SEGMENT = np.dtype(
    [
        ("firing", "?"),
        ("loss", "f8"),  # the evidence of a loss of reports
        ("recovery", "f8"),  # and while firing, of its end
        ("since", "i8"),  # the period in which the evidence of a loss began
        *((name, "f8") for name in ("seen", "usual", "expected")),  # the defaults since then
        *((name, "f8") for name in ("past_seen", "past_expected")),  # fading sums of those before
    ]
)


class MissingDefaultsSignal(Signal, tag="missing_defaults"):
    """A Poisson CUSUM for a sharp fall in reported defaults, from the level of the months before."""

    spec = SignalSpec(
        "missing_defaults",
        headline="Far fewer defaults are being reported than usual in {place}",
        advice="Check the feed of defaults: until it is mended, the model looks better than it is. Load the missing "
        "reports, and the figures are restated.",
        share=0.01,
        needs_pd=True,
        rests_on="open",
        reset_on="outcomes",
        role="labels",
        priority=7,
        charts=(
            ReadingsChart(
                "Reported defaults", "The limit is half the usual number. Several weeks below it raise an alert."
            ),
        ),
    )

    segments: NDArray[np.void] = field(default_factory=lambda: np.zeros(0, _SEGMENT))
    reported: float = 0.0

    def on_defaults_reported(self, context: EvaluationContext, event: DefaultsReported) -> SignalResult | None:
        if (tally := event.tally) is None:
            return None
        calendar, count = context.settings.calendar, len(context.segments)
        rows = self.segments = padded(self.segments, count)
        seen, expected = tally.total(ACTUAL), tally.total(EXPECTED) * (tally.doubts.level < np.inf)
        usual = expected * self._usual_level(tally)
        self.reported += seen[ALL]

        evidence = (seen * np.log(_WATCHED) + (1 - _WATCHED) * usual) * (self.reported >= _FEWEST_REPORTED)
        rows["since"][(rows["loss"] == 0) & ~rows["firing"]] = tally.first_period
        for name, values in (("seen", seen), ("usual", usual), ("expected", expected)):
            rows[name] += values
        rows["loss"] = np.maximum(rows["loss"] + evidence, 0)
        rows["recovery"] = np.maximum(rows["recovery"] - evidence, 0) * rows["firing"]
        lasted = (context.period + 1 - rows["since"]) * calendar.length
        # A feed breaks suddenly. A fall that takes longer than this to show, while reports go on, is in the loans.
        is_gradual = (lasted > max(_MEMORY, 2 * event.patience)) & (rows["seen"] > 0)

        limit = np.log(calendar.per_year / yearly_rate(context, self.spec, np.arange(count)))
        far_fewer = (rows["seen"] < _FIRES_BELOW * rows["usual"]) & (evidence > 0)
        fired = ~rows["firing"] & (rows["loss"] > limit) & far_fewer & (lasted >= event.patience)
        resolved = rows["recovery"] >= np.log(calendar.per_year * _YEARS_PER_FALSE_RECOVERY)
        transitions = [AlertTransition(name) for name in context.segments.named(np.flatnonzero(resolved))]
        for segment in np.flatnonzero(fired | (rows["firing"] & (rows["recovery"] == 0) & far_fewer)).tolist():
            details = self._details(context, segment)
            if fired[segment] or (details.impact and details.impact.own is None):
                name = context.segments.names[segment]
                transitions.append(AlertTransition(name, details=details, change=None if fired[segment] else "updated"))
        rows["firing"] |= fired
        self._take_as_usual(np.flatnonzero(~rows["firing"] & ((rows["loss"] == 0) | is_gradual)), lasted)
        self.forget(np.flatnonzero(resolved))
        shown = shown_segments(rows["firing"])
        return SignalResult(transitions, [Readings(shown, seen[shown], seen[shown], low=_FIRES_BELOW * usual[shown])])

    def on_accepted(self, context: EvaluationContext, event: Accepted) -> None:
        if event.key[0] == self.spec.name:
            segment = np.array([context.segments.positions[event.key[1]]])
            self._take_as_usual(segment, np.full(len(self.segments), np.inf))

    def forget(self, segment: Ints) -> None:
        for name in ("firing", "loss", "recovery", "seen", "usual", "expected"):
            self.segments[name][segment] = 0

    def _usual_level(self, tally: Tally) -> Floats:
        """Return the share of its expected defaults that each segment usually reports."""
        seen, expected = self.segments["past_seen"], self.segments["past_expected"]
        # A return from a rise to what is expected is no loss. A segment with little past starts from the book's.
        book = min(tally.lowest_share, (seen[ALL] + _LEVEL_WEIGHT) / (expected[ALL] + _LEVEL_WEIGHT))
        # What is expected may rest on a handful of defaults in the reference, so it starts from the low end.
        start = book * np.exp(-_STANDARD_ERRORS * np.sqrt(tally.doubts.level))
        level: Floats = (seen + _LEVEL_WEIGHT * start) / (expected + _LEVEL_WEIGHT)
        return np.minimum(level, tally.lowest_share)

    def _take_as_usual(self, segment: Ints, lasted: Floats | Ints) -> None:
        rows, kept = self.segments, np.exp(-lasted[segment] / _MEMORY)
        for name in ("seen", "expected"):
            rows[f"past_{name}"][segment] = rows[f"past_{name}"][segment] * kept + rows[name][segment]
        self.forget(segment)

    def _details(self, context: EvaluationContext, segment: int) -> AlertDetails:
        rows = self.segments
        began_with_it = (rows["since"] >= 2 * rows["since"][segment] - context.period) & (rows["loss"] > 0)
        strength = np.where(rows["seen"] < rows["usual"], kl_div(rows["seen"], np.maximum(rows["usual"], 1e-9)), 0)
        scope = narrowest(context.segments, context.settings.families, segment, strength, began_with_it)
        own, impact = self._impact(context, segment), self._impact(context, scope)
        impact = impact if scope == segment else replace(impact, own=own)
        seen, usual = rows["seen"][segment], rows["usual"][segment]
        return AlertDetails("critical", "data", seen, usual, own.onset, round(seen), impact=impact)

    def _impact(self, context: EvaluationContext, segment: int) -> Impact:
        row = self.segments[segment]
        onset, seen, usual = context.settings.calendar.start(int(row["since"])), float(row["seen"]), float(row["usual"])
        low, high = (float(gammaincinv(seen + 0.5, side)) / usual for side in (0.05, 0.95))
        return Impact(
            kind="missing_defaults",
            scope=context.segments.names[segment],
            onset=onset,
            earliest=onset - context.settings.wait_micros,
            by_report=True,
            direction=-1,
            size=1 - seen / usual,
            now=seen,
            before=usual,
            estimate=Estimate(min(low, seen / usual), seen / usual, high),
        )
