"""The `alpha_t` signal: the drift track's level has left the band that chance explains."""

from functools import cached_property

import numpy as np
from msgspec import field
from scipy.special import betaincinv

from coverwatch_monitor.arrays import Floats, Ints, empty, padded
from coverwatch_monitor.data.impact import Cause, Impact
from coverwatch_monitor.data.segments import ALL
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.signals.base import (
    MOST_SHOWN,
    AlertDetails,
    AlertTransition,
    Readings,
    ReadingsChart,
    Signal,
    SignalResult,
    SignalSpec,
)
from coverwatch_monitor.signals.common.budget import chance_per_look, yearly_rate
from coverwatch_monitor.signals.common.hysteresis import Hysteresis, transitions_of
from coverwatch_monitor.signals.events import CohortMatured
from coverwatch_monitor.stats.detection.level_means import LevelMeans
from coverwatch_monitor.times import DAY
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.coverage import DriftLevels

# ACI forgets in about 1 / gamma loans; the average that resolves an alert spans several such memories.
_MEMORIES = 7
# The level wanders, so a shift may lie this far behind the excursion that shows it.
_LAG = 180 * DAY


class AlphaSignal(Signal, tag="alpha_t", dict=True):
    """Compares each segment's ACI level with a band, after every matured cohort."""

    spec = SignalSpec(
        "alpha_t",
        headline="Coverage has left its band in {place}",
        advice="Use the current thresholds, which have adapted to the change, and look into the cause that "
        "the alert names.",
        share=0.021,
        share_without_pd=0.15,  # it is then the only signal on outcomes
        reset_on="outcomes",
        role="coverage",
        priority=30,
        charts=(
            "level",
            ReadingsChart("Trailing mean of alpha_t", "The more outcomes it rests on, the tighter its limit.", "level"),
            "coverage",
        ),
    )

    hysteresis: Hysteresis = field(default_factory=Hysteresis)
    excursion: Floats = empty(np.float64, 3)  # loans, defaults and expected defaults since it began
    sides: Ints = empty(np.int64)  # of the open alerts: 1 below the band, -1 above it
    means: LevelMeans = field(default_factory=LevelMeans)
    fallen: Floats = empty(np.float64, 2)  # since when the mean has been low, and the loans since

    def on_cohort_matured(self, context: EvaluationContext, event: CohortMatured) -> SignalResult | None:
        if (drift := event.drift) is None:
            return None
        settings, segment = context.settings, drift.segment
        low, high = self._bands(context, drift)
        distance = drift.alpha_t - settings.alpha
        ratio_to_limit = distance / (np.where(distance < 0, low, high) - settings.alpha)
        fall, limit, excess = self._follow_means(context, drift)
        # Half way to its limit is where a small reference alone can keep a mean, so it counts from there.
        by_mean = 2 * fall / limit - 1 > np.maximum(ratio_to_limit, 0)
        ratio_to_limit = np.where(by_mean, 2 * fall / limit - 1, ratio_to_limit)
        weight = np.minimum(
            drift.loans * settings.gamma / _MEMORIES,
            1 / settings.window_periods(settings.stability_window),
        )
        # A healthy level averages a fifth of the way to the band's end, plus the offset of a small reference.
        offset = np.sqrt(settings.alpha * (1 - settings.alpha) / drift.reference_size)
        defaults_high = context.firing("calibration")[segment]
        resolve_below = np.where(defaults_high, 0, np.minimum(0.3 + 2 * offset / (high - low), 0.75))
        switched = self.hysteresis.update(
            context, segment, ratio_to_limit[:, None], resolve_below[:, None], weight[:, None]
        )

        self.sides, side = padded(self.sides, len(context.segments)), np.where(by_mean | (distance < 0), 1, -1)
        outside = ratio_to_limit > 1
        crossed = outside & ~switched[0][:, 0] & (self.sides[segment] == -side)
        self.sides[segment] = np.where(outside, side, self.sides[segment])
        self.hysteresis.since[segment[crossed]] = context.start

        self.excursion = padded(self.excursion, len(context.segments))
        continues = self.hysteresis.since[segment] != context.start
        counts = np.column_stack([drift.loans, drift.defaults, drift.expected])
        self.excursion[segment] = self.excursion[segment] * continues + counts

        def explain(row: int, _: int) -> AlertDetails:
            if by_mean[row]:
                return self._explain_mean(context, segment[row], fall[row], limit[row], excess[row])
            return self._explain(context, segment[row], drift.alpha_t[row], low[row], high[row])

        band = np.full((2, len(context.segments)), np.nan)
        band[:, segment] = low, high
        transitions = transitions_of(context, segment, ("",), switched, explain)
        for row in np.flatnonzero(crossed).tolist():
            name = context.segments.names[segment[row]]
            transitions.append(AlertTransition(name, details=explain(row, 0), change="superseded"))
        rows = np.flatnonzero(
            np.isfinite(limit) & ((len(context.segments) <= MOST_SHOWN) | (segment == ALL) | (ratio_to_limit > 0.5))
        )
        means = Readings(segment[rows], drift.loans[rows], settings.alpha - fall[rows], settings.alpha - limit[rows])
        return SignalResult(transitions, [means], columns={"band_low": band[0], "band_high": band[1]})

    def forget(self, segment: Ints) -> None:
        self.hysteresis.clear(segment)
        self.means.clear(segment)

    def _follow_means(self, context: EvaluationContext, drift: DriftLevels) -> tuple[Floats, Floats, Floats]:
        """Return how far the trailing mean lies under alpha, the limit of that, and the excess defaults a loan."""
        settings = context.settings
        segment = drift.segment
        spread = context.settings.alpha * (1 - context.settings.alpha)
        # Where there are PDs, the months vary in their defaults, and not in all that a set can miss.
        varying = np.minimum(drift.expected / drift.loans, spread) if settings.has_pd else spread
        doubt = spread / drift.reference_size + varying**2 * drift.monthly
        chance = chance_per_look(context, yearly_rate(context, self.spec, segment), tests=2)
        cohort = drift.loans, drift.mean, (drift.defaults - drift.expected) / drift.loans
        fall, limit, excess = self.means.update(settings, segment, cohort, doubt, chance)
        pinned = [context.segments.positions.get(name, -1) for name, pin in settings.limits.items() if pin.alpha_band]
        limit[np.isin(segment, pinned) | (settings.alpha_band is not None)] = np.inf

        self.fallen = padded(self.fallen, len(context.segments))
        self.fallen[segment[(fall < 0.4 * limit) | (self.fallen[segment, 0] == 0)]] = context.period, 0
        self.fallen[segment, 1] += drift.loans
        return fall, limit, excess

    def _explain_mean(
        self, context: EvaluationContext, segment: int, fall: float, limit: float, excess: float
    ) -> AlertDetails:
        settings, (period, loans) = context.settings, self.fallen[segment]
        alpha, since = settings.alpha, settings.calendar.start(int(period))
        cause: Cause = "outcomes" if excess > 0.4 * fall or not settings.has_pd else "population"
        why = "Their outcomes lie further from the predictions than the reference's did."
        if settings.has_pd:
            why = f"Their default rate differs from the expected one by {100 * excess:+.1f} percentage points, " + (
                "so the outcomes changed."
                if cause == "outcomes"
                else "which does not explain the change in coverage, so the population changed: the applicants' PDs "
                "are spread differently."
            )
        found = f"alpha_t has averaged {alpha - fall:.3f}, under its limit of {alpha - limit:.3f}"
        return _details(context, segment, (alpha - fall, alpha - limit), (since, int(loans)), cause, found, why)

    @cached_property
    def _known_bands(self) -> list[Floats]:
        """For each segment: the chance that its band was worked out for, its two ends, and the reference's size."""
        return [np.zeros((0, 4))]

    def _bands(self, context: EvaluationContext, drift: DriftLevels) -> tuple[Floats, Floats]:
        settings, segment = context.settings, drift.segment
        self._known_bands[0] = bands = padded(self._known_bands[0], len(context.segments))
        chance = chance_per_look(context, yearly_rate(context, self.spec, segment), tests=2)
        stale = (bands[segment, 0] != chance) | (bands[segment, 3] != drift.reference_size)
        if stale.any():
            band = chance_band(settings, drift.reference_size[stale], chance[stale])
            bands[segment[stale]] = np.column_stack([chance[stale], *band, drift.reference_size[stale]])
        if settings.alpha_band is not None:
            bands[:, 1:3] = settings.alpha_band
        for name, limits in settings.limits.items():
            if limits.alpha_band is not None and name in context.segments.positions:
                bands[context.segments.positions[name], 1:3] = limits.alpha_band
        return bands[segment, 1], bands[segment, 2]

    def _explain(
        self, context: EvaluationContext, segment: int, alpha_t: float, low: float, high: float
    ) -> AlertDetails:
        alpha, since = context.settings.alpha, int(self.hysteresis.since[segment, 0])
        loans, defaults, expected = self.excursion[segment]
        under = alpha_t < alpha
        excess = (defaults - expected) * (1 if under else -1)
        # Defaults are the cause if they are past noise, and enough to account for a good part of the move.
        noise = np.sqrt(
            expected * min(context.overlap, context.rescoring.scores_in(context.settings, context.start - since))
        )
        blame_outcomes = excess > max(2.5 * noise, 0.25 * min(abs(alpha_t - alpha), alpha) * loans)
        cause: Cause = "outcomes" if blame_outcomes or not context.settings.has_pd else "population"
        counted = f"They had {defaults:,.0f} defaults where {expected:,.1f} were expected"
        if not context.settings.has_pd:
            why = (
                f"Their outcomes lie {'further from' if under else 'closer to'} the predictions than the reference's "
                "did."
            )
        elif blame_outcomes:
            why = f"{counted}, so the outcomes changed."
        else:
            why = (
                f"{counted}, which does not explain the change in coverage, so the population changed: the "
                "applicants' PDs are spread differently."
            )
        found = f"alpha_t is {alpha_t:.3f}, outside its band of {low:.3f} to {high:.3f}"
        return _details(context, segment, (alpha_t, low if under else high), (since, int(loans)), cause, found, why)


def _details(
    context: EvaluationContext,
    segment: int,
    level_and_limit: tuple[float, float],
    since_and_loans: tuple[int, int],
    cause: Cause,
    found: str,
    why: str,
) -> AlertDetails:
    (level, limit), (since, loans), alpha = level_and_limit, since_and_loans, context.settings.alpha
    under = level < alpha
    message = (
        f"Prediction sets based on the reference cover {'fewer' if under else 'more'} outcomes than the "
        f"{1 - alpha:.0%} intended in {context.place(segment)}: {found}, on {loans:,} loans scored since "
        f"{context.date(since)}. {why}"
    )
    impact = Impact(
        title=f"the reference's prediction sets have covered too {'few' if under else 'many'} outcomes"
        + context.where_and_since(segment, since),
        scope=context.segments.names[segment],
        onset=since,
        earliest=since - _LAG,
        usual=f"The sets are meant to miss {100 * alpha:g}% of the outcomes, which would keep alpha_t near {alpha:g}. "
        f"But {found}. {why}",
        direction=1 if under else -1,
        loans=loans,
    )
    return AlertDetails("critical" if under else "warning", cause, level, limit, since, loans, message, impact)


def chance_band(settings: ModelSettings, reference_size: Ints, chance: Floats) -> tuple[Floats, Floats]:
    """Return the values that alpha_t passes, on each side, with no more than `chance` when nothing drifts.

    Its variance comes from ACI's steps, the finite reference and the variation between months. It is skewed away from
    zero much as a beta distribution is, though the steps, which jump down, fatten the lower tail.
    """
    alpha = settings.alpha
    spread = alpha * (1 - alpha)
    variance = spread * (settings.gamma / 2 + 1 / reference_size) + (spread * settings.variation) ** 2
    size = np.maximum(spread / variance - 1, 1)
    low = betaincinv(alpha * size, (1 - alpha) * size, chance) - 2 * settings.gamma
    high = 1 - betaincinv((1 - alpha) * size, alpha * size, chance)
    return np.minimum(low, alpha - settings.gamma), np.maximum(high, alpha + settings.gamma)
