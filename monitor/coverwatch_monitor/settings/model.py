"""The settings of one model. docs/reference/settings.md explains each."""

import math
from datetime import date
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from msgspec import Meta, Struct

from coverwatch_monitor.settings.calendar import Calendar, Period
from coverwatch_monitor.settings.closed_days import Closure, check_closures, closed_dates
from coverwatch_monitor.settings.events import PLAIN_LABEL_FIELDS
from coverwatch_monitor.settings.input import FEEDS, DecimalMark, Feed, Fields, Input, InputFormat, Name
from coverwatch_monitor.settings.plan import Plan
from coverwatch_monitor.settings.source import Source
from coverwatch_monitor.settings.task import Method, Task
from coverwatch_monitor.times import SECOND, Span, parse_duration, parse_span, to_datetime

SCORE_FIELDS = ("id", "scored_at", "pd", "accepted")
LABEL_FIELDS = ("id", "default", "observed_at", "defaulted_at")
# Read from a tape alone, so a score may have a feature of the same name.
TAPE_FIELDS = ("status", "days_past_due")
_DURATIONS = (
    *("horizon", "grace", "calibration_window", "stability_window", "fairness_window"),
    *("min_duration", "retention", "max_lag", "max_score_silence", "max_label_silence", "booking_window"),
)
_METHODS: dict[str, tuple[Method, ...]] = {
    "default": ("probability",),
    "interval": ("absolute", "cqr"),
    "multiclass": ("aps", "raps"),
}
_USUAL_VARIATION = 0.07
# The default of `cutoff`, which no lender would choose.
NO_CUTOFF = 0.5

Fraction = Annotated[float, Meta(gt=0, lt=1)]
Positive = Annotated[float, Meta(gt=0, le=1000)]


class LedgerReference(Struct, frozen=True):
    """The ledger's own loans, scored up to and including a day, as the reference."""

    until: date


class Limits(Struct, frozen=True):
    """Limits pinned by hand, in place of those that the false-alert budget gives."""

    alpha_band: tuple[float, float] | None = None
    psi_limit: Positive | None = None

    def __post_init__(self) -> None:
        _check_band(self.alpha_band)


class ModelSettings(Struct, frozen=True, kw_only=True, dict=True):
    """One table under `models` in the settings file, checked as it is made."""

    horizon: str
    task: Literal["default", "interval", "multiclass"] = "default"
    method: Literal["absolute", "cqr", "aps", "raps"] | None = None
    classes: Annotated[tuple[Name | int, ...], Meta(max_length=100)] = ()
    raps_penalty: Annotated[float, Meta(gt=0, le=1)] = 0.01
    raps_free_ranks: Annotated[int, Meta(ge=0)] = 1
    scores_topic: Name | None = None
    labels_topic: Name | None = None
    sources: dict[Literal["scores", "labels"], Source] = {}
    reference: str | LedgerReference | None = None
    grace: str = "30d"
    period: Period = "day"
    timezone: str = "UTC"
    closed_days: tuple[Closure, ...] = ()
    label_feed: Literal["outcomes", "defaults_only", "tape"] = "outcomes"
    scoring: Literal["once", "repeated"] = "once"
    booking_window: str | None = None
    expect_orphans: bool = False
    retired: bool = False
    fields: Fields = {}
    input: Input = Input()
    segments: tuple[Name | Annotated[tuple[Name, ...], Meta(min_length=1)], ...] = ()
    features: tuple[Name, ...] = ()
    categorical: tuple[Name, ...] = ()
    special_values: dict[str, Annotated[tuple[int | float | Name, ...], Meta(max_length=100)]] = {}
    max_segments: Annotated[int, Meta(ge=1)] = 4000
    max_categories: Annotated[int, Meta(ge=1)] = 50_000

    min_duration: str = "0s"
    monthly_report: bool = False
    diagnose_incidents: bool = True
    retention: str | None = None
    max_lag: str = "15m"
    max_score_silence: str | None = None
    max_label_silence: str | None = None

    alpha: Fraction = 0.1
    gamma: Fraction = 0.005
    per_label: bool = False
    thresholds_follow: Literal["outcomes", "applicants"] = "outcomes"
    min_reference: Annotated[int, Meta(ge=1)] = 500
    min_labelled: Annotated[float, Meta(ge=0, le=1)] = 0.9
    calibration_window: str = "90d"
    stability_window: str = "30d"

    false_alerts_per_year: Positive = 1.0
    normal_variation: Annotated[float, Meta(ge=0, le=1)] | None = None
    psi_floor: Annotated[float, Meta(ge=0, le=1000)] = 0.2
    alpha_band: tuple[float, float] | None = None
    psi_limit: Positive | None = None
    limits: dict[str, Limits] = {}

    grade: Name | None = None
    weight: Name | None = None
    exposure: Name | None = None
    currency: Name | None = None
    exchange_rates: dict[Name, Annotated[float, Meta(gt=0, le=1e9)]] = {}
    loss_given_default: Annotated[float, Meta(gt=0, le=1)] | Name | None = None
    ends_at: Name | None = None
    version: Name | None = None
    cutoff: Fraction = NO_CUTOFF
    override: Name | None = None
    rating_scale: Annotated[tuple[Name | int, ...], Meta(max_length=200)] = ()
    asset_correlation: Annotated[float, Meta(ge=0, le=0.5)] | None = None

    plan: Plan | None = None
    owner: Name | None = None
    tier: Name | int | None = None

    protected: tuple[Name, ...] = ()
    bands: dict[str, Annotated[tuple[int | float, ...], Meta(max_length=50)]] = {}
    reference_groups: dict[str, str | int] = {}
    fairness_window: str = "90d"
    min_impact_ratio: Fraction = 0.8
    max_fairness_gap: Fraction = 0.05

    def __post_init__(self) -> None:
        self._check_durations()
        self._check_task()
        self._check_names()
        self._check_life()
        self._check_grades()
        self._check_codes()
        self._check_currency()
        self._check_bands()
        self._check_input()
        self._check_limits()
        check_closures(self.closed_days)
        try:
            ZoneInfo(self.timezone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(
                f'timezone: {self.timezone!r} is unknown: use an IANA name such as "Europe/London"'
            ) from None

    def _check_durations(self) -> None:
        for name in _DURATIONS:
            if getattr(self, name) is None:
                continue
            try:
                micros = parse_duration(getattr(self, name))
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from None
            if micros == 0 and name not in ("grace", "min_duration"):
                raise ValueError(f"{name}: must be longer than zero")
        if self.retention is not None and parse_duration(self.retention) <= self.wait_micros:
            raise ValueError(
                "retention: loans are needed until they are judged, so make it longer than horizon + grace"
            )

    def _check_task(self) -> None:
        if self.method not in (None, *_METHODS[self.task]):
            raise ValueError(
                f'method {self.method!r} is not for the task {self.task!r}: set task to "interval" or "multiclass" to '
                "fit"
            )
        names = {str(name).casefold() for name in self.classes}
        if (self.task == "multiclass") != (len(names) >= 2) or len(names) < len(self.classes):
            raise ValueError(
                'classes: a model with task = "multiclass", and no other, lists two or more different ones'
            )
        if self.task != "default" and self.label_feed != "outcomes":
            raise ValueError(f"label_feed {self.label_feed!r} is about defaults: leave it out for this task")
        if self.task != "default" and self.is_repeated:
            raise ValueError(
                'scoring = "repeated" is about defaults: for this task, leave it out and map `id` to a list of the '
                "account's column and the date's"
            )
        if self.task != "default" and self.exposure is not None:
            raise ValueError(f"exposure weights defaults, and the task {self.task!r} has none: leave it out")
        if self.task != "default" and self.per_label:
            raise ValueError(
                f"per_label gives defaulters and good loans a threshold each, and the task {self.task!r} has neither: "
                "leave it out"
            )

        if self.thresholds_follow == "applicants" and (self.per_label or not self.has_pd):
            raise ValueError(
                'thresholds_follow = "applicants" needs PDs and one threshold for both outcomes: leave it out, or '
                "leave out `task` and `per_label`"
            )

    def _check_names(self) -> None:
        built_in = {*self.score_fields, *self.label_fields}
        for name in built_in.intersection(self.attributes):
            raise ValueError(
                f"{name!r} is a built-in field and cannot be a segment or feature: "
                "remove it, or map the column to another name under `fields`"
            )
        if self.weight in {*built_in, *self.attributes}:
            raise ValueError(f"weight: {self.weight!r} already has another use: name the column of sample weights")
        if self.version is not None and self.version == self.exposure:
            raise ValueError("version and exposure name the same field: give each its own")
        if self.loss_given_default is not None and self.exposure in (None, self.loss_given_default):
            raise ValueError("loss_given_default is a share of the exposure: set `exposure` to the field of the amount")
        for name in self.reference_groups.keys() - set(self.protected):
            raise ValueError(f"reference_groups.{name}: add {name!r} to `protected`, or remove the entry")
        for feed in (feed for feed in self.sources if getattr(self, f"{feed}_topic") is not None):
            raise ValueError(f"{feed}_topic and sources.{feed} are both set: a feed has one source, so keep one")
        if self.scores_topic is not None and self.scores_topic == self.labels_topic:
            raise ValueError("scores_topic and labels_topic are the same: give each feed its own topic")

    def _check_life(self) -> None:
        for key in ("booking_window", "ends_at", "override"):
            if getattr(self, key) is not None and not self.has_pd:
                raise ValueError(f"{key} is about loans, and the task {self.task!r} has none: leave it out")
        if self.ends_at is not None and self.ends_at in (*self.describing_fields, self.exposure, self.version):
            raise ValueError(
                f"ends_at: {self.ends_at!r} is read as a date, so it can be nothing else: remove it from the other "
                "settings, or map its column to a second name under `fields`"
            )
        if self.booking_micros is not None and self.booking_micros > self.horizon_micros:
            raise ValueError("booking_window: a loan must be booked within its horizon, so make it shorter than that")
        if self.booking_window is not None and "booked_at" in self.attributes:
            raise ValueError(
                "booking_window needs the labels' `booked_at`, and a segment or feature has that name: map its column "
                "to another name under `fields`"
            )

    def _check_grades(self) -> None:
        if self.rating_scale and self.grade_field is None:
            raise ValueError("rating_scale lists the values of the grade's field: name that field with `grade`")
        if len(set(self.scale_grades)) < len(self.rating_scale):
            raise ValueError("rating_scale has a grade twice: list each once, from the safest to the riskiest")

    def _check_codes(self) -> None:
        for key, names in (("categorical", self.categorical), ("special_values", self.special_values)):
            for name in sorted({*names} - {*self.features}):
                raise ValueError(f"{key}: {name!r} is not a feature: add it to `features`, or remove it here")
        for name, values in self.special_values.items():
            if not all(isinstance(value, str) or abs(value) < 1e300 for value in values):
                raise ValueError(f'special_values.{name}: give ordinary numbers or texts. Infinity is "inf", in quotes')

    def _check_currency(self) -> None:
        if bool(self.currency) != bool(self.exchange_rates):
            raise ValueError(
                "currency and exchange_rates go together: name the field that holds each loan's currency, and give "
                "what one unit of each is worth, such as { EUR = 1, JPY = 0.00625 }"
            )
        if self.currency is not None and self.exposure in (None, self.currency):
            raise ValueError("currency is that of the exposure: set `exposure` to the field of the amount")

    def _check_bands(self) -> None:
        for name, edges in self.bands.items():
            if name not in self.protected:
                raise ValueError(f"bands.{name}: add {name!r} to `protected`, or remove the entry")
            if not all(low < high for low, high in pairwise((-math.inf, *edges, math.inf))):
                raise ValueError(f"bands.{name}: list where each band begins, in rising order, such as [25, 40, 62]")

    def _check_input(self) -> None:
        known = {*self.score_fields, *self.label_fields, *self.plain_label_fields, *TAPE_FIELDS, *self.attributes}
        known.update(filter(None, [self.weight]))
        known.add("months_past_due")  # which takes the place of days_past_due
        for name, path in (entry for feed in FEEDS for entry in self.reading(feed).fields.items()):
            if name not in known:
                raise ValueError(
                    f"fields.{name} maps nothing that the model uses: choose from {', '.join(sorted(known))}"
                )
            if name != "id" and not isinstance(path, str):
                raise ValueError(f"fields.{name}: only `id` can be a list; give one field name")
        scores = self.reading("scores").fields
        if self.is_repeated and not isinstance(parts := scores.get("id", ""), str):
            for date_column in {scores.get("scored_at", "scored_at")}.intersection(parts):
                raise ValueError(
                    f'fields.id: with scoring = "repeated" an id names the account alone, so take {date_column!r} out '
                    "of it. A label names its score by `scored_at`"
                )
        labels = self.reading("labels")
        if self.label_feed != "tape" and (labels.default_days_past_due or labels.closed_when_absent):
            raise ValueError('default_days_past_due and closed_when_absent describe a tape: set label_feed = "tape"')
        if self.label_feed != "tape" and labels.default_months_past_due:
            raise ValueError('default_months_past_due describes a tape: set label_feed = "tape"')
        if labels.arrears_days_past_due and self.label_feed != "tape":
            raise ValueError(
                'arrears_days_past_due describes a tape: set label_feed = "tape", or give the labels an `arrears_at`'
            )
        if labels.arrears_days_past_due and labels.arrears_days is None:
            raise ValueError(
                "arrears_days_past_due: arrears come before a default, so make it less than default_days_past_due, "
                "or than 30 times default_months_past_due"
            )

    def _check_limits(self) -> None:
        _check_band(self.alpha_band)
        for band in (self.alpha_band, *(pin.alpha_band for pin in self.limits.values())):
            if band is not None and not band[0] < self.alpha < band[1]:
                raise ValueError(f"alpha_band {list(band)} leaves out alpha = {self.alpha}: widen the band")
        for segment in self.limits.keys() - {"all"}:
            if not any(_could_name(segment, family) for family in self.families):
                raise ValueError(
                    f'limits."{segment}" can match no segment: use "all" or a name such as "grade=A" '
                    "made of fields listed in `segments`"
                )

    def reading(self, feed: Feed) -> InputFormat:
        return self.input.of(feed, self.fields)

    @property
    def has_feeds(self) -> bool:
        """Whether it names a topic or a source, as a model that is only replayed does not."""
        return bool(self.scores_topic or self.labels_topic or self.sources)

    def missing_feed(self) -> str | None:
        """Describe a topic that was probably forgotten. Beside a source, the other feed can come over HTTP."""
        if self.sources or bool(self.scores_topic) == bool(self.labels_topic):
            return None
        return "has only one topic: set both scores_topic and labels_topic, or give the other feed under `sources`"

    @cached_property
    def polled(self) -> dict[Feed, Source]:
        """The sources that the daemon asks for events: queries and folders."""
        return {feed: source for feed, source in self.sources.items() if not source.http}

    @cached_property
    def decimal_marks(self) -> dict[Feed, DecimalMark | None]:
        return {feed: self.reading(feed).decimal for feed in FEEDS}

    @cached_property
    def conformal(self) -> Task:
        method = self.method or _METHODS[self.task][0]
        return Task(method, tuple(map(str, self.classes)), self.raps_penalty * (method == "raps"), self.raps_free_ranks)

    @property
    def variation(self) -> float:
        """`normal_variation`, or where it is not set, the usual one that an estimate starts from."""
        return _USUAL_VARIATION if self.normal_variation is None else self.normal_variation

    @property
    def has_pd(self) -> bool:
        return self.task == "default"

    @cached_property
    def has_scale(self) -> bool:
        """Whether the PDs come from grades or points."""
        return self.has_pd and self.reading("scores").scale is not None

    @property
    def is_repeated(self) -> bool:
        return self.scoring == "repeated"

    @property
    def score_fields(self) -> tuple[str, ...]:
        return "id", "scored_at", "probabilities" if self.classes else self.conformal.headline, "accepted"

    @property
    def label_fields(self) -> tuple[str, ...]:
        return LABEL_FIELDS if self.has_pd else ("id", self.conformal.outcome_field, "observed_at")

    @property
    def plain_label_fields(self) -> tuple[str, ...]:
        """The further fields that any label may have. A feature of the same name takes a field's place."""
        return tuple(name for name in PLAIN_LABEL_FIELDS if self.has_pd and name not in self.attributes)

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar(self.period, ZoneInfo(self.timezone))

    @cached_property
    def days(self) -> Calendar:
        return Calendar("day", self.calendar.zone)

    @cached_property
    def months(self) -> Calendar:
        return Calendar("month", self.calendar.zone)

    @cached_property
    def horizon_span(self) -> Span:
        return parse_span(self.horizon)

    @cached_property
    def wait(self) -> Span:
        """The time from the end of a cohort to its judgement."""
        return self.horizon_span + parse_span(self.grace)

    @property
    def horizon_micros(self) -> int:
        """The horizon's average length. Use `horizon_span` for a date."""
        return self.horizon_span.average

    @property
    def max_lag_seconds(self) -> float:
        return parse_duration(self.max_lag) / SECOND

    @property
    def wait_micros(self) -> int:
        """The wait's average length. Use `judged_at` or `first_unjudged` for a date."""
        return self.wait.average

    @cached_property
    def booking_micros(self) -> int | None:
        return None if self.booking_window is None else parse_duration(self.booking_window)

    def judged_at(self, cohort: int) -> int:
        return self.calendar.after_end(cohort, self.wait)

    def first_unjudged(self, at: int) -> int:
        """Return the first cohort that is judged after an instant."""
        return self.calendar.first_within(self.wait, at)

    def closed_between(self, start: int, end: int) -> int:
        """Return the microseconds from `start` until `end` in which the lender is closed."""
        if not self.closed_days or end <= start:
            return 0
        first, last = (to_datetime(at, self.days.zone).date() for at in (start, end - 1))
        closed = (day.toordinal() - 1 for day in closed_dates(self.closed_days, first, last))
        return sum(min(end, self.days.end(day)) - max(start, self.days.start(day)) for day in closed)

    def window_periods(self, window: str) -> int:
        return self.calendar.periods_in(parse_duration(window))

    @cached_property
    def families(self) -> tuple[tuple[str, ...], ...]:
        """The field combinations that divide the book; the empty one makes the segment `all`."""
        declared = ((entry,) if isinstance(entry, str) else entry for entry in self.segments)
        return tuple(dict.fromkeys([(), *declared]))

    @cached_property
    def finest_families(self) -> tuple[tuple[str, ...], ...]:
        """The families that no other divides further."""
        return tuple(one for one in self.families if not any(set(one) < set(other) for other in self.families))

    @cached_property
    def families_with_protected(self) -> tuple[tuple[str, ...], ...]:
        """The families, and one for each protected field: all that an alert's segment can belong to."""
        return tuple(dict.fromkeys([*self.families, *((name,) for name in self.protected)]))

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """The score and the features: the variables that are watched for shifts."""
        return tuple(dict.fromkeys([self.conformal.headline, *self.features]))

    @cached_property
    def searched_variables(self) -> tuple[str, ...]:
        """The PD, the segments' fields and then the features: the variables that weak spots are sought in."""
        fields = (name for family in self.families for name in family)
        return tuple(dict.fromkeys([self.conformal.headline, *fields, *self.features]))

    @cached_property
    def attributes(self) -> tuple[str, ...]:
        """The fields stored with a score beside the built-in ones."""
        named = self.exposure, self.currency, self.loss_given_default, self.version, self.ends_at, self.override
        return tuple(sorted({*self.describing_fields, *(name for name in named if name and isinstance(name, str))}))

    @cached_property
    def describing_fields(self) -> tuple[str, ...]:
        """The attributes that are compared with the reference. It need have no exposure or version."""
        names = {*self.features, *self.protected, *(name for family in self.families for name in family)}
        names.update(self.conformal.stored_outputs)
        return tuple(sorted(names if self.grade is None else names | {self.grade}))

    @cached_property
    def rates(self) -> dict[str, float]:
        """The exchange rates, by each currency's code in capitals."""
        return {code.strip().upper(): rate for code, rate in self.exchange_rates.items()}

    @property
    def verbatim_field(self) -> str | None:
        """The attribute that is not read as a number: the version, as 1.10 is not 1.1."""
        return None if self.version in self.describing_fields else self.version

    @cached_property
    def grouping_fields(self) -> tuple[str, ...]:
        """The attributes that outcomes are grouped by."""
        grouping = {self.grade_field, *self.protected, *(name for family in self.families for name in family)}
        return tuple(name for name in self.attributes if name in grouping)

    @cached_property
    def measured_fields(self) -> frozenset[str]:
        """The attributes in which a text such as `USD 1,250` is a number. In the others it is a name."""
        names = {*self.grouping_fields, *self.categorical, self.version, self.ends_at, self.override, self.currency}
        return frozenset(self.attributes) - names

    def binning_of(self, variable: str) -> tuple[bool, set[int | float | str]]:
        """Return the settings that a variable's bins depend on."""
        return variable in self.categorical, set(self.special_values.get(variable, ()))

    @cached_property
    def reported_fields(self) -> tuple[str, ...]:
        """The attributes that are read with an outcome."""
        wanted = {*self.grouping_fields, self.exposure, self.ends_at, *(self.features if self.has_pd else ())}
        return tuple(name for name in self.attributes if name in wanted)

    @cached_property
    def judged_fields(self) -> tuple[str, ...]:
        return tuple(
            dict.fromkeys([*self.reported_fields, *self.conformal.stored_outputs, *filter(None, [self.override])])
        )

    @cached_property
    def grade_field(self) -> str | None:
        return self.grade or ("grade" if "grade" in self.attributes else None)

    @property
    def scale_grades(self) -> tuple[str, ...]:
        """The declared grades, named as in the figures."""
        return tuple(map(str, self.rating_scale))


def _check_band(band: tuple[float, float] | None) -> None:
    if band is not None and not band[0] < band[1]:
        raise ValueError(f"alpha_band {list(band)}: give the low end first, such as [0.05, 0.15]")


def _could_name(segment: str, family: tuple[str, ...]) -> bool:
    return bool(family) and segment.startswith(f"{family[0]}=") and all(f",{f}=" in segment for f in family[1:])
