"""How many periods after scoring a default becomes known."""

from functools import cached_property

import numpy as np

from coverwatch_monitor.arrays import Floats, Ints, empty, ratio
from coverwatch_monitor.data.loans import Loans
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import DAY, NEVER

_FEWEST_DEFAULTS = 20
_ENOUGH_DEFAULTS = 1000
_AGE_BANDS = 13
# Labels "come only at the horizon" if under a tenth of defaults are known within nine tenths of it.
_EARLY_AGE, _EARLY_SHARE = 0.9, 0.1


def report_ages(settings: ModelSettings, loans: Loans) -> Ints:
    """Return for each default with both times the periods from its scoring to its report."""
    ages = ages_at_report(settings, loans)
    return ages[~np.isnan(ages)].astype(np.int64)


def ages_at_report(settings: ModelSettings, loans: Loans) -> Floats:
    """Return for each loan the periods from its scoring to the report of its default, or NaN."""
    return ages_at(settings, loans, np.where(loans.outcome == 1, loans.reported_at, NEVER))


def ages_at(settings: ModelSettings, loans: Loans, times: Ints) -> Floats:
    """Return for each loan the periods from its scoring to a time, or NaN unless it has both.

    Whole periods make it right for loans dated to the month as well as to the second.
    """
    dated = (times < NEVER) & (loans.scored_at <= times)
    index = settings.calendar.index
    ages = np.full(len(loans), np.nan)
    pairs = zip(loans.scored_at[dated].tolist(), times[dated].tolist(), strict=True)
    ages[dated] = [index(later) - index(scored) for scored, later in pairs]
    return ages


def oldest_age(settings: ModelSettings) -> int:
    """Return the age, in periods, up to which reports are followed: that at which a cohort is judged."""
    # A run of calendar months can be three days longer than the average.
    longer = 3 * DAY if settings.wait.months and settings.period != "month" else 0
    return -(-(settings.wait_micros + longer) // settings.calendar.length)


class AgeCurve:
    """The share of defaults known by each age, linear within bands of about a month."""

    def __init__(self, settings: ModelSettings, ages: Ints) -> None:
        oldest = min(oldest_age(settings), int(ages.max()))
        self.defaults = len(ages)
        self.edges = np.unique(np.linspace(0, oldest + 1, _AGE_BANDS + 1).round())
        self.shares: Floats = np.histogram(ages, self.edges - 0.5)[0] / len(ages)
        # The young vintages need the curve to the period. The first entry is for a loan that is not made yet.
        counts = np.bincount(ages[ages <= oldest], minlength=oldest_age(settings) + 1)
        self.known: Floats = np.append(0, np.cumsum(counts)) / len(ages)

    def passed(self, age: Ints) -> Floats:
        """Return how much of each band (columns) a loan has passed by the end of the period of this age."""
        return np.clip((age[:, None] + 1 - self.edges[:-1]) / np.diff(self.edges), 0, 1)

    def expected(self, exposure: Floats) -> tuple[Floats, Floats]:
        """Return the defaults expected from the PD mass that moved through each band, and an upper bound.

        The bound allows two standard errors for a curve drawn from few defaults. In a steady book every
        band holds the same mass, the curve's shape does not matter, and the bound adds nothing.
        """
        mean = (exposure * self.shares).sum(axis=1)
        # One more default, spread over all bands, keeps an empty band from counting as impossible.
        shares = (self.shares * self.defaults + 1 / len(self.shares)) / (self.defaults + 1)
        variance = ((exposure - mean[:, None]) ** 2 * shares).sum(axis=1)
        return mean, mean + 2 * np.sqrt(ratio(variance, self.defaults))


class ReportTiming(SavedState, dict=True):
    """The ages at which defaults are reported: the reference's, until as many have been seen among matured loans."""

    reference: Ints = empty(np.int64)
    history: Ints = empty(np.int64)
    undated: int = 0  # matured defaults that had no time of report before their cohort was judged

    def learn(self, settings: ModelSettings, matured: Loans) -> None:
        if len(self.history) < _ENOUGH_DEFAULTS:
            ages = report_ages(settings, matured)
            self.history = np.concatenate([self.history, ages])
            self.undated += int((matured.outcome == 1).sum()) - len(ages)
            self._curves.clear()

    def why_unusable(self, settings: ModelSettings) -> str:
        """Return why defaults cannot be watched before maturity, or an empty text if they can."""
        ages = self._ages()
        enough_to_tell = 1 if len(ages) < _FEWEST_DEFAULTS else _FEWEST_DEFAULTS
        # However well the reference is dated, the signals see nothing of a feed that is not.
        if len(self.history) < _FEWEST_DEFAULTS and self.undated >= enough_to_tell + len(self.history):
            return (
                "the labels are undated, or dated after their loans matured: "
                "send each default when it is known, with observed_at or defaulted_at"
            )
        if len(ages) < _FEWEST_DEFAULTS:
            return (
                f"fewer than {_FEWEST_DEFAULTS} defaults show when reports arrive: "
                "give the reference scored_at and observed_at, or wait for loans to mature"
            )
        early = (ages + 1) * settings.calendar.length <= _EARLY_AGE * settings.horizon_micros
        return "" if early.mean() >= _EARLY_SHARE else "defaults are reported only at the horizon"

    def curve(self, settings: ModelSettings) -> AgeCurve:
        if not self._curves:
            self._curves.append(AgeCurve(settings, self._ages()))
        return self._curves[0]

    @cached_property
    def _curves(self) -> list[AgeCurve]:
        return []

    def _ages(self) -> Ints:
        return self.history if len(self.history) >= min(len(self.reference), _ENOUGH_DEFAULTS) else self.reference
