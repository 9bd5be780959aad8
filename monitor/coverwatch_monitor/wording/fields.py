"""Sentences on a field's values: missing, out of range, unseen or repeated."""

from coverwatch_monitor.wording.story import Story, percent

# What the field has done, in either tense, and what that suggests.
_PHRASES = {
    "missing": ("has been missing", "was missing", ""),
    "suspect": ("has had suspect values", "had suspect values", ""),
    "repeated": ("has been {}", "was {}", ""),
    "one_unseen": ("has been {} (a new value)", "was {} (a new value)", ""),
    "unseen": ("has had new values, such as {},", "had new values, such as {},", ""),
    "too_high": (
        "has been far above its usual range, at around {},",
        "was far above its usual range, at around {},",
        "",
    ),
    "too_low": (
        "has been far below its usual range, at around {},",
        "was far below its usual range, at around {},",
        "",
    ),
    "new_numbers": (
        "has had new values, such as {},",
        "had new values, such as {},",
        "They lie among or beside the old ones, as after a repricing or in a book that ages.",
    ),
    "common_number": ("has been {}", "was {}", "It is one of many values that recur, like a price or a round sum."),
    "pile_at_limit": ("has been {}", "was {}", "Few values lie beyond it, so it is probably a product's limit."),
}


class FieldStory(Story):
    def clause(self) -> str:
        return f"{self._what()} for {percent(self.impact.now or 0)} of applicants"

    def title(self) -> str:
        return super().title() + self.lately(self.impact.now)

    def summary(self) -> str:
        share = f"The share {self.tense('is', 'was')} {percent(self.impact.now or 0)}{self.interval(percent)}."
        return f"{share} {self._usual()} {_PHRASES[self.impact.kind][2]}".strip()

    def early_warning(self, latest: int) -> tuple[str, str, str]:
        what = f"{self._what()} for {round((self.impact.now or 0) * latest):,} of the latest {latest:,} applicants"
        usual = f"The usual share is at most {percent(self.impact.before or 0)}."
        follows = "This is an early warning: the usual alerts will follow when the period closes."
        return f"{what} {self.since()}", usual, f"In the whole book, {what}. {usual} {follows}"

    def _what(self) -> str:
        value = {"0": "zero", "": "one text"}.get(self.impact.label, self.impact.label)
        return f"{self.variable} {_PHRASES[self.impact.kind][self.past].format(value)}"

    def _usual(self) -> str:
        usual = self.impact.before or 0
        if self.impact.kind in ("repeated", "common_number", "pile_at_limit"):
            known = percent(usual) if usual >= 0.001 else "almost none"
            return f"In the reference, {known} of the applicants had this value."
        return f"The usual share is at most {percent(usual)}."


STORIES = dict.fromkeys(_PHRASES, FieldStory)
