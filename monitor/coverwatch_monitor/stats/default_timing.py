"""How many periods after scoring a default becomes known."""

from functools import cached_property

import numpy as np

from coverwatch_monitor.arrays import Floats, Ints, empty
from coverwatch_monitor.data.loans import Loans
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.stats.ranking_sums import log_odds
from coverwatch_monitor.times import DAY, NEVER

# What is kept of each dated default. The first three are in periods: its age when it was reported, the age at which
# its contract ended, and when it was reported. Then come the log odds of its PD, and its weight.
AGE, TERM, REPORTED, RISK, WEIGHT = range(5)
_FEWEST_DEFAULTS = 20
_ENOUGH_DEFAULTS = 1000
_AGE_BANDS = 13
# Labels "come only at the horizon" if under a tenth of defaults are known within nine tenths of it.
_EARLY_AGE, _EARLY_SHARE = 0.9, 0.1
# A term within which under this share of defaults fall due says nothing of when its own do.
_LEAST_SHARE_OF_TERM = 0.05
# Months differ in length by up to a tenth, which can double in the share of defaults that the first ones bring.
_UNEVEN_MONTHS = 0.2


def dated_defaults(settings: ModelSettings, loans: Loans) -> Floats:
    """Return a row for each default that has the times of its score and of its report."""
    bad = loans.take((loans.outcome == 1) & (loans.reported_at < NEVER) & (loans.scored_at <= loans.reported_at))
    ages, reported = ages_at(settings, bad, bad.reported_at), periods_of(settings, bad.reported_at)
    return np.column_stack([ages, terms(settings, bad), reported, log_odds(bad.pd), bad.weights])


def periods_of(settings: ModelSettings, times: Ints) -> Ints:
    found = {at: settings.calendar.index(at) for at in set(times.tolist())}
    return np.array([found[at] for at in times.tolist()], np.int64)


def ages_at(settings: ModelSettings, loans: Loans, times: Ints) -> Floats:
    """Return for each loan the periods from its scoring to a time, or NaN unless it has both.

    Whole periods make it right for loans dated to the month as well as to the second.
    """
    dated, ages = (times < NEVER) & (loans.scored_at <= times), np.full(len(loans), np.nan)
    ages[dated] = periods_of(settings, times[dated]) - periods_of(settings, loans.scored_at[dated])
    return ages


def terms(settings: ModelSettings, loans: Loans) -> Floats:
    """Return for each loan the periods to the end of its contract, or infinity if that is not within its horizon."""
    if loans.ends_at is None:
        return np.full(len(loans), np.inf)
    within = np.where(loans.ends_at - loans.scored_at < settings.horizon_micros, loans.ends_at, NEVER)
    return np.nan_to_num(ages_at(settings, loans, within), nan=np.inf)


def oldest_age(settings: ModelSettings) -> int:
    """Return the age, in periods, up to which reports are followed: that at which a cohort is judged."""
    # A run of calendar months can be three days longer than the average.
    longer = 3 * DAY if settings.wait.months and settings.period != "month" else 0
    return -(-(settings.wait_micros + longer) // settings.calendar.length)


def usual_gap(times: Ints | Floats) -> float:
    """Return the length of the gap in which a typical moment lies, among these sorted times."""
    gaps = np.sort(np.diff(times))
    return float(gaps[np.searchsorted(np.cumsum(gaps), gaps.sum() / 2)]) if len(gaps) else 0.0


class AgeCurve:
    """The share of a loan's defaults that are known by each age, if it runs for its whole horizon."""

    def __init__(self, settings: ModelSettings, defaults: Floats) -> None:
        self.oldest, weight = oldest_age(settings), defaults[:, WEIGHT]
        self.defaults = float(weight.sum() ** 2 / (weight**2).sum())
        # Reports that came in batches waited half a gap. Just after a batch, nothing is waiting.
        batches = np.unique(defaults[:, REPORTED])
        waited = round(usual_gap(batches) // 2 * (1 - len(batches) / len(defaults)))
        ages = np.clip(defaults[:, AGE] - waited, 0, self.oldest + 1).astype(np.int64)
        # A default on the last instalment is reported after the contract's end.
        overruns = (ages - defaults[:, TERM])[np.isfinite(defaults[:, TERM])]
        self._overrun = max(0.0, float(np.quantile(overruns, 0.95))) if len(overruns) else 0.0
        known = _truncated_shares(ages, np.maximum(defaults[:, TERM] + self._overrun, ages), weight, self.oldest + 2)
        # One more default, spread over all ages, keeps an age at which none was seen from counting as impossible.
        spread = np.arange(1, self.oldest + 2) / (self.oldest + 1)
        self._known = np.append(0, (known[:-1] * self.defaults + spread) / (self.defaults + 1))
        self.tilt, self.mean_risk = _tilt(ages, defaults[:, RISK]), float(np.average(defaults[:, RISK], weights=weight))
        self.doubt_by_age = self._doubt_by_age(settings)

    def known(self, age: Ints) -> Floats:
        """Return the share that is known by the end of the period of each age."""
        share: Floats = self._known[np.maximum(np.minimum(age, self.oldest) + 1, 0)]
        return share

    def last_ages(self, term: Floats, width: int) -> Ints:
        """Return the age up to which loans of these terms can default, rounded up to a multiple of `width`."""
        last = np.minimum(np.ceil(np.minimum(term + self._overrun, self.oldest) / width) * width, self.oldest)
        ages = last.astype(np.int64)
        return np.where(self.known(ages) < _LEAST_SHARE_OF_TERM, self.oldest, ages)

    def doubt_of_flow(self, age: Ints, mass: Floats) -> float:
        """Return the relative variance that the curve's own error gives to a period's expected defaults.

        In a steady book every age holds the same mass, so the curve's shape does not matter and this is zero.
        """
        band, widths, shares = self._bands
        level = np.bincount(band[np.minimum(age, self.oldest)], mass, len(widths)) / widths
        return min(float(shares @ (level / max(float(shares @ level), 1e-12) - 1) ** 2) / self.defaults, 1)

    @cached_property
    def _bands(self) -> tuple[Ints, Ints, Floats]:
        """The band of each age, and each band's ages and share of the defaults."""
        band = np.arange(self.oldest + 1) * min(_AGE_BANDS, self.oldest + 1) // (self.oldest + 1)
        return band, np.bincount(band), np.bincount(band, np.diff(self._known)) / self._known[-1]

    def _doubt_by_age(self, settings: ModelSettings) -> Floats:
        """Return the same for all that is expected of a vintage and those after it, for each age of that vintage."""
        share = self._known[1:] / self._known[-1]
        # Most of those loans are younger, and their mean share rests on about two thirds as many defaults.
        doubt: Floats = 1.5 * (1 - share) / (self.defaults * share + 1)
        if settings.period == "month":
            doubt += (_UNEVEN_MONTHS * (np.diff(self._known) / self._known[1:]) ** 2) ** 2
        return doubt


def _truncated_shares(ages: Ints, last_ages: Floats, weight: Floats, size: int) -> Floats:
    """Return the share of defaults by each age, where each could only have come up to its last age (Lynden-Bell)."""
    events = np.bincount(ages, weight, size)
    ended = np.bincount(np.minimum(last_ages + 1, size).astype(np.int64), weight, size + 1)[:size]
    at_risk = np.cumsum(events - ended)
    # An age that only its own defaults could reach would wipe out all that came before it.
    kept = np.where(at_risk - events > 1e-9, 1 - events / np.maximum(at_risk, 1e-9), 1)
    return np.append(np.cumprod(kept[:0:-1])[::-1], 1) * (np.cumsum(events) > 0)  # type: ignore[no-any-return]


def _tilt(ages: Ints, risk: Floats) -> float:
    """Return how much the slope of the log odds rises from the first default to the last, if that is clear.

    It is negative if risky loans default earlier.
    """
    ordered = np.sort(ages)
    rank = (np.searchsorted(ordered, ages) + np.searchsorted(ordered, ages, "right")) / (2 * len(ages)) - 0.5
    if (information := float(risk.var() * (rank**2).sum())) < 1e-6:
        return 0.0
    slope = float((risk - risk.mean()) @ rank) / information
    strength = slope**2 * information
    return slope * (1 - 1 / strength) if strength > 2**2 else 0.0


class ReportTiming(SavedState, dict=True):
    """The dated defaults that the curve rests on: the reference's, until as many have been seen among matured loans."""

    reference: Floats = empty(np.float64, WEIGHT + 1)
    history: Floats = empty(np.float64, WEIGHT + 1)
    undated: int = 0  # matured defaults that had no time of report before their cohort was judged

    def learn(self, settings: ModelSettings, matured: Loans) -> None:
        if len(self.history) < _ENOUGH_DEFAULTS:
            dated, before = dated_defaults(settings, matured), self._defaults()
            self.history = np.concatenate([self.history, dated])
            self.undated += int((matured.outcome == 1).sum()) - len(dated)
            self._reasons.clear()
            if self._defaults() is not before:
                self._curves.clear()

    def why_unusable(self, settings: ModelSettings) -> str:
        """Return why defaults cannot be watched before maturity, or an empty text if they can."""
        if not self._reasons:
            self._reasons.append(self._find_reason(settings))
        return self._reasons[0]

    def _find_reason(self, settings: ModelSettings) -> str:
        ages = self._defaults()[:, AGE]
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

    def curve(self, settings: ModelSettings) -> AgeCurve | None:
        """Return the curve, or None while it is unusable."""
        if self.why_unusable(settings):
            return None
        if not self._curves:
            self._curves.append(AgeCurve(settings, self._defaults()))
        return self._curves[0]

    @cached_property
    def _reasons(self) -> list[str]:
        return []

    @cached_property
    def _curves(self) -> list[AgeCurve]:
        return []

    def _defaults(self) -> Floats:
        return self.history if len(self.history) >= min(len(self.reference), _ENOUGH_DEFAULTS) else self.reference
