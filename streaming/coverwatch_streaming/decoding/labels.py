"""Reading what a label, a row of a tape or a row of a reference says about a loan's default and arrears."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from coverwatch_monitor.settings.events import PLAIN_LABEL_FIELDS, Label, Time
from coverwatch_monitor.settings.input import DecimalMark
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import BEGINNING, DATING_SLACK, NEVER
from coverwatch_shared.errors import InvalidEvent
from coverwatch_shared.values import is_placeholder, read_count, read_quantity, read_text
from coverwatch_streaming.decoding.field_mapping import LIFE_FIELDS, Layout
from coverwatch_streaming.decoding.json_events import Record
from coverwatch_streaming.decoding.parsers import vocabulary
from coverwatch_streaming.decoding.parsers.timestamps import TimeReader
from coverwatch_streaming.decoding.parsers.vocabulary import LabelValue

_LONGEST_REASON = 100
CLOSED_TOO_EARLY = "the loan closed over a month before it was scored: check both dates, and that an id names one loan"


def closes_too_early(closed_at: Any, scored_at: Any) -> Any:
    """Return whether a loan closed before it was scored, by more than dating by month explains. It takes arrays too."""
    return closed_at < scored_at - DATING_SLACK


def _if_readable(read: Callable[[Any], float | None], value: Any) -> float | None:
    """Read a value that the model makes no use of, so that it must not cost the label its outcome."""
    with suppress(InvalidEvent):
        return read(value)
    return None


class LabelReader:
    """Reads the labels of a model that predicts defaults."""

    def __init__(
        self,
        settings: ModelSettings,
        layout: Layout,
        combined: bool,
        times: TimeReader,
        decimal: DecimalMark | None,
    ) -> None:
        """Prepare to read one source. In a `combined` one, each row is a score whose label may still be blank."""
        self._feed, self._reading, self._combined = settings.label_feed, layout.reading, combined
        self._path, self._read, self._time, self._decimal = layout.path, layout.read, times.read, decimal
        self._is_never, self._days_a_count = times.is_never, layout.reading.days_a_count
        self._lacks_outcomes = layout.lacks_outcomes
        # In a file of bookings, closings or exclusions, a blank row is no default.
        self._tells_no_defaults = self._feed == "outcomes" or any(map(layout.has_field, LIFE_FIELDS))
        readers: dict[type[Any], Callable[[Any], Any]] = {
            Time: times.read,
            float: partial(read_quantity, decimal=decimal),
            str: partial(read_text, decimal=decimal),
            bool: vocabulary.flag_words().read,
        }
        self.plain_readers = {name: readers[PLAIN_LABEL_FIELDS[name]] for name in layout.plain_fields}
        if "excluded" in self.plain_readers:
            self.plain_readers["excluded"] = self._reason
        if "loss" in self.plain_readers and settings.loss_given_default is None:
            self.plain_readers["loss"] = partial(_if_readable, self.plain_readers["loss"])
        reading = layout.reading
        others = (*vocabulary.NO, *reading.default_values, *reading.good_values, *reading.open_values)
        self._no_reasons = {*map(vocabulary.word_of, others)} - {*map(vocabulary.word_of, reading.excluded_values)}
        self._horizon, self._zone = settings.horizon_span, settings.calendar.zone
        # A reference without the column holds only loans that were made.
        self._booking_window = settings.booking_micros if layout.has_field("booked_at") else None
        self._repeated, self._may_name_score = settings.is_repeated, "scored_at" in layout.path
        self.read_word = vocabulary.label_words(layout.reading).read
        self._status = vocabulary.status_words(layout.reading).read
        self._default_days, self._arrears_days = layout.reading.default_days, layout.reading.arrears_days
        # Whether a label that says good or default is stored as it is.
        self.has_simple_outcomes = self._feed != "tape" and not self._repeated

    def outcome(self, loan: str, record: Record) -> Label | None:
        """Return a label of a feed of outcomes or of defaults, or None if it says nothing yet."""
        loss = self._loss(record)
        label = self._outcome(loan, record, has_loss=loss is not None)
        return label if label is None or loss is None else label._replace(loss=loss)

    def tape_row(self, loan: str, record: Record) -> Label:
        """Return a loan's state in one month."""
        return self._tape_row(loan, record)._replace(loss=self._loss(record))

    def _loss(self, record: Record) -> float | None:
        """Read the loss apart from the other fields, as it says nothing of whether the loan has defaulted."""
        return self._read(record, "loss", self.plain_readers["loss"]) if "loss" in self.plain_readers else None

    def _outcome(self, loan: str, record: Record, *, has_loss: bool) -> Label | None:
        label = self._read(record, "default", self.read_word)
        plain = self._plain_fields(record, "default" if label is LabelValue.EXCLUDED else None)
        # A status that is still open after the horizon makes the loan good.
        is_open = label is LabelValue.OPEN and self._feed == "outcomes"
        if is_open and self._read(record, "observed_at", self._time) is not None:
            plain["tape_status"] = "open"
        if label is LabelValue.OPEN and not plain:
            return None
        observed_at, defaulted_at = self._times(record, label)
        default = None if label in (LabelValue.OPEN, LabelValue.EXCLUDED) else label is not LabelValue.GOOD
        if label is None and defaulted_at is None:
            if not self._combined and self._never_defaulted(record):
                if not plain:
                    return None
                default = None
            elif plain:
                # Only a default can cure, so a cure in a feed of defaults reports one.
                default = ("cured_at" in plain and self._feed == "defaults_only") or None
            elif self._combined or (self._lacks_outcomes and (observed_at is None or self._tells_no_defaults)):
                return None
        if label is None and default and self._feed == "outcomes" and not self._combined:
            if has_loss and defaulted_at is None:
                return Label(loan, observed_at=observed_at)
            raise InvalidEvent("is missing", field=self._path["default"])
        scored_at = self._read(record, "scored_at", self._time) if self._repeated and self._may_name_score else None
        if self._repeated and label is LabelValue.GOOD and scored_at is None:
            # The date says which default is withdrawn or has cured.
            defaulted_at = self._read(record, "defaulted_at", self._time)
        is_undated = scored_at is None and defaulted_at is None and observed_at is None and "cured_at" not in plain
        if self._repeated and default and is_undated:
            raise InvalidEvent(
                "the account has many scores, and this default has no date: map `defaulted_at` under `fields`, or "
                "`scored_at` for the score whose outcome it is"
            )
        if self._repeated and "excluded" in plain and scored_at is None:
            plain.setdefault("closed_at", observed_at)  # the account's earlier scores keep their outcomes
        return Label(
            loan, is_default=default, observed_at=observed_at, defaulted_at=defaulted_at, scored_at=scored_at, **plain
        )

    def _tape_row(self, loan: str, record: Record) -> Label:
        status, flag = self._read(record, "status", self._status), self._read(record, "default", self.read_word)
        days, limit = self._read(record, "days_past_due", self._days), self._default_days
        said = {"status": status, "default": flag, "days_past_due": days}
        plain = self._plain_fields(record, next((name for name in said if said[name] is LabelValue.EXCLUDED), None))
        if isinstance(days, LabelValue):
            status, days = days if days is LabelValue.DEFAULT else status or days, None
        if status is None and flag is None and (days is None or limit is None):
            if plain:
                return Label(loan, observed_at=self._read(record, "observed_at", self._time), **plain)
            raise InvalidEvent(
                "the row does not say how the loan stands: map status or default under `fields`, "
                "or days_past_due with input.default_days_past_due, or months_past_due with default_months_past_due"
            )
        defaulted = LabelValue.DEFAULT in (status, flag) or (days is not None and limit is not None and days >= limit)
        observed_at, defaulted_at = self._times(record, LabelValue.DEFAULT if defaulted else LabelValue.GOOD)
        if observed_at is None:
            raise InvalidEvent("is missing: a row of a tape needs its month", field=self._path["observed_at"])
        if days is not None and self._arrears_days is not None and days >= self._arrears_days:
            plain.setdefault("arrears_at", observed_at)
        if "excluded" in plain:
            plain.setdefault("closed_at", observed_at)  # a default in an earlier row stands
            if not defaulted:
                return Label(loan, observed_at=observed_at, **plain)
        if defaulted:
            defaulted_at, state = min(defaulted_at or observed_at, observed_at), "default"
        else:
            has_closed = status is LabelValue.GOOD or plain.get("closed_at", NEVER) <= observed_at
            state = "closed" if has_closed or self._reading.closed_when_absent else "open"
        return Label(
            loan, is_default=defaulted, observed_at=observed_at, defaulted_at=defaulted_at, tape_status=state, **plain
        )

    def is_scored_in_default(self, record: Record, scored_at: Time | None, pd: float) -> bool:
        """Return whether a row of a panel's reference is the score of an account in default."""
        if not self._repeated or pd >= 1:
            return self._repeated
        defaulted_at = self._read(record, "defaulted_at", self._time)
        if scored_at is None or defaulted_at is None or defaulted_at > scored_at:
            return False
        cured_at = self._optional_time(record, "cured_at")
        return defaulted_at == scored_at if cured_at is None else scored_at < cured_at

    def of_reference(
        self, record: Record, scored_at: Time | None
    ) -> tuple[bool | None, Time | None, Time | None, Time | None]:
        """Return whether a reference's loan defaulted, with its `observed_at`, `defaulted_at` and `arrears_at`."""
        label = self._read(record, "default", self.read_word)
        observed_at, defaulted_at = self._times(record, label)
        arrears_at = self._optional_time(record, "arrears_at")
        plain = self._plain_fields(record, "default" if label is LabelValue.EXCLUDED else None)
        if "excluded" in plain and label is not LabelValue.DEFAULT and defaulted_at is None:
            observed_at = plain.get("closed_at", observed_at)  # when it stopped being watched
        default = None if label in (None, LabelValue.OPEN, LabelValue.EXCLUDED) else label is LabelValue.DEFAULT
        if label is None and defaulted_at is not None:
            default = True
        elif label is None and self._feed == "defaults_only" and not self._combined:
            is_other_news = plain.keys() - {"cured_at"}
            default = (observed_at is not None and not is_other_news) or None
        if self._repeated and scored_at is not None and defaulted_at is not None and defaulted_at <= scored_at:
            if self._optional_time(record, "cured_at") is None:
                raise InvalidEvent(
                    "the default is dated before the score, so it is not its outcome: give its `cured_at`, or a PD of "
                    "1 to a score made in default"
                )
            return False, None, None, arrears_at
        if default and scored_at is not None and (defaulted_at or observed_at or scored_at) < scored_at - DATING_SLACK:
            raise InvalidEvent(
                "the default is dated over a month before the score, so it is not its outcome: check both dates"
            )
        return default, observed_at, defaulted_at, arrears_at

    def exit_of_reference(
        self, record: Record, scored_at: Time | None, default: bool | None
    ) -> tuple[bool | None, str | None]:
        """Return whether a reference's loan defaulted, given how it ended, and any reason to exclude it.

        It does for one row what `exit_of` and `outcome_of` in the database do for a loan's labels.
        """
        label = self._read(record, "default", self.read_word)
        plain = self._plain_fields(record, "default" if label is LabelValue.EXCLUDED else None)
        if not plain and label is not LabelValue.OPEN:
            return default, None
        observed_at, defaulted_at = self._times(record, label)
        closed_at, excluded = plain.get("closed_at"), plain.get("excluded")
        horizon_end = NEVER if scored_at is None else self._horizon.after(scored_at, self._zone)
        if closed_at is not None and (
            closed_at >= horizon_end or (default and (defaulted_at or observed_at or closed_at) <= closed_at)
        ):
            excluded = None
        if excluded is not None:
            return None, excluded
        stayed_open = label is LabelValue.OPEN and (observed_at or BEGINNING) >= horizon_end
        return False if default is None and (closed_at is not None or stayed_open) else default, None

    def was_never_booked(self, record: Record, scored_at: Time | None) -> bool:
        """Return whether an approved applicant of a reference has no `booked_at` within the booking window."""
        if self._booking_window is None:
            return False
        booked_at = self._optional_time(record, "booked_at")
        return booked_at is None or booked_at > (scored_at or booked_at) + self._booking_window

    def _times(self, record: Record, label: LabelValue | None) -> tuple[Time | None, Time | None]:
        defaulted_at = self._read(record, "defaulted_at", self._time) if label in (None, LabelValue.DEFAULT) else None
        return self._read(record, "observed_at", self._time), defaulted_at

    def _plain_fields(self, record: Record, excluded_by: str | None = None) -> dict[str, Any]:
        """Return the plain fields that the record fills. `excluded_by` names a field whose word excludes the loan."""
        filled = {}
        for name, reader in self.plain_readers.items():
            if name != "loss" and (value := self._read(record, name, reader)) is not None:
                filled[name] = value
        if excluded_by is not None:
            filled.setdefault("excluded", self._read(record, excluded_by, self._reason))
        if "closed_at" in filled and self._may_name_score:
            scored_at = self._read(record, "scored_at", self._time)
            if scored_at is not None and closes_too_early(filled["closed_at"], scored_at):
                raise InvalidEvent(CLOSED_TOO_EARLY)
        return filled

    def _reason(self, value: Any) -> str | None:
        """Read why a loan is excluded. A no is no reason, nor is a word that is listed as another status."""
        if (word := vocabulary.word_of(value)) in self._no_reasons or word is None:
            return None
        if is_placeholder(value) and value not in self._reading.excluded_values:
            return None
        return "excluded" if word in vocabulary.YES else str(word)[:_LONGEST_REASON]

    def _optional_time(self, record: Record, name: str) -> Time | None:
        return self._read(record, name, self._time) if name in self.plain_readers else None

    def _never_defaulted(self, record: Record) -> bool:
        """Return whether the date that a default would have is one such as 9999-12-31."""
        names = ("defaulted_at", "observed_at") if self._feed == "defaults_only" else ("defaulted_at",)
        return any(self._read(record, name, self._is_never) for name in names)

    def _days(self, value: Any) -> float | LabelValue | None:
        """Read days past due, or a status in their place. Unless a limit is set, other values are passed over."""
        try:
            count = read_count(value, self._decimal)
        except InvalidEvent:
            with suppress(InvalidEvent):
                return self._status(value)
            if self._default_days or self._reading.arrears_days_past_due:
                raise
            return None
        return None if count is None else count * self._days_a_count
