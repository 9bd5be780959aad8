"""How a model's events are written: the settings under `input`. docs/reference/events.md explains each."""

import codecs
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

from coverwatch_shared.amounts import DecimalMark as DecimalMark

Feed = Literal["scores", "labels", "reference"]
FEEDS: tuple[Feed, ...] = ("scores", "labels", "reference")
DateOrder = Literal["day_first", "month_first"]
Units = Literal[
    "probability", "percent", "basis_points", "log_odds", "repayment", "repayment_percent", "repayment_log_odds"
]
Word = str | int | bool
Name = Annotated[str, Meta(min_length=1, max_length=200, pattern=r"^[^\x00]*$")]
Fields = dict[str, Name | Annotated[tuple[Name, ...], Meta(min_length=1)]]

NAMED_TIME_FORMATS = ("epoch", "unix_days", "excel", "sas")
_USUAL_ARREARS_DAYS = 30
_DAYS_A_MISSED_MONTH = 30
OUTCOME_LISTS = ("default_values", "good_values", "open_values", "excluded_values")
DECISION_LISTS = ("accepted_values", "declined_values", "not_booked_values", "withdrawn_values")


class Scale(Struct, frozen=True, omit_defaults=True):
    """A master scale, which gives each grade's PD. Or a scorecard: at `points`, the odds of good are `odds` to one."""

    points: Annotated[float, Meta(ge=-1e6, le=1e6)] | None = None
    odds: Annotated[float, Meta(gt=0, le=1e9)] | None = None
    points_to_double: Annotated[float, Meta(ge=-1e6, le=1e6)] | None = None
    grades: dict[Name, float] = {}

    def __post_init__(self) -> None:
        given = sum(value is not None for value in (self.points, self.odds, self.points_to_double))
        if given != (0 if self.grades else 3):
            raise ValueError(
                "give either grades, such as { grades = { A = 0.01, B = 0.03 } }, "
                "or all of points, odds and points_to_double"
            )
        if self.points_to_double == 0:
            raise ValueError("points_to_double is zero: give the points that double the odds of good, such as 20")
        for grade, pd in self.grades.items():
            if not 0 <= pd <= 1:
                raise ValueError(f"the grade {grade!r} has the PD {pd:g}: give one from 0 to 1, such as 0.03 for 3%")


class InputFormat(Struct, frozen=True, kw_only=True, omit_defaults=True):
    fields: Fields = {}
    where: dict[Name, Word | Annotated[tuple[Word, ...], Meta(min_length=1)]] = {}

    pd_scale: Units | Scale | None = None
    no_score_values: tuple[Word | float, ...] = ()
    inverted_labels: bool = False
    default_values: tuple[Word, ...] = ()
    good_values: tuple[Word, ...] = ()
    open_values: tuple[Word, ...] = ()
    excluded_values: tuple[Word, ...] = ()
    default_days_past_due: Annotated[int, Meta(ge=1)] | None = None
    default_months_past_due: Annotated[int, Meta(ge=1)] | None = None
    arrears_days_past_due: Annotated[int, Meta(ge=1)] | None = None
    closed_when_absent: bool = False
    accepted_values: tuple[Word, ...] = ()
    declined_values: tuple[Word, ...] = ()
    not_booked_values: tuple[Word, ...] = ()
    withdrawn_values: tuple[Word, ...] = ()

    date_order: DateOrder | None = None
    time_format: Name | None = None
    decimal: DecimalMark | None = None
    missing_values: tuple[Word, ...] = ()

    encoding: Name | None = None
    sheet: Name | None = None
    columns: tuple[Name, ...] = ()

    deletes: Literal["reject", "ignore"] = "reject"
    decimal_scales: dict[Name, Annotated[int, Meta(ge=0, le=38)]] = {}
    debezium: bool | None = None
    binary_key: bool = False

    def __post_init__(self) -> None:
        if self.time_format is not None and self.time_format not in NAMED_TIME_FORMATS:
            _check_pattern(self.time_format)
        if self.encoding is not None:
            _check_encoding(self.encoding)
        if self.default_days_past_due and self.default_months_past_due:
            raise ValueError("default_days_past_due and default_months_past_due are both set: keep one")
        if {"days_past_due", "months_past_due"} <= self.fields.keys():
            raise ValueError("fields maps both days_past_due and months_past_due: keep one")
        for lists in (OUTCOME_LISTS, DECISION_LISTS):
            listed_in: dict[str, str] = {}
            for key in lists:
                for word in getattr(self, key):
                    if listed_in.setdefault(other := str(word).strip().casefold(), key) != key:
                        raise ValueError(f"{word!r} is in both {listed_in[other]} and {key}: keep it in one")

    @property
    def scale(self) -> Scale | None:
        """The scale of grades or of points, if the model gives those in place of a PD."""
        return self.pd_scale if isinstance(self.pd_scale, Scale) else None

    @property
    def grades(self) -> dict[str, float]:
        return self.scale.grades if self.scale else {}

    @property
    def counts_months(self) -> bool:
        """Whether a tape says in months how far its loans are behind."""
        return self.default_months_past_due is not None or "months_past_due" in self.fields

    @property
    def days_a_count(self) -> int:
        return _DAYS_A_MISSED_MONTH if self.counts_months else 1

    @property
    def default_days(self) -> int | None:
        """The days past due from which a tape's loan has defaulted."""
        months = self.default_months_past_due
        return self.default_days_past_due if months is None else months * _DAYS_A_MISSED_MONTH

    @property
    def arrears_days(self) -> int | None:
        """The days past due from which a tape's loan is in arrears; None if it has defaulted by then."""
        days = self.arrears_days_past_due or _USUAL_ARREARS_DAYS
        return days if self.default_days is None or days < self.default_days else None


class Input(InputFormat, frozen=True, kw_only=True, omit_defaults=True):
    """The input format of all feeds, with the settings in which single feeds differ."""

    scores: dict[str, Any] = {}
    labels: dict[str, Any] = {}
    reference: dict[str, Any] = {}

    def of(self, feed: Feed, fields: Fields) -> InputFormat:
        common, own = msgspec.to_builtins(self), getattr(self, feed)
        try:
            names = {**fields, **self.fields, **msgspec.convert(own.get("fields", {}), Fields)}
            return msgspec.convert({**common, **own, "fields": names}, InputFormat)
        except msgspec.ValidationError as error:
            problem, _, key = str(error).replace("`", "").partition(" - at $")
            raise ValueError(f"input.{feed}{key}: {problem}") from None


def _check_pattern(pattern: str) -> None:
    if not any(code in pattern for code in ("%Y", "%y")):
        raise ValueError(
            f'time_format {pattern!r} has no year: write a strptime pattern such as "%d/%m/%Y", '
            f"or one of {', '.join(NAMED_TIME_FORMATS)}"
        )


def _check_encoding(name: str) -> None:
    try:
        codecs.lookup(name)
        "".encode(name)
    except LookupError:
        raise ValueError(f'encoding {name!r} is unknown: use a name such as "cp1252" or "utf-16"') from None
