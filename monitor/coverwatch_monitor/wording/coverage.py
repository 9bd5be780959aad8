"""Sentences on the prediction sets' coverage, on fairness and on missing labels."""

from coverwatch_monitor.wording.story import Measured, Story, percent, place

_TREATMENTS = {
    "approval": "approved less often",
    "review": "sent to manual review more often",
    "coverage": "covered less often",
}


class _Coverage(Story):
    def clause(self) -> str:
        amount = "few" if self.impact.direction > 0 else "many"
        return f"the reference's prediction sets {self.tense('have covered', 'covered')} too {amount} outcomes"

    def summary(self) -> str:
        alpha = self.settings.alpha
        meant = f"The sets are meant to miss {100 * alpha:g}% of the outcomes, which would keep alpha_t near {alpha:g}."
        return f"{meant} But {self._found()}. {self._why()}"

    def message(self, alert: Measured) -> str:
        return (
            f"Prediction sets based on the reference cover {'fewer' if self.impact.direction > 0 else 'more'} outcomes "
            f"than the {1 - self.settings.alpha:.0%} intended in {place(alert.segment)}: {self._found()}, on "
            f"{alert.loans:,} loans scored since {self.date(alert.since)}. {self._why()}"
        )

    def _found(self) -> str:
        figures = self.impact.figures
        if "mean" in figures:
            averaged = self.tense("has averaged", "averaged")
            return f"alpha_t {averaged} {figures['mean']:.3f}, under its limit of {figures['low']:.3f}"
        band = f"{figures['low']:.3f} to {figures['high']:.3f}"
        return f"alpha_t {self.tense('is', 'was')} {figures['alpha_t']:.3f}, outside its band of {band}"

    def _why(self) -> str:
        impact = self.impact
        if impact.defaults is None:
            where = "further from" if impact.direction > 0 else "closer to"
            return f"Their outcomes lie {where} the predictions than the reference's did."
        counted = (
            f"They had {impact.defaults:,} defaults where {impact.expected_defaults:,.1f} were expected, or "
            f"{impact.now:.2f} times as many{self.interval('{:.2f}'.format)}"
        )
        if impact.figures["on_outcomes"]:
            return f"{counted}, so the outcomes changed."
        return (
            f"{counted}, which does not explain the change in coverage, so the population changed: the applicants' "
            "PDs are spread differently."
        )


class _Fairness(Story):
    def clause(self) -> str:
        return f"the group {self.impact.scope} {self.tense('has been', 'was')} {_TREATMENTS[self.variable]}"

    def where(self) -> str:
        return ""

    def summary(self) -> str:
        return f"Its latest rate {self.tense('is', 'was')} {self._versus(self.interval('{:.1%}'.format))}."

    def message(self, alert: Measured) -> str:
        size = f"a gap of {100 * alert.value:.1f} points (limit {100 * alert.limit:.1f})"
        if self.variable == "approval":
            size = f"an adverse impact ratio of {alert.value:.2f} (limit {alert.limit:.2f})"
        whom = "applicants. This concerns the population and its treatment, not the outcomes."
        if self.variable == "coverage":
            whom = "matured loans. This concerns the outcomes."
        return (
            f"The group {alert.segment} is {_TREATMENTS[self.variable]}: {self._versus()}, {size}, since about "
            f"{self.date(alert.since)}, on the latest {alert.loans:,} {whom}"
        )

    def _versus(self, interval: str = "") -> str:
        return f"{self.impact.now:.1%}{interval} against {self.impact.before:.1%} for {self.impact.label}"


class _MissingLabels(Story):
    def clause(self) -> str:
        return f"{percent(self.impact.now or 0)} of the matured loans {self.tense('have had', 'had')} no label"

    def summary(self) -> str:
        return f"A cohort is judged only when {self.settings.min_labelled:.0%} of its loans have a label."

    def message(self, alert: Measured) -> str:
        return (
            f"Labels are missing in {place(alert.segment)}: {alert.loans - (self.impact.loans or 0):,} of the "
            f"{alert.loans:,} accepted loans in the cohort of {self.date(alert.since)} have one, under the "
            f"{alert.limit:.0%} needed. The cohort is left out of the figures until its labels arrive. "
            'Check the label feed; if it sends only defaults, set label_feed = "defaults_only".'
        )


STORIES: dict[str, type[Story]] = {"coverage": _Coverage, "fairness": _Fairness, "missing_labels": _MissingLabels}
