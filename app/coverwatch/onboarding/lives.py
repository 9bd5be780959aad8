"""Proposing the settings for a loan's life: `ends_at` and `booking_window`."""

from collections.abc import Sequence

from coverwatch.config.toml_draft import Draft
from coverwatch.onboarding.column_names import NAMES
from coverwatch.onboarding.matching import plain_name
from coverwatch.onboarding.profile import ColumnProfile, Profile
from coverwatch_monitor.times import DAY

_WINDOW_DAYS = (30, 60, 90, 180)
# Smaller numbers are terms in months or days, and not dates.
_FIRST_DAY_COUNT = 5000


def contract_end_column(scores: Profile) -> ColumnProfile | None:
    """Return the column with the date on which each contract ends."""
    columns = {plain_name(path).replace("_", ""): column for path, column in scores.columns.items()}
    named = (columns[name] for name in NAMES["ends_at"] if name in columns)
    return next((one for one in named if one not in scores.found.values() and _holds_dates(one)), None)


def _holds_dates(column: ColumnProfile) -> bool:
    if column.numbers:
        return column.numbers[0] > _FIRST_DAY_COUNT
    readings = [column.times(order, rows=100, may_be_ahead=True) for order in ("day_first", "month_first")]
    return any(times.count(None) < len(times) * (1 - 0.8 * column.filled) for times in readings)


def propose_booking_window(draft: Draft, scored: dict[str, int], booked: dict[str, int], longest: int) -> None:
    """Add the shortest usual window that holds every booking, given each loan's times of scoring and of booking.

    It is left inactive unless young loans have bookings as old ones do, for it would take the others for no loans.
    """
    waits = [at - scored[loan] for loan, at in booked.items() if loan in scored]
    days = next((days for days in _WINDOW_DAYS if waits and max(waits) <= days * DAY <= longest), None)
    if days is None:
        return
    has_booking = [loan in booked for loan in sorted(scored, key=scored.__getitem__)]
    quarter = max(1, len(has_booking) // 4)
    is_complete = _share(has_booking[-quarter:]) >= _share(has_booking[:quarter]) / 2
    comment = "An approved applicant without a `booked_at` in this time never became a loan."
    if not is_complete:
        comment += " Set it only if every loan's booking is reported as it happens."
    is_needed = is_complete and not all(has_booking)
    draft.set("booking_window", f"{days}d", comment, doubtful=is_needed, active=is_needed)


def _share(flags: Sequence[bool]) -> float:
    return sum(flags) / len(flags)
