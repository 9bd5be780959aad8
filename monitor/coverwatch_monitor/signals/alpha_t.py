"""The `alpha_t` signal: the drift track's level has left the band that chance explains."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from msgspec import field
from scipy.special import betaincinv

from coverwatch_monitor.arrays import Bools, Floats, Ints, empty, padded
from coverwatch_monitor.data.impact import MATERIAL, Cause, Impact, Severity
from coverwatch_monitor.data.segments import ALL
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.signals.base import (
    MOST_SHOWN,
    AlertDetails,
    Readings,
    ReadingsChart,
    Signal,
    SignalResult,
    SignalSpec,
)
from coverwatch_monitor.signals.common.budget import chance_per_look, yearly_rate
from coverwatch_monitor.signals.common.hysteresis import Hysteresis, evidence_of
from coverwatch_monitor.signals.events import CohortMatured
from coverwatch_monitor.stats.detection.level_means import LevelMeans
from coverwatch_monitor.stats.estimates import ratio_estimate
from coverwatch_monitor.times import DAY
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.coverage import DriftLevels

# ACI forgets in about 1 / gamma loans; the average that resolves an alert spans several such memories.
_MEMORIES = 7
# The level wanders, so a shift may lie this far behind the excursion that shows it.
_LAG = 180 * DAY
_LOW_FROM = 0.4  # the share of its limit from which a mean is taken to be low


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
    excursion: Floats = empty(np.float64, 3)  # loans, defaults and expected defaults since the onset
    sides: Ints = empty(np.int64)  # of the open alerts: 1 below the band, -1 above it
    means: LevelMeans = field(default_factory=LevelMeans)
    onset: Ints = empty(np.int64)  # the period in which the level, or its mean, began to stray
    lately: Floats = empty(np.float64)  # a trailing mean of the level since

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
        fired, ended = self.hysteresis.update(
            context, segment, ratio_to_limit[:, None], resolve_below[:, None], weight[:, None]
        )

        self.sides, side = padded(self.sides, len(context.segments)), np.where(by_mean | (distance < 0), 1, -1)
        outside = ratio_to_limit > 1
        crossed = outside & ~fired[:, 0] & (self.sides[segment] == -side)
        self.sides[segment] = np.where(outside, side, self.sides[segment])

        strays = (self.hysteresis.since[segment, 0] != context.start) | (fall >= _LOW_FROM * limit)
        self._follow(context, drift, ~crossed & (strays | (self.hysteresis.firing[segment] & ~fired)[:, 0]), weight)

        def explain(row: int, _: int) -> AlertDetails:
            figures = {"alpha_t": drift.alpha_t[row], "low": low[row], "high": high[row]}
            if by_mean[row]:
                figures = {"mean": settings.alpha - fall[row], "low": settings.alpha - limit[row]}
            return self._explain(context, segment[row], figures, by_mean[row] and excess[row] > 0.4 * fall[row])

        band = np.full((2, len(context.segments)), np.nan)
        band[:, segment] = low, high
        evidence = evidence_of(context, segment, "", (fired | crossed[:, None], outside[:, None], ended), explain)
        rows = np.flatnonzero(
            np.isfinite(limit) & ((len(context.segments) <= MOST_SHOWN) | (segment == ALL) | (ratio_to_limit > 0.5))
        )
        means = Readings(segment[rows], drift.loans[rows], settings.alpha - fall[rows], settings.alpha - limit[rows])
        return SignalResult([], [means], {"band_low": band[0], "band_high": band[1]}, [evidence])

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
        limit[np.isin(segment, _pinned(context))] = np.inf
        return fall, limit, excess

    def _follow(self, context: EvaluationContext, drift: DriftLevels, goes_on: Bools, weight: Floats) -> None:
        """Add a cohort to each segment's excursion, or begin a new one with it."""
        segment, rows = drift.segment, len(context.segments)
        self.onset, self.lately = padded(self.onset, rows), padded(self.lately, rows)
        self.excursion, goes_on = padded(self.excursion, rows), goes_on & (self.onset[segment] > 0)
        self.onset[segment] = np.where(goes_on, self.onset[segment], context.period)
        self.lately[segment] += np.where(goes_on, -np.expm1(-weight), 1) * (drift.alpha_t - self.lately[segment])
        counts = np.column_stack([drift.loans, drift.defaults, drift.expected])
        self.excursion[segment] = self.excursion[segment] * goes_on[:, None] + counts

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
        self, context: EvaluationContext, segment: int, figures: dict[str, float], mean_has_excess: bool
    ) -> AlertDetails:
        settings, (loans, defaults, expected) = context.settings, self.excursion[segment]
        alpha, level = settings.alpha, figures["mean" if "mean" in figures else "alpha_t"]
        since, side = settings.calendar.start(int(self.onset[segment])), 1 if level < alpha else -1
        repeats = min(context.overlap, context.rescoring.scores_in(settings, context.start - since))
        # Defaults are the cause if they are past noise, and enough to account for a good part of the move.
        enough = max(
            3 * np.sqrt(expected * repeats), 0 if mean_has_excess else min(abs(level - alpha), alpha) * loans / 4
        )
        times = ratio_estimate(defaults / repeats, expected / repeats) if settings.has_pd and expected else None
        is_sure = side > 0 and ("alpha_t" in figures if times is None else times.low >= 1 + MATERIAL)
        on_outcomes = not settings.has_pd or is_sure or (defaults - expected) * side > enough
        severity: Severity = "warning" if segment in _pinned(context) else "info"
        if side > 0 and on_outcomes and (times is None or times.centre >= 1 + MATERIAL):
            severity = "critical" if is_sure else "warning"
        # The reference's sets miss about as many times too often as the level has had to fall.
        limit = figures["low" if side > 0 else "high"]
        lately = max(side * min(side * self.lately[segment], side * limit), settings.gamma)
        impact = Impact(
            kind="coverage",
            scope=context.segments.names[segment],
            onset=since,
            earliest=since - _LAG,
            direction=side,
            size=max(alpha / lately, lately / alpha) - 1,
            now=times and times.centre,
            estimate=times,
            figures=figures | {"on_outcomes": float(on_outcomes)},
            loans=int(loans),
            defaults=round(defaults) if times else None,
            expected_defaults=expected if times else None,
        )
        cause: Cause = "outcomes" if on_outcomes else "population"
        return AlertDetails(severity, cause, level, limit, since, int(loans), impact=impact)


def _pinned(context: EvaluationContext) -> Sequence[int]:
    """Return the segments whose band the user has set."""
    if context.settings.alpha_band is not None:
        return range(len(context.segments))
    return [context.segments.positions.get(name, -1) for name, pin in context.settings.limits.items() if pin.alpha_band]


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
