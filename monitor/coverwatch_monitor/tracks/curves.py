"""Each segment's calibration curve, from its labelled reference."""

import numpy as np

from coverwatch_monitor.arrays import Bools, Floats, Ints, empty, padded
from coverwatch_monitor.data.segments import ALL
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.stats.calibration_curve import KNOTS, corrected, fit_curve


class CalibrationCurves(SavedState):
    """Turns PDs into chances of default. A segment without a curve takes the book's, and the book takes its PDs."""

    curves: Floats = empty(np.float64, len(KNOTS))
    fitted: Bools = empty(bool)

    def chances(self, pd: Floats, segment: Ints) -> Floats:
        if not self.fitted.any():
            return pd
        own = padded(self.fitted, int(segment.max(initial=0)) + 1)[segment]
        return corrected(pd, self.curves, np.where(own, segment, ALL))

    def fit(self, segment: int, pd: Floats, outcome: Floats, weight: Floats) -> None:
        """Fit a segment's curve, unless it has one. The book's must come first, as the others start from it."""
        if self.of(segment) is None:
            self.put(segment, fit_curve(pd, outcome, padded(self.curves, 1)[ALL], weight))

    def of(self, segment: int) -> Floats | None:
        return self.curves[segment] if segment < len(self.fitted) and self.fitted[segment] else None

    def put(self, segment: int, curve: Floats) -> None:
        self.curves, self.fitted = padded(self.curves, segment + 1), padded(self.fitted, segment + 1)
        self.curves[segment], self.fitted[segment] = curve, True
