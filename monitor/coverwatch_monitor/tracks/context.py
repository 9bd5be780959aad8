"""What the tracks and the signals know of the step that they are part of."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from coverwatch_monitor.arrays import Bools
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

    @property
    def loans_made(self) -> str:
        return "accounts scored" if self.settings.is_repeated else "loans made"

    def date(self, at: int) -> str:
        return self.settings.calendar.describe(at)

    def place(self, segment: int) -> str:
        """Name a segment for a message."""
        name = self.segments.names[segment]
        return "the whole book" if name == "all" else f"segment {name}"

    def where_and_since(self, segment: int | None, onset: int) -> str:
        """Return the end of an incident's title, such as " in region=south since 3 March 2024"."""
        name = "all" if segment is None else self.segments.names[segment]
        return f"{'' if name == 'all' else f' in {name}'} since {self.settings.calendar.in_words(onset)}"

    def firing(self, signal: str) -> Bools:
        """Return, for each segment, whether a signal has an alert open there."""
        firing, positions = np.zeros(len(self.segments), bool), self.segments.positions
        firing[[positions[name] for of, name, *_ in self.open_alerts if of == signal and name in positions]] = True
        return firing
