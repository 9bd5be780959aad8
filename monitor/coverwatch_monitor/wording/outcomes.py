"""The sentences on defaults, arrears and ranking."""

from coverwatch_monitor.data.impact import MATERIAL, Split
from coverwatch_monitor.times import to_datetime
from coverwatch_monitor.wording.groups import in_words, left_out
from coverwatch_monitor.wording.story import Measured, Story, place, rate_with_interval

# A share whose interval is wider than this says nothing.
_CANNOT_TELL = 0.8
_ALLOWS = "The expected number allows for each loan's PD and age, so the outcomes changed, not just the population."


class _OnOutcomes(Story):
    def loans(self) -> str:
        """Name the loans that it concerns, for a message."""
        since = self.date(self.impact.onset)
        if self.settings.is_repeated:
            return f"since {since}, among {self.impact.loans:,} accounts"
        if self.impact.by_report:
            return f"since {since}, among {self.impact.loans:,} loans not yet mature"
        return f"among {self.impact.loans:,} loans made since {since}"


class _Rise(_OnOutcomes):
    """More events than expected. `now` counts them, and `before` is the number expected."""

    noun = "default"

    @property
    def ratio(self) -> float:
        return (self.impact.now or 0) / max(self.impact.before or 0, 0.05)

    def times(self) -> str:
        """Return the ratio in words. A large book can show a rise that one decimal would hide."""
        return f"{self.ratio:.{2 if self.ratio < 1.15 else 1}f} times"

    def title(self) -> str:
        lately = self.impact.lately
        return super().title() + ("" if lately is None or self.past else f", and lately {lately:.1f} times")

    def whose(self) -> str:
        if self.settings.is_repeated:
            return f"accounts {self.tense('have ', '')}"
        if self.impact.by_report:
            return f"the whole open book {self.tense('has ', '')}"
        return f"new loans {self.tense('have ', '')}"

    def counted(self) -> str:
        count, expected = round(self.impact.now or 0), self.impact.before or 0
        verb = self.tense("has been", "was") if count == 1 else self.tense("have been", "were")
        comparison = f"{expected:,.1f} were expected ({self.ratio:.2f} times as many)"
        comparison = comparison if expected >= 0.05 else "almost none were expected"
        return f"There {verb} {count:,} {self.noun}{'' if count == 1 else 's'} where {comparison}."

    def summary(self) -> str:
        sentences = [self.counted()]
        if (true := self.impact.estimate) is not None and true.low == true.high:
            sentences.append("That is within chance.")
        elif true is not None:
            sentences.append(
                f"Allowing for chance, the true ratio is about {true.centre:.2f} "
                f"(90% interval {true.low:.2f} to {true.high:.2f})."
            )
        if (split := self.impact.split) is not None:
            sentences.append(_due_to(split))
        if (outlook := self.impact.outlook) is not None and not self.past:
            month, rate = to_datetime(outlook.month_start, self.settings.calendar.zone), outlook.projected
            sentences.append(
                f"The loans of {month:%B %Y} are heading for a default rate of {rate_with_interval(rate, 1)}, "
                f"against a predicted {outlook.predicted:.1%}."
            )
        return " ".join(sentences)


def _due_to(split: Split) -> str:
    """Say how much of a rise is due to each effect, the larger first."""
    parts = {
        "the lending of those months (vintage)": split.vintage,
        "bad times for all loans (calendar)": split.calendar,
    }
    (first, larger), (second, smaller) = sorted(parts.items(), key=lambda part: -part[1].centre)
    if larger.high - larger.low > _CANNOT_TELL:
        return f"The defaults so far cannot tell whether that is due to {' or to '.join(parts)}."
    words = (
        f"About {larger.centre:.0%} of the rise (90% interval {larger.low:.0%} to {larger.high:.0%}) is due to "
        f"{first}, and {smaller.centre:.0%} ({smaller.low:.0%} to {smaller.high:.0%}) to {second}."
    )
    is_whole = larger.centre + smaller.centre > 1 - MATERIAL
    return words + ("" if is_whole else " The rest is in the ages at which defaults come, or in the reference's level.")


class _EarlyDefaults(_Rise):
    def clause(self) -> str:
        return f"{self.whose()}defaulted {self.times()} as fast as expected"

    def message(self, alert: Measured) -> str:
        concerns = "It concerns the whole open book." if self.impact.by_report else "It concerns new lending."
        return (
            f"Defaults are being reported faster than expected in {place(alert.segment)}, {self.loans()}. "
            f"{self.counted()} {concerns} {_ALLOWS}"
        )


class _Calibration(_Rise):
    def clause(self) -> str:
        among = "accounts scored" if self.settings.is_repeated else "loans made"
        return f"defaults {self.tense('have been', 'were')} {self.times()} those expected among matured {among}"

    def message(self, alert: Measured) -> str:
        where = f"{place(alert.segment)}, {self.loans()} that have matured"
        return f"Defaults have risen in {where}. {self.counted()} {_ALLOWS}"


class _EarlyArrears(_Rise):
    noun = "new arrears case"

    def clause(self) -> str:
        return f"{self.whose()}{self.tense('fallen', 'fell')} behind {self.times()} as fast as usual"

    def message(self, alert: Measured) -> str:
        return (
            f"Loans are falling into arrears faster than expected in {place(alert.segment)}, {self.loans()}. "
            f"{self.counted()} {_ALLOWS}"
        )


class _WeakSpot(_Rise):
    def clause(self) -> str:
        scored = "accounts" if self.settings.is_repeated else "loans"
        made = "scored" if self.settings.is_repeated else "made"
        group = f"{scored} with {in_words(self.impact.group)}"
        return f"{group} {self.tense('have ', '')}defaulted {self.times()} as fast as expected, among those {made}"

    def where(self) -> str:
        return ""  # its group names the segment

    def summary(self) -> str:
        defaulted = f"{self.tense('have ', '')}defaulted {self.impact.figures['rest']:.1f} times as fast as expected"
        rest = f"The other loans of that time {defaulted}."
        each_score = "A default counts once for each score that it followed." * self.settings.is_repeated
        return " ".join(filter(None, [super().summary(), rest, each_score]))

    def message(self, alert: Measured) -> str:
        noun = "scores" if self.settings.is_repeated else "loans"
        sentences = (
            f"The {noun} with {in_words(self.impact.group)} default more than the rest, among {alert.loans:,} made "
            f"since {self.date(alert.since)}.",
            self.counted(),
            _ALLOWS,
            left_out(self.settings),
        )
        return " ".join(filter(None, sentences))


class _Ranking(_OnOutcomes):
    """`now` is a Gini if the reference has one, as `before`. Otherwise it is the share of the slope that is kept."""

    def clause(self) -> str:
        now, before = self.impact.now or 0, self.impact.before
        if before is None:
            return f"the PDs {self.tense('have kept', 'kept')} about {now:.0%} of their power to rank"
        among = "" if self.settings.is_repeated else " among loans made"
        if round(now, 2) >= round(before, 2):  # later defaults have shown that it was chance
            return f"Gini seemed to fall, but is still about {before:.2f},{among}"
        return f"Gini {self.tense('has fallen', 'fell')} from {before:.2f} to about {now:.2f}{among}"

    def summary(self) -> str:
        if (true := self.impact.estimate) is None:
            return ""
        form = ".0%" if self.impact.before is None else ".2f"
        return (
            "That is an estimate from the PDs of the loans that defaulted, with a 90% interval of "
            f"{true.low:{form}} to {true.high:{form}}."
        )

    def message(self, alert: Measured) -> str:
        return (
            f"The PDs rank worse than in the reference in {place(alert.segment)}, {self.loans()}: {self.clause()}. "
            "This test looks at which loans defaulted, not at how many, so the outcomes changed, not just the "
            "population."
        )


class _MissingDefaults(Story):
    def clause(self) -> str:
        if not self.impact.now:
            return f"no default {self.tense('has been', 'was')} reported"
        return f"reports of defaults {self.tense('have been', 'were')} down by {self.impact.size:.0%}"

    def summary(self) -> str:
        impact, verb = self.impact, self.tense("have been", "were")
        low, _, high = impact.estimate or (0, 0, 1)
        return (
            f"There {verb} {impact.now:,.0f} defaults, where about {impact.before:,.0f} are usual. Allowing for "
            f"chance, {low:.0%} to {high:.0%} of the usual reports {self.tense('are', 'were')} coming."
        )

    def message(self, alert: Measured) -> str:
        return (
            f"Defaults are missing in {place(alert.segment)}: {alert.value:,.0f} have been reported since "
            f"{self.date(alert.since)}, where the open loans usually give {alert.limit:,.2f}. A fall this sharp "
            "usually concerns the data, not the loans: check the feed of labels."
        )


class _ReferenceGap(_Rise):
    def title(self) -> str:
        return f"the reference's own loans defaulted {self.times()} as often as their PDs say"

    def summary(self) -> str:
        impact = self.impact
        low, _, high = impact.estimate or (0, 0, 0)
        return (
            f"It has {impact.now:,.0f} defaults where its PDs give {impact.before:,.1f} (95% interval of the ratio: "
            f"{low:.2f} to {high:.2f}). Either the PDs were too low from the start, or the reference is a sample "
            "without its weights. Later defaults are compared with the reference, so this gap raises no other incident."
        )

    def message(self, alert: Measured) -> str:
        return f"Among the reference's {alert.loans:,} loans, defaults are far above the PDs. {self.summary()}"


STORIES: dict[str, type[Story]] = {
    "early_defaults": _EarlyDefaults,
    "calibration": _Calibration,
    "early_arrears": _EarlyArrears,
    "weak_spot": _WeakSpot,
    "ranking": _Ranking,
    "missing_defaults": _MissingDefaults,
    "reference_gap": _ReferenceGap,
}
