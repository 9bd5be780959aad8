"""A group of loans that is no declared segment, in words and as SQL."""

import json
from collections.abc import Sequence

from coverwatch_monitor.data.impact import Condition, Impact
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.stats.groups import MOST_PAIRED, MOST_VARIABLES
from coverwatch_monitor.times import to_datetime

# What stands for no value in a column of numbers, apart from what the decoder has already read as such.
_NO_NUMBER = "'', 'na', 'n/a', 'n.a.', 'none', '.', '-', '?'"


def in_words(group: Sequence[Condition]) -> str:
    """Return words such as "channel = broker and income above 120,000"."""
    return " and ".join(map(_words, group))


def as_sql(impact: Impact, settings: ModelSettings) -> str:
    """Return the condition on the view `loans` that holds for the loans which a group's impact counts."""
    start, end = (
        to_datetime(at, settings.calendar.zone).isoformat(" ", "minutes")
        for at in (impact.onset, impact.scored_until or 0)
    )
    parts = ["accepted", *["NOT in_default"] * settings.is_repeated, f"scored_at >= '{start}'", f"scored_at < '{end}'"]
    return " AND ".join(
        [*parts, *(condition_as_sql(one, is_pd=one.variable == settings.variables[0]) for one in impact.group)]
    )


def left_out(settings: ModelSettings) -> str:
    """Say what the search for weak spots leaves out, or nothing if it tries all."""
    if len(variables := settings.searched_variables) <= MOST_PAIRED or not settings.has_pd:
        return ""
    words = (
        f"The search for weak spots tries pairs only among the first {MOST_PAIRED} of {len(variables)} variables, "
        f"from {variables[0]} to {variables[MOST_PAIRED - 1]}. It tries the others one by one"
    )
    if len(variables) > MOST_VARIABLES:
        words += f", and leaves out the last {len(variables) - MOST_VARIABLES}, from {variables[MOST_VARIABLES]} on"
    return words + ". List the most important features first."


def _words(one: Condition) -> str:
    if one.equals is not None:
        return f"{one.variable} = {one.equals}"
    ends = [
        f"{word} {_plain(edge, ',')}" for word, edge in (("above", one.above), ("up to", one.up_to)) if edge is not None
    ]
    return f"{one.variable} {' and '.join(ends) or 'is missing'}"


def condition_as_sql(one: Condition, *, is_pd: bool) -> str:
    """Return one condition as a test on the view `loans`."""
    text, path = f"fields ->> {quoted(one.variable)}", f"$.{json.dumps(one.variable, ensure_ascii=False)}"
    tests = [(">", one.above), ("<=", one.up_to), *(("!=", code) for code in one.apart_from)]
    if tests := [(sign, edge) for sign, edge in tests if edge is not None]:
        if is_pd:
            return " AND ".join(f"pd {sign} {_plain(edge)}" for sign, edge in tests)
        # A JSON path is false of a text, where a cast would fail.
        return "fields @@ " + quoted(" && ".join(f"{path} {sign} {_plain(edge)}" for sign, edge in tests))
    if one.equals is None:
        return f"coalesce(lower({text}), '') IN ({_NO_NUMBER})" if one.is_numeric else f"{text} IS NULL"
    # A code may have been stored as 5411 or as 5411.0.
    return (
        f"{text} IN ({quoted(one.equals)}, '{one.equals}.0')"
        if one.equals.lstrip("-").isdigit()
        else f"{text} = {quoted(one.equals)}"
    )


def _plain(number: float | None, separator: str = "") -> str:
    return f"{number:{separator}.15g}"


def quoted(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"
