"""A sample of a file's or a topic's rows, as columns."""

import random
import re
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from coverwatch.onboarding.column_names import NAMES
from coverwatch.onboarding.dry_run import TOPIC_RECORDS
from coverwatch_monitor.checks.headers import snake_case
from coverwatch_monitor.data.loans import Value
from coverwatch_monitor.data.values.codes import Coding, propose_coding
from coverwatch_monitor.errors import CoverwatchError
from coverwatch_monitor.settings.input import DateOrder, DecimalMark, InputFormat
from coverwatch_shared.errors import InvalidEvent
from coverwatch_shared.values import is_placeholder, read_attribute, read_name
from coverwatch_streaming.decoding.debezium import ADDED_FIELDS
from coverwatch_streaming.decoding.envelopes import Envelopes
from coverwatch_streaming.decoding.field_mapping import KAFKA_KEY, lookup
from coverwatch_streaming.decoding.json_events import Record
from coverwatch_streaming.decoding.parsers.timestamps import TimeReader
from coverwatch_streaming.decoding.parsers.vocabulary import word_of
from coverwatch_streaming.files.format_inference import EncodingEvidence, ValueEvidence
from coverwatch_streaming.files.lakes import folder_columns
from coverwatch_streaming.files.reading import read_rows
from coverwatch_streaming.files.rows import Request
from coverwatch_streaming.kafka.deserializer import Deserializer, registry_of
from coverwatch_streaming.kafka.sampling import sample_topic
from coverwatch_streaming.kafka.settings import KafkaSettings

_MOST_CELLS = 1_500_000
_MOST_ROWS_READ = 2_000_000
_MOST_PARTITIONS = 50
_MOST_FILES, _ACCOUNT_ROWS = 6, 10_000
_KNOWN_NAMES = frozenset(name for names in NAMES.values() for name in names)
_DEEPEST = 4
_ENVELOPE_KEYS = ("schema", "payload", "before", "after", "source", "op", "ts_ms", "ts_us", "ts_ns", "transaction")
_MOSTLY, _STRAY_SHARE = 0.8, 0.02
_SHEET_ERROR = re.compile(r"#[A-Z/0_]+[!?]|Err:\d+")
WESTERN = "cp1252"
NUMBERED = "column_"


def is_sheet_error(value: Any) -> bool:
    """Return whether a value is a spreadsheet's error, such as `#DIV/0!`."""
    return isinstance(value, str) and bool(_SHEET_ERROR.fullmatch(value))


@dataclass(eq=False)
class ColumnProfile:
    """The sampled values of one column. `path` is its name, dotted if it is nested."""

    path: str
    raw: list[Any]  # one for each row of the sample
    decimal: DecimalMark = "."

    @cached_property
    def counts(self) -> Counter[Value]:
        """How often each value occurs, leaving out blanks."""
        return self._counted(read_attribute)

    @cached_property
    def coding(self) -> Coding:
        """How its values would best be binned."""
        name = self.path.rpartition(".")[2]
        as_codes = propose_coding(name, self._counted(read_name))  # which keeps the zero of 02134
        return as_codes if as_codes.categorical else propose_coding(name, self.counts)

    @cached_property
    def cells(self) -> Counter[Any]:
        """How often each value occurs as it is written."""
        try:
            return Counter(self.raw)
        except TypeError:
            return Counter(value for value in self.raw if not isinstance(value, list | dict))

    def _counted(self, read: Callable[[Any, DecimalMark], Value]) -> Counter[Value]:
        counts: Counter[Value] = Counter()
        for value, count in self.cells.items():
            with suppress(InvalidEvent):
                counts[read(value, self.decimal)] += count
        counts.pop(None, None)
        return counts

    @cached_property
    def numbers(self) -> list[float]:
        """The distinct numbers in order, if the column holds numbers but for some bad cells. Else an empty list."""
        numbers = sorted(value for value in self.counts if isinstance(value, int | float))
        texts = (value for value in self.counts if isinstance(value, str) and not is_placeholder(value))
        others = sum(self.counts[text] for text in texts if not is_sheet_error(text))
        count = sum(self.counts[number] for number in numbers)
        return numbers if count >= _MOSTLY * (count + others) else []

    @property
    def has_log_odds(self) -> bool:
        """Whether it has fractions below zero, as no probability and no scorecard does."""
        return sum(number < 0 and number % 1 > 0 for number in self.numbers) > 3 and self.numbers[-1] < 100

    @cached_property
    def values(self) -> list[Value]:
        """The distinct values, ignoring case, the commonest first."""
        distinct: dict[Value, Value] = {}
        for value, _ in self.counts.most_common():
            distinct.setdefault(word_of(value), value)
        return [value for value in distinct.values() if not is_placeholder(value)]

    @cached_property
    def strays(self) -> set[Value]:
        """A spreadsheet's errors, and the values that occur once, if those are few."""
        once = {value for value, count in self.counts.items() if count == 1}
        errors = {value for value in self.counts if is_sheet_error(value)}
        return errors.union(once if len(once) <= _STRAY_SHARE * self.counts.total() else ())

    @property
    def words(self) -> str:
        """The whole path in snake case. R writes a name's spaces as dots, so its last part may mislead."""
        return snake_case(self.path)

    def share(self, test: Callable[[float], bool]) -> float:
        """Return the share of the rows with a number whose number passes a test."""
        total = sum(self.counts[number] for number in self.numbers)
        return sum(self.counts[number] for number in self.numbers if test(number)) / max(1, total)

    @cached_property
    def texts(self) -> set[str]:
        return {value for value in self.cells if isinstance(value, str)}

    @property
    def filled(self) -> float:
        """The share of rows that have a value."""
        return self.counts.total() / len(self.raw)

    @property
    def uniqueness(self) -> float:
        """The number of distinct values over the number of values."""
        return len(self.counts) / max(1, self.counts.total())

    def times(
        self,
        order: DateOrder | None,
        time_format: str | None = None,
        rows: int | None = None,
        *,
        may_be_ahead: bool = False,
    ) -> list[int | None]:
        """Read the values as times, with None for any that is not one. `rows` limits how many are read."""
        read = TimeReader(ZoneInfo(str(UTC)), order, time_format, may_be_ahead=may_be_ahead).read
        times = list[int | None]()
        for value in self.raw[:: 1 if rows is None else 1 + len(self.raw) // rows]:
            try:
                times.append(read(value))
            except InvalidEvent:
                times.append(None)
        return times

    @cached_property
    def holds_times(self) -> bool:
        spread = self.raw[:: 1 + self.counts.total() // 1000]
        sample = ColumnProfile("", [value for value in spread if not is_placeholder(value)])
        readable = [sample.times(order, rows=100) for order in ("day_first", "month_first")]
        return any(times and times.count(None) < len(times) / 5 for times in readable)


@dataclass
class Profile:
    """The sampled columns of one file or topic."""

    name: str
    is_topic: bool
    columns: dict[str, ColumnProfile]
    encoding: str | None = None
    has_deletes: bool = False
    binary_key: bool = False
    stride: int = 1  # the sample has one row in so many
    header: tuple[str, ...] = ()  # the names given to the columns of a file that has none
    found: dict[str, ColumnProfile] = field(default_factory=dict)  # the column of each built-in field
    named: dict[str, str] = field(default_factory=dict)  # the paths that the user gave for some of those


def partitions_among(files: list[Path]) -> list[Path]:
    """Return some of the files to sample if they are partitions, each with one value of a column, and else none."""
    if len({tuple(folder_columns(file).items()) for file in files}) < 2:
        return []
    # At random, since a fixed step could fall in with the order of the folders.
    return sorted(random.Random(0).sample(files, min(len(files), _MOST_PARTITIONS)))


def profile_file(
    path: Path, feed: str = "", encoding: str | None = None, header: tuple[str, ...] = (), parts: Sequence[Path] = ()
) -> Profile:
    """Sample a file, or else the `parts` of its table.

    Without a header, its columns are numbered. If it is not UTF-8, it is read as cp1252.
    """
    files = parts or [path]
    widths: list[int] = []
    request = Request(_KNOWN_NAMES, feed, encoding, all_columns=True, columns=header, on_no_header=widths.append)
    rows = (row for file in files for row in islice(read_rows(file, request), _MOST_ROWS_READ // len(files)))
    try:
        profile = _profile(str(path), False, (row.record for row in rows))
    except CoverwatchError:
        if header or not widths or widths[0] < 2:
            raise
        return profile_file(path, feed, encoding, tuple(f"{NUMBERED}{at + 1}" for at in range(widths[0])), parts)
    profile.header = header
    evidence = EncodingEvidence()
    for column in profile.columns.values():
        evidence.observe([column.path, column.path, *column.raw], str)
    if encoding is None and evidence.is_another:
        profile = profile_file(path, feed, WESTERN, header, parts)
        profile.encoding = WESTERN
    return profile


def profile_accounts(first: Profile, id_path: str, paths: list[Path]) -> Profile:
    """Sample all the rows of some ids, from the first few files. `first` is the profile of the first file."""
    paths = [path for path in paths[:_MOST_FILES] if path.is_file()]
    if not paths or (len(paths) == 1 and first.stride == 1):
        return first
    request = Request(_KNOWN_NAMES, "scores", first.encoding, all_columns=True, columns=first.header)
    one_in = max(1, first.stride * len(paths) * len(first.columns[id_path].raw) // _ACCOUNT_ROWS)
    rows = (row for path in paths for row in islice(read_rows(path, request), 2 * _MOST_ROWS_READ // len(paths)))
    records = (row.record for row in rows if not isinstance(row.record, InvalidEvent))
    try:
        return _profile(
            first.name, False, (one for one in records if not zlib.crc32(ascii(lookup(one, id_path)).encode()) % one_in)
        )
    except CoverwatchError:
        return first


def profile_topic(kafka: KafkaSettings, topic: str) -> Profile:
    """Sample the first and last records of a topic, with each one's key as a column."""
    deserializer, binary_key = Deserializer(registry_of(kafka), topic), False

    def records() -> Iterator[Record | InvalidEvent]:
        nonlocal binary_key
        for message in sample_topic(kafka, topic, TOPIC_RECORDS)[0]:
            try:
                record = deserializer.read(message.value, message)
            except InvalidEvent as error:
                yield error
                continue
            try:
                record[KAFKA_KEY] = deserializer.key_of(message)
            except InvalidEvent:
                binary_key = len(message.key) in (4, 8)
                record[KAFKA_KEY] = int.from_bytes(message.key) if binary_key else None
            yield record

    profile = _profile(f"the topic {topic}", True, records())
    profile.binary_key = binary_key
    return profile


def _profile(name: str, is_topic: bool, records: Iterable[Record | InvalidEvent]) -> Profile:
    """Build a profile from evenly spread records. Whenever there are too many, every other one is dropped."""
    envelopes, rows, stride = Envelopes(InputFormat(deletes="ignore"), [], []), list[Record](), 1
    has_deletes, problem = False, "it has no events"
    for number, record in zip(range(_MOST_ROWS_READ), records, strict=False):
        if number % stride:
            continue
        try:
            if isinstance(record, InvalidEvent):
                raise record
            row = envelopes.open(record)
        except InvalidEvent as error:
            problem = str(error)
            continue
        if row is None:
            has_deletes = True
            continue
        inner = row["after"] if isinstance(row.get("after"), dict) else {}
        if row is not record:
            added = ADDED_FIELDS if record.keys().isdisjoint(("payload", "op")) else (*ADDED_FIELDS, *_ENVELOPE_KEYS)
            row = {key: row[key] for key in row if key not in added or key in inner}
        rows.append(dict(_flattened(row)))
        if len(rows) * len(rows[0]) > _MOST_CELLS:
            rows, stride = rows[::2], 2 * stride
    if not rows:
        raise CoverwatchError(f"nothing can be proposed from {name}: {problem}")
    paths = dict.fromkeys(path for row in rows[:: 1 + len(rows) // 2000] for path in row if path)
    columns = {path: ColumnProfile(path, [row.get(path) for row in rows]) for path in paths}
    _set_decimal_marks(columns.values())
    return Profile(name, is_topic, columns, None, has_deletes, stride=stride)


def _set_decimal_marks(columns: Iterable[ColumnProfile]) -> None:
    """Give each column the mark that its own values prove, or else the one that the other columns do."""
    proven = {}
    for column in columns:
        spread = column.raw[:: 1 + len(column.raw) // 500]
        (evidence := ValueEvidence(0)).observe({cell for cell in spread if isinstance(cell, str)}, str)
        proven[column] = set(evidence.proofs)
    for column, marks in proven.items():
        column.decimal = "," if (marks or set().union(*proven.values())) == {","} else "."


def _flattened(record: Record, prefix: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict) and depth < _DEEPEST:
            yield from _flattened(value, f"{prefix}{key}.", depth + 1)
        elif key == KAFKA_KEY or not key.startswith("$"):
            yield prefix + key, value
