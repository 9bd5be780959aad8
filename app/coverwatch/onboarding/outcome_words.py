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
    r"|dpd|collection|forbear|restructur|standing|repaying|indeterm|unknown|up.to.date"
)
# The first that matches gives the meaning.
_MEANINGS = [
    (re.compile(pattern), meaning)
    for pattern, meaning in (
        (r"^no[nt]?[ _-]?(default|bad|loss)", LabelValue.GOOD),
        (r"^no[nt]?[ _-]?performing|(^un|not[ _-]?(fully[ _-])?(re)?)paid", LabelValue.DEFAULT),
        (_DEFAULT, LabelValue.DEFAULT),
        (
            rf"partial|partly|standing|incomplete|unsettled|current|{column_names.DECLINED_WORDS.pattern}",
            LabelValue.OPEN,
        ),
        (_GOOD, LabelValue.GOOD),
        (_OPEN, LabelValue.OPEN),
    )
]


class Meanings(NamedTuple):
    """A column's values by their meaning, the commonest first."""

    defaults: list[Value]
    good: list[Value]
    open: list[Value]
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
        return Meanings(list(defaults), [], list(good), rest) if is_tape else Meanings([*defaults], [*good], [], rest)
    found = Meanings(*([value for value in values if meaning_of(value) is kind] for kind in (*LabelValue, None)))
    unknown = [value for value in found.unknown if value not in column.strays]
    if not found.defaults and len(unknown) == (1 if found.good or (is_tape and found.open) else 2):
        found.defaults.append(unknown.pop())
    if found.defaults and not found.good and len(unknown) == 1 and not is_tape:
        found.good.append(unknown.pop())
    return found._replace(unknown=[value for value in found.unknown if value not in (*found.defaults, *found.good)])


def is_flag(column: ColumnProfile) -> bool:
    """Return whether every value is a form of yes or no, but for a few stray ones, such as a total."""
    return all(word_of(value) in (*YES, *NO) or value in column.strays for value in column.values)


def has_outcome_words(column: ColumnProfile) -> bool:
    """Return whether most of a column's values are usual statuses, and some of them a default."""
    known = {value: meaning for value in column.counts if (meaning := meaning_of(value))}
    return (
        LabelValue.DEFAULT in known.values() and sum(map(column.counts.__getitem__, known)) > column.counts.total() / 2
    )


def named_side(column: ColumnProfile) -> LabelValue | None:
    """Return the outcome that a flag's 1, or a probability, stands for by the column's name."""
    name = column.words
    if column_names.OF_DEFAULT.search(name) and not re.search(r"no[nt]?_?default", name):
        return None if "good" in name else LabelValue.DEFAULT
    return LabelValue.GOOD if column_names.OF_REPAYMENT.search(name) else None
