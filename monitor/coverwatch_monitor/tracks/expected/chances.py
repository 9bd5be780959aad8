"""Each loan's chance of default: its PD, put through the calibration curve of its segment's reference."""

import numpy as np
from msgspec import field
from scipy.special import expit

from coverwatch_monitor.arrays import Floats, Ints, empty, padded
from coverwatch_monitor.data.segments import ALL
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.stats.calibration_curve import KNOTS, corrected, fit_curve
from coverwatch_monitor.stats.calibration_offset import CENTRE, calibration_offsets, is_unbounded
from coverwatch_monitor.stats.ranking_sums import FIRST_MOMENT, LOANS, MASS, SECOND_MOMENT, log_odds, moments, risk_sums
from coverwatch_monitor.tracks.curves import CalibrationCurves

# What is assumed until a reference shows more, as standard deviations: of the log of the defaults over those predicted,
# and of the slope. The book's are about its PDs, and a segment's about the book's curve.
_LEVEL_SPREAD, _SLOPE_SPREAD, _SEGMENT_SLOPE_SPREAD = 0.1, 0.2, 0.1
# A healthy slope moves this much over time.
_SLOPE_VARIATION = 0.03
_AS_GIVEN = np.ones(3)


class Chances(SavedState):
    """The curves, and how well they are known. A segment whose reference shows nothing of its own takes the book's."""

    curves: CalibrationCurves = field(default_factory=CalibrationCurves)
    defaults: Floats = empty(np.float64)  # the independent ones behind each segment's level; NaN if all loans defaulted
    book_gap: float = 0.0  # the log of the book's chances over its PDs
    slope_information: float = 0.0

    def of(self, pd: Floats, segment: Ints) -> Floats:
        return self.curves.chances(pd, segment)

    @property
    def is_fitted(self) -> bool:
        return bool(self.curves.fitted.any())

    def take_pds_as_given(self) -> None:
        self.curves.put(ALL, np.zeros(len(KNOTS)))

    def for_segments(self, positions: Ints) -> "Chances":
        """Return them for segments that have these new positions. One that no longer exists has a negative one."""
        moved = Chances(book_gap=self.book_gap, slope_information=self.slope_information)
        moved.defaults = np.zeros(positions.max() + 1)
        for old in np.flatnonzero(positions >= 0).tolist():
            moved.defaults[positions[old]] = self.defaults[old] if old < len(self.defaults) else 0
            if (curve := self.curves.of(old)) is not None:
                moved.curves.put(positions[old], curve)
        return moved

    def of_sums(self, sums: Floats) -> Floats:
        """Return the `risk_sums` of chances, from each segment's `risk_sums` of PDs.

        It takes the defaulters' log odds to be normal. That is needed only for the loans scored before the curves were.
        """
        mean, variance = moments(sums)
        nodes, shares = np.polynomial.hermite_e.hermegauss(7)
        pd = expit(mean[:, None] + np.sqrt(variance)[:, None] * nodes)
        segment = np.arange(len(sums)).repeat(len(nodes))
        loans = sums[:, MASS, None] * shares / shares.sum() / pd
        found = risk_sums(segment, len(sums), self.of(pd.ravel(), segment), loans.ravel())
        found[:, LOANS] = sums[:, LOANS]
        # Through a curve that bends, that is too rough to judge their ranking by. Without a spread, none is judged.
        if np.ptp(self.curves.curves, axis=1).any():
            found[:, SECOND_MOMENT] = found[:, FIRST_MOMENT] ** 2 / np.maximum(found[:, MASS], 1e-12)
        return found

    def fit(self, settings: ModelSettings, rows: dict[int, Floats], overlap: float, known: CalibrationCurves) -> None:
        """Fit each segment on its rows of PD, outcome and weight, the book first. `known` has those fitted already."""
        for segment, (pd, outcome, weight) in ((s, found.T) for s, found in rows.items()):
            start = np.zeros(len(KNOTS)) if segment == ALL else self.curves.curves[ALL]
            curve = known.of(segment)
            if curve is None:
                curve = (
                    fit_curve(pd, outcome, start, weight)
                    if segment == ALL or len(pd) >= settings.min_reference
                    else start
                )
            # Among many segments, some fit a lower curve by chance. Only the stricter test below may lower one.
            if segment != ALL and (_through(curve, pd) - _through(start, pd)) @ weight < 0:
                curve = start
            compared = 1 if segment == ALL else len(rows)
            level = calibration_offsets(
                _through(curve, pd), outcome, settings.variation, compared, _AS_GIVEN, overlap, weight
            )[CENTRE]
            # Where no loan defaulted, half a default is expected.
            level = max(level, min(1, 0.5 * weight.mean() / max(_through(curve, pd) @ weight, 1e-12)))
            if segment == ALL or level != 1 or not np.array_equal(curve, start):
                self.curves.put(segment, (curve + np.log(level)).round(4))
            bad = weight * outcome
            self.defaults = padded(self.defaults, segment + 1)
            self.defaults[segment] = bad.sum() ** 2 / max(bad @ bad, 1e-300) / overlap
            if segment == ALL and bad.any():
                chance = self.of(pd, np.zeros(len(pd), np.int64))
                self.book_gap = float(np.log(max(chance @ weight, 1e-12) / max(pd @ weight, 1e-12)))
                self.slope_information = float(self.defaults[ALL] * log_odds(chance[bad > 0]).var())
            if is_unbounded(np.array(level)):
                self.defaults[segment] = np.nan

    def level_doubts(self, count: int, monthly: float) -> Floats:
        """Return the relative variance of each segment's expected defaults. `monthly` is that between months."""
        defaults, own = padded(self.defaults, count), padded(self.curves.fitted, count).copy()
        own[ALL] = self.book_gap != 0
        # A reference is taken to average the months over about a year.
        measured = 1 / (defaults + 1) + monthly / 12
        book = measured[ALL] if own[ALL] else 1 / (1 / measured[ALL] + _LEVEL_SPREAD**-2)
        # PDs that are far off in the whole book need not be equally far off in each part of it.
        spread = _LEVEL_SPREAD + abs(self.book_gap) / 2
        doubts = np.where(own, measured, book + 1 / (defaults + spread**-2))
        doubts[ALL] = book
        return np.nan_to_num(doubts, nan=np.inf, posinf=np.inf)

    def slope_doubts(self, count: int) -> Floats:
        book = 1 / (self.slope_information + _SLOPE_SPREAD**-2) + _SLOPE_VARIATION**2
        return np.where(np.arange(count) == ALL, book, book + _SEGMENT_SLOPE_SPREAD**2)


def _through(curve: Floats, pd: Floats) -> Floats:
    return corrected(pd, curve[None], np.zeros(len(pd), np.int64))
