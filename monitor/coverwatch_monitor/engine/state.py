"""All that the engine carries from one step to the next."""

from msgspec import field

from coverwatch_monitor.data.rescoring import Rescoring
from coverwatch_monitor.data.segments import Segments
from coverwatch_monitor.engine.signal_set import SignalSet
from coverwatch_monitor.portfolio.versions import Versions
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.tracks.applicant_thresholds import ApplicantThresholds
from coverwatch_monitor.tracks.backtests import Backtests
from coverwatch_monitor.tracks.characteristics import Characteristics
from coverwatch_monitor.tracks.coverage import OutcomeTracks
from coverwatch_monitor.tracks.proofs import Proofs
from coverwatch_monitor.tracks.stability import StabilityTrack
from coverwatch_monitor.tracks.thresholds import IssuedThresholds
from coverwatch_monitor.tracks.totals import Totals


class State(SavedState):
    """The content of a checkpoint. A change to any field under it needs a step in `upgrades.py`."""

    references_opened: int = 0
    segments: Segments = field(default_factory=Segments)
    population: StabilityTrack | None = None
    outcomes: list[OutcomeTracks] = []  # an earlier reference's stay until its last cohort is judged
    issued: IssuedThresholds = field(default_factory=IssuedThresholds)
    awaiting: list[int] = []  # closed periods whose cohorts are still to be judged
    totals: Totals = field(default_factory=Totals)
    backtests: Backtests = field(default_factory=Backtests)
    characteristics: Characteristics = field(default_factory=Characteristics)
    versions: Versions = field(default_factory=Versions)
    rescoring: Rescoring = field(default_factory=Rescoring)
    proofs: Proofs = field(default_factory=Proofs)
    for_applicants: ApplicantThresholds = field(default_factory=ApplicantThresholds)
    signals: SignalSet = field(default_factory=SignalSet)

    def tracks_of(self, period: int) -> OutcomeTracks:
        """Return the outcome tracks of the reference that applies to a period's loans."""
        return next((tracks for tracks in reversed(self.outcomes) if tracks.first_period <= period), self.outcomes[0])
