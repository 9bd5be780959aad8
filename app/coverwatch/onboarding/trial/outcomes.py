"""How a sample's PDs and outcomes compare."""

import math
from dataclasses import dataclass

import numpy as np

from coverwatch_monitor.arrays import Bools, Floats
from coverwatch_monitor.checks.outcomes import known_outcomes, labelled_outcomes, rank_gap
from coverwatch_monitor.checks.sample import Sample
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.stats.discrimination import weighted_auc

# In standard errors.
CLEAR = 2.5


@dataclass(frozen=True)
class Outcomes:
    """The loans of a sample whose outcome is known."""

    pd: Floats
    defaulted: Bools
    is_settled: bool  # false if they are too young, so that their default rate says nothing
    overlap: float = 1  # in a panel, the scores that share each default
    weight: Floats | None = None  # of a weighted reference's loans

    @classmethod
    def of(cls, sample: Sample, settings: ModelSettings) -> "Outcomes":
        """Return the matured loans, or all that have a label if the matured do not show both outcomes."""
        known = known_outcomes(sample, settings)
        defaults = [loan.id for loan, bad in known if bad]
        overlap = len(defaults) / len(set(defaults)) if defaults and not sample.is_reference else 1
        if 0 < len(defaults) < len(known):
            pd, defaulted = np.array([loan.pd for loan, _ in known]), np.array([bad for _, bad in known])
            is_weighted = sample.is_reference and settings.weight is not None
            return cls(
                pd, defaulted, True, overlap, np.array([loan.weight for loan, _ in known]) if is_weighted else None
            )
        return cls(*labelled_outcomes(sample, settings), sample.is_reference)

    @property
    def loans(self) -> int:
        return len(self.pd)

    @property
    def defaults(self) -> int:
        return int(self.defaulted.sum())

    @property
    def rate(self) -> float:
        return float(np.average(self.defaulted, weights=self.weight))

    @property
    def mean_pd(self) -> float:
        return float(np.average(self.pd, weights=self.weight))

    @property
    def has_both(self) -> bool:
        return 0 < self.defaults < self.loans

    @property
    def auc(self) -> float:
        if self.weight is not None:
            return weighted_auc(self.pd, self.defaulted.astype(np.float64), self.weight)[0]
        pairs = self.defaults * (self.loans - self.defaults)
        return 0.5 + rank_gap(self.pd, self.defaulted) * math.sqrt((self.loans + 1) / (12 * pairs))

    @property
    def ranking(self) -> float:
        """By how many standard errors the AUC is above one half."""
        return rank_gap(self.pd, self.defaulted) / math.sqrt(self.overlap)
