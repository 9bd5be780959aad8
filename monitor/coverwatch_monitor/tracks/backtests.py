"""Backtests of each month's loans, and of the year up to it, once the whole month has matured."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, ndtr

from coverwatch_monitor.arrays import Floats, ratio
from coverwatch_monitor.data.loans import Loans
from coverwatch_monitor.data.results import Columns, ResultRows
from coverwatch_monitor.data.segments import ALL, SegmentMembership, Segments
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.stats import grade_tests
from coverwatch_monitor.stats.concentration import concentration
from coverwatch_monitor.stats.discrimination import Discrimination, PdCounts, discrimination, reliability
from coverwatch_monitor.stats.grade_tests import GradeTotals, binomial_tail, jeffreys
from coverwatch_monitor.stats.normal import Z_95
from coverwatch_monitor.stats.variation import relative_variance

# Past this many distinct PDs in a segment's month, they are ranked in steps of log odds to bound the state.
_EXACT_PDS = 4096
_LOG_ODDS_STEP = 1 / 256
_UNMERGED_ENTRIES = 1_000_000


class Month(SavedState):
    index: int
    grades: list[GradeTotals] = []
    pds: list[PdCounts] = []

    def compact(self) -> None:
        self.grades = [GradeTotals.merged(self.grades)]
        counts = PdCounts.merged(self.pds)
        crowded = (np.bincount(counts.segment) > _EXACT_PDS)[counts.segment] & (counts.pd > 0) & (counts.pd < 1)
        if crowded.any():
            steps = np.round(np.log(counts.pd[crowded] / (1 - counts.pd[crowded])) / _LOG_ODDS_STEP)
            counts.pd[crowded] = 1 / (1 + np.exp(np.minimum(-steps * _LOG_ODDS_STEP, 700)))
            counts = PdCounts.of(counts.segment, counts.pd, counts.loans, counts.defaults)
        self.pds = [counts]


class Backtests(SavedState):
    """Sums up the month that is maturing, and keeps the eleven before it."""

    current: Month | None = None
    finished: list[Month] = []
    initial: dict[int, dict[str, float]] = {}  # each reference's loans by grade, under its first period

    def add_initial(self, settings: ModelSettings, first_period: int, loans: Loans) -> None:
        """Count a reference's accepted loans by grade."""
        labels, _, place = grade_tests.grades_of(settings, loans)
        counts = Counter(self.initial.get(first_period, {}))
        counts.update(
            dict(zip(labels.values(), np.bincount(place, loans.weights * loans.accepted).tolist(), strict=True))
        )
        self.initial[first_period] = dict(sorted((+counts).items()))

    def due_at(self, settings: ModelSettings) -> int | None:
        """Return when the last cohort that begins in the current month is judged."""
        if self.current is None:
            return None
        return settings.judged_at(settings.calendar.index(settings.months.end(self.current.index) - 1))

    def add(self, settings: ModelSettings, cohort: int, loans: Loans, members: SegmentMembership) -> None:
        if not len(members.loan):
            return
        if self.current is None:
            self.current = Month(settings.months.index(settings.calendar.start(cohort)))
        self.current.grades.append(GradeTotals.of(settings, loans, members))
        outcome = loans.outcome[members.loan]
        self.current.pds.append(PdCounts(members.segment, loans.pd[members.loan], np.ones_like(outcome), outcome))
        if sum(len(counts.pd) for counts in self.current.pds[1:]) > _UNMERGED_ENTRIES:
            self.current.compact()

    def finish(
        self, settings: ModelSettings, segments: Segments, reference: Discrimination, first_period: int, out: ResultRows
    ) -> None:
        """Write the backtests of the current month and of the year up to it. `first_period` is the reference's."""
        month, self.current = self.current, None
        assert month is not None
        month.compact()
        # Accounts come back each month, so twelve months pooled would count each default twelve times.
        pooled = 1 if settings.is_repeated else 12
        self.finished = [*(past for past in self.finished if past.index > month.index - pooled), month]
        for span, months in (("month", [month]), ("year", self.finished)):
            key = {"month_start": settings.months.start(month.index), "span": span}
            totals = GradeTotals.merged([past.grades[0] for past in months])
            counts = PdCounts.merged([past.pds[0] for past in months])
            tests = _LevelTests(settings, len(months))
            _write_grades(key, segments, totals, tests, out)
            on_grades = _concentration(settings, totals, self.initial.get(first_period, {}), len(segments))
            _write_segments(key | on_grades, segments, totals, tests, counts, reference, out)


@dataclass(frozen=True)
class _LevelTests:
    """The tests of whether the PDs of so many months' loans are high enough."""

    settings: ModelSettings
    months: int

    def of(self, loans: Floats, defaults: Floats, pd_sum: Floats) -> Columns:
        mean_pd, declared = ratio(pd_sum, loans), self.settings.asset_correlation
        usual = grade_tests.correlation_for(mean_pd, relative_variance(self.settings, self.months))
        return {
            "n": loans.astype(np.int64),
            "defaults": defaults.astype(np.int64),
            "mean_pd": mean_pd,
            "jeffreys_p": jeffreys(loans, defaults, mean_pd),
            "binomial_p": binomial_tail(loans, defaults, mean_pd),
            "correlated_p": grade_tests.correlated_tail(
                loans, defaults, mean_pd, usual if declared is None else declared
            ),
        }


def _concentration(settings: ModelSettings, totals: GradeTotals, initial: dict[str, float], size: int) -> Columns:
    """Return the ECB's test of concentration, which is of the whole book alone."""
    own = totals.segment == ALL
    grades = (totals.labels[code] for code in totals.grade[own].tolist())
    current = dict(zip(grades, totals.totals[own, grade_tests.LOANS].tolist(), strict=True))
    scale = settings.scale_grades if settings.grade_field else grade_tests.BAND_LABELS
    figures = concentration(current, initial, scale)
    return {name: np.where(np.arange(size) == ALL, np.float64(value), np.nan) for name, value in figures.items()}


def _write_grades(key: Columns, segments: Segments, totals: GradeTotals, tests: _LevelTests, out: ResultRows) -> None:
    results = tests.of(*totals.totals[:, [grade_tests.LOANS, grade_tests.DEFAULTS, grade_tests.PD_SUM]].T)
    labels = [totals.labels[code] for code in totals.grade.tolist()]
    out.add("grade_backtests", segments.named(totals.segment), **key, grade=labels, **results)


def _write_segments(
    key: Columns,
    segments: Segments,
    totals: GradeTotals,
    tests: _LevelTests,
    counts: PdCounts,
    reference: Discrimination,
    out: ResultRows,
) -> None:
    """Write a row for each segment. One without loans has nulls, and the reason."""
    size = len(segments)
    loans, defaults, pd_sum, squared_error, flagged, caught = (
        totals.by_segment(part, size) for part in totals.totals.T
    )
    ranking = discrimination(counts, size)
    margin = Z_95 * np.sqrt(ranking.auc_variance)
    fall = ratio(reference.auc - ranking.auc, np.sqrt(ranking.auc_variance + reference.auc_variance))
    deciles = reliability(counts, size)
    columns = {
        **tests.of(loans, defaults, pd_sum),
        **_hosmer_lemeshow(totals, size),
        "auc": ranking.auc,
        "auc_low": np.maximum(ranking.auc - margin, 0),
        "auc_high": np.minimum(ranking.auc + margin, 1),
        "reference_auc": reference.auc,
        "reference_auc_error": np.sqrt(reference.auc_variance),
        "auc_p": ndtr(-fall),
        "ecb_auc_p": ndtr(ratio(ranking.auc - reference.auc, np.sqrt(ranking.auc_variance))),
        "ks": ranking.ks,
        "brier": ratio(squared_error, loans),
        "accuracy": ratio(loans - defaults - flagged + 2 * caught, loans),
        "f1": ratio(2 * caught, flagged + defaults),
        "herfindahl": ratio(totals.by_segment(totals.totals[:, grade_tests.LOANS] ** 2, size), loans**2),
        "decile_n": deciles[..., 0],
        "decile_pd": ratio(deciles[..., 1], deciles[..., 0]),
        "decile_default_rate": ratio(deciles[..., 2], deciles[..., 0]),
        "decile_isotonic": ratio(deciles[..., 3], deciles[..., 0]),
    }
    out.add("backtests", list(segments.names), **key, **columns, null_reason=_null_reasons(columns))


def _hosmer_lemeshow(totals: GradeTotals, size: int) -> Columns:
    """Return the Hosmer-Lemeshow test. Each grade is a degree of freedom, as the PDs were not fitted here."""
    loans, defaults, expected = totals.totals[:, [grade_tests.LOANS, grade_tests.DEFAULTS, grade_tests.PD_SUM]].T
    variance = expected * (1 - expected / loans)
    usable = variance > 1e-12
    freedom = totals.by_segment(usable * 1.0, size)
    statistic = totals.by_segment(np.where(usable, (defaults - expected) ** 2 / np.where(usable, variance, 1), 0), size)
    statistic[freedom == 0] = np.nan
    return {
        "grades": freedom.astype(np.int64),
        "hosmer_lemeshow": statistic,
        "hosmer_lemeshow_p": chdtrc(np.maximum(freedom, 1), statistic),
    }


def _null_reasons(columns: Columns) -> list[str]:
    loans, defaults = columns["n"], columns["defaults"]
    reasons = {
        "no labelled loans": loans == 0,
        "one loan": loans == 1,
        "no defaults": defaults == 0,
        "only defaults": defaults == loans,
        "a single default or a single good loan": np.isnan(columns["auc_low"]),
        "every PD is 0 or 1": np.isnan(columns["hosmer_lemeshow"]),
        "the reference has too few defaults for a test of AUC": np.isnan(columns["auc_p"]),
    }
    return np.select(list(reasons.values()), list(reasons), "").tolist()  # type: ignore[no-any-return]
