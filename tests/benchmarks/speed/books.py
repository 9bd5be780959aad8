"""Writes a simulated book's CSV files through Arrow, at about a second for each million loans."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from coverwatch.simulation.events import label_times
from coverwatch.simulation.portfolio import simulate_book
from coverwatch_monitor.data.loans import TEXT_FLOOR
from coverwatch_monitor.times import BEGINNING, NEVER, to_datetime

FEEDS = ("scores", "labels")


class Book:
    """The events that `score_events` and `label_events` give, for a book in which every applicant is accepted."""

    def __init__(self, scenario, fields):
        loans = simulate_book(scenario)
        known_at = label_times(loans, 365)
        self.loans, self.newest_event = len(loans), to_datetime(known_at.max())
        self._rows = {"scores": np.arange(len(loans)), "labels": np.argsort(known_at, kind="stable")}
        self._times = {"scores": loans.scored_at, "labels": known_at[self._rows["labels"]]}
        self._columns = {
            "scores": {
                "scored_at": _times(loans.scored_at),
                "pd": np.round(loans.pd, 8),
                "accepted": loans.accepted.astype(np.int8),
                **{name: _values(loans.fields[name], loans.texts) for name in fields},
            },
            "labels": {
                "default": loans.outcome[self._rows["labels"]],
                "observed_at": _times(known_at[self._rows["labels"]]),
            },
        }

    def write(self, folder, times=1, random_ids=False, span=(BEGINNING, NEVER)):
        """Write the span's events `times` over, each with ids of its own. Returns the arguments for `replay`."""
        arguments = {feed: [] for feed in FEEDS}
        for copy in range(times):
            ids = _uuids(self.loans, copy) if random_ids else _rising_ids(self.loans, copy)
            for feed in FEEDS:
                table, path = pa.table({"id": ids.take(self._rows[feed]), **self._columns[feed]}), f"{feed}-{copy}.csv"
                first, end = np.searchsorted(self._times[feed], span)
                with (folder / path).open("wb") as file:
                    file.write(",".join(table.column_names).encode() + b"\n")
                    csv.write_csv(table[first:end], file, csv.WriteOptions(include_header=False, quoting_style="none"))
                arguments[feed] += [f"--{feed}", folder / path]
        return [*arguments["scores"], *arguments["labels"]]


def _rising_ids(count, copy):
    numbers = pa.array(np.arange(count) + copy * count).cast(pa.string())
    return pc.binary_join_element_wise("L", pc.utf8_lpad(numbers, 9, "0"), "")


def _uuids(count, seed):
    digits = np.frombuffer(np.random.default_rng(seed).bytes(16 * count).hex().encode(), np.uint8).reshape(count, 32)
    return pa.array(np.insert(digits, [8, 12, 16, 20], ord("-"), axis=1).view("S36").ravel()).cast(pa.string())


def _times(micros):
    text = pa.array((micros // 10**6).astype("datetime64[s]")).cast(pa.string())
    return pc.binary_join_element_wise(pc.replace_substring(text, " ", "T"), "Z", "")


def _values(column, texts):
    if not (column >= TEXT_FLOOR).all():
        return column
    codes, position = np.unique(column, return_inverse=True)
    return pa.array([texts[code] for code in codes.tolist()]).take(position)
