"""The SQL for the end of a score's horizon, and of the wait for its label."""

from typing import Any

from coverwatch_monitor.settings.model import ModelSettings

# Each takes `scored_at` from its query, and the rest from `horizon_parameters`.
# An interval of microseconds is added without a look at the calendar, unlike one of days.
HORIZON_END = "coverwatch.later(scored_at, %(horizon_months)s, %(horizon)s * interval '1 microsecond', %(zone)s)"
WAIT_END = "coverwatch.later(scored_at, %(wait_months)s, %(wait)s * interval '1 microsecond', %(zone)s)"
BOOKING_WINDOW = "(%(booking)s::bigint * interval '1 microsecond')"  # null without one
# Postgres reads these names as abbreviations, without summer time.
_FULL_NAMES = {"CET": "Europe/Brussels", "MET": "Europe/Brussels", "EET": "Europe/Athens", "WET": "Europe/Lisbon"}


def horizon_parameters(settings: ModelSettings) -> dict[str, Any]:
    return {
        "horizon_months": settings.horizon_span.months,
        "horizon": settings.horizon_span.micros,
        "wait_months": settings.wait.months,
        "wait": settings.wait.micros,
        "booking": settings.booking_micros,
        "zone": postgres_zone(settings),
    }


def postgres_zone(settings: ModelSettings) -> str:
    """Return the model's time zone under a name that means the same to Postgres."""
    return _FULL_NAMES.get(settings.timezone, settings.timezone)
