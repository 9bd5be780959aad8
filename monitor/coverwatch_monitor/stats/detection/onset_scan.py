"""Scanning over onsets: the evidence that all from some stretch of time on is worse than expected.

The evidence is the Shiryaev-Roberts statistic: each onset's Bayes factor, times the years that the onset stands for,
summed. Without a change it passes a limit of L at most once in L years, so a limit needs no tuning. A size is the log
of actual over expected for counts, and else the share of the slope that is lost.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from coverwatch_monitor.arrays import Floats
from coverwatch_monitor.data.impact import Estimate
from coverwatch_monitor.jit import kernel

# The prior on the size of a real change: most lie between none and four times the defaults.
_USUAL_SIZE, _SIZE_SPREAD = 0.5, 0.45
# To size a change that is known, it has Student's tails, since a real segment can default at twenty times its PDs.
_SIZES = np.arange(-1.5, 5, 0.004)
_SIZE_PRIOR = (1 + ((_SIZES - _USUAL_SIZE) / _SIZE_SPREAD) ** 2 / 8) ** -4.5
# A change goes on while it keeps this share of its size. Telling less than a quarter from none would take years, and
# anything near twice the defaults is still a large change.
_EASED_SHARE, _EASED_SIZES = 0.75, (0.25, 0.6)
# An onset whose fit lies within this log likelihood of the best is plausible too. That is about 99%.
PLAUSIBLE = 3.0
# Far beyond any limit, and far from overflowing.
_MOST_LOG_EVIDENCE = 100.0


class Scan(NamedTuple):
    evidence: Floats  # for each segment, in years
    fit: Floats  # for each onset and segment: the log likelihood ratio by sampling error alone, which dates a change


@dataclass(frozen=True)
class Series:
    """Stretches of time, oldest first, with a column for each segment."""

    excess: Floats  # actual less expected; or the defaulters' shortfalls
    base: Floats  # the variance of that by sampling alone, which for counts is the number expected
    is_count: bool
    years: Floats  # the length of each stretch
    # The relative variance of all from an onset on is the sum of these two.
    by_onset: Floats
    by_segment: Floats
    dilution: float = 1.0  # how large a change shows in these events, beside one in defaults
    scale: Floats | float = 1.0  # the share of each segment's information that is left, after a comparison with others

    @cached_property
    def rise(self) -> Scan:
        return self._scan(1)

    @cached_property
    def fall(self) -> Scan:
        return self._scan(-1)

    def size(self, segment: int, first: int, end: int | None = None) -> float:
        """Return the size of the change in a run of stretches."""
        excess, base = self.excess[first:end, segment].sum(), max(self.base[first:end, segment].sum(), 1e-9)
        return math.log(max(1 + excess / base, 1e-9)) if self.is_count else excess / base

    def estimate(self, segment: int, first: int, end: int | None, odds: float) -> Estimate:
        """Return the true size, where the change is real at these odds and else has the size zero.

        That shrinks a size that was picked for being the worst, and leaves one that is beyond doubt as it is.
        """
        size, base = self.size(segment, first, end), max(self.base[first:end, segment].sum(), 1e-9)
        variance = 1 / (base * math.exp(size) if self.is_count else base) + self.by_onset[first]
        variance += self.by_segment[segment]
        weight, chance = _SIZE_SPREAD**2 / (_SIZE_SPREAD**2 + variance), odds / (1 + odds)
        usual = _USUAL_SIZE * self.dilution
        mean, error = usual + weight * (size - usual), _SIZE_SPREAD * math.sqrt(1 - weight)

        def quantile(share: float) -> float:
            return max(0.0, mean + error * float(ndtri(1 - (1 - share) / chance))) if 1 - share < chance else 0.0

        return Estimate(quantile(0.05), chance * mean, max(quantile(0.95), chance * mean))

    def level(self, segment: int, first: int, extra_variance: float) -> Estimate | None:
        """Return actual over expected counts since a change in the stretch `first` or later, or None if none are due.

        Each onset counts by how well it fits, and its size is weighed with the prior's.
        """
        onsets = slice(first, None)
        excess, base = (np.cumsum(part[::-1, segment])[::-1][onsets] for part in (self.excess, self.base))
        if not (is_due := (base > 0) & (np.maximum(base, base + excess) >= 1)).any():
            return None
        base, seen = base[is_due, None], np.maximum(base + excess, 0)[is_due, None]
        prior = self.years[onsets][is_due, None] * _SIZE_PRIOR
        fit = seen * _SIZES - base * np.expm1(_SIZES)
        # The months' own variation widens what each onset says of the size, but does not help to date it.
        weight = (prior * np.exp(fit - fit.max())).sum(axis=1, keepdims=True)
        flatter = 1 + seen * (self.by_onset[onsets][is_due, None] + extra_variance)
        given_onset = prior * np.exp((fit - fit.max(axis=1, keepdims=True)) / flatter)
        chance = np.cumsum((weight * given_onset / given_onset.sum(axis=1, keepdims=True)).sum(axis=0))
        return Estimate(*np.exp(_SIZES[np.searchsorted(chance / chance[-1], [0.05, 0.5, 0.95])]).tolist())

    def recovery(self, segment: int, first: int, size: float) -> tuple[float, int]:
        """Return the evidence, in years, that a change from `first` on has ended, and the stretch from which it has.

        It sets no change against a somewhat smaller one, so a change that has only eased goes on.
        """
        excess, base = (np.cumsum(part[:first:-1, segment])[::-1] for part in (self.excess, self.base))
        if not len(base):
            return 0.0, first
        eased = float(np.clip(_EASED_SHARE * size, *np.multiply(_EASED_SIZES, self.dilution)))
        fit = np.expm1(eased) * base - eased * (base + excess) if self.is_count else eased * (eased / 2 * base - excess)
        variance = self.by_onset[first + 1 :] + min(self.by_segment[segment], 1)
        factors = np.exp(np.minimum(fit / (1 + variance * np.maximum(base, 0)), _MOST_LOG_EVIDENCE))
        # A stretch with next to no loans at risk shows nothing, however long it is.
        return float((self.years[first + 1 :] * factors)[fit > 1].sum()), first + 1 + int(fit.argmax())

    def _scan(self, sign: int) -> Scan:
        if not self.excess.shape == self.base.shape == (len(self.years), len(self.by_segment)):
            raise ValueError("each stretch and segment needs one sum")
        if len(self.by_onset) != len(self.years):
            raise ValueError("each onset needs one variance")
        scale = np.broadcast_to(self.scale, len(self.by_segment)).astype(np.float64)
        arrays = self.excess, np.ascontiguousarray(self.base), self.years, self.by_onset, self.by_segment, scale
        return Scan(*_scan(*arrays, self.is_count, sign * _USUAL_SIZE * self.dilution, _SIZE_SPREAD * self.dilution))


@kernel
def _scan(
    excess: Floats,
    base: Floats,
    years: Floats,
    by_onset: Floats,
    by_segment: Floats,
    scale: Floats,
    is_count: bool,
    usual: float,
    spread: float,
) -> tuple[Floats, Floats]:
    count = excess.shape[1]
    evidence, fit, beyond, mean = np.zeros(count), np.zeros(excess.shape), np.zeros(count), np.zeros(count)
    for onset in range(len(excess) - 1, -1, -1):
        for s in range(count):
            beyond[s] += excess[onset, s] * scale[s]
            mean[s] += base[onset, s] * scale[s]
            x, m, doubt = beyond[s], mean[s], by_onset[onset] + by_segment[s]
            # Within one standard error, the Bayes factor is under one.
            if base[onset, s] == 0 or usual * x <= 0 or not 0 < m < x * x or doubt == math.inf:
                continue
            if is_count:
                seen, shape = max(m + x, 1e-9), 1 / max(doubt, 1e-9)
                size = math.log(seen / m)
                fit[onset, s] = seen * size - x
                surprise = seen * size - (seen + shape) * math.log1p(x / (m + shape))  # negative binomial
            else:
                size, fit[onset, s] = x / m, x * x / (2 * m)
                surprise = fit[onset, s] / (1 + m * doubt)
            if surprise > 0:
                variance = size**2 / (2 * surprise)
                wider = variance + spread**2
                log_factor = surprise - (size - usual) ** 2 / (2 * wider) - math.log(wider / variance) / 2
                evidence[s] += years[onset] * math.exp(min(log_factor, _MOST_LOG_EVIDENCE))
    return evidence, fit
