"""The `psi` signal: the applicants no longer resemble the reference."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from msgspec import field, structs
from scipy.special import chdtri

from coverwatch_monitor.arrays import Bools, Floats, Ints, empty, ratio
from coverwatch_monitor.data.acceptance import Accepted
from coverwatch_monitor.data.impact import MATERIAL, Impact, Severity
from coverwatch_monitor.data.segments import ALL
from coverwatch_monitor.saved import Cells
from coverwatch_monitor.signals.base import AlertDetails, Evidence, Signal, SignalResult, SignalSpec
from coverwatch_monitor.signals.common.budget import chance_per_look, yearly_rate
from coverwatch_monitor.signals.common.hysteresis import EXCURSION, Hysteresis
from coverwatch_monitor.signals.common.materiality import accepted_segments, pd_move
from coverwatch_monitor.signals.events import PeriodClosed, ReferenceOpened
from coverwatch_monitor.stats.binning import UNSEEN
from coverwatch_monitor.stats.detection.attribution import narrowest
from coverwatch_monitor.stats.divergence import Divergences, divergences
from coverwatch_monitor.stats.estimates import Z90, normal_estimate, share_estimate
from coverwatch_monitor.stats.weights import in_loans
from coverwatch_monitor.times import QUARTER, parse_duration
from coverwatch_monitor.tracks import shifts
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.shifts import LOANS, NUMBERS, Levels, Shifts, add_sums, mean_and_spread, mean_pd
from coverwatch_monitor.tracks.stability import Stability, variable_values

_RECOVERY_LIMIT = math.log(20)  # odds of 20 to 1 that the shift is gone
_QUARTILE = 0.674  # of a normal distribution, in standard deviations
_LEAST_MATERIAL = 0.05  # half of the PSI that is by convention no change


class Standing(Cells):
    """What is known of each shift beyond its size."""

    recovery: Floats = empty(np.float64, 0)  # the evidence that it has gone
    gained: Ints = empty(np.int64, 0)  # the bin that had gained most when it fired
    fired_in: Ints = empty(np.int64, 0)  # a period
    # The mean PD that is normal, or 0 for the reference's. For the PD itself it changes only when a person accepts it.
    # For a feature it is a trailing mean, so that a shift is not charged with a move that came before it.
    normal_pd: Floats = empty(np.float64, 0)
    usual_pd: Floats = empty(np.float64, 0)  # what that was at the onset
    lately_moved: Floats = empty(np.float64, 0)  # a trailing mean of `moved_shares`, from which a jump stands out
    matters: Bools = empty(bool, 0)  # whether it has jumped, or moved the PDs


@dataclass(frozen=True)
class _Look:
    """A period's window beside what is normal. Rows are those of `stability.segment`."""

    context: EvaluationContext
    stability: Stability
    normal: Floats  # each bin's count
    news: Divergences  # from those counts
    limit: Floats
    is_pinned: Bools


class PsiSignal(Signal, tag="psi"):
    """Compares the PSI of each segment and variable with a limit, after every period."""

    spec = SignalSpec(
        "psi",
        headline="Applicants have shifted on {variable} in {place}",
        advice="Check for a broken input or a new channel. If the shift is real and expected, accept the incident.",
        share=0.021,  # its floor leaves it little to gain from more
        reset_on="population",
        role="shift",
        priority=50,
        ranked_by_excess=True,
        charts=("psi", "distribution"),
    )

    hysteresis: Hysteresis = field(default_factory=Hysteresis)
    levels: Levels = field(default_factory=Levels)
    shifts: Shifts = field(default_factory=Shifts)
    standing: Standing = field(default_factory=Standing)

    def on_reference(self, context: EvaluationContext, event: ReferenceOpened) -> None:
        self._grow(context)
        values, everywhere = variable_values(context.settings, event.loans), np.ones_like(self.levels.is_set)
        add_sums(self.levels.reference, everywhere, values, in_loans(event.loans.weights), event.members)

    def on_period_closed(self, context: EvaluationContext, event: PeriodClosed) -> SignalResult | None:
        self._grow(context)
        settings, stability, levels = context.settings, event.stability, self.levels
        if stability is None or len(stability.segment) < len(event.members.present):
            gathering = ~np.isin(event.members.segment, [] if stability is None else stability.segment)
            self.on_reference(context, ReferenceOpened(event.loans, event.members.where(gathering), complete=False))
        if stability is None:
            return None
        segment, pin = stability.segment, _pins(context, stability.segment)[:, None]
        limit = self._limit(context, segment, stability.measures, pin)
        normal = levels.normal_counts(stability, context.period)
        look = _Look(context, stability, normal, stability.measures, limit, ~np.isnan(pin))
        past_limit, excess = (
            stability.measures.psi / limit,
            shifts.excess_of(stability, stability.reference, limit),
        )
        if levels.is_set.any():
            news = divergences(stability.counts, normal, stability.spans)
            look = _Look(context, stability, normal, news, self._limit(context, segment, news, pin), look.is_pinned)
            past_level = np.where(stability.unknown, 0, news.psi / look.limit)
            levels.is_set[segment] &= ~((past_level > 1) & (past_limit < EXCURSION))  # it is back at the reference
            # News must differ from both. A window on its way from one to the other does, but its latest period doesn't.
            excess = np.minimum(excess, shifts.excess_of(stability, normal, look.limit))
            past_limit = np.minimum(past_limit, np.where(levels.is_set[segment] & (excess <= 0), 1, np.inf))
            past_limit = np.minimum(past_limit, past_level)
        is_awaited = levels.awaits[segment] > 0
        began, ended = self._judge(look, np.where(is_awaited, 0, past_limit), pin)
        self._follow(look, event, np.where(is_awaited, -np.inf, excess), began)
        # The window goes on showing a shift after its end, and those periods must not water down its size.
        unshown = context.period - self.shifts.shown_in[segment]
        is_shown = (unshown == 0) | (unshown >= settings.window_periods(settings.stability_window))
        goes_on = self.hysteresis.firing[segment] & ~began & (past_limit > 1) & is_shown
        evidence = Evidence(
            context.segments.named(segment),
            lambda column: (settings.variables[column], ""),
            *(began, goes_on, ended, look.news.likelihood_ratio),
            lambda row, column: self._explain(look, row, column),
        )
        return SignalResult(columns={"psi_limit": limit}, evidence=[evidence])

    def on_accepted(self, context: EvaluationContext, event: Accepted) -> None:
        """Make the first window that lies wholly after the onset the variable's level, whichever signal saw it."""
        settings, (signal, _, variable, _), impact = context.settings, event.key, event.impact
        if signal not in ("psi", "data_quality"):
            return
        self._grow(context)
        column, levels = settings.variables.index(variable), self.levels
        firing, sizes = self.hysteresis.firing[:, column], levels.reference[:, 0, LOANS]
        segment, parts = accepted_segments(context, event, self.spec.name, firing, sizes)
        window = settings.window_periods(settings.stability_window)
        levels.awaits[segment, column] = settings.calendar.index(impact.onset) + window
        is_settled = event.resolution == "settled"
        levels.follows[segment, column] = is_settled and column > 0  # PDs that creep must get to be a warning
        levels.sums[segment, column], self.standing.lately_moved[segment, column] = self.shifts.sums[segment, column], 0
        self.hysteresis.firing[segment, column] = self.shifts.evidence[segment, column] = 0
        if not is_settled and impact.usual_pd and impact.mean_pd:
            usual, inside = mean_pd(levels.reference[:, 0]), segment[parts == 1]
            moved = usual[inside] * impact.mean_pd / usual[context.segments.positions[impact.scope]]
            self.standing.normal_pd[inside] = np.nan_to_num(moved)[:, None]

    def forget(self, segment: Ints) -> None:
        self.hysteresis.clear(segment)
        self.shifts.evidence[segment] = 0

    def _grow(self, context: EvaluationContext) -> None:
        for cells in (self.hysteresis, self.levels, self.shifts, self.standing):
            cells.grow(len(context.segments), len(context.settings.variables))

    def _limit(self, context: EvaluationContext, segment: Ints, measures: Divergences, pin: Floats) -> Floats:
        settings = context.settings
        chance = chance_per_look(context, yearly_rate(context, self.spec, segment), len(settings.variables))
        noise = noise_limit(measures, chance) * _repetition(context, measures)
        return np.where(np.isnan(pin), np.maximum(settings.psi_floor, noise), pin)

    def _judge(self, look: _Look, past_limit: Floats, pin: Floats) -> tuple[Bools, Bools]:
        """Return the shifts that begin and those that have ended. One that has turned round begins anew."""
        settings, segment, standing = look.context.settings, look.stability.segment, self.standing
        window, firing = settings.window_periods(settings.stability_window), self.hysteresis.firing[segment]
        recovered = turned = np.zeros_like(firing)
        if firing.any():
            material = np.where(np.isnan(pin), max(settings.psi_floor, _LEAST_MATERIAL), pin)
            recovery = standing.recovery[segment] + _evidence_of_recovery(look.news, material) / window
            standing.recovery[segment] = np.clip(recovery, 0, _RECOVERY_LIMIT) * firing
            recovered, gained = recovery >= _RECOVERY_LIMIT, look.stability.spans[..., 0] + standing.gained[segment]
            has_lost = look.stability.counts[gained] * look.news.reference_n < look.normal[gained] * look.news.n
            turned = firing & (past_limit > 1) & has_lost
            self.shifts.evidence[segment] *= ~turned
        # Near the noise limit PSI jumps about, so it must fall further before the alert resolves.
        resolve_below = np.where(np.isnan(pin), np.maximum(EXCURSION, 0.75 * settings.psi_floor / look.limit), 0.75)
        fired, ended = self.hysteresis.update(look.context, segment, past_limit, resolve_below, 2 / window, recovered)
        self.shifts.evidence[segment] *= ~ended
        return fired | turned, ended

    def _follow(self, look: _Look, event: PeriodClosed, excess: Floats, began: Bools) -> None:
        """Add the period's applicants to the shifts or to the levels, and note the shifts that have come to matter."""
        context, stability, levels, standing = look.context, look.stability, self.levels, self.standing
        settings, segment = context.settings, stability.segment
        firing, kept = self.hysteresis.firing[segment], math.exp(-settings.calendar.length / QUARTER)
        followed, begins = self.shifts.follow(stability, context.period, excess, firing)
        standing.usual_pd[segment] = np.where(begins, self._normal_pds(look, event, kept), standing.usual_pd[segment])
        if (at_level := levels.is_set[segment] & ~followed).any():
            levels.learn(stability, at_level, kept, settings.min_reference)
        for sums, cells in ((self.shifts.sums, followed), (levels.sums, at_level)):
            if cells.any():
                wanted = np.zeros_like(levels.is_set)
                wanted[segment] = cells
                add_sums(sums, wanted, variable_values(settings, event.loans), event.loans.weights, event.members)

        jumped, sums = self._jumps(look, kept), self.shifts.sums[segment]
        move = pd_move(standing.usual_pd[segment], mean_pd(sums), sums[..., LOANS])
        # Accounts grow safer as they age.
        moves_pds = settings.has_pd & ((move if settings.is_repeated else np.abs(move)) >= MATERIAL)
        standing.matters[segment] = followed & (jumped | moves_pds | (standing.matters[segment] & firing & ~begins))
        for row, column in np.argwhere(began).tolist():
            cell = segment[row], column
            first, size, _ = stability.spans[row, column].tolist()
            window, normal = stability.counts[first : first + size], look.normal[first : first + size]
            standing.gained[cell] = (window * normal.sum() - normal * window.sum()).argmax()
            standing.fired_in[cell], standing.recovery[cell] = context.period, 0

    def _jumps(self, look: _Look, kept: float) -> Bools:
        """Return where a material share of the applicants has moved, and far more than lately."""
        segment, lately = look.stability.segment, self.standing.lately_moved
        across_edges, by_category = moved = shifts.moved_shares(look.stability, look.normal)
        noise = Z90 * np.sqrt(ratio(1, look.news.n) + ratio(1, look.news.reference_n))  # twice that of a share of half
        least = MATERIAL + lately[segment] + noise
        lately[segment] = kept * lately[segment] + (1 - kept) * moved.max(axis=0) * (self.levels.awaits[segment] == 0)
        if not (moved >= least).any():
            return np.zeros(least.shape, bool)
        # A small change of prices takes a whole grade across its edges, so the mean must have moved far too.
        (before, _), (now, _) = (
            mean_and_spread(self.levels.normal_sums(segment)),
            mean_and_spread(self.shifts.sums[segment]),
        )
        far = np.fmin(MATERIAL * np.abs(before), _QUARTILE * mean_and_spread(self.levels.reference[ALL])[1])
        jumped: Bools = (by_category >= least) | ((across_edges >= least) & ~(np.abs(now - before) < far))
        jumped[:, 0] &= not look.context.settings.has_pd  # PDs are judged by their mean alone
        return jumped

    def _normal_pds(self, look: _Look, event: PeriodClosed, kept: float) -> Floats:
        """Return the mean PDs that were normal before this period, and bring those that trail up to date."""
        segment, members, known = look.stability.segment, event.members, self.standing.normal_pd
        reference, latest = mean_pd(self.levels.reference[segment]), members.mean(event.loans.pd[members.loan])
        normal = np.where(known[segment] > 0, known[segment], reference)
        normal = np.where(np.isnan(normal), latest[segment, None], normal)  # only the reference's bins were kept
        memory = np.maximum(kept, np.exp(-members.counts[segment, None] / look.context.settings.min_reference))
        trails = np.isnan(reference) | (np.arange(normal.shape[1]) > 0)
        known[segment] = np.where(trails, memory * normal + (1 - memory) * latest[segment, None], known[segment])
        return normal

    def _explain(self, look: _Look, row: int, column: int) -> AlertDetails:
        segment, scope = look.stability.segment, self._scope(look, row, column)
        own = self._impact(look, row, column)
        impact = own if scope == row else structs.replace(self._impact(look, scope, column), own=own)
        matters = self.standing.matters[segment[scope], column] or impact.kind == "shift_to_unseen"
        severity: Severity = "warning" if matters or look.is_pinned[row, 0] else "info"
        psi, limit, n = look.news.psi[row, column], look.limit[row, column], int(look.news.n[row, column])
        return AlertDetails(severity, "population", psi, limit, own.onset, n, impact=impact)

    def _scope(self, look: _Look, row: int, column: int) -> int:
        """Return the row of the narrowest segment that explains a shift, among those that began with it."""
        context, segment, onset = look.context, look.stability.segment, self.shifts.onset[:, column]
        evidence, began = np.zeros(len(context.segments)), onset[segment[row]]
        evidence[segment] = (look.news.likelihood_ratio[:, column] - look.news.bins[:, column] + 1) / 2
        shown_in = self._shown_in(context, (int(segment[row]), column))
        slack = max(context.settings.window_periods(context.settings.stability_window), shown_in - began)
        eligible = np.isin(np.arange(len(evidence)), segment) & self.hysteresis.in_excursion[:, column]
        eligible &= (self.shifts.evidence[:, column] > 0) & (onset >= began - slack) & (onset <= shown_in)
        scope = narrowest(context.segments, context.settings.families, int(segment[row]), evidence, eligible)
        return int(np.searchsorted(segment, scope))

    def _shown_in(self, context: EvaluationContext, cell: tuple[int, int]) -> int:
        return int(self.standing.fired_in[cell]) if self.hysteresis.firing[cell] else context.period

    def _impact(self, look: _Look, row: int, column: int) -> Impact:
        context, cell = look.context, (int(look.stability.segment[row]), column)
        calendar, move = context.settings.calendar, self.shifts.largest_move(look.stability, look.normal, row, column)
        onset, is_level, sums = int(self.shifts.onset[cell]), self.levels.is_set[cell], self.shifts.sums[cell]
        shown_in = self._shown_in(context, cell)
        usual_pd, first = self.standing.usual_pd[cell], look.stability.spans[row, column, 0]
        has_pd, psi = context.settings.has_pd and usual_pd > 0 and sums[LOANS], look.news.psi[row, column]
        share = share_estimate(move.hits, move.total)
        lately = look.stability.counts[first + move.bin] / max(look.news.n[row, column], 1)
        figures = {"psi": psi, "share": share.centre, "usual_share": move.before, "from_level": float(is_level)}
        if context.period - onset >= context.settings.window_periods(context.settings.stability_window):
            figures["lately"] = lately
        kind = "shift_to_unseen" if move.bin == UNSEEN else "shift_of_range" if move.is_range else "shift_of_share"
        estimate, before = share, move.before
        (usual, mean), (_, spread) = mean_and_spread(np.array([self.levels.normal_sums(cell), sums]))
        if move.is_range and math.isfinite(usual + mean + spread):
            kind, before, estimate = "shift_of_mean", usual, normal_estimate(mean, spread / math.sqrt(sums[NUMBERS]))
            if column == 0 and is_level and has_pd and self.standing.matters[cell]:  # by several steps that settled
                kind, before = "distant_mean", usual_pd
        return Impact(
            kind=kind,
            scope=context.segments.names[cell[0]],
            onset=calendar.start(onset),
            earliest=calendar.start(2 * onset - shown_in - 1),  # a slow shift began as long again before it showed
            direction=move.direction,
            # A window that is still filling understates it.
            size=math.sqrt(psi) if "lately" in figures else None,
            now=estimate.centre,
            before=before,
            estimate=estimate,
            label=move.label,
            figures=figures,
            loans=int(sums[LOANS]),
            usual_pd=usual_pd if has_pd else None,
            mean_pd=sums[shifts.PD_SUM] / sums[LOANS] if has_pd else None,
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
