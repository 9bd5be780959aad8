"""The sentences on adjustments."""

from coverwatch_monitor.text import printable
from coverwatch_monitor.wording.story import Measured, Story


class _Adjustment(Story):
    @property
    def name(self) -> str:
        return f"{printable(self.impact.label)}'s adjustment {self.impact.figures['number']:.0f}"

    def title(self) -> str:
        return self.clause()

    def message(self, alert: Measured) -> str:
        return f"{self.clause()}. {self.summary()}"


class _Off(_Adjustment):
    def clause(self) -> str:
        how = self.tense("falls short", "fell short") if self.impact.direction > 0 else self.tense("is", "was")
        how += " too high" * (self.impact.direction < 0)
        times = (self.impact.now or 0) / max(self.impact.before or 0, 0.05)
        return (
            f"{self.name}{self.where()} {how}: defaults {self.tense('are', 'were')} {times:.2f} times the adjusted PDs"
        )

    def summary(self) -> str:
        impact = self.impact
        return (
            f"Of the loans scored {self.since()}, {impact.now:,.0f} defaulted. The adjusted PDs expected "
            f"{impact.before:,.1f}, and the model's own {impact.figures['unadjusted']:,.1f}."
        )


class _Unneeded(_Off):
    def clause(self) -> str:
        return f"{self.name}{self.where()} {self.tense('is', 'was')} no longer needed"


class _Expiry(_Adjustment):
    def clause(self) -> str:
        day = self.settings.calendar.in_words(self.impact.scored_until or 0)
        return f"{self.name}{self.where()} {self.tense('needs', 'needed')} renewing by {day}"

    def summary(self) -> str:
        ratio = self.impact.figures["odds_ratio"]
        return f"It multiplies the odds by {ratio:.3g}. Unless it is renewed, the model's own PDs apply from then on."


STORIES: dict[str, type[Story]] = {
    "adjustment_off": _Off,
    "adjustment_unneeded": _Unneeded,
    "adjustment_expiry": _Expiry,
}
