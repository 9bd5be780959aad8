"""The `psi` signal: the applicants no longer resemble the reference."""

import math
from functools import lru_cache

import numpy as np
from msgspec import field
from scipy.special import chdtri

from coverwatch_monitor.arrays import Bools, Floats, Ints, empty, padded, ratio
from coverwatch_monitor.data.impact import Impact
from coverwatch_monitor.signals.base import (
    MOST_UPDATES,
    AlertDetails,
    AlertTransition,
    Change,
    Signal,
    SignalResult,
    SignalSpec,
)
from coverwatch_monitor.signals.common.budget import chance_per_look, yearly_rate
from coverwatch_monitor.signals.common.hysteresis import Hysteresis
from coverwatch_monitor.signals.events import PeriodClosed, ReferenceOpened
from coverwatch_monitor.stats.detection.attribution import narrowest
from coverwatch_monitor.stats.divergence import Divergences
from coverwatch_monitor.text import describe_number
from coverwatch_monitor.times import parse_duration
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.means import Means
from coverwatch_monitor.tracks.stability import Stability, variable_values

# A shift's fields: the period since which its PSI has been raised, the evidence of recovery, the bin that gained
# most, the periods in which it fired and was last reported, and its PSI then.
_RAISED, _RECOVERY, _GAINED, _FIRED, _REPORTED, _PSI = range(6)
_RAISED_FROM = 0.25  # of the limit
_RECOVERY_LIMIT = 3.0
_LEAST_MATERIAL = 0.05


class PsiSignal(Signal, tag="psi"):
    """Compares the PSI of each segment and variable with a limit, after every period."""

    spec = SignalSpec(
        "psi",
        headline="Applicants have shifted on {variable} in {place}",
        advice="Check for a broken input or a new channel. If the shift is real and accepted, rebaseline the "
        "population.",
        share=0.021,  # its floor leaves it little to gain from more
        reset_on="population",
        role="shift",
        priority=50,
        ranked_by_excess=True,
        charts=("psi", "distribution"),
    )

    hysteresis: Hysteresis = field(default_factory=Hysteresis)
    means: Means = field(default_factory=Means)
    shifts: Floats = empty(np.float64, 0, 6)  # for each segment and variable, with the fields named above

    def on_reference(self, context: EvaluationContext, event: ReferenceOpened) -> None:
        self.means.add_reference(variable_values(context.settings, event.loans), event.members, event.loans.weights)

    def on_period_closed(self, context: EvaluationContext, event: PeriodClosed) -> SignalResult | None:
        stability, members = event.stability, event.members
        if stability is None or len(stability.segment) < len(members.present):
            gathering = ~np.isin(members.segment, [] if stability is None else stability.segment)
            self.means.add_reference(
                variable_values(context.settings, event.loans), members.where(gathering), event.loans.weights
            )
        if stability is None:
            return None
        settings, segment, measures = context.settings, stability.segment, stability.measures
        chance = chance_per_look(context, yearly_rate(context, self.spec, segment), len(settings.variables))
        noise = noise_limit(measures, chance) * _repetition(context, measures)
        pin = _pins(context, segment)[:, None]
        limit = np.where(np.isnan(pin), np.maximum(settings.psi_floor, noise), pin)
        # Near the noise limit PSI jumps about, so it must fall further before the alert resolves.
        resolve_below = np.where(np.isnan(pin), np.maximum(0.5, 0.75 * settings.psi_floor / limit), 0.75)
        window, ratio_to_limit = settings.window_periods(settings.stability_window), measures.psi / limit

        self.shifts = padded(self.shifts.reshape(len(self.shifts), limit.shape[1], 6), len(context.segments))
        shifts, recovered = self.shifts[segment], np.zeros(limit.shape, bool)
        shifts[..., _RAISED] = np.where(
            ratio_to_limit > _RAISED_FROM, np.where(shifts[..., _RAISED], shifts[..., _RAISED], context.period), 0
        )
        if self.hysteresis.firing.any():
            material = np.where(np.isnan(pin), max(settings.psi_floor, _LEAST_MATERIAL), pin)
            evidence = shifts[..., _RECOVERY] + _evidence_of_recovery(measures, material) / window
            shifts[..., _RECOVERY] = np.clip(evidence, 0, _RECOVERY_LIMIT)
            recovered = evidence >= _RECOVERY_LIMIT
        fired, resolved = self.hysteresis.update(context, segment, ratio_to_limit, resolve_below, 2 / window, recovered)
        self.shifts[segment] = shifts
        transitions = []
        if self.hysteresis.in_excursion[segment].any() or resolved.any():
            transitions = self._transitions(context, event, stability, limit, (fired, resolved))
        return SignalResult(transitions, columns={"psi_limit": limit})

    def forget(self, segment: Ints) -> None:
        self.hysteresis.clear(segment)

    def _transitions(
        self,
        context: EvaluationContext,
        event: PeriodClosed,
        stability: Stability,
        limit: Floats,
        switched: tuple[Bools, Bools],
    ) -> list[AlertTransition]:
        """Return the alerts that fire or resolve, those whose shift has turned round, and updates on the largest."""
        settings = context.settings
        segment = stability.segment
        measures = stability.measures
        fired, resolved = switched
        shifts, window = self.shifts[segment], settings.window_periods(settings.stability_window)
        going_on = self.hysteresis.firing[segment] & ~fired & (measures.psi > limit)
        turned = going_on & stability.has_lost(shifts[..., _GAINED].astype(np.int64))
        for row, column in np.argwhere(turned).tolist():
            self.hysteresis.since[segment[row], column] = context.start
            self.shifts[segment[row], column, _RAISED] = context.period
        began = self.hysteresis.since[segment] == context.start
        values = variable_values(settings, event.loans)
        self.means.add_shifted(values, event.members, segment, self.hysteresis.in_excursion[segment], began)

        age = context.period - shifts[..., _FIRED]
        due = going_on & ~turned & (age >= window)
        due &= (age >= 1.5 * (shifts[..., _REPORTED] - shifts[..., _FIRED])) | (measures.psi > 2 * shifts[..., _PSI])
        cells = np.argwhere(due)
        largest = cells[np.argsort(-(measures.psi * measures.n)[due], kind="stable")[:MOST_UPDATES]]
        changes: list[tuple[list[list[int]], Change]] = [
            (np.argwhere(fired).tolist(), None),
            (np.argwhere(turned).tolist(), "superseded"),
            (largest.tolist(), "updated"),
        ]
        names = context.segments.named(segment)
        transitions = [AlertTransition(names[row], settings.variables[column]) for row, column in np.argwhere(resolved)]
        for found, change in changes:
            for row, column in found:
                details = self._details(
                    context, stability, (row, column), limit[row, column], is_new=change != "updated"
                )
                transitions.append(AlertTransition(names[row], settings.variables[column], details, change=change))
        self.shifts[segment, :, _REPORTED] = np.where(due, context.period, self.shifts[segment, :, _REPORTED])
        self.shifts[segment, :, _PSI] = np.where(due, measures.psi, self.shifts[segment, :, _PSI])
        return transitions

    def _details(
        self, context: EvaluationContext, stability: Stability, cell: tuple[int, int], limit: float, *, is_new: bool
    ) -> AlertDetails:
        (row, column), measures, move = cell, stability.measures, stability.largest_move(*cell)
        segment, psi, n = stability.segment[row], measures.psi[cell], int(measures.n[cell])
        if is_new:
            self.shifts[segment, column, _RECOVERY:] = 0, move.bin, context.period, context.period, psi
        since = int(self.hysteresis.since[segment, column])
        message = (
            f"The distribution of {context.settings.variables[column]} has shifted in {context.place(segment)} "
            f"since about {context.date(since)}: PSI is {psi:.2f} against a limit of {limit:.2f}, "
            f"on the latest {n:,} applicants. The largest move is in the bin '{move.label}', "
            f"from {move.before:.1%} of the reference to {move.now:.1%}. "
            "The population changed; this says nothing yet about the outcomes."
        )
        impact = self._impact(context, stability, self._scope(context, stability, cell), is_new=is_new)
        return AlertDetails("warning", "population", psi, limit, since, n, message, impact)

    def _scope(self, context: EvaluationContext, stability: Stability, cell: tuple[int, int]) -> tuple[int, int]:
        """Return the cell of the narrowest segment that explains a shift, among those that began with it."""
        (row, column), segment, measures = cell, stability.segment, stability.measures
        evidence, eligible = np.zeros(len(context.segments)), np.zeros(len(context.segments), bool)
        evidence[segment] = (measures.likelihood_ratio[:, column] - measures.bins[:, column] + 1) / 2
        raised = self.shifts[segment, column, _RAISED]
        slack = max(context.settings.window_periods(context.settings.stability_window), context.period - raised[row])
        eligible[segment] = self.hysteresis.in_excursion[segment, column] & (raised >= raised[row] - slack)
        scope = narrowest(context.segments, context.settings.families, int(segment[row]), evidence, eligible)
        return int(np.searchsorted(segment, scope)), column

    def _impact(
        self, context: EvaluationContext, stability: Stability, cell: tuple[int, int], *, is_new: bool
    ) -> Impact:
        settings, segment, column = context.settings, int(stability.segment[cell[0]]), cell[1]
        name, move, psi = settings.variables[column], stability.largest_move(*cell), stability.measures.psi[cell]
        (before, now), (usual_pd, mean_pd), loans = self.means.of(segment, column)
        share = f"{move.now:.0%} of applicants, up from {move.before:.0%}"
        if move.is_range and not math.isnan(before + now):
            shown = [f"{mean:.2%}" if name == "pd" else describe_number(mean) for mean in (before, now)]
            what = f"the mean of {name} has moved from {shown[0]} to {shown[1]}"
        else:
            what = f"{name} has been {move.label if move.is_range else repr(move.label)} for {share},"

        calendar, window = settings.calendar, settings.window_periods(settings.stability_window)
        since = calendar.index(int(self.hysteresis.since[segment, column]))
        raised = int(self.shifts[segment, column, _RAISED])
        # The window shows a sudden shift only as it fills, and a slow one began as long again before it showed.
        onset = calendar.start(max(raised, since - window // 2))
        fired = int(self.shifts[segment, column, _FIRED]) if self.hysteresis.firing[segment, column] else 0
        earliest = calendar.start(raised - max(window, (fired or context.period) - raised))
        has_pd = settings.has_pd and not math.isnan(usual_pd + mean_pd)
        return Impact(
            title=what + context.where_and_since(segment, onset),
            scope=context.segments.names[segment],
            onset=onset,
            earliest=earliest,
            usual=f"PSI is {psi:.2f}. The group that has grown most is '{move.label}', with {share}.",
            direction=move.direction,
            size=None if is_new else math.sqrt(psi),  # a window that is still filling understates it
            loans=loans,
            usual_pd=usual_pd if has_pd else None,
            mean_pd=mean_pd if has_pd else None,
        )


def _repetition(context: EvaluationContext, measures: Divergences) -> Floats | float:
    """Return how much the noise grows because the reference, or the window, holds an account more than once."""
    if not context.settings.is_repeated:
        return 1.0
    in_window = context.rescoring.scores_in(context.settings, parse_duration(context.settings.stability_window))
    return ratio(in_window * measures.reference_n + context.overlap * measures.n, measures.reference_n + measures.n)


def _evidence_of_recovery(measures: Divergences, material: Floats) -> Floats:
    """Return the log likelihood ratio that the true PSI is at most half of `material`, rather than all of it.

    The root of the G statistic is about normal. A thin window cannot tell the two apart, and so is no evidence.
    """
    centre = np.maximum(measures.bins - 1.5, 0.5)
    size = ratio(measures.n * measures.reference_n, measures.n + measures.reference_n)
    small, large = (np.sqrt(centre + share * material * size) for share in (0.5, 1))
    observed = np.sqrt(np.maximum(measures.likelihood_ratio, 0))
    return np.nan_to_num((large - small) * ((large + small) / 2 - observed) / 0.8)  # type: ignore[no-any-return]


def noise_limit(measures: Divergences, chance: Floats) -> Floats:
    """Return the PSI that sampling alone exceeds with no more than each row's `chance`.

    PSI is near chi-square times (1/n + 1/m), but with sparse bins its tail is far heavier. The likelihood
    ratio of the same counts behaves, so the limit rises to the PSI at which that would be significant.
    """
    freedom = np.maximum(measures.bins - 1, 1)
    critical = np.empty_like(freedom)
    for level in np.unique(chance).tolist():
        rows = chance == level
        critical[rows] = _critical_values(level, int(freedom.max()))[freedom[rows].astype(int) - 1]
    sampling = ratio(1, measures.n) + ratio(1, measures.reference_n)
    return critical * np.maximum(sampling, measures.psi / np.maximum(measures.likelihood_ratio, freedom))


@lru_cache(maxsize=64)
def _critical_values(chance: float, most_freedom: int) -> Floats:
    return chdtri(np.arange(1, most_freedom + 1), chance)  # type: ignore[no-any-return]


def _pins(context: EvaluationContext, segment: Ints) -> Floats:
    pins = np.full(len(context.segments), context.settings.psi_limit, np.float64)
    for name, limits in context.settings.limits.items():
        if limits.psi_limit is not None and name in context.segments.positions:
            pins[context.segments.positions[name]] = limits.psi_limit
    return pins[segment]
