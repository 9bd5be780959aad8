"""What the tracks and the signals know of the step that they are part of."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from coverwatch_monitor.arrays import Bools
from coverwatch_monitor.data.adjustment import Adjustment
from coverwatch_monitor.data.impact import AlertKey
from coverwatch_monitor.data.rescoring import Rescoring
from coverwatch_monitor.data.results import ResultRows
from coverwatch_monitor.data.segments import Segments
from coverwatch_monitor.settings.model import ModelSettings


@dataclass(frozen=True)
class EvaluationContext:
    """One look at a model: a period that has closed, or the cohort of a period that has matured."""

    settings: ModelSettings
    segments: Segments
    period: int
    out: ResultRows
    open_alerts: Collection[AlertKey] = ()  # as they were before this look
    spare_share: float = 0  # of the budget, that of the signals that are off
    rescoring: Rescoring = field(default_factory=Rescoring)
    adjustments: Sequence[Adjustment] = ()
    awaiting_proof: Collection[str] = ()  # the segments whose alerts must not recover before a new version is proved

    @property
    def overlap(self) -> float:
        """The scores that share each default: one, unless accounts are scored again within the horizon."""
        return self.rescoring.scores_in(self.settings, self.settings.horizon_micros)

    @property
    def start(self) -> int:
        return self.settings.calendar.start(self.period)

    @property
    def end(self) -> int:
        return self.settings.calendar.end(self.period)

    @property
    def middle(self) -> int:
        return (self.start + self.end) // 2

    def firing(self, signal: str) -> Bools:
        """Return, for each segment, whether a signal has an alert open there."""
        firing, positions = np.zeros(len(self.segments), bool), self.segments.positions
        firing[[positions[name] for of, name, *_ in self.open_alerts if of == signal and name in positions]] = True
        return firing
