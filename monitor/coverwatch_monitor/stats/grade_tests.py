"""Totals per segment and rating grade, and the tests of PDs against defaults that they support."""

import numpy as np

from coverwatch_monitor.arrays import Floats, Ints, empty, run_starts
from coverwatch_monitor.data.loans import Loans, describe_value
from coverwatch_monitor.data.segments import SegmentMembership
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.settings.model import ModelSettings

LOANS, DEFAULTS, PD_SUM, SQUARED_ERROR, FLAGGED, FLAGGED_DEFAULTS = range(6)
# The master scale of a model without a grade field: each band's PDs are twice those of the one before.
BAND_EDGES = 0.00125 * 2.0 ** np.arange(10)
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)


class GradeTotals(SavedState):
    """Sums over the loans of each segment and grade, sorted in that order."""

    segment: Ints = empty(np.int64)
    grade: Floats = empty(np.float64)
    totals: Floats = empty(np.float64, 6)
    labels: dict[float, str] = {}

    @classmethod
    def of(cls, settings: ModelSettings, loans: Loans, members: SegmentMembership) -> "GradeTotals":
        labels, grades, grade_of_loan = grades_of(settings, loans)
        keys, entry = np.unique(members.segment * len(grades) + grade_of_loan[members.loan], return_inverse=True)
        pd, outcome = loans.pd[members.loan], loans.outcome[members.loan]
        flagged = pd >= settings.cutoff
        parts = (None, outcome, pd, (outcome - pd) ** 2, flagged, flagged * outcome)
        totals = np.column_stack([np.bincount(entry, part, len(keys)) for part in parts]).astype(np.float64)
        return cls(keys // len(grades), grades[keys % len(grades)], totals, labels)

    @classmethod
    def merged(cls, parts: list["GradeTotals"]) -> "GradeTotals":
        segment = np.concatenate([part.segment for part in parts])
        grade = np.concatenate([part.grade for part in parts])
        order = np.lexsort((grade, segment))
        starts = run_starts(segment[order], grade[order])
        totals = np.add.reduceat(np.concatenate([part.totals for part in parts])[order], starts)
        labels = {code: label for part in parts for code, label in part.labels.items()}
        return cls(segment[order][starts], grade[order][starts], totals, labels)

    def by_segment(self, per_entry: Floats, segment_count: int) -> Floats:
        return np.bincount(self.segment, per_entry, segment_count).astype(np.float64)


def grades_of(settings: ModelSettings, loans: Loans) -> tuple[dict[float, str], Floats, Ints]:
    """Return the names of the loans' grades by code, those codes in order, and each loan's position among them."""
    field = settings.grade_field
    codes = np.searchsorted(BAND_EDGES, loans.pd) * 1.0 if field is None else loans.fields[field]
    grades, place = np.unique(np.fmin(codes, np.inf), return_inverse=True)
    labels = {
        code: band_label(int(code)) if field is None else describe_value(code, loans.texts) for code in grades.tolist()
    }
    return labels, grades, place


def jeffreys(loans: Floats, defaults: Floats, mean_pd: Floats) -> Floats:
    """Return the posterior chance that the true default rate is at most the mean PD: small if the PD is too low."""
    from scipy.special import betainc  # slow to import, and the reading commands need only the bands

    return betainc(defaults + 0.5, loans - defaults + 0.5, np.clip(mean_pd, 0, 1))  # type: ignore[no-any-return]


def binomial_tail(loans: Floats, defaults: Floats, mean_pd: Floats) -> Floats:
    """Return the chance of at least this many defaults at the mean PD."""
    from scipy.special import bdtrc

    return bdtrc(defaults - 1, loans.astype(np.int64), np.clip(mean_pd, 0, 1))  # type: ignore[no-any-return]


def correlated_tail(loans: Floats, defaults: Floats, mean_pd: Floats, correlation: Floats | float) -> Floats:
    """Return the chance of at least this many defaults in Vasicek's one-factor model, with an asset correlation.

    It is the binomial tail, averaged over the common factor. With many defaults that tail is a step, which quadrature
    cannot follow, and the default rate's own error is then taken as normal on the probit scale.
    """
    from scipy.special import ndtr, ndtri

    rate = np.clip((defaults - 1 / 3) / (loans + 1 / 3), 1e-12, 1)  # the median of the beta behind the binomial tail
    threshold, seen, own = ndtri(np.clip(mean_pd, 1e-12, 1 - 1e-12)), ndtri(rate), np.sqrt(1 - correlation)
    error = own * np.sqrt(rate * (1 - rate) / (loans + 1)) / _density(seen)
    tails = (binomial_tail(loans, defaults, ndtr((threshold + np.sqrt(correlation) * at) / own)) for at in _NODES)
    averaged = sum(weight * tail for weight, tail in zip(_WEIGHTS / _WEIGHTS.sum(), tails, strict=True))
    as_normal = ndtr((threshold - own * seen) / np.sqrt(correlation + error**2))
    return np.where((error**2 < correlation) & (defaults > 0), as_normal, averaged)


def correlation_for(mean_pd: Floats, relative_variance: float) -> Floats:
    """Return the asset correlation at which a large book's default rate has about this relative variance."""
    from scipy.special import ndtri

    pd = np.clip(mean_pd, 1e-12, 0.5)
    odds = relative_variance * (pd / _density(ndtri(pd))) ** 2
    return odds / (1 + odds)


def _density(z: Floats) -> Floats:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)  # type: ignore[no-any-return]


def band_label(band: int) -> str:
    if band == len(BAND_EDGES):
        return f"PD above {BAND_EDGES[-1] * 100:g}%"
    return f"PD {BAND_EDGES[band - 1] * 100 if band else 0:g}% to {BAND_EDGES[band] * 100:g}%"


BAND_LABELS = tuple(map(band_label, range(len(BAND_EDGES) + 1)))
