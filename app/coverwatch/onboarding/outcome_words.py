"""What the words and codes of a column of outcomes mean."""

import re
import unicodedata
from typing import NamedTuple

from coverwatch.onboarding import column_names
from coverwatch.onboarding.profile import ColumnProfile
from coverwatch_monitor.data.loans import Value
from coverwatch_streaming.decoding.parsers.vocabulary import NO, YES, LabelValue, word_of

_DEFAULT = (
    r"cha?r?ge?d?.?off|writ\w+.?off|default|^bad|loss|foreclos|bankrupt|insolven|repossess|^(c/?o|w/?o|npl|reo|ko)$"
)
_GOOD = r"paid|p ?i ?f$|pay.?off|settled|closed|good|redeemed|matured|complete|finished|cleared|amorti[sz]ed|refinanced"
_OPEN = (
    r"current|activ|open|perform|live|running|ongoing|issued|progress|pending|grace|late|past.?due|arrear|delinq|overdue"
    r"|dpd|collection|forbear|restructur|standing|repaying|unknown|up.to.date"
)
_EXCLUDED = r"indeterm|inconclusive|^gr[ae]y|sold|fraud|exclu|transferred|deceased|withdr|cancel|cancld|not.?taken"
# Good, bad and indeterminate. Alone, each letter could be a grade.
_LETTERS = {"g": LabelValue.GOOD, "b": LabelValue.DEFAULT, "i": LabelValue.EXCLUDED, "x": LabelValue.EXCLUDED}
_INDETERMINATE_CODES = (2, -1)
# The first that matches gives the meaning.
_MEANINGS = [
    (re.compile(pattern), meaning)
    for pattern, meaning in (
        (r"^no[nt]?[ _-]?(default|bad|loss)", LabelValue.GOOD),
        (r"^no[nt]?[ _-]?performing|(^un|not[ _-]?(fully[ _-])?(re)?)paid", LabelValue.DEFAULT),
        (_DEFAULT, LabelValue.DEFAULT),
        (f"{_EXCLUDED}|{column_names.DECLINED_WORDS.pattern}", LabelValue.EXCLUDED),
        (r"partial|partly|standing|incomplete|unsettled|current", LabelValue.OPEN),
        (_GOOD, LabelValue.GOOD),
        (_OPEN, LabelValue.OPEN),
    )
]


class Meanings(NamedTuple):
    """A column's values by their meaning, the commonest first."""

    defaults: list[Value]
    good: list[Value]
    open: list[Value]
    excluded: list[Value]
    unknown: list[Value]


def meaning_of(value: Value) -> LabelValue | None:
    """Return what a status means, if it is a usual one."""
    text = unicodedata.normalize("NFKC", str(value)).lower()
    return next((meaning for pattern, meaning in _MEANINGS if pattern.search(text)), None)


def meanings(column: ColumnProfile, is_tape: bool) -> Meanings:
    """Sort a column's values. Where their words do not tell, the rarer of two outcomes is the default."""
    values = column.values
    if column.numbers:
        codes = [value for value in values if not isinstance(value, str)]
        defaults = [1] if {0, 1} <= set(codes) else codes[1:][-1:]
        good = [0] if {0, 1} <= set(codes) else [code for code in codes if code not in defaults]
        rest = [value for value in values if value not in (*defaults, *good)]
        if is_tape:
            return Meanings([*defaults], [], [*good], [], rest)
        excluded = [
            value for value in rest if value in _INDETERMINATE_CODES or meaning_of(value) is LabelValue.EXCLUDED
        ]
        return Meanings([*defaults], [*good], [], excluded, [value for value in rest if value not in excluded])
    meant = {value: _LETTERS.get(str(value).lower()) if _has_letters(column) else meaning_of(value) for value in values}
    found = Meanings(*([value for value in values if meant[value] is kind] for kind in (*LabelValue, None)))
    unknown = [value for value in found.unknown if value not in column.strays]
    if not found.defaults and len(unknown) == (1 if found.good or (is_tape and found.open) else 2):
        found.defaults.append(unknown.pop())
    if found.defaults and not found.good and len(unknown) == 1 and not is_tape:
        found.good.append(unknown.pop())
    return found._replace(unknown=[value for value in found.unknown if value not in (*found.defaults, *found.good)])


def _has_letters(column: ColumnProfile) -> bool:
    return {"g", "b"} <= {str(value).lower() for value in column.values if value not in column.strays} <= set(_LETTERS)


def is_flag(column: ColumnProfile) -> bool:
    """Return whether every value is a form of yes or no, but for a few stray ones, such as a total."""
    return all(word_of(value) in (*YES, *NO) or value in column.strays for value in column.values)


def has_outcome_words(column: ColumnProfile) -> bool:
    """Return whether most of a column's values are usual statuses, and some of them a default."""
    known = {value: meaning for value in column.counts if (meaning := meaning_of(value))}
    return _has_letters(column) or (
        LabelValue.DEFAULT in known.values() and sum(map(column.counts.__getitem__, known)) > column.counts.total() / 2
    )


def named_side(column: ColumnProfile) -> LabelValue | None:
    """Return the outcome that a flag's 1, or a probability, stands for by the column's name."""
    name = column.words
    if column_names.OF_DEFAULT.search(name) and not re.search(r"no[nt]?_?default", name):
        return None if "good" in name else LabelValue.DEFAULT
    return LabelValue.GOOD if column_names.OF_REPAYMENT.search(name) else None
