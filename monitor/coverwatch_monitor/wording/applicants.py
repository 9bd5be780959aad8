"""Sentences on who applies, in what numbers, and who is approved."""

from coverwatch_monitor.text import describe_number
from coverwatch_monitor.wording.story import Measured, Story, percent, place


class _ShiftOfShare(Story):
    def clause(self) -> str:
        label = self.impact.label if self.impact.kind == "shift_of_range" else repr(self.impact.label)
        return f"{self.variable} {self.tense('has been', 'was')} {label} for {self._shares()},"

    def title(self) -> str:
        return super().title() + self.lately(self.impact.now)

    def summary(self) -> str:
        return (
            f"PSI {self.tense('is', 'was')} {self.impact.figures['psi']:.2f}{self._against()}. The group that "
            f"{self.tense('has grown', 'grew')} most is '{self.impact.label}', with {self._shares()}{self._doubt()}."
        )

    def message(self, alert: Measured) -> str:
        figures = self.impact.figures
        return (
            f"The distribution of {self.variable} has shifted in {place(alert.segment)} since about "
            f"{self.date(alert.since)}: PSI is {alert.value:.2f}{self._against()} against a limit of "
            f"{alert.limit:.2f}, on the latest {alert.loans:,} applicants. The largest move is in the bin "
            f"'{self.impact.label}', from {figures['usual_share']:.1%} of "
            f"{'that level' if self._against() else 'the reference'} to "
            f"{figures['share']:.1%}. The population changed; this says nothing yet about the outcomes."
        )

    def _shares(self) -> str:
        return f"{self.impact.figures['share']:.0%} of applicants, up from {self.impact.figures['usual_share']:.0%}"

    def _doubt(self) -> str:
        return self.interval("{:.0%}".format).replace("interval", "interval of its share")

    def _against(self) -> str:
        return " from the level that was last taken as normal" if self.impact.figures["from_level"] else ""


class _ShiftOfMean(_ShiftOfShare):
    def clause(self) -> str:
        before, now = self._shown(self.impact.before or 0), self._shown(self.impact.now or 0)
        return f"the mean of {self.variable} {self.tense('has moved', 'moved')} from {before} to {now}"

    def title(self) -> str:
        return Story.title(self)

    def _doubt(self) -> str:
        return f". The mean {self.tense('is', 'was')} {self._shown(self.impact.now or 0)}{self.interval(self._shown)}"

    def _shown(self, mean: float) -> str:
        return f"{mean:.2%}" if self.variable == "pd" else describe_number(mean)


class _DistantMean(_ShiftOfMean):
    def clause(self) -> str:
        normal, now = self._shown(self.impact.before or 0), self._shown(self.impact.now or 0)
        return f"the mean of {self.variable} {self.tense('has been', 'was')} {now}, against a normal {normal},"


class _Volume(Story):
    def clause(self) -> str:
        if not (times := (self.impact.now or 0) / (self.impact.before or 1e-6)):
            return f"there {self.tense('have been', 'were')} no applicants"
        size = f"down by {min(1 - times, 0.99):.0%}" if times < 1 else f"{times:.1f} times the usual"
        return f"volume {self.tense('has been', 'was')} {size}"

    def summary(self) -> str:
        expected, days = self.impact.figures["expected"], self.impact.figures["days"]
        seen = (self.impact.now or 0) * expected
        return (
            f"There {self.tense('have been', 'were')} {seen:,.0f} applicants in {days:.0f} days, where about "
            f"{expected:,.0f} are usual. That is {self.impact.now:.2f} times as many{self.interval('{:.2f}'.format)}."
        )

    def message(self, alert: Measured) -> str:
        return (
            f"In the whole book, {self.clause()} since {self.date(alert.since)}. {self.summary()} "
            f"This concerns the {alert.cause}, and says nothing yet about the outcomes."
        )


class _VolumeShare(_Volume):
    def clause(self) -> str:
        if self.impact.direction > 0 and (self.impact.kind == "new_segment" or (self.impact.before or 0) < 0.0025):
            share = percent(self.impact.now or 0)
            return f"{share} of applicants, up from almost none, {self.tense('have been', 'were')}"
        return super().clause()

    def summary(self) -> str:
        usual = f"against a usual {percent(self.impact.before or 0)}"
        if self.impact.kind == "new_segment":
            usual = "of a kind that the reference lacks, so nothing shows that the model suits them"
        share = percent(self.impact.now or 0)
        return f"The segment {self.tense('has had', 'had')} {share} of the applicants{self.interval(percent)}, {usual}."

    def message(self, alert: Measured) -> str:
        return Story.message(self, alert)


class _Approvals(Story):
    def clause(self) -> str:
        rate = percent(self.impact.now or 0)
        return f"the approval rate {self.tense('has been', 'was')} {rate} instead of about {self.impact.before:.0%}"

    def summary(self) -> str:
        bound = f"at {'most' if self.impact.direction > 0 else 'least'} {percent(self.impact.before or 0)}"
        return (
            f"The rate {self.tense('is', 'was')} {percent(self.impact.now or 0)}{self.interval(percent)}. Given these "
            f"applicants' PDs, it should be {bound}, so the cut-off or a rule has changed."
        )


class _SegmentLimit(Story):
    def title(self) -> str:
        return f"there {self.tense('are', 'were')} too many segments"

    def message(self, alert: Measured) -> str:
        return (
            f"The model has reached max_segments = {alert.limit:,.0f}, so since {self.date(alert.since)} new segments "
            f"go unwatched ({alert.loans:,} loans in that period); their loans still count in the whole book. A "
            "segment field probably has a different value for each loan: make it a feature, or raise max_segments."
        )


STORIES: dict[str, type[Story]] = {
    **dict.fromkeys(("shift_of_share", "shift_of_range", "shift_to_unseen"), _ShiftOfShare),
    "shift_of_mean": _ShiftOfMean,
    "distant_mean": _DistantMean,
    "volume": _Volume,
    "volume_share": _VolumeShare,
    "new_segment": _VolumeShare,
    "approvals": _Approvals,
    "segment_limit": _SegmentLimit,
}
