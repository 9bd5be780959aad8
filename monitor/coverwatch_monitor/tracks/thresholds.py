"""The serving track: the threshold that a scoring service should use, and the record of those issued."""

import numpy as np
from msgspec import field

from coverwatch_monitor.arrays import Floats, Ints, empty, padded
from coverwatch_monitor.data.results import ResultRows
from coverwatch_monitor.data.segments import ALL, SegmentMembership, Segments
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.stats.aci import Aci
from coverwatch_monitor.stats.conformal import FULL_SET
from coverwatch_monitor.stats.quantile_sketch import Sketch, cells_of
from coverwatch_monitor.stats.weights import WeightedScores


class ServingTrack(SavedState):
    """Adapts the served thresholds to drift, with its own ACI level on a sketch of recent cohorts."""

    aci: Aci = field(default_factory=Aci)
    sketch: Sketch = field(default_factory=Sketch)
    threshold: Floats = empty(np.float64)  # NaN while a segment is warming up

    def start(
        self, settings: ModelSettings, cohort: int, references: dict[int, WeightedScores], thresholds: Floats
    ) -> None:
        """Serve segments from their completed references, which then age out like a cohort."""
        started = np.array(list(references))
        scores = [reference.repeated() for reference in references.values()]
        segment = np.repeat(started, list(map(len, scores)))
        cell = cells_of(settings.conformal.to_unit(np.concatenate(scores)))
        self.sketch.add(cohort, segment, cell, len(thresholds))
        self.threshold = padded(self.threshold, len(thresholds), np.nan)
        self.threshold[started] = thresholds[started]

    def update(
        self, settings: ModelSettings, cohort: int, members: SegmentMembership, score: Floats, draw: Floats
    ) -> None:
        cell = cells_of(settings.conformal.to_unit(score))[members.loan]
        p_values = self.sketch.p_values(members.segment, cell, draw[members.loan])
        path = self.aci.update(members, p_values, settings.alpha, settings.gamma)
        self.sketch.add(cohort, members.segment, cell, members.segment_count)
        oldest = cohort - settings.window_periods(settings.calibration_window) + 1
        self.sketch.forget(oldest, settings.min_reference)
        # The mean level keeps ACI's loan-to-loan jitter out of lending decisions.
        on_grid = self.sketch.thresholds(members.present, path.mean[members.present])
        self.threshold[members.present] = settings.conformal.from_unit(on_grid)


class IssuedThresholds(SavedState):
    """The published thresholds, kept until every loan scored under them has been judged."""

    valid_from: list[int] = []
    served: list[Floats] = []  # by segment; under `per_label`, with a column for each label

    def publish(self, settings: ModelSettings, at: int, own: Floats, segments: Segments, out: ResultRows) -> None:
        """Put thresholds in force, and write those that changed."""
        served = _with_fallback(settings, own, segments)
        previous = padded(self.served[-1] if self.served else served[:0], len(served), np.nan)
        changed = np.flatnonzero((served != previous).reshape(len(served), -1).any(axis=1))
        if len(changed):
            self.valid_from.append(at)
            self.served.append(served)
        # A reader that knows of only one threshold would make wrong sets from either label's, so it gets the full set.
        single, good, default = (
            (FULL_SET, *served[changed].T) if settings.per_label else (served[changed], np.nan, np.nan)
        )
        names = segments.named(changed)
        out.add("thresholds", names, valid_from=at, threshold=single, good_threshold=good, default_threshold=default)

    def in_force(
        self, settings: ModelSettings, scored_at: Ints, members: SegmentMembership, segments: Segments
    ) -> Floats:
        """Return for each loan the highest threshold among its finest segments when it was scored.

        There is one column, or under `per_label` one for each label.
        """
        version = np.searchsorted(self.valid_from, scored_at, "right") - 1
        first, last = (int(version.min()), int(version.max())) if len(version) else (0, 0)
        table = np.stack([_with_fallback(settings, served, segments) for served in self.served[first : last + 1]])
        table = table.reshape(len(table), len(segments), -1)
        family_of, highest = np.array(segments.families), np.full((len(scored_at), table.shape[2]), -np.inf)
        for family in map(settings.families.index, settings.finest_families):
            # A loan whose segment lies past `max_segments` is served like any unknown one.
            own = table[:, (family_of == family) if family in family_of else [ALL]].max(axis=1)[version - first]
            if settings.per_label:
                own[:] = FULL_SET
            pairs = members.where(family_of[members.segment] == family)
            own[pairs.loan] = table[version[pairs.loan] - first, pairs.segment]
            highest = np.maximum(highest, own)
        return highest

    def at(self, instant: int) -> Floats:
        """Return each segment's own threshold at an instant."""
        return self.served[max(0, int(np.searchsorted(self.valid_from, instant, "right")) - 1)]

    def forget(self, before: int) -> None:
        superseded = max(0, int(np.searchsorted(self.valid_from, before, "right")) - 1)
        del self.valid_from[:superseded], self.served[:superseded]


def _with_fallback(settings: ModelSettings, own: Floats, segments: Segments) -> Floats:
    """Fill in missing thresholds with the most cautious among the segment's siblings, else with that of `all`.

    A label without a threshold is never ruled out. A sibling's would not do: the segment that lacks defaulters is
    the safest, so its defaulters have lower PDs than any sibling's.
    """
    served = padded(own, len(segments), np.nan).copy()
    waiting = np.isnan(served)
    if settings.per_label:
        return np.where(waiting, FULL_SET, served)
    if waiting.any():
        family = np.array(segments.families)
        cautious = np.full(family.max() + 1, np.nan)
        np.fmax.at(cautious, family, served)
        cautious[np.isnan(cautious)] = settings.conformal.full_set if waiting[ALL] else served[ALL]
        served[waiting] = cautious[family[waiting]]
    return served
