"""The stretch of time that a page's charts show."""

from dataclasses import dataclass
from datetime import date, datetime, time, timedelta

from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import BEGINNING, NEVER, to_micros

PRESETS = {"3m": "3 months", "12m": "12 months", "36m": "3 years", "all": "All"}
_YEARS = range(1900, 2900)


@dataclass(frozen=True)
class TimeRange:
    """A key of `PRESETS`, or a first and a last day in the model's time zone. With neither, it is all time."""

    preset: str = ""
    first: date | None = None
    last: date | None = None

    @classmethod
    def parse(cls, preset: str, first: str, last: str) -> "TimeRange":
        """Read a range from a URL's parameters, any of which may be empty. Dates win over a preset."""
        if preset and preset not in PRESETS:
            raise UsageError(f"{preset!r} is not a range: choose one of {', '.join(PRESETS)}, or give from and to")
        start, end = _day(first), _day(last)
        if start and end and start > end:
            raise UsageError(f"the range ends on {end}, before it begins on {start}: swap the dates")
        return cls("" if start or end else preset, start, end)

    @property
    def is_chosen(self) -> bool:
        return self != TimeRange()

    @property
    def query(self) -> dict[str, object]:
        """The URL's parameters that keep the range on another page."""
        return {"range": self.preset, "from": self.first, "to": self.last}

    def bounds(self, settings: ModelSettings, latest: int) -> tuple[int, int]:
        """Return the range's start and end. A preset counts whole months back from `latest`, the newest scores."""
        months = settings.months
        if self.preset not in ("", "all"):
            return months.start(months.index(latest) - int(self.preset.removesuffix("m"))), NEVER

        def midnight(day: date) -> int:
            return to_micros(datetime.combine(day, time(), months.zone))

        return (
            midnight(self.first) if self.first else BEGINNING,
            midnight(self.last + timedelta(days=1)) if self.last else NEVER,
        )


ALL_TIME = TimeRange()


def _day(text: str) -> date | None:
    try:
        day = date.fromisoformat(text) if text else None
        if day is None or day.year in _YEARS:
            return day
    except ValueError:
        pass
    raise UsageError(f"{text!r} is not a date: write it as YYYY-MM-DD, such as 2024-03-01")
