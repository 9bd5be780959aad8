"""Finds regions of one or two features in which a per-loan figure, such as the loss, is unusually high.

They are searched for on one half of the loans and confirmed on the other, since the best of thousands of slices
always looks striking.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr

from coverwatch.analysis.common.groups import FALSE_FINDINGS, MOST_FINDINGS, groups_of
from coverwatch_monitor.arrays import Bools, Floats
from coverwatch_monitor.stats.binning import Located
from coverwatch_monitor.stats.groups import Groups
from coverwatch_monitor.wording.groups import in_words

_FEWEST_LOANS = 30


@dataclass(frozen=True)
class Region:
    """A set of loans that one or two conditions on features define, confirmed on held-out loans."""

    features: list[str]
    description: str
    inside: Bools  # whether each loan is in the region
    held_out: Bools  # whether it is in the region and played no part in finding it
    p_value: float


def find_regions(frame: pd.DataFrame, figure: Floats, seed: int = 0) -> list[Region]:
    """Return the regions where `figure` is high, the clearest first.

    Each must stand out as it is named, and also without the loans of those before it.
    """
    if frame.empty:
        return []
    groups, located = groups_of(frame, np.ones(len(frame)))
    searching, left = np.random.default_rng(seed).random(len(frame)) < 0.5, np.ones(len(frame), bool)
    regions: list[Region] = []
    while len(regions) < MOST_FINDINGS:
        if (best := _best(groups, located[left & searching], figure[left & searching])) is None:
            break
        inside, confirming = groups.holds(best, located), left & ~searching
        p_value = _p_value(figure[confirming & inside], figure[confirming & ~inside])
        held_out = inside & ~searching
        p_value = max(p_value, _p_value(figure[held_out], figure[~inside & ~searching]))
        if p_value > FALSE_FINDINGS:
            break
        conditions = groups.describe(best)
        regions.append(Region([one.variable for one in conditions], in_words(conditions), inside, held_out, p_value))
        left &= ~inside
    return regions


def _best(groups: Groups, located: Located, figure: Floats) -> int | None:
    """Return the group whose loans are furthest above the rest, after a penalty for being one of many."""
    if len(figure) < 2 * _FEWEST_LOANS or not len(groups):
        return None
    above_least = (figure - figure.min()) / (figure.std() or 1)
    size, total = groups.sums(located, np.ones(len(figure))), groups.sums(located, above_least)
    squares = groups.sums(located, (above_least - above_least.mean()) ** 2)
    variance = np.maximum(np.maximum(squares, size) * (1 - size / len(figure)), 1e-6)
    z = (total - size * above_least.mean()) / np.sqrt(variance)
    merit = np.where((size >= _FEWEST_LOANS) & (z > 2), z**2 / 2 + np.log(groups.prior), -np.inf)
    return int(merit.argmax()) if merit.max() > -np.inf else None


def _p_value(inside: Floats, outside: Floats) -> float:
    """Return the one-sided p-value of Welch's test.

    It is conservative for a figure that is skewed upwards, as losses are.
    """
    if min(len(inside), len(outside)) < _FEWEST_LOANS / 2:
        return 1
    spread = np.sqrt(max(inside.var(ddof=1), outside.var(ddof=1)) / len(inside) + outside.var(ddof=1) / len(outside))
    gap = inside.mean() - outside.mean()
    return float(ndtr(-gap / spread)) if spread > 1e-12 else float(gap < 1e-9)
