"""A simulated book as the events that a lender's systems would send, in files or on Kafka."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from kafka import KafkaProducer

from coverwatch_monitor.arrays import Floats, Ints
from coverwatch_monitor.data.loans import TEXT_FLOOR, Loans
from coverwatch_monitor.times import DAY, NEVER

Event = dict[str, Any]
_CHUNK = 50_000


def score_events(loans: Loans, fields: Sequence[str]) -> Iterator[Event]:
    for rows in _chunks(np.arange(len(loans))):
        yield from as_events({"id": _ids(rows), **score_columns(loans.take(rows), fields)})


def label_times(loans: Loans, horizon_days: int) -> Ints:
    """Return when each loan's label becomes known.

    That is when its default is reported, at the horizon if it is repaid, and never if it was declined.
    """
    return np.where(loans.accepted, np.minimum(loans.reported_at, loans.scored_at + horizon_days * DAY), NEVER)


def label_events(loans: Loans, horizon_days: int, until: int = NEVER) -> Iterator[Event]:
    """Yield the labels known before `until`, in the order they become known."""
    known_at = label_times(loans, horizon_days)
    order = np.argsort(known_at, kind="stable")
    for rows in _chunks(order[known_at[order] < until]):
        yield from as_events(
            {"id": _ids(rows), "default": loans.outcome[rows].tolist(), "observed_at": as_times(known_at[rows])}
        )


def arrears_events(loans: Loans, until: int = NEVER) -> Iterator[Event]:
    """Yield a label without an outcome for each loan that fell behind before `until`, in order of time."""
    if loans.arrears_at is not None:
        order = np.argsort(loans.arrears_at, kind="stable")
        for rows in _chunks(order[loans.arrears_at[order] < until]):
            yield from as_events({"id": _ids(rows), "arrears_at": as_times(loans.arrears_at[rows])})


def reference_events(loans: Loans, fields: Sequence[str], horizon_days: int) -> Iterator[Event]:
    """Yield the rows of a reference file: each score together with its label."""
    known_at, columns = label_times(loans, horizon_days), score_columns(loans, fields)
    if loans.arrears_at is not None:
        columns["arrears_at"] = np.where(loans.arrears_at < NEVER, as_times(loans.arrears_at), "").tolist()
    for event, outcome, at in zip(as_events(columns), loans.outcome.tolist(), as_times(known_at), strict=True):
        yield event | (
            {"default": outcome, "observed_at": at} if event["accepted"] else {"default": None, "observed_at": None}
        )


def write_csv(path: Path, events: Iterable[Event]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        for number, event in enumerate(events):
            if number == 0:
                writer.writerow(event)
            writer.writerow(event.values())


def produce(producer: KafkaProducer, topic: str, events: Iterable[Event]) -> None:
    """Send events to a topic, keyed by id, and wait until the broker has them all."""
    produce_to_topics(producer, ((topic, event) for event in events))


def produce_to_topics(producer: KafkaProducer, events: Iterable[tuple[str, Event]]) -> None:
    """Send each event to the topic beside it, and wait until the broker has them all."""
    failures: list[Exception] = []
    for topic, event in events:
        producer.send(topic, msgspec.json.encode(event), key=event["id"].encode()).add_errback(failures.append)
    producer.flush()
    if failures:
        raise failures[0]


def score_columns(loans: Loans, fields: Sequence[str]) -> dict[str, list[Any]]:
    return {
        "scored_at": as_times(loans.scored_at),
        "pd": np.round(loans.pd, 8).tolist(),
        "accepted": loans.accepted.astype(int).tolist(),
        **{name: _values(loans.fields[name], loans.texts) for name in fields},
    }


def _chunks(rows: Ints) -> Iterator[Ints]:
    return (rows[start : start + _CHUNK] for start in range(0, len(rows), _CHUNK))


def as_events(columns: dict[str, list[Any]]) -> Iterator[Event]:
    return (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))


def _ids(rows: Ints) -> list[str]:
    return [f"L{row:09}" for row in rows.tolist()]


def as_times(times: Ints) -> list[str]:
    return np.datetime_as_string(times.astype("datetime64[us]"), "s", "UTC").tolist()  # type: ignore[no-any-return]


def _values(column: Floats, texts: dict[float, str]) -> list[Any]:
    return [
        texts[value] if value >= TEXT_FLOOR else int(value) if value.is_integer() else value
        for value in column.tolist()
    ]
