"""Thresholds for the latest applicants, which need not wait for their labels."""

import numpy as np
from msgspec import field

from coverwatch_monitor.arrays import Floats, empty, padded, run_starts
from coverwatch_monitor.data.cohort import Cohort
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.stats.quantile_sketch import Sketch, cells_of
from coverwatch_monitor.tracks.expected.book import Members
from coverwatch_monitor.tracks.expected.chances import Chances


class ApplicantThresholds(SavedState):
    """Solves for the threshold that would cover the latest loans, if they default as the open loans do."""

    pds: Sketch = field(default_factory=Sketch)
    extra: Floats = empty(np.float64)  # coverage to aim for beyond the target, to make up for what that model misses

    def add_scored(self, settings: ModelSettings, period: int, accepted: Members) -> None:
        loans, members = accepted
        self.pds.add(period, members.segment, cells_of(loans.pd)[members.loan], members.segment_count)
        self.pds.forget(period - settings.window_periods(settings.stability_window) + 1, settings.min_reference)

    def learn(self, settings: ModelSettings, cohort: Cohort, issued: Floats) -> None:
        """Move the aim against a cohort's error. It takes two waits, as a faster answer to old news would swing."""
        members, present = cohort.usable, cohort.usable.present
        covered = members.mean(cohort.score[members.loan] <= padded(issued, members.segment_count, 1)[members.segment])
        self.extra = padded(self.extra, members.segment_count)
        step = min(settings.calendar.length / settings.wait_micros, 1) / 2
        self.extra[present] += step * (1 - settings.alpha - covered[present])
        self.extra = np.clip(self.extra, -settings.alpha / 2, settings.alpha / 2)

    def in_place_of(self, by_outcomes: Floats, settings: ModelSettings, chances: Chances, levels: Floats) -> Floats:
        """Return new thresholds for the segments that have one, and enough loans. `levels` multiply their chances."""
        segment, low, high, loans = self.pds.blocks()
        chance = np.minimum(chances.of(np.sqrt(low * high), segment) * levels[segment], 1)
        # A good loan's score is its PD, and a defaulter's is one less that.
        segment, score = np.tile(segment, 2), np.concatenate([high, 1 - low])
        order = np.lexsort((score, segment))
        segment, score, weight = segment[order], score[order], np.concatenate([loans * (1 - chance), loans * chance])
        size, count = padded(self.pds.size, len(levels)), len(by_outcomes)
        covered = np.cumsum(weight[order]) - (np.cumsum(size) - size)[segment]
        aim = 1 - settings.alpha + padded(self.extra, len(levels))
        reached = np.flatnonzero((covered >= (aim * (size + 1))[segment]) & (size >= settings.min_reference)[segment])
        first = reached[run_starts(segment[reached])] if len(reached) else reached
        solved = np.full(len(levels), np.nan)
        solved[segment[first]] = score[first].round(10)
        return np.where(np.isnan(by_outcomes + solved[:count]), by_outcomes, solved[:count])
