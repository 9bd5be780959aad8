"""What each segment's labelled reference fixes: its scores, its threshold, its calibration and its AUC."""

import numpy as np
from msgspec import field

from coverwatch_monitor.arrays import Bools, Floats, Ints, empty, padded
from coverwatch_monitor.data.loans import Loans
from coverwatch_monitor.data.results import ResultRows
from coverwatch_monitor.data.segments import ALL, SegmentMembership, Segments
from coverwatch_monitor.data.values.spellings import in_one_spelling
from coverwatch_monitor.data.warmup_buffer import WarmupBuffer
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.stats.calibration_offset import CENTRE, HIGH, LOW, as_measured, calibration_offsets, shift_odds
from coverwatch_monitor.stats.conformal import exact_p_values, recurring, split_threshold, tied
from coverwatch_monitor.stats.discrimination import Discrimination, weighted_auc
from coverwatch_monitor.stats.scales.contradiction import contradiction
from coverwatch_monitor.stats.weights import WeightedScores, as_effective, effective_for_defaults, in_loans, one_loan
from coverwatch_monitor.tracks.curves import CalibrationCurves
from coverwatch_monitor.tracks.expected.chances import Chances
from coverwatch_monitor.tracks.learned import SegmentBaseline

# The columns of the pooled rows. Every weight is positive, and 1 is one loan.
PD, OUTCOME, SCORE, WEIGHT = range(4)
_AS_GIVEN, _ANY_LEVEL = np.ones(3), np.array([0.1, 1, np.inf])
_CLEAR_RANKING = 2.0  # standard errors
_MOST_LOANS_SHOWN = 2e9  # the column holds 32 bits, and weights can be anything


class Gap(SavedState):
    """The declared reference's defaults beside its PDs. `low` and `high` bound them, if the gap is clear."""

    loans: int
    defaults: float
    predicted: float
    low: float
    high: float


class Baseline(SavedState):
    """Each segment's labelled reference, gathered and then frozen."""

    pool: WarmupBuffer = field(default_factory=WarmupBuffer)
    scores: Floats = empty(np.float64)  # each segment's, sorted, end to end
    weight_before: Floats = empty(np.float64)  # each position in `scores`, and its end; empty while all weights are 1
    bounds: Ints = empty(np.int64, 2)
    sizes: Ints = empty(np.int64)  # the unweighted loans that would fix each threshold as precisely
    stated_weight: float = 1.0  # what the reference gave as the weight that is 1 here, if that was more
    threshold: Floats = empty(np.float64)  # NaN while a segment is warming up
    levels: Floats = empty(np.float64, 3)
    auc: Floats = empty(np.float64, 2)  # and its variance
    overlap: float = 1.0  # the rows that share each default
    calibration: CalibrationCurves = field(default_factory=CalibrationCurves)
    wrong_scale: bool | None = None  # whether the book's reference contradicts the PDs' scale; None until it is tried
    chances: Chances = field(default_factory=Chances)  # unlike `calibration`, from loans that someone has vouched for
    excluded: WarmupBuffer = field(
        default_factory=WarmupBuffer
    )  # as good loans, weighted by how long they were watched
    gap: Gap | None = None

    @property
    def ready(self) -> Bools:
        return ~np.isnan(self.threshold)

    @property
    def discrimination(self) -> Discrimination:
        return Discrimination(self.auc[:, 0], self.auc[:, 1], ks=np.full(len(self.auc), np.nan))

    @property
    def ranks_unclearly(self) -> Bools:
        """Where the reference's PDs do not clearly rank, so that there is no ranking to lose."""
        return self.auc[:, 0] - 0.5 < _CLEAR_RANKING * np.sqrt(self.auc[:, 1])

    def lacks_level(self, settings: ModelSettings) -> bool:
        """Return whether defaults have no yardstick yet, as the PDs come from a scale that no outcomes have tried."""
        return settings.has_scale and not self.chances.is_fitted

    def grow(self, segment_count: int) -> None:
        """Make room for new segments. Each starts from its PDs, or from the book's level where that is higher."""
        if len(self.threshold) < segment_count:
            high = max(1, self.levels[ALL, HIGH]) if len(self.levels) else 1
            self.bounds = padded(self.bounds, segment_count)
            self.sizes = padded(self.sizes, segment_count)
            self.auc = padded(self.auc, segment_count, np.nan)
            self.threshold = padded(self.threshold, segment_count, np.nan)
            self.levels = padded(self.levels, segment_count, [1, 1, high])

    def gather(self, loans: Loans, scores: Floats, members: SegmentMembership) -> None:
        """Add accepted loans with outcomes to their segments' references."""
        if loans.weight is not None:
            self.stated_weight = max(1.0, one_loan(loans.weight))
        self.pool.add(members, np.column_stack([loans.pd, loans.outcome, scores, in_loans(loans.weights)]))

    def accept_levels(self, settings: ModelSettings, segments: Segments, valid_from: int, out: ResultRows) -> None:
        """Take the calibration offsets from the declared reference, which the owner has vouched for."""
        self.grow(len(segments))
        gathered = dict(self.pool.rows(np.ones(len(segments), bool)))
        self._try_scale(settings, gathered)
        for segment, rows in gathered.items() if settings.has_pd else ():  # `all` comes first
            self.levels[segment] = self._levels(settings, segment, rows)
        unseen = np.setdiff1d(np.flatnonzero(~self.ready), list(gathered))
        self.levels[unseen, HIGH] = max(1, self.levels[ALL, HIGH])
        if settings.has_pd and ALL in gathered and not self.chances.is_fitted:
            self.gap = self._gap(settings, self.fit_chances(settings, gathered))
        self._write(
            segments,
            {s: rows for s, rows in gathered.items() if len(rows) < settings.min_reference},
            valid_from,
            out,
        )

    def complete(
        self, settings: ModelSettings, segments: Segments, valid_from: int, out: ResultRows
    ) -> dict[int, WeightedScores]:
        """Freeze every segment that now has enough rows, and return their scores."""
        released = self.pool.release(settings.min_reference)
        if not released:
            return {}
        book = self.scores[slice(*self.bounds[ALL])]
        common = recurring(np.sort(in_one_spelling(np.sort(released[ALL][:, SCORE]))) if ALL in released else book)
        completed = {
            s: WeightedScores.of(tied(rows[:, SCORE], common), rows[:, WEIGHT]) for s, rows in released.items()
        }
        self._freeze(settings, completed)
        self._try_scale(settings, released)
        for segment, rows in released.items() if settings.has_pd else ():
            pd, outcome, _, weight = rows.T
            auc, variance = weighted_auc(pd, outcome, weight)
            self.auc[segment] = auc, variance * self.overlap
            self.calibration.fit(segment, pd, outcome, weight)
            # Nobody has vouched for warm-up loans: they may lower the level watched from, never raise it.
            # A wrong scale sets no level at all, so there they may.
            levels = self._levels(settings, segment, rows)
            # Among many small declared references, a few show a gap by chance, which the full one then refutes.
            worth = effective_for_defaults(weight, pd, outcome)
            claimed = (worth * shift_odds(pd, self.levels[segment, CENTRE])).sum()
            refuted = self.levels[segment, CENTRE] > 1 and worth @ outcome < claimed - 4 * np.sqrt(claimed)
            if self.wrong_scale or levels[HIGH] < min(np.inf if refuted else 1, self.levels[segment, HIGH]):
                self.levels[segment] = levels
                if segment == ALL and not self.chances.is_fitted:
                    self.fit_chances(settings, {ALL: rows})
        if ALL in released and not self.chances.is_fitted:
            self.chances.take_pds_as_given()
        self._write(segments, released, valid_from, out)
        return completed

    def fit_calibration(self, settings: ModelSettings, gathered: dict[int, Floats]) -> None:
        for segment, rows in gathered.items():
            if len(rows) >= settings.min_reference:
                self.calibration.fit(segment, *rows[:, [PD, OUTCOME, WEIGHT]].T)

    def fit_chances(self, settings: ModelSettings, gathered: dict[int, Floats]) -> Floats:
        """Fit the curves that defaults are expected by, on each segment's pooled rows. Returns the book's rows."""
        self.fit_calibration(settings, gathered)
        excluded, self.excluded = self.excluded.release(1), WarmupBuffer()
        watched = {s: np.concatenate([rows, excluded.get(s, rows[:0])]) for s, rows in gathered.items()}
        known = CalibrationCurves() if excluded else self.calibration
        self.chances.fit(
            settings, {s: rows[:, [PD, OUTCOME, WEIGHT]] for s, rows in watched.items()}, self.overlap, known
        )
        return watched[ALL]

    def learned(self, segments: Segments) -> dict[str, SegmentBaseline]:
        """Return the baseline of each segment whose reference is complete."""
        weights = self._weights()
        return {
            segments.names[s]: SegmentBaseline(
                self.scores[slice(*self.bounds[s])],
                self.levels[s],
                self.auc[s],
                self.calibration.of(s),
                weights[slice(*self.bounds[s])],
            )
            for s in np.flatnonzero(self.ready).tolist()
        }

    def inherit(
        self, settings: ModelSettings, segments: Segments, learned: dict[str, SegmentBaseline]
    ) -> dict[int, WeightedScores]:
        """Freeze the segments that an earlier state had completed, and return their scores."""
        known = {segments.positions[name]: found for name, found in learned.items() if name in segments.positions}
        self.grow(len(segments))
        for s, found in known.items():
            self.levels[s], self.auc[s] = found.levels, found.auc
            if found.curve is not None:
                self.calibration.put(s, found.curve)
        completed = {segment: WeightedScores(found.scores, found.weights) for segment, found in known.items()}
        self._freeze(settings, completed)
        return completed

    def tied(self, score: Floats) -> Floats:
        """Return the scores as the whole book's reference spells them, so that equal ones tie."""
        return tied(score, recurring(self.scores[slice(*self.bounds[ALL])]))

    def p_values(self, segment: Ints, score: Floats, draw: Floats) -> Floats:
        if not self.ready[segment].all():
            raise ValueError("a segment that is warming up has no p-values")
        return exact_p_values(self.scores, self.bounds, segment, score, draw, self.weight_before)

    def _weights(self) -> Floats:
        return np.diff(self.weight_before) if len(self.weight_before) else np.ones(len(self.scores))

    def _freeze(self, settings: ModelSettings, completed: dict[int, WeightedScores]) -> None:
        start = len(self.scores)
        for segment, (scores, weights) in completed.items():
            self.bounds[segment] = start, start + len(scores)
            start += len(scores)
            self.threshold[segment] = split_threshold(scores, settings.alpha, settings.conformal.full_set, weights)
            self.sizes[segment] = round(
                as_effective(weights, (scores > self.threshold[segment]) - settings.alpha).sum()
            )
        weights = np.concatenate([self._weights(), *(found.weights for found in completed.values())])
        if (weights != 1).any():
            self.weight_before = np.append(0, np.cumsum(weights))
        self.scores = np.concatenate([self.scores, *(found.scores for found in completed.values())])

    def _try_scale(self, settings: ModelSettings, rows: dict[int, Floats]) -> None:
        if settings.has_scale and self.wrong_scale is None and ALL in rows:
            # A few hundred loans can show less than the scale's whole error.
            pd, outcome, _, weight = rows[ALL].T
            found = contradiction(pd, outcome, leeway=0.75, weight=weight)
            self.wrong_scale = found is not None

    def _levels(self, settings: ModelSettings, segment: int, rows: Floats) -> Floats:
        book = _AS_GIVEN if segment == ALL else self.levels[ALL]
        book = _ANY_LEVEL if self.wrong_scale else book
        compared = 1 if segment == ALL else len(self.levels)
        pd, outcome, _, weight = rows.T
        return calibration_offsets(pd, outcome, settings.variation, compared, book, self.overlap, weight)

    def _gap(self, settings: ModelSettings, rows: Floats) -> Gap:
        (pd, outcome, _, weight), levels = rows.T, self._levels(settings, ALL, rows)
        weight = weight * self.stated_weight
        low, high = (weight @ shift_odds(pd, levels[side]) for side in (LOW, HIGH))
        return Gap(round(weight.sum()), float(weight @ outcome), float(weight @ pd), float(low), float(high))

    def _write(self, segments: Segments, gathered: dict[int, Floats], valid_from: int, out: ResultRows) -> None:
        segment = np.array(list(gathered), np.int64)
        largest = max((rows[:, WEIGHT].sum() for rows in gathered.values()), default=1)
        scale = min(self.stated_weight, _MOST_LOANS_SHOWN / largest)
        weighted = [(rows, rows[:, WEIGHT] * scale) for rows in gathered.values()]
        out.add(
            "baselines",
            segments.named(segment),
            valid_from=valid_from,
            n=np.array([round(weight.sum()) for _, weight in weighted]),
            defaults=np.array([round((weight * rows[:, OUTCOME]).sum()) for rows, weight in weighted]),
            expected_defaults=np.array([(weight * rows[:, PD]).sum() for rows, weight in weighted]),
            threshold=self.threshold[segment],
            auc=self.auc[segment, 0],
            odds_low=as_measured(self.levels[segment, LOW]),
            odds_ratio=as_measured(self.levels[segment, CENTRE]),
            odds_high=as_measured(self.levels[segment, HIGH]),
        )
