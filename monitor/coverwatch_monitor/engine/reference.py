"""A reference, as the engine is given it."""

from dataclasses import dataclass, field

from coverwatch_monitor.data.loans import Loans
from coverwatch_monitor.tracks.learned import Learned


@dataclass(frozen=True)
class Reference:
    """What a model is compared with, from a period boundary on."""

    valid_from: int
    loans: Loans | None = None
    learn_until: int | None = None  # the ledger's loans scored before this boundary join the reference
    population_only: bool = False
    learned: Learned = field(default_factory=Learned)

    def __post_init__(self) -> None:
        """Drop the rows that stand for no loan, so that they count towards no minimum."""
        if self.loans is not None and not self.loans.weights.all():
            object.__setattr__(self, "loans", self.loans.take(self.loans.weights > 0))
