"""Inferring a source's date order, decimal mark and encoding from its values."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from coverwatch_monitor.settings.input import DateOrder, DecimalMark
from coverwatch_shared.amounts import parse_amount, read_amount
from coverwatch_shared.limits import LONGEST_TEXT
from coverwatch_shared.numerals import PLAINEST, possible_marks
from coverwatch_shared.values import PLACEHOLDERS
from coverwatch_streaming.decoding.columns.column import Column
from coverwatch_streaming.decoding.parsers.timestamp_formats import DAY_AND_MONTH

# Formats a value with its field and position, for a message.
Cite = Callable[[Any], str]
_DIGITS, _DIGITS_AND_POINTS = re.compile(r"[0-9-]*"), re.compile(r"[0-9.-]*")
_YEAR_FIRST = re.compile(r"[0-9]{4}").match
_WHOLE = "-?(?:0|[1-9][0-9]{0,14})"
_EITHER_MARK: dict[DecimalMark, str] = {".": "-?[1-9][0-9]{0,2}[.][0-9]{3}", ",": "-?[1-9][0-9]{0,2},[0-9]{3}"}
_UNDECODED = re.compile("[\udc80-\udcff]")
# A lone surrogate, as some programs write it in UTF-8, is a fault of one value and says nothing of the file.
_SURROGATE = re.compile("\udced[\udca0-\udcbf][\udc80-\udcbf]")


@dataclass
class DateEvidence:
    """Collects the dates that show whether the day or the month comes first, and those that leave it open."""

    proofs: dict[DateOrder, str] = field(default_factory=dict)
    doubtful: str | None = None
    short_year: str | None = None
    firsts: set[int] = field(default_factory=set)
    nexts: set[int] = field(default_factory=set)

    def observe_column(self, column: Column, cite: Cite) -> None:
        self.observe(column.where(~column.matching("[0-9]{4}[ -~]*")).texts, cite)

    def observe(self, texts: set[str], cite: Cite) -> None:
        for text in sorted(text for text in texts if not _YEAR_FIRST(text)):
            # A date that stands for never is a constant, which may be written in another order than the rest.
            if (found := DAY_AND_MONTH.fullmatch(text.strip())) and found["year"] != "9999":
                first, following = int(found["first"]), int(found["next"])
                self.firsts.add(first)
                self.nexts.add(following)
                if len(found["year"]) == 2:  # the year could as well come first
                    self.short_year = self.short_year or cite(text)
                elif 12 < max(first, following) <= 31 and min(first, following) <= 12:
                    order: DateOrder = "day_first" if first > 12 else "month_first"
                    self.proofs[order] = self.proofs.get(order) or cite(text)
                elif first != following:
                    self.doubtful = self.doubtful or cite(text)


@dataclass
class ValueEvidence:
    """Collects what one column shows: its decimal mark, and whether it has numbers, placeholders or categories."""

    most_categories: int
    has_amounts: bool = True  # whether a text such as USD 1,250 is a number here, rather than a name
    proofs: dict[DecimalMark, str] = field(default_factory=dict)
    doubtful: dict[DecimalMark, str] = field(default_factory=dict)  # by the separator that the value has
    hints: set[DecimalMark] = field(default_factory=set)  # from amounts such as 1.250 kr
    has_numbers: bool = False
    has_placeholders: bool = False
    categories: set[int] = field(default_factory=set)  # as hashes, and no more than one past the limit

    def observe_column(self, column: Column, cite: Cite) -> None:
        """Observe a column's texts, passing over the plain numbers that can tell nothing new."""
        if str not in column.kinds:
            return
        mark = next(iter(self.proofs), None)
        is_plain = column.matching(PLAINEST[mark] if mark else _WHOLE)
        self.has_numbers |= bool(is_plain.any())
        texts = set() if is_plain.all() else column.where(~is_plain).texts - {""}
        if mark and mark not in self.doubtful and (texts or mark == ","):
            texts |= column.where(column.matching(_EITHER_MARK[mark])).texts
        self.observe(texts, cite)

    def observe(self, texts: set[str], cite: Cite) -> None:
        joined = "".join(texts)
        if (_DIGITS_AND_POINTS if "." in self.proofs else _DIGITS).fullmatch(joined) and not texts & {".", "-"}:
            self.has_numbers |= bool(joined)
            return
        for text in sorted(texts):
            stripped = text.strip()
            marks = possible_marks(stripped) if len(stripped) < LONGEST_TEXT else []
            self.has_numbers |= bool(marks)
            if len(marks) == 1:
                self.proofs[marks[0]] = self.proofs.get(marks[0]) or cite(text)
            elif marks and "%" not in text and ("," in text or "." in text):
                separator: DecimalMark = "," if "," in text else "."
                self.doubtful[separator] = self.doubtful.get(separator) or cite(text)
            elif stripped.lower() in PLACEHOLDERS:
                self.has_placeholders |= bool(stripped)
            elif not marks and self.has_amounts and (amount := parse_amount(stripped)) is not None:
                self.has_numbers = True
                if len(amount.marks) == 1 and amount.marks[0] not in self.proofs:
                    self.proofs[amount.marks[0]] = cite(text)
                elif amount.currency and ("," in amount.digits or "." in amount.digits):
                    self.hints.add(amount.likely_mark)
            elif marks or (self.has_amounts and read_amount(stripped, None) is not None):
                continue
            elif len(self.categories) <= self.most_categories:
                self.categories.add(hash(stripped))


@dataclass
class EncodingEvidence:
    """Counts the non-ASCII values that did and did not decode."""

    decoded: int = 0
    undecoded: int = 0
    example: str | None = None

    def observe(self, values: list[Any], cite: Cite) -> None:
        for text in (value for value in values if type(value) is str and not value.isascii()):
            if not _UNDECODED.search(text):
                self.decoded += 1
            elif not _SURROGATE.search(text):
                self.undecoded += 1
                self.example = self.example or cite(text)

    @property
    def is_another(self) -> bool:
        """Return whether the file is in another encoding: several values failed to decode, and more than succeeded."""
        return self.undecoded > max(1, self.decoded)


def shown(value: Any) -> str:
    """Return a value for display, reading it as Windows-1252 if it has bytes that are not UTF-8."""
    if isinstance(value, str) and _UNDECODED.search(value):
        return value.encode(errors="surrogateescape").decode("cp1252", "replace")
    return value  # type: ignore[no-any-return]
