"""Numbers and times as people read them. A figure that is missing is a dash."""

import math
import string
from datetime import UTC, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.stats.normal import Z_95
from coverwatch_monitor.text import printable

DASH = "\u2013"
_UNITS = {"s": "second", "m": "minute", "h": "hour", "d": "day", "w": "week", "mo": "month", "y": "year"}


def known(value: Any) -> bool:
    """Return whether a value is neither None nor NaN."""
    return value is not None and not (isinstance(value, float) and math.isnan(value))


def show(value: Any, kind: str = "text", zone: str = "UTC") -> str:
    """Format a value for people. `kind` chooses the form, such as "percent", "count" or "month"."""
    if not known(value):
        return DASH
    if isinstance(value, datetime):
        local = value.astimezone(ZoneInfo(zone))
        if kind == "month":
            return f"{local:%b %Y}"
        return f"{local.day} {local:%b %Y}" + (
            f", {local:%H:%M} {zone_name(local)}" if kind == "time" and (local.hour or local.minute) else ""
        )
    if kind == "segment":
        return "Whole book" if value == "all" else printable(value)
    if value == math.inf:
        return "Unbounded"
    if kind == "duration":
        unit = value.strip().lstrip(string.digits).strip()
        return counted(int(value.strip().removesuffix(unit)), _UNITS[unit])
    if kind == "number" and abs(value) >= 1000:
        kind = "count"
    if kind == "p" and value < 0.001:
        return "< 0.001"
    if kind == "share":  # of a matrix, whose far cells are small
        return "<0.1%" if 0 < value < 0.0005 else f"{value:.1%}"
    patterns = {
        "count": ",.0f",
        "percent": ".1%",
        "fine_percent": ".2%",
        "change": "+.2%",
        "level": ".3f",
        "fine": ".5f",
        "p": ".3f",
        "ratio": ".2f",
        "number": ",.4g",
    }
    return format(value, patterns[kind]) if kind in patterns else printable(str(value))


def zone_name(moment: datetime) -> str:
    """Return the short name of a time's zone, such as "JST", or "UTC+04" for a zone that has none."""
    name = moment.tzname() or ""
    return f"UTC{name}" if name.startswith(("+", "-")) else name


def ago(moment: datetime) -> str:
    """Say roughly how long ago a time was, such as "3 days ago"."""
    age = datetime.now(UTC) - moment
    for unit, length in (("year", 365.25), ("month", 30.44), ("day", 1), ("hour", 1 / 24), ("minute", 1 / 1440)):
        if (count := age / timedelta(days=length)) >= 2:
            return f"{count:.0f} {unit}s ago"
    return "just now"


def elapsed(start: datetime, end: datetime) -> str:
    """Say roughly how long it is from one time to another, such as "13 days"."""
    days = (end - start) / timedelta(days=1)
    if days < 1:
        return counted(round(24 * days), "hour") if 24 * days >= 1 else "under an hour"
    return counted(round(days), "day") if days < 100 else counted(round(days / 30.44), "month")


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 alert" or "2 alerts"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def wilson(share: float, n: float) -> tuple[float, float]:
    """Return the 95% Wilson interval of a share of `n` independent trials."""
    z, n = Z_95, float(n)
    centre, spread = share + z * z / (2 * n), z * math.sqrt(max(0, share * (1 - share)) / n + z * z / (4 * n * n))
    return max(0, (centre - spread) / (1 + z * z / n)), min(1, (centre + spread) / (1 + z * z / n))


def ks_interval(ks: float | None, defaults: int, loans: int) -> tuple[float | None, float | None]:
    """Return an approximate 95% interval of KS, or None for each end without two loans of each outcome.

    KS is the difference of two shares at the best cut-off. Choosing that cut-off flatters it, so the low end is lower.
    """
    if ks is None or min(defaults, loans - defaults) < 2:
        return None, None
    scarcity = 1 / defaults + 1 / (loans - defaults)
    margin = 0.98 * math.sqrt(scarcity * max(1 - ks * ks, scarcity))
    return max(0, ks - margin - scarcity ** (2 / 3) / 2), min(1, ks + margin)


def local_stamp(moment: datetime) -> str:
    """Write a time in its own zone for a spreadsheet: as a date if it is midnight."""
    return f"{moment:%Y-%m-%d %H:%M}".removesuffix(" 00:00")


def default_trend(row: dict[str, Any]) -> str:
    """Sum up the evidence on defaults in a row of `segment_status` as "HIGH", "watch", "in line" or "low"."""
    if "no_trend" in row:
        return str(row["no_trend"])
    rises = [row[name] for name in ("calibration_rise", "early_defaults_rise") if row[name] is not None]
    if not rises:
        return ""
    if max(rises) >= 1:
        return "HIGH"
    return "low" if (row["calibration_fall"] or 0) >= 1 else "watch" if max(rises) >= 0.7 else "in line"


def parse_cutoff(text: str) -> float:
    """Read a PD as people write it: 0.08, 0,08 or 8%."""
    try:
        return float(text.strip().removesuffix("%").replace(",", ".")) / (100 if "%" in text else 1)
    except ValueError:
        raise UsageError("the cut-off is not a number: give a PD between 0 and 1, such as 0.08 or 8%") from None
