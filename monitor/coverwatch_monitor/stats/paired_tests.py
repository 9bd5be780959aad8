"""Tests of the difference between two models' PDs on the same loans."""

import math
from dataclasses import dataclass

import numpy as np

from coverwatch_monitor.arrays import Bools, Floats, Ints, run_starts
from coverwatch_monitor.stats.normal import Z_95, normal_cdf


@dataclass(frozen=True)
class PairedTest:
    """A measure of two models, and the standard error of its difference. NaN stands for what cannot be known."""

    first: float = math.nan
    second: float = math.nan
    standard_error: float = math.nan

    @property
    def difference(self) -> float:
        return self.second - self.first

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval of the difference."""
        margin = Z_95 * self.standard_error
        return self.difference - margin, self.difference + margin

    @property
    def p_value(self) -> float:
        """The two-sided p-value. A difference that is the same on every loan has none, unless it is zero."""
        if self.standard_error < 1e-12:
            return 1.0 if abs(self.difference) < 1e-12 else math.nan
        return 2 * normal_cdf(-abs(self.difference) / self.standard_error)


def paired_auc(first: Floats, second: Floats, defaulted: Bools, stratum: Ints) -> PairedTest:
    """Compare two AUCs by the test of DeLong and others (1988). A tie counts half.

    A default is ranked only against the good loans of its stratum. With one stratum this is the published test.
    """
    bad, good = (np.bincount(stratum, weights) for weights in (defaulted, ~defaulted))
    if not (pairs := float(bad @ good)):
        return PairedTest()
    wins = [_pairs_in_order(pd, defaulted, stratum) for pd in (first, second)]
    first_auc, second_auc = (float(each[defaulted].sum()) / pairs for each in wins)
    opponents = np.where(defaulted, good[stratum], bad[stratum])
    influence = (wins[1] - wins[0] - (second_auc - first_auc) * opponents) / pairs
    sides = [influence[side & (opponents > 0)] for side in (defaulted, ~defaulted)]
    if min(map(len, sides)) < 2:
        return PairedTest(first_auc, second_auc)
    variance = sum(float(side @ side) * len(side) / (len(side) - 1) for side in sides)
    return PairedTest(first_auc, second_auc, math.sqrt(variance))


def paired_brier(first: Floats, second: Floats, defaulted: Bools) -> PairedTest:
    """Compare two Brier scores, from each loan's difference in squared error."""
    if not len(defaulted):
        return PairedTest()
    one, other = (first - defaulted) ** 2, (second - defaulted) ** 2
    spread = float(np.std(other - one, ddof=1)) if len(one) > 1 else math.nan
    return PairedTest(float(one.mean()), float(other.mean()), spread / math.sqrt(len(one)))


def _pairs_in_order(pd: Floats, defaulted: Bools, stratum: Ints) -> Floats:
    """Count for each default the good loans with a lower PD, and for each good loan the defaults with a higher one."""
    order = np.lexsort((pd, stratum))
    starts = run_starts(stratum[order], pd[order])
    sizes, own = np.diff(starts, append=len(pd)), stratum[order][starts]
    bad = np.add.reduceat(defaulted[order].astype(np.float64), starts)
    good = sizes - bad
    good_in_stratum, bad_in_stratum = np.bincount(own, good), np.bincount(own, bad)
    good_below = np.cumsum(good) - good / 2 - (np.cumsum(good_in_stratum) - good_in_stratum)[own]
    bad_above = np.cumsum(bad_in_stratum)[own] - np.cumsum(bad) + bad / 2
    counts = np.empty(len(pd))
    counts[order] = np.where(defaulted[order], np.repeat(good_below, sizes), np.repeat(bad_above, sizes))
    return counts
