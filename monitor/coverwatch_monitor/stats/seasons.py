"""A smooth factor on reported defaults for the time of year, shrunk toward one."""

import numpy as np

from coverwatch_monitor.arrays import Floats, Ints, empty
from coverwatch_monitor.data.loans import Loans
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.stats.variation import in_defaults
from coverwatch_monitor.times import DAY, MONTH, NEVER, YEAR

_YEARS_KEPT = 5
_UNLEARNED_MONTHS, _HELD_BACK_MONTHS = 2, 1  # before the current one
_SHORTEST_REFERENCE = 300 * DAY
# The variance of a month's log count that is neither season nor sampling error.
_MONTHLY_VARIANCE = 0.04**2
# A wave's chi-square must pass this, which chance alone does three times in a hundred.
_CLEAR_WAVE = 7.0


class Seasons(SavedState):
    """Defaults and those expected, by twelfth of the year, and the two waves that are fitted to them."""

    reference: Floats = empty(np.float64, 2, 12)  # a row for each of its years
    years: dict[int, Floats] = {}
    waves: Floats = empty(np.float64)  # empty if there is no season
    doubt: float = 0.0  # the variance of the logarithm of a factor
    fitted_month: int = 0
    paused: bool = False

    def add_reference(self, loans: Loans, chance: Floats) -> None:
        """Learn from labelled loans that cover most of a year, if their defaults are dated."""
        dated = loans.scored_at < NEVER
        reported = dated & (loans.outcome == 1) & (loans.reported_at < NEVER) & (loans.reported_at >= loans.scored_at)
        if not reported.any() or np.ptp(loans.scored_at[dated]) < _SHORTEST_REFERENCE:
            return
        # In calendar months, since loans that are dated to the month would fall on the edges of the twelfths.
        scored, seen = _month(loans.scored_at[dated]), _month(loans.reported_at[reported])
        weight = in_defaults(loans)
        ages = np.bincount(np.minimum(seen - _month(loans.scored_at[reported]), 120), weight[reported])
        expected = np.convolve(np.bincount(scored - scored.min(), (weight * chance)[dated]), ages / ages.sum())
        month = scored.min() + np.arange(len(expected))
        counts = np.bincount(seen % 12, weight[reported], 12), np.bincount(month % 12, expected, 12)
        # Taken as so many equal years, each with its own random months. A growing book is mostly its last.
        by_year = np.bincount((scored.max() - scored) // 12)
        years = round(by_year.sum() / by_year.max())
        self.reference = np.tile(np.array(counts) / years, (years, 1, 1))
        self._fit(self.years)

    def add(self, at: int, defaults: float, expected: float) -> None:
        """Learn from the defaults that were reported around `at`. A batch counts in the middle of its gap."""
        self.paused = False
        self.years.setdefault(at // YEAR, np.zeros((2, 12)))[:, at % YEAR // MONTH] += defaults, expected
        if at // MONTH != self.fitted_month:
            self.fitted_month = at // MONTH
            self.years = {year: counts for year, counts in self.years.items() if year > at // YEAR - _YEARS_KEPT}
            # Or the first month of a rise would teach a season that excuses the second.
            self._fit(self._without_latest(at, _HELD_BACK_MONTHS))

    def pause(self, at: int) -> None:
        """Unlearn the latest months, as an alert has shown them to be no season."""
        if not self.paused:
            self.paused = True
            self.years = self._without_latest(at, _UNLEARNED_MONTHS)
            self._fit(self.years)

    def factor(self, at: Ints | int) -> Floats:
        """Return the factor at each time. Its mean over a year is one."""
        if not len(self.waves):
            return np.ones(np.shape(at))
        return np.exp(_waves(np.asarray(at) % YEAR / YEAR) @ self.waves - self.waves @ self.waves / 4)

    def mean_factor(self, start: int, end: int) -> float:
        return float(self.factor(start + (end - start) * np.arange(1, 24, 2) // 24).mean()) if len(self.waves) else 1.0

    def _without_latest(self, at: int, months: int) -> dict[int, Floats]:
        years = {year: counts.copy() for year, counts in self.years.items()}
        for past in range(at - months * MONTH, at + 1, MONTH):
            if past // YEAR in years:
                years[past // YEAR][:, past % YEAR // MONTH] = 0
        return years

    def _fit(self, years: dict[int, Floats]) -> None:
        """Fit by weighted least squares on the log scale, with a level of its own for each year."""
        counts = np.concatenate([self.reference, *(year[None] for year in years.values())])
        level = (counts[:, 0].sum(axis=1) + 1) / (counts[:, 1].sum(axis=1) + 1)
        seen, expected = counts[:, 0], counts[:, 1] * level[:, None]
        year, month = np.nonzero(expected >= 2)
        self.waves, self.doubt = np.zeros(0), 0.0
        if len(np.unique(month)) < 9:
            return
        weight = 1 / (1 / expected[year, month] + _MONTHLY_VARIANCE)
        design = np.column_stack([_waves((month + 0.5) / 12), np.eye(len(counts))[year]])
        covariance = np.linalg.pinv(design.T @ (design * weight[:, None]))
        fitted = covariance @ design.T @ (weight * np.log((seen[year, month] + 0.5) / (expected[year, month] + 0.5)))
        waves = np.zeros(4)
        for pair in (slice(0, 2), slice(2, 4)):
            strength = fitted[pair] @ np.linalg.pinv(covariance[pair, pair]) @ fitted[pair]
            waves[pair] = fitted[pair] * (1 - 2 / strength) if strength > _CLEAR_WAVE else 0
        if waves.any():
            # A wave that is left out is as uncertain as one that is used, once there is a season at all.
            self.waves, self.doubt = waves, float(np.trace(covariance[:4, :4]) / 2)


def _month(at: Ints) -> Ints:
    return at.astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)


def _waves(share_of_year: Floats) -> Floats:
    angle = 2 * np.pi * share_of_year
    return np.stack([np.cos(angle), np.sin(angle), np.cos(2 * angle), np.sin(2 * angle)], axis=-1)
