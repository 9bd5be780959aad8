"""The month or the quarter that a review is of. Each model takes it in its own time zone."""

import re
from dataclasses import dataclass
from datetime import date

from coverwatch_monitor.errors import UsageError
from coverwatch_storage.models.records import Model

MONTH, QUARTER = 1, 3
_YEAR = r"(19[7-9]\d|2\d{3})"


@dataclass(frozen=True)
class ReviewPeriod:
    """A month or a quarter. `last` is its last month: twelve times the year, plus the month counted from 0."""

    last: int
    months: int

    @classmethod
    def named(cls, text: str) -> "ReviewPeriod":
        """Parse a quarter such as 2026Q3, or a month such as 2026-09."""
        if found := re.fullmatch(rf"{_YEAR}[- ]?Q([1-4])", text.strip(), re.ASCII | re.IGNORECASE):
            return cls(int(found[1]) * 12 + 3 * int(found[2]) - 1, QUARTER)
        if found := re.fullmatch(rf"{_YEAR}-(0?[1-9]|1[0-2])", text.strip(), re.ASCII):
            return cls(int(found[1]) * 12 + int(found[2]) - 1, MONTH)
        raise UsageError(f"{text!r} is neither a quarter nor a month: write it as 2024Q1 or as 2024-03")

    @classmethod
    def latest(cls, models: list[Model], months: int = QUARTER) -> "ReviewPeriod":
        """Return the last one that any of the models' figures have completed."""
        reached = [one.settings.months.index(one.computed_to) for one in models if one.computed_to is not None]
        if not reached:
            raise UsageError("there are no figures yet: load some scores with `replay` or `run` first")
        return cls(max(reached) // months * months - 1, months)

    @property
    def first(self) -> int:
        return self.last - self.months + 1

    @property
    def noun(self) -> str:
        return "quarter" if self.months == QUARTER else "month"

    @property
    def name(self) -> str:
        year, month = divmod(self.last, 12)
        return f"{year}Q{month // 3 + 1}" if self.months == QUARTER else f"{year}-{month + 1:02}"

    @property
    def title(self) -> str:
        year, month = divmod(self.last, 12)
        return f"{year} Q{month // 3 + 1}" if self.months == QUARTER else f"{date(year, month + 1, 1):%B %Y}"

    @property
    def day_after(self) -> date:
        return date((self.last + 1) // 12, (self.last + 1) % 12 + 1, 1)
