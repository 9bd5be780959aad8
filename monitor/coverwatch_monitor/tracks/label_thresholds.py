"""Serving a threshold for each label, so that defaulters and good loans are each covered: Mondrian by label."""

import math

import numpy as np
from msgspec import field

from coverwatch_monitor.arrays import Bools, Floats, padded
from coverwatch_monitor.data.cohort import Cohort
from coverwatch_monitor.data.loans import Loans
from coverwatch_monitor.data.segments import SegmentMembership, Segments
from coverwatch_monitor.data.warmup_buffer import WarmupBuffer
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.stats.conformal import split_threshold
from coverwatch_monitor.stats.weights import WeightedScores, in_loans
from coverwatch_monitor.tracks.thresholds import ServingTrack

# A label's threshold must have this many reference scores beyond it, or a single odd loan would decide it.
_FEWEST_BEYOND = 3


def fewest_of_label(settings: ModelSettings) -> int:
    """Return how many loans with an outcome a segment needs, before that label gets a threshold of its own."""
    return math.ceil(_FEWEST_BEYOND / settings.alpha - 1e-9)


class LabelTrack(SavedState):
    """The serving track of the loans with one outcome, and the reference scores that start it."""

    label: int
    reference: WarmupBuffer = field(default_factory=WarmupBuffer)  # scores and weights; they stay once served
    serving: ServingTrack = field(default_factory=ServingTrack)

    def gather(self, loans: Loans, scores: Floats, members: SegmentMembership) -> None:
        """Add accepted loans with this outcome to the references of the segments that are not served yet."""
        wanted = (loans.outcome[members.loan] == self.label) & ~self._served(members.segment_count)[members.segment]
        self.reference.add(members.where(wanted), np.column_stack([scores, in_loans(loans.weights)]))

    def start(self, settings: ModelSettings, cohort: int, complete: Bools) -> None:
        """Serve each segment whose reference is `complete` and has enough loans with this outcome."""
        enough = padded(self.reference.counts, len(complete))[: len(complete)] >= fewest_of_label(settings)
        if (due := complete & enough & ~self._served(len(complete))).any():
            references = {segment: WeightedScores.of(*rows.T) for segment, rows in self._rows(due).items()}
            thresholds = np.full(len(due), np.nan)
            for segment, (scores, weights) in references.items():
                thresholds[segment] = split_threshold(scores, settings.alpha, weights=weights)
            self.serving.start(settings, cohort, references, thresholds)

    def update(self, settings: ModelSettings, period: int, cohort: Cohort) -> None:
        """Move the level and the threshold of each served segment through a cohort's loans with this outcome."""
        usable = cohort.usable
        own = (cohort.loans.outcome[usable.loan] == self.label) & self._served(usable.segment_count)[usable.segment]
        if own.any():
            self.serving.update(settings, period, usable.where(own), cohort.score, cohort.loans.draw)

    def learned(self, segments: Segments) -> dict[str, Floats]:
        """Return the reference scores of each served segment, with their weights in a second column."""
        return {segments.names[s]: rows for s, rows in self._rows(self._served(len(segments))).items()}

    def inherit(self, settings: ModelSettings, segments: Segments, learned: dict[str, Floats], cohort: int) -> None:
        """Start from the reference scores that an earlier state held."""
        known = {segments.positions[name]: scores for name, scores in learned.items() if name in segments.positions}
        if known:
            segment = np.repeat(list(known), [len(scores) for scores in known.values()])
            members = SegmentMembership(np.arange(len(segment)), segment, len(segments))
            enough = members.counts >= fewest_of_label(settings)  # a lower alpha needs more
            self.reference.add(members.where(enough[segment]), np.concatenate(list(known.values())))
            self.start(settings, cohort, enough)

    def _served(self, segment_count: int) -> Bools:
        return ~np.isnan(padded(self.serving.threshold, segment_count, np.nan))

    def _rows(self, wanted: Bools) -> dict[int, Floats]:
        rows = self.reference.rows(padded(wanted, len(self.reference.counts), False))
        return {segment: found[np.argsort(found[:, 0], kind="stable")] for segment, found in rows}
