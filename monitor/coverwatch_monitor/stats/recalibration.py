"""The smallest recalibration that gives loans their level of defaults, and what a tighter cut-off would keep out."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from coverwatch_monitor.arrays import Floats
from coverwatch_monitor.data.adjustment import Recalibration
from coverwatch_monitor.data.impact import MATERIAL
from coverwatch_monitor.stats.ranking_sums import log_odds

_WIDEST_LOG_ODDS = 12.0
_KEPT_SHARES = (1, 0.95, 0.9, 0.8, 0.7, 0.5)


class Cutoff(NamedTuple):
    """The loans whose own PD is at most `pd`. The figures are sums."""

    pd: float
    loans: int
    defaults: float
    loss: float


def recalibration(pd: Floats, chance: Floats, level: float) -> Recalibration:
    """Return the line that gives the PDs `level` times the defaults of `chance`, which the reference's curve gave.

    It has a slope only if that curve's is materially off, since one ratio is easier to check and to approve.
    """
    own, slope, pivot = log_odds(pd), 1.0, 0.5
    if own.std() > 1e-6 and abs((fitted := float(np.polyfit(own, log_odds(chance), 1)[0])) - 1) >= MATERIAL:
        slope, pivot = round(max(fitted, MATERIAL), 2), float(f"{np.clip(pd.mean(), 1e-4, 0.99):.2g}")
    shape, wanted = np.clip(pd, 1e-6, 1 - 1e-6), float(np.clip(level * chance.mean(), 1e-9, 0.99))

    def excess(size: float) -> float:
        return float(Recalibration(math.exp(size), slope, pivot).of(shape).mean()) - wanted

    ends = -_WIDEST_LOG_ODDS, _WIDEST_LOG_ODDS
    size = brentq(excess, *ends) if excess(ends[0]) < 0 < excess(ends[1]) else ends[excess(0) < 0]
    return Recalibration(math.exp(size), slope, pivot)


def cutoffs(pd: Floats, new_pd: Floats, loss: Floats, usual_rate: float) -> tuple[list[Cutoff], Cutoff | None]:
    """Return some tighter cut-offs, today's first, and the loosest that restores the usual default rate, if any.

    `loss` is what each loan would lose in a default. Loans with the same PD are never parted.
    """
    values, position, loans = np.unique(pd, return_inverse=True, return_counts=True)
    loans, defaults, lost = (np.cumsum(x) for x in (loans, *(np.bincount(position, new_pd * w) for w in (1, loss))))

    def at(row: int) -> Cutoff:
        return Cutoff(float(values[row]), int(loans[row]), float(defaults[row]), float(lost[row]))

    restoring = np.flatnonzero(defaults <= usual_rate * loans)[-1:]
    rows = np.union1d(np.searchsorted(loans, np.multiply(_KEPT_SHARES, len(pd))), restoring)
    return [at(row) for row in rows[::-1].tolist()], at(restoring[0]) if len(restoring) else None
