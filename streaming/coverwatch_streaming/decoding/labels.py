"""Reading what a label, a row of a tape or a row of a reference says about a loan's default and arrears."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from coverwatch_monitor.settings.events import PLAIN_LABEL_FIELDS, Label, Time
from coverwatch_monitor.settings.input import DecimalMark
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import DATING_SLACK
from coverwatch_streaming.decoding.errors import InvalidEvent
from coverwatch_streaming.decoding.field_mapping import Layout
from coverwatch_streaming.decoding.json_events import Record
from coverwatch_streaming.decoding.parsers import vocabulary
from coverwatch_streaming.decoding.parsers.timestamps import TimeReader
from coverwatch_streaming.decoding.parsers.values import read_count, read_quantity, read_text
from coverwatch_streaming.decoding.parsers.vocabulary import LabelValue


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
        readers: dict[type[Any], Callable[[Any], Any]] = {
            Time: times.read,
            float: partial(read_quantity, decimal=decimal),
            str: partial(read_text, decimal=decimal),
            bool: vocabulary.flag_words().read,
        }
        self.plain_readers = {name: readers[PLAIN_LABEL_FIELDS[name]] for name in settings.plain_label_fields}
        self._repeated, self._may_name_score = settings.is_repeated, "scored_at" in layout.path
        self.read_word = vocabulary.label_words(layout.reading).read
        self._status = vocabulary.status_words(layout.reading).read
        self._default_days, self._arrears_days = layout.reading.default_days, layout.reading.arrears_days
        # Whether a label that says good or default is stored as it is.
        self.has_simple_outcomes = self._feed != "tape" and not self._repeated

    def outcome(self, loan: str, record: Record) -> Label | None:
        """Return a label of a feed of outcomes or of defaults, or None if it says nothing yet."""
        label = self._read(record, "default", self.read_word)
        plain = self._plain_fields(record)
        if label is LabelValue.OPEN and not plain:
            return None
        observed_at, defaulted_at = self._times(record, label)
        default = None if label is LabelValue.OPEN else label is not LabelValue.GOOD
        if label is None and defaulted_at is None:
            if not self._combined and self._never_defaulted(record):
                if not plain:
                    return None
                default = None
            elif plain:
                # Only a default can cure, so a cure in a feed of defaults reports one.
                default = ("cured_at" in plain and self._feed == "defaults_only") or None
            elif self._combined or (self._lacks_outcomes and (observed_at is None or self._feed == "outcomes")):
                return None
        if label is None and default and self._feed == "outcomes" and not self._combined:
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
        return Label(
            loan, is_default=default, observed_at=observed_at, defaulted_at=defaulted_at, scored_at=scored_at, **plain
        )

    def tape_row(self, loan: str, record: Record) -> Label:
        """Return a loan's state in one month."""
        status, flag = self._read(record, "status", self._status), self._read(record, "default", self.read_word)
        days, limit = self._read(record, "days_past_due", self._days), self._default_days
        if isinstance(days, LabelValue):
            status, days = days if days is LabelValue.DEFAULT else status or days, None
        plain = self._plain_fields(record)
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
        if defaulted:
            defaulted_at, state = min(defaulted_at or observed_at, observed_at), "default"
        else:
            state = "closed" if status is LabelValue.GOOD or self._reading.closed_when_absent else "open"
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
        default = None if label in (None, LabelValue.OPEN) else label is LabelValue.DEFAULT
        if label is None and defaulted_at is not None:
            default = True
        elif label is None and self._feed == "defaults_only" and not self._combined:
            default = (observed_at is not None and arrears_at is None) or None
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

    def _times(self, record: Record, label: LabelValue | None) -> tuple[Time | None, Time | None]:
        defaulted_at = self._read(record, "defaulted_at", self._time) if label in (None, LabelValue.DEFAULT) else None
        return self._read(record, "observed_at", self._time), defaulted_at

    def _plain_fields(self, record: Record) -> dict[str, Any]:
        """Return the plain fields that the record fills."""
        filled = {}
        for name, reader in self.plain_readers.items():
            if (value := self._read(record, name, reader)) is not None:
                filled[name] = value
        return filled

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
