"""Coverage in words, with what the one figure can hide: uncovered defaulters, and sets that decide nothing."""

from coverwatch.rendering.formats import counted, known, wilson
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_storage.queries.adhoc import Record

_NEARLY_ALL, _MOST, _HARDLY_ANY = 0.9, 0.5, 0.1
_BY_GRADE = " With per_label, this happens in small segments, and in segments that follow the PD, such as grades."


def breakdown(sets: Record) -> str:
    """Say how many of each outcome's loans were covered, and how many sets went to review.

    `sets` has the columns of `issued_sets.SET_FIGURES`. The text is empty if it has none of these figures.
    """
    covered = [
        f"{sets[key]:.1%} of {counted(sets[count], noun)}"
        for key, count, noun in (
            ("default_coverage", "defaulters", "defaulter"),
            ("good_coverage", "good_loans", "good loan"),
        )
        if known(sets[key])
    ]
    sentences = [f"The sets covered {' and '.join(covered)}."] if covered else []
    if known(sets["review_share"]):
        sentences.append(f"{sets['review_share']:.1%} of the sets went to review.")
    return " ".join(sentences)


def cautions(sets: Record, settings: ModelSettings) -> list[str]:
    """Return a warning for each way in which these sets' overall coverage would mislead."""
    return [text for text in (_undecided(sets, settings), *_uncovered(sets, settings)) if text]


def full_set_note(segments: list[Record], settings: ModelSettings) -> str:
    """Say in how many rows of `segment_status` the thresholds rule nothing out, or never rule out a default."""
    if settings.per_label and (unsure := sum((row["default_threshold"] or 0) >= 1 for row in segments)):
        return (
            f"In {unsure:,} of the segments no set rules out a default, so nobody there is routed to approve. They "
            "have too few matured defaults, or their coverage has been too low."
        )
    if full := sum(serves_full_set(row, settings) for row in segments):
        return (
            f"The full set, which rules nothing out, is served in {full:,} of the segments. They have too few "
            "labelled loans, or their coverage has been too low."
        )
    return ""


def serves_full_set(row: Record, settings: ModelSettings) -> bool:
    """Return whether a row of `segment_status` has thresholds that rule nothing out."""
    names = ("threshold",) if row["default_threshold"] is None else ("good_threshold", "default_threshold")
    return all((row[name] or 0) >= settings.conformal.full_set for name in names)


def _undecided(sets: Record, settings: ModelSettings) -> str:
    full, review = sets["full_share"] or 0, sets["review_share"] or 0
    what = "intervals were unbounded" if settings.conformal.is_interval else "sets were full"
    if full >= _NEARLY_ALL:
        return (
            f"{'All' if full == 1 else 'Nearly all'} {what}: they ruled nothing out, so their coverage says nothing "
            "about the model." + _BY_GRADE * (settings.per_label and bool(settings.segments))
        )
    if review >= _NEARLY_ALL:
        return "Nearly all sets went to review, so they decided hardly anything."
    # Sets by label are often full by design. Otherwise it is the mark of a reference that came late.
    if full >= _MOST and not settings.per_label:
        return f"Most {what} ({full:.0%}), and those count as covered whatever the outcome."
    return ""


def _uncovered(sets: Record, settings: ModelSettings) -> list[str]:
    nominal, share = 1 - settings.alpha, sets["default_coverage"]
    if settings.per_label:
        return [
            f"The coverage of {who} is clearly below the {nominal:.0%} intended."
            for who, key, count in (
                ("defaulters", "default_coverage", "defaulters"),
                ("good loans", "good_coverage", "good_loans"),
            )
            if known(sets[key]) and wilson(sets[key], sets[count])[1] < nominal
        ]
    if not known(share) or share >= _MOST or wilson(share, sets["defaulters"])[1] >= nominal:
        return []
    amount = (
        "no defaulter at all"
        if share == 0
        else "hardly any defaulters"
        if share < _HARDLY_ANY
        else "under half of the defaulters"
    )
    return [
        f"The sets covered {amount}: the {nominal:.0%} target is for all loans together, and good loans can meet it "
        "alone. Set per_label = true to cover each outcome, at the price of more reviews."
    ]
