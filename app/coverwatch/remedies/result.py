"""What `remedy` proposes, as fields and as a table."""

from typing import Literal

from msgspec import Struct
from msgspec.structs import asdict

from coverwatch.rendering.tables import DisplayTable, columns

_DECLINED = "Nothing is known of declined applicants, so it cannot say what a looser cut-off would bring."


class CutoffEffect(Struct, frozen=True):
    """What one cut-off would have done to the latest applicants.

    Attributes:
        cutoff: The highest of the model's own PDs that is approved.
        adjusted_cutoff: The same as an adjusted PD.
        approval_rate: The share of all applicants that is approved.
        default_rate: Theirs, by the adjusted PDs.
        defaults: The defaults among a month's loans, by the end of their horizon.
        loss: The loss on those, or None without `loss_given_default`.
    """

    cutoff: float
    adjusted_cutoff: float
    approval_rate: float
    default_rate: float
    defaults: float
    loss: float | None


class Remedy(Struct, frozen=True, kw_only=True):
    """What can be done about one incident.

    Attributes:
        incident: The incident's id.
        model: Its model's name.
        segment: The segment that the remedy is for.
        action: "recalibrate"; "rebuild", if ranking is lost; "rescore", for a broken field; or "none".
        summary: The proposal in plain sentences.
        odds_ratio: The factor on the odds of the model's own PDs, or None if recalibrating is no remedy.
        low: The low end of its 90% interval.
        high: The high end.
        slope: The factor on the spread of the log odds. It is 1 unless the reference shows a clear need.
        pivot: With another slope, the PD that has exactly `odds_ratio`.
        cutoff: The highest own PD to approve that restores the usual default rate, if there is one.
        cutoffs: The effects of today's cut-off and of some tighter ones.
        command: The command that adds the adjustment, or that lists the applicants to score again.
        rescore: For a broken field, the ids of the applicants to score again.
    """

    incident: int
    model: str
    segment: str
    action: Literal["recalibrate", "rebuild", "rescore", "none"]
    summary: str
    odds_ratio: float | None = None
    low: float | None = None
    high: float | None = None
    slope: float | None = None
    pivot: float | None = None
    cutoff: float | None = None
    cutoffs: list[CutoffEffect] = []
    command: str | None = None
    rescore: list[str] = []

    def table(self) -> DisplayTable:
        """Tabulate the cut-offs.

        Returns:
            A table for a page or a terminal.
        """
        shown = columns(
            ("cutoff", "Approve own PDs up to", "fine_percent"),
            ("adjusted_cutoff", "Adjusted", "fine_percent"),
            ("approval_rate", "Approved", "percent"),
            ("default_rate", "Default rate", "fine_percent"),
            ("defaults", "Defaults a month", "number"),
            *([("loss", "Loss a month", "count")] if any(row.loss is not None for row in self.cutoffs) else []),
        )
        note = f"For the latest applicants, with today's cut-off first. {_DECLINED}"
        return DisplayTable("Moving the cut-off", shown, [asdict(row) for row in self.cutoffs], note)
