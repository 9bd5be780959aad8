"""Parsing each format of time. The result is a datetime, which is naive if no offset was given."""

import re
from datetime import UTC, datetime, timedelta

from coverwatch_monitor.settings.input import DateOrder
from coverwatch_shared.errors import InvalidEvent

_UNIX, _EXCEL, _SAS = (datetime(*day) for day in ((1970, 1, 1), (1899, 12, 30), (1960, 1, 1)))  # noqa: DTZ001
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:length]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for length in (3, 4, len(name))}
_CLOCK = (
    r"(?:(?:[t:]|,? +)(?P<hour>\d\d?)[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9}))?)?"
    r" ?(?P<half>[ap]m)? ?(?:(?P<utc>z|utc|gmt)? ?(?P<offset>[+-]\d\d(?::?\d\d)?)?)(?:\[[\w/+-]+\])?)?"
)
DAY_AND_MONTH = re.compile(r"(?P<first>\d\d?)([-/.]) ?(?P<next>\d\d?)\2 ?(?P<year>\d{4}|\d\d)" + _CLOCK, re.I | re.A)
_UNAMBIGUOUS = [
    re.compile(date + _CLOCK, re.IGNORECASE | re.ASCII)
    for date in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?|[a-z]{3,9})(?:[-/.](?P<day>\d\d?))?",
        r"(?P<month>\d\d?)[-/.](?P<year>\d{4})",
        r"(?P<month>[a-z]{3,9})\.?[-/ ]?(?P<year>\d{4})",
        r"(?:[a-z]{3,9},? )?(?P<day>\d\d?)[-/ ]?(?P<month>[a-z]{3,9})\.?[-/ ]?(?P<year>\d{4}|\d\d)",
        r"(?:[a-z]{3,9},? )?(?P<month>[a-z]{3,9})\.?[- ](?P<day>\d\d?)(?:, ?|[- ])(?P<year>\d{4})",
    )
]
# From 1980 on, an epoch time's size shows its unit, and it cannot be confused with a date such as 20240301.
_EPOCH_SECONDS = 315_532_800, 31_553_280_000
_MOST_DAYS = 100_000
_HIGH_DATE = datetime(9999, 12, 31)  # noqa: DTZ001
# Postgres's word, and the year 9999 or the one after it, into which a time zone can move its last day.
_HIGH_TEXT = re.compile(r"\+?infinity|(?:\+?10000-01-01|9999-99-99|\d\d?[-/.]\d\d?[-/.]9999)(?:\D.*)?", re.I | re.A)
_HIGH_NUMBERS = {
    *(999912, 999999, 99990101, 99999999),
    *(29991231, 99991231, 99991231000000, 99991231235959),
    *(2932896, 2936547, 2958465),  # its days since 1970, and as SAS and Excel count them
}
_HIGH_SECONDS = 253_370_678_400, 253_718_100_000  # the year 9999, since 1970 or since 1960
_NOT_A_TIME = "is not a time: use ISO 8601, such as 2024-03-01T09:30:00Z, or set input.time_format"


def is_high_date(moment: datetime) -> bool:
    """Return whether a date stands for never: 9999-12-31, another far turn of a year, or the last that pandas holds."""
    day = moment.month, moment.day
    is_turn = day in ((12, 31), (1, 1)) and (moment.year, *day) >= (2099, 12, 31)
    return is_turn or moment.year == _HIGH_DATE.year or (moment.year, *day) == (2262, 4, 11)


def from_text(text: str, order: DateOrder | None) -> datetime:
    """Parse a date or time in a common written form. `order` settles dates such as 03/04/2024."""
    if _HIGH_TEXT.fullmatch(text):
        return _HIGH_DATE
    if found := DAY_AND_MONTH.fullmatch(text):
        if order is None:
            raise InvalidEvent(
                'could begin with the day or the month: set input.date_order to "day_first" or "month_first"', text
            )
        day, month = ("first", "next") if order == "day_first" else ("next", "first")
        refusal = f"is no date when read {order.replace('_', ' ')}: check input.date_order"
        return _build(found.groupdict() | {"day": found[day], "month": found[month]}, text, refusal)
    for form in _UNAMBIGUOUS:
        if found := form.fullmatch(text):
            return _build(found.groupdict(), text, "is no date of the calendar")
    try:
        if re.match(r"\d{8}[T ]|\d{4}-?W", text):
            return datetime.fromisoformat(text)
    except ValueError:
        pass
    raise InvalidEvent(_NOT_A_TIME, text)


def from_pattern(text: str, pattern: str) -> datetime | None:
    """Parse a time with a strptime pattern, or return None if it does not match."""
    try:
        return datetime.strptime(text, pattern)  # noqa: DTZ007
    except (ValueError, re.error):
        return None


def from_number(number: float, time_format: str | None, *, local: bool = False) -> datetime:
    """Parse a count of days, a date such as 20240301, or seconds to nanoseconds since 1970.

    With `local`, a count since 1970 is a time on the local clock, as Debezium's is.
    """
    if 0 < number < _MOST_DAYS:
        origin = {"unix_days": _UNIX, "excel": _EXCEL, "sas": _SAS}.get(time_format or ("unix_days" if local else ""))
        if origin is None:
            raise InvalidEvent('could count days: set input.time_format to "excel", "unix_days" or "sas"', number)
        return origin + timedelta(seconds=round(number * 86_400))
    if (
        0 < number < 1e14
        and number == int(number)
        and re.fullmatch(r"(19[7-9]|2[01]\d)\d{3}(\d\d){0,4}", str(int(number)))
    ):
        digits = str(int(number))
        if len(digits) != 10:  # ten digits are seconds since 1970
            parts = {"year": digits[:4], "month": digits[4:6], "day": digits[6:8], "hour": digits[8:10]}
            clock = {"minute": digits[10:12], "second": digits[12:]}
            return _build({**parts, **clock}, number, "is no date of the calendar")
    if number // 1 in _HIGH_NUMBERS:
        return _HIGH_DATE
    for per_second in (1, 10**3, 10**6, 10**9):
        if _EPOCH_SECONDS[0] * per_second <= number < _EPOCH_SECONDS[1] * per_second:
            since = timedelta(microseconds=round(number * 10**6) // per_second)
            if time_format == "sas":
                return _SAS + since
            return (_UNIX + since).replace(tzinfo=None if local and time_format is None else UTC)
    if any(_HIGH_SECONDS[0] <= number / 1000**n < _HIGH_SECONDS[1] for n in range(4)):
        return _HIGH_DATE
    raise InvalidEvent(
        "is neither a date nor a count since 1970 from 1980 on, so it is taken for a placeholder", number
    )


def _build(parts: dict[str, str | None], written: object, refusal: str) -> datetime:
    year, month, hour = int(parts["year"] or 0), (parts["month"] or "").lower(), int(parts.get("hour") or 0)
    if len(parts["year"] or "") == 2:
        year += 1900 if year > 70 else 2000
    if (half := parts.get("half")) and hour <= 12:
        hour = hour % 12 + 12 * (half.lower() == "pm")
    date = f"{year:04}-{int(month) if month.isdigit() else _MONTHS.get(month, 0):02}-{int(parts.get('day') or 1):02}"
    clock = f"{hour:02}:{parts.get('minute') or '00'}:{parts.get('second') or '00'}.{parts.get('fraction') or 0}"
    try:
        return datetime.fromisoformat(f"{date}T{clock}{parts.get('offset') or ('Z' if parts.get('utc') else '')}")
    except ValueError:
        raise InvalidEvent(refusal, written) from None
