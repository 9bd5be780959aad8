"""How a sample's PDs and outcomes compare."""

import math
from dataclasses import dataclass

import numpy as np

from coverwatch_monitor.arrays import Bools, Floats
from coverwatch_monitor.data.samples import Sample
from coverwatch_monitor.input_checks import labelled_outcomes, rank_gap
from coverwatch_monitor.scale_checks import known_outcomes
from coverwatch_monitor.settings.model import ModelSettings

# In standard errors.
CLEAR = 2.5


@dataclass(frozen=True)
class Outcomes:
    """The loans of a sample whose outcome is known."""

    pd: Floats
    defaulted: Bools
    is_settled: bool  # false if they are too young, so that their default rate says nothing
    overlap: float = 1  # in a panel, the scores that share each default

    @classmethod
    def of(cls, sample: Sample, settings: ModelSettings) -> "Outcomes":
        """Return the matured loans, or all that have a label if the matured do not show both outcomes."""
        known = known_outcomes(sample, settings)
        defaults = [loan.id for loan, bad in known if bad]
        overlap = len(defaults) / len(set(defaults)) if defaults and not sample.is_reference else 1
        if 0 < len(defaults) < len(known):
            return cls(np.array([loan.pd for loan, _ in known]), np.array([bad for _, bad in known]), True, overlap)
        return cls(*labelled_outcomes(sample, settings), sample.is_reference)

    @property
    def loans(self) -> int:
        return len(self.pd)

    @property
    def defaults(self) -> int:
        return int(self.defaulted.sum())

    @property
    def rate(self) -> float:
        return self.defaults / self.loans

    @property
    def has_both(self) -> bool:
        return 0 < self.defaults < self.loans

    @property
    def auc(self) -> float:
        pairs = self.defaults * (self.loans - self.defaults)
        return 0.5 + rank_gap(self.pd, self.defaulted) * math.sqrt((self.loans + 1) / (12 * pairs))

    @property
    def ranking(self) -> float:
        """By how many standard errors the AUC is above one half."""
        return rank_gap(self.pd, self.defaulted) / math.sqrt(self.overlap)
