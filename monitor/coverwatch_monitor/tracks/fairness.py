"""Approval, manual review and coverage of each protected group, over a trailing window."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from msgspec import field

from coverwatch_monitor.arrays import Bools, Floats, Ints, ratio
from coverwatch_monitor.data.loans import Loans
from coverwatch_monitor.data.segments import Segments
from coverwatch_monitor.data.sliding_window import Window
from coverwatch_monitor.data.values.groups import in_groups, is_non_answer
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.settings.model import ModelSettings

Measure = Literal["approval", "review", "coverage"]
# Below this size on either side, the normal approximation is not trusted and the look is no evidence.
FEWEST_APPLICANTS = 30
# A group below this share of its field is too noisy to be the standard for the others.
_SMALLEST_STANDARD = 0.02


@dataclass(frozen=True)
class GroupRates:
    """Each group's count of hits among its applicants, beside the same for those it is compared with."""

    measure: Measure
    group: Ints
    hits: Floats
    size: Floats
    other_hits: Floats
    other_size: Floats
    other_names: list[str]
    known: Bools  # false where the field is missing, or holds a non-answer


class FairnessTrack(SavedState):
    """Counts each protected group's hits over a trailing window, for each measure."""

    groups: Segments = field(default_factory=Segments)
    windows: dict[Measure, Window] = {}

    def compare(self, measure: Measure, settings: ModelSettings, period: int, loans: Loans, hit: Bools) -> GroupRates:
        """Take in one period's loans, and set each of their groups beside those it is compared with."""
        families = [(name,) for name in settings.protected]
        members = self.groups.assign(in_groups(settings, loans), families, settings.max_segments)
        window = self.windows.setdefault(measure, Window())
        counts = np.column_stack([members.sum(hit[members.loan]), members.counts]).astype(np.int64)
        totals = window.slide(period, counts.ravel(), settings.window_periods(settings.fairness_window))
        hits, size = totals.reshape(-1, 2).T.astype(np.float64)

        group = members.present
        known = np.array([not is_non_answer(name.partition("=")[2]) for name in self.groups.names], bool)
        family = np.array(self.groups.families, np.int64)
        if measure == "approval":
            standard = self._standards(settings, hits, np.where(known, size, 0))[family[group]]
            other_hits, other_size = (np.append(side, 0)[standard] for side in (hits, size))
            other_names = [self.groups.names[position] if position >= 0 else "" for position in standard.tolist()]
        else:
            other_hits, other_size = (
                (np.bincount(family, side * known)[family] - side * known)[group] for side in (hits, size)
            )
            other_names = ["the other groups"] * len(group)

        return GroupRates(measure, group, hits[group], size[group], other_hits, other_size, other_names, known[group])

    def sizes(self, measure: Measure) -> Ints:
        """Return each group's loans in the window."""
        return self.windows[measure].total[1::2]

    def _standards(self, settings: ModelSettings, approved: Floats, size: Floats) -> Ints:
        """Return for each protected field the declared reference group, else the one approved most; -1 if none."""
        standards = np.full(len(settings.protected), -1)
        for family, name in enumerate(settings.protected):
            in_field = np.array(self.groups.families) == family
            eligible = in_field & (size >= max(FEWEST_APPLICANTS, _SMALLEST_STANDARD * size[in_field].sum()))
            if name in settings.reference_groups:
                standards[family] = self.groups.find(f"{name}={settings.reference_groups[name]}")
            elif eligible.any():
                standards[family] = np.where(eligible, ratio(approved, size), -1).argmax()
        return standards
