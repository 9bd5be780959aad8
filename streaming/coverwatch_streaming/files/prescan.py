"""Scanning a whole source before any of it is stored.

The scan infers conventions that must be the same for every row, such as the date order, and finds likely misreadings.
"""

from collections import Counter
from collections.abc import Collection, Iterable
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from coverwatch_monitor.arrays import Ints
from coverwatch_monitor.checks.headers import names_currency, names_owner
from coverwatch_monitor.checks.values import currencies_message
from coverwatch_monitor.settings.input import DateOrder, DecimalMark, Feed
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_shared.errors import InvalidEvent, quoted
from coverwatch_shared.numerals import read_number
from coverwatch_streaming.decoding.columns.column import Column, combinations
from coverwatch_streaming.decoding.columns.opening import opened
from coverwatch_streaming.decoding.decoder import Decoder
from coverwatch_streaming.decoding.dialect import Dialect
from coverwatch_streaming.decoding.field_mapping import LIFE_FIELDS, Layout
from coverwatch_streaming.decoding.parsers.timestamps import TimeReader
from coverwatch_streaming.decoding.parsers.vocabulary import word_of
from coverwatch_streaming.files.debezium_evidence import DebeziumEvidence
from coverwatch_streaming.files.delay_evidence import DelayEvidence
from coverwatch_streaming.files.exposure_evidence import ExposureEvidence
from coverwatch_streaming.files.format_inference import Cite, DateEvidence, EncodingEvidence, ValueEvidence, shown
from coverwatch_streaming.files.id_evidence import IdEvidence
from coverwatch_streaming.files.tables import Block, Piece, blocks_of

_ROWS_FOR_TYPES = 100
_FEWEST_FOR_A_PATTERN = 10
_PATTERN_SHARE = 0.05
_MOST_CURRENCIES = 20
_FEWEST_FOR_SEGMENT_SIZES = 50


class Survey:
    """Gathers evidence from a source's rows, and reports its dialect and its problems."""

    def __init__(self, settings: ModelSettings, feed: Feed, columns: Collection[str] | None) -> None:
        self._settings, self._feed = settings, feed
        self.layout = layout = Layout(settings, feed, columns)
        self._absent = tuple(name for name, path in layout.filters.items() if columns and not layout.has(path))
        self._opener = Decoder(settings, [], feed, columns, Dialect(absent_filters=self._absent))
        self.rows = 0
        self.dates, self.encoding = DateEvidence(), EncodingEvidence()
        numbers: list[str] = [name for name in ("pd", "days_past_due", "prediction", "value") if name in layout.path]
        numbers += [settings.weight] if settings.weight in layout.path else []
        self.values = {
            name: ValueEvidence(settings.max_categories, name in settings.measured_fields)
            for name in [*numbers, *layout.attributes]
        }
        for name in (settings.verbatim_field, settings.ends_at):
            self.values.pop(name or "", None)
        self._debezium, self._is_topic = DebeziumEvidence(layout.reading), columns is None
        self._exposures, self._delays = ExposureEvidence(), DelayEvidence()
        others = [name for name in columns or () if feed == "scores" and name not in layout.id_paths]
        times = [layout.path["scored_at"]] if settings.is_repeated and feed == "scores" else []
        self._ids = IdEvidence(layout.id_paths, times, {name: [] for name in others if names_owner(name)})
        # The checks on samples see the columns that are stored.
        self._currencies = {
            name: set[str]() for name in others if names_currency(name) and name not in layout.all_paths
        }
        self._present: set[str] = set()
        self._pds_above_one, self._pd_example = 0, ""
        self._label_codes: Counter[Any] = Counter()
        self._segments: dict[tuple[str, ...], set[int]] = {
            family: set() for family in settings.families[1:] if feed != "labels"
        }

    def observe(self, pieces: Iterable[Piece]) -> "Survey":
        """Scan the rows, stopping early if there are too many segments or categories."""
        for block in blocks_of(pieces):
            self._observe(block)
            if self._past_limit():
                break
        return self

    @property
    def dialect(self) -> Dialect:
        layout = self.layout
        numeric = [
            name
            for name, seen in self.values.items()
            if seen.has_numbers and seen.has_placeholders and not seen.categories
        ]
        task = self._settings.conformal
        has_output = any(
            layout.has(layout.paths_of(name)[0]) for name in (self._settings.score_fields[2], *task.stored_outputs)
        )
        has_scores = has_output and layout.has(layout.paths_of("scored_at")[0])
        plain = [name for name in self._settings.plain_label_fields if has_scores and name != "loss"]
        label_fields = task.outcome_field, "defaulted_at", *plain
        has_labels = any(layout.has(layout.paths_of(name)[0]) for name in label_fields)
        combined = has_labels and (has_scores or self._feed == "reference")
        debezium = self._opener.envelopes.debezium.has_met_decimals
        return Dialect(self._date_order, self._decimal, tuple(numeric), self._absent, combined, debezium)

    def misreadings(self) -> list[str]:
        """Describe the problems that would store wrong values, whether the source is a file or a topic."""
        found = [self._past_limit(), self._percentages(), self._other_codes(), self._ids.problem()]
        found += self._debezium.undeclared_decimals() if self._is_topic else []
        return [problem for problem in found if problem]

    def ambiguities(self) -> list[str]:
        """Describe what the user must declare because the file leaves it open: encoding, date order or decimal mark."""
        found = [self._other_encoding(), self._unknown_order(), self._unknown_decimal()]
        return [problem for problem in found if problem]

    def notes(self) -> list[str]:
        """Describe oddities that do not stop the load."""
        notes = [f"it has no field {name!r}, so input.where takes all its rows" for name in self._absent]
        notes += self._exposures.notes(self.rows)
        if self._settings.exposure and not self._settings.currency:
            written = {self.layout.path.get(self._settings.exposure, ""): self._exposures.currencies}
            for name, found in (self._currencies | written).items():
                notes += filter(None, [currencies_message(sorted(found), name, self._settings)])
        if self._is_topic:
            notes += self._debezium.doubtful_times(self._settings.timezone)
        else:  # files seldom come from Debezium, so the likeness stops no load
            notes += self._debezium.undeclared_decimals()
        if self._delays.rows:
            reading = self.layout.reading
            times = TimeReader(
                self._settings.calendar.zone, reading.date_order or self._date_order, reading.time_format
            )
            notes += self._delays.notes(self.layout.path["days_past_due"], reading, times.read)
        for name in self._settings.describing_fields if self._feed == "reference" else self.layout.attributes:
            if self.rows and name not in self._present and name not in self._settings.conformal.stored_outputs:
                notes.append(f"{self.layout.path[name]!r} is empty in every row: check its name under `fields`")
        for name in self.layout.plain_fields:
            mapped = name in self.layout.reading.fields and name in self.layout.path
            if mapped and self.rows and name not in self._present and not self.layout.has_field(name):
                notes.append(f"it has no field {self.layout.path[name]!r}, so its labels have no {name}")
        of_defaults = self._feed == "labels" and self._settings.label_feed == "defaults_only"
        if of_defaults and self.layout.lacks_outcomes and {"arrears_at", "observed_at"} <= self._present:
            notes.append(
                "it has neither `default` nor `defaulted_at`, so a row with `arrears_at` is no default, and any other "
                "dated row is one. If that is wrong, add a column `default`"
            )
        if of_defaults and self.layout.lacks_outcomes and (given := self._present.intersection(LIFE_FIELDS)):
            notes.append(
                f"it has neither `default` nor `defaulted_at`, so its rows give only {' and '.join(sorted(given))}. "
                "If they are defaults, add a column `default`"
            )
        for family, seen in self._segments.items():
            if self.rows >= _FEWEST_FOR_SEGMENT_SIZES and len(seen) > self.rows / 2:
                notes.append(_too_fine(family, f"{len(seen):,} values in {self.rows:,} rows"))
        return notes

    def _observe(self, block: Block) -> None:
        rows, places, _ = opened(self._opener, block.parsed)
        self.rows += len(rows)
        columns = rows.columns_at(self.layout.all_paths)
        for name, path in [*self.layout.path.items(), *(("id", path) for path in self.layout.id_paths)]:
            self._observe_field(name, path, columns[path], partial(_cite, path, block, places, columns[path]))
        self._ids.observe(rows)
        for name, currencies in self._currencies.items():
            currencies.update(islice(filter(None, map(str.upper, rows.column(name).texts)), _MOST_CURRENCIES))
        named = {name: columns[path] for name, path in self.layout.path.items()}
        if self._feed == "labels" and "days_past_due" in named:
            ids = [columns[path] for path in self.layout.id_paths]
            self._delays.observe(ids, named["observed_at"], named["days_past_due"])
        for family, seen in self._segments.items():
            firsts, _ = combinations([named[name] for name in family])
            seen.update(map(hash, zip(*(map(str, named[name].take(firsts).values) for name in family), strict=True)))

    def _observe_field(self, name: str, path: str, column: Column, cite: Cite) -> None:
        if name not in self._present and column.passing(lambda value: value not in (None, "")).any():
            self._present.add(name)
        if not column.is_ascii:
            self.encoding.observe(column.values, cite)
        if path in self.layout.time_paths:
            self.dates.observe_column(column, cite)
            self._debezium.observe_times(column.head(_ROWS_FOR_TYPES), cite)
        if name in self.values:
            self.values[name].observe_column(column, cite)
            self._debezium.observe_values(path, column, cite)
            if not self.values[name].has_numbers:
                self.values[name].has_numbers = any(type(one) in (int, float) for one in column.head(_ROWS_FOR_TYPES))
        if name == "pd" and self.layout.reading.pd_scale is None:
            odd = column.where(~(column.numbers(self._decimal or ".") <= 1))
            no_scores = self._opener.pds.no_scores
            above = odd.where(odd.passing(lambda value: _looks_like_percent(value) and word_of(value) not in no_scores))
            self._pds_above_one += len(above)
            self._pd_example = self._pd_example or (cite(above.values[0]) if len(above) else "")
        if name == self._settings.exposure and self._feed == "scores":
            self._exposures.observe(column, cite)
        if name == "default" and len(self._label_codes) < 100:
            codes, places = column.distinct
            for code, count in zip(codes, np.bincount(places).tolist(), strict=True):
                if type(code) in (str, int, float):
                    self._label_codes[code] += count

    @property
    def _date_order(self) -> DateOrder | None:
        if len(self.dates.proofs) == 1:
            return next(iter(self.dates.proofs))
        # Where day and month are always equal, either order gives the same dates.
        return "day_first" if self.dates.firsts and not self._unknown_order() else None

    @property
    def _decimal(self) -> DecimalMark | None:
        # A PD is often formatted apart from the other numbers, so its mark counts only if they show none.
        marks = {mark for name, seen in self.values.items() if name != "pd" for mark in seen.proofs}
        marks = marks or {mark for seen in self.values.values() for mark in seen.hints}
        marks = marks or set(self.values["pd"].proofs if "pd" in self.values else ())
        return marks.pop() if len(marks) == 1 else None

    def _unknown_order(self) -> str | None:
        reading, dates = self.layout.reading, self.dates
        if reading.date_order or "%" in (reading.time_format or ""):
            return None
        remedy = 'set input.date_order to "day_first" or "month_first"'
        if len(dates.proofs) == 2:
            day, month = dates.proofs["day_first"], dates.proofs["month_first"]
            return f"its dates disagree: {day} begins with the day, and {month} with the month. Correct it, or {remedy}"
        if dates.short_year:
            return f"{dates.short_year} could begin with the day, the month or the year: {remedy}, or input.time_format"
        if dates.doubtful and not dates.proofs:
            return f"{dates.doubtful} could begin with the day or the month, and no date settles which: {remedy}"
        return None

    def _unknown_decimal(self) -> str | None:
        if self.layout.reading.decimal or self._decimal:
            return None
        mixed = any("," in seen.proofs for seen in self.values.values())
        for name, seen in self.values.items():
            if name != "pd" and (example := seen.doubtful.get(",") or (mixed and seen.doubtful.get("."))):
                return f'{example} could have a decimal mark or a thousands mark: set input.decimal to "," or "."'
        return None

    def _other_encoding(self) -> str | None:
        if not self.encoding.is_another:
            return None
        return (
            f"it is not {self.layout.reading.encoding or 'UTF-8'} text. If {self.encoding.example} reads right, set "
            'input.encoding = "cp1252"; else name its code page there, such as "cp1250" or "cp1251"'
        )

    def _percentages(self) -> str | None:
        count = self._pds_above_one
        if not (self._is_pattern(count) or count > max(1, self.rows / 2)):
            return None
        return (
            f"its PDs look like percentages: {count:,} of {self.rows:,} lie between 1 and 100, such as "
            f'{self._pd_example}. Set input.pd_scale = "percent", or "probability" to have those set aside'
        )

    def _other_codes(self) -> str | None:
        """Describe label codes other than 0 and 1. With 1 for good and 2 for bad, each 1 would be read as a default."""
        reading, codes = self.layout.reading, Counter[Any]()
        for value, count in self._label_codes.items():
            with suppress(InvalidEvent):
                codes[word_of(value)] += count
        others = {code: count for code, count in codes.items() if type(code) in (int, float) and code not in (0, 1)}
        strays = sum(others.values())
        if reading.default_values or not codes[1] or not (self._is_pattern(strays) or (strays > 1 and not codes[0])):
            return None
        listed = ", ".join(map(str, sorted(code for code in codes if type(code) in (int, float) and codes[code])[:8]))
        return (
            f"{self.layout.path['default']} holds the codes {listed}, so 1 may not mean a default: "
            "list them in input.default_values and good_values"
        )

    def _is_pattern(self, count: int) -> bool:
        return count >= max(_FEWEST_FOR_A_PATTERN, _PATTERN_SHARE * self.rows)

    def _past_limit(self) -> str | None:
        settings = self._settings
        if sum(map(len, self._segments.values())) >= settings.max_segments and self._segments:
            family = max(self._segments, key=lambda family: len(self._segments[family]))
            values, limit = len(self._segments[family]), f"max_segments = {settings.max_segments:,}"
            if values > max(self.rows / 2, _FEWEST_FOR_SEGMENT_SIZES):
                return f"{_too_fine(family, f'{values:,} values in the first {self.rows:,} rows')}, or raise {limit}"
            return f"it has more segments than {limit}, most of them by {' with '.join(family)}: raise that limit"
        for name, seen in self.values.items():
            if len(seen.categories) > settings.max_categories and name in settings.features:
                return (
                    f"the feature {name!r} has more than max_categories = {settings.max_categories:,} different texts, "
                    "as ids and free text have: remove it from `features`, or raise that limit"
                )
        return None


def _cite(path: str, block: Block, places: Ints, column: Column, value: Any) -> str:
    (row,) = block.rows([int(places[column.values.index(value)])])
    return f"{path} {quoted(shown(value))} at {row.position}"


def _looks_like_percent(value: Any) -> bool:
    if type(value) is str:
        if "%" in value:
            return False
        value = read_number(value.strip(), "," if "," in value else ".")
    return type(value) in (int, float) and 1 < value <= 100


def _too_fine(family: tuple[str, ...], counted: str) -> str:
    return (
        f"the segment field {' with '.join(map(repr, family))} has about a value per loan ({counted}): "
        "move it from `segments` to `features`, or group its values"
    )
