"""Projecting each open month's final default rate from its defaults so far and the fitted effects."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from coverwatch_monitor.arrays import Floats, Ints
from coverwatch_monitor.tracks.context import EvaluationContext

# Beyond this variance of a logarithm, a gamma distribution no longer resembles a lognormal one.
_MOST_VARIANCE = 1.0


class Future(NamedTuple):
    """What is still to come of the open months."""

    first_month: int
    sums: Floats  # by kind, month and segment: the loans, their PDs, the defaults still expected and those reported
    timing: Floats  # for each month, the share of those still expected that falls due in each step, from this one on
    age_shares: Floats  # of a whole vintage's defaults, for each step of age
    timed: float  # the defaults that the curve of ages rests on


@dataclass(frozen=True)
class Projection:
    """One segment's open months. The rates are of its accepted loans."""

    month_start: Ints
    n: Floats
    defaults: Floats
    predicted: Floats
    projected: Floats
    low: Floats  # of the 90% interval
    high: Floats

    @classmethod
    def of(cls, month_start: Ints, sums: Floats, mean: Floats, variance: Floats) -> "Projection":
        """Project from a segment's `Future.sums`. The log of its future actual over expected is normal."""
        (n, pds, remaining, seen), variance = sums, np.minimum(variance, _MOST_VARIANCE)
        # The middle is at the median of that factor, since mere doubt would raise its mean.
        more = np.maximum(remaining * np.exp(mean), 1e-9)
        spread = 1 / (average := more * np.exp(variance / 2)) + np.expm1(variance)
        low, high = (average * spread * gammaincinv(1 / spread, side) for side in (0.05, 0.95))
        # In a small month, whole numbers of defaults could otherwise leave the middle outside its own interval.
        counts = pds, seen + more, seen + np.minimum(np.floor(low), more), seen + np.maximum(np.round(high), more)
        shown = n > 0.5
        return cls(month_start[shown], n[shown], seen[shown], *(np.minimum(c[shown] / n[shown], 1) for c in counts))

    def write(self, context: EvaluationContext, segment: int) -> None:
        columns = {**vars(self), "n": self.n.astype(np.int64), "defaults": self.defaults.astype(np.int64)}
        names = [context.segments.names[segment]] * len(self.n)
        context.out.add("projections", names, period_start=context.start, **columns)
