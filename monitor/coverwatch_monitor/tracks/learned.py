"""What the engine has learned from a reference, by segment name, so that it can outlive the reference's loans."""

from dataclasses import dataclass, field

from coverwatch_monitor.arrays import Floats
from coverwatch_monitor.stats.binning import Bins
from coverwatch_monitor.tracks.expected.chances import Chances


@dataclass(frozen=True)
class SegmentBaseline:
    """One segment's labelled reference. The fields are those of `Baseline`."""

    scores: Floats  # sorted
    levels: Floats
    auc: Floats
    curve: Floats | None  # None if none was fitted
    weights: Floats  # of the scores


@dataclass(frozen=True)
class Learned:
    """A reference as an earlier state held it. Where it has an entry, that wins over the reference's rows."""

    bins: dict[str, dict[str, Bins]] = field(default_factory=dict)  # by segment, then variable
    baselines: dict[str, SegmentBaseline] = field(default_factory=dict)
    dated_defaults: tuple[Floats, Floats] | None = None  # those of the reference, and those of matured loans
    chances: tuple[Chances, list[str]] | None = None  # with the names of its segments
    label_scores: dict[int, dict[str, Floats]] = field(default_factory=dict)  # by label, then segment
