"""Reads labelled tables, by the same rules as the monitor reads files."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coverwatch.services.dataframes import Data
from coverwatch_monitor.arrays import Floats, Ints
from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.settings.input import DecimalMark, InputFormat
from coverwatch_shared.errors import InvalidEvent, quoted
from coverwatch_shared.values import is_placeholder, read_attribute, read_name
from coverwatch_streaming.decoding.dialect import folded, spellings
from coverwatch_streaming.decoding.parsers.vocabulary import LabelValue, label_words, word_of
from coverwatch_streaming.files.format_inference import ValueEvidence
from coverwatch_streaming.files.reading import read_rows
from coverwatch_streaming.files.rows import Request


@dataclass(frozen=True)
class Labelled:
    """A table of loans, and the outcome of each."""

    frame: pd.DataFrame
    y: Floats  # 1 for a default, a number, or the position of a class

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: Ints) -> "Labelled":
        return Labelled(self.frame.iloc[rows].reset_index(drop=True), self.y[rows])

    def halves(self, seed: int) -> tuple["Labelled", "Labelled"]:
        """Split the loans at random in two halves."""
        order, cut = np.random.default_rng(seed).permutation(len(self)), round(len(self) / 2)
        return self.take(np.sort(order[:cut])), self.take(np.sort(order[cut:]))

    def joined(self, other: "Labelled") -> "Labelled":
        return Labelled(pd.concat([self.frame, other.frame], ignore_index=True), np.concatenate([self.y, other.y]))


def load_table(data: Data, needed: Sequence[str], encoding: str | None = None) -> pd.DataFrame:
    """Read a DataFrame or a file, and check that it has the `needed` columns.

    They are renamed to the spelling asked for.
    """
    if isinstance(data, pd.DataFrame):
        frame, name = data.rename(columns=str).reset_index(drop=True), "the table"
    else:
        frame, name = _read(Path(data), needed, encoding), os.fspath(data)
    found = spellings(needed, frame.columns)
    if missing := [column for column in needed if column not in found]:
        has = ", ".join(map(repr, frame.columns[:30]))
        raise UsageError(f"{name} has no column {', '.join(map(repr, missing))} (it has {has}): check the names given")
    return frame.rename(columns={spelled: wanted for wanted, spelled in found.items()})


def feature_columns(frame: pd.DataFrame, target: str) -> list[str]:
    """Return all of a table's columns but the target, the id and the time."""
    return [name for name in frame.columns if name != target and folded(name) not in ("id", "scoredat")]


def default_flags(column: pd.Series, default_values: Sequence[Any] = ()) -> Floats:
    """Return 1 for each default, 0 for each good loan and NaN for each blank.

    With `default_values`, every other value is good.
    """
    wanted, words = {word_of(value) for value in default_values}, label_words(InputFormat())

    def flag(value: Any) -> float:
        if wanted:
            return float(word_of(value) in wanted)
        try:
            return {LabelValue.DEFAULT: 1.0, LabelValue.GOOD: 0.0, None: np.nan}[words.read(value)]
        except InvalidEvent:
            raise UsageError(
                f"{column.name} holds {quoted(value)}, which is not 1 or 0: say what means a default with "
                "--default-value"
            ) from None

    flags: Floats = (
        column.astype(object)
        .map({value: flag(value) for value in column.dropna().astype(object).unique().tolist()})
        .to_numpy(float)
    )
    if len(set(flags[~np.isnan(flags)])) < 2:
        raise UsageError(
            f"{column.name} does not hold both defaults and good loans: check --target and --default-value"
        )
    return flags


def without_blanks(frame: pd.DataFrame, y: Floats) -> Labelled:
    """Return the loans whose outcome is known."""
    return Labelled(frame, y).take(np.flatnonzero(~np.isnan(y)))


def words_of(column: pd.Series) -> pd.Series:
    """Return each value as text, written as in a segment's name."""
    values = column.astype(object)
    known = {
        value: read_name(value if isinstance(value, int | float) else str(value))
        for value in values.dropna().unique().tolist()
    }
    return values.map({value: str(word) for value, word in known.items() if word is not None}).fillna("(missing)")


def _read(path: Path, needed: Sequence[str], encoding: str | None) -> pd.DataFrame:
    records = []
    for row in read_rows(path, Request(frozenset(map(folded, needed)), encoding=encoding, all_columns=True)):
        if isinstance(row.record, InvalidEvent):
            raise UsageError(f"{path}, {row.position}: {row.record}. Correct or remove it.")
        records.append({key: None if isinstance(value, list | dict) else value for key, value in row.record.items()})
    if not records:
        raise UsageError(f"{path} has no rows: export it again")
    raw, evidence = pd.DataFrame(records, dtype=object), ValueEvidence(0)
    for name in raw.columns:
        evidence.observe({value for value in raw[name].unique() if isinstance(value, str)}, quoted)
    if len(evidence.proofs) == 2 and evidence.doubtful:
        raise UsageError(
            f"{path} has both decimal points and decimal commas, so {next(iter(evidence.doubtful.values()))} is "
            "unclear: use one"
        )
    decimal = next(iter(evidence.proofs)) if len(evidence.proofs) == 1 else None
    return pd.DataFrame({name: _typed(path, raw[name], decimal) for name in raw.columns})


def _typed(path: Path, column: pd.Series, decimal: DecimalMark | None) -> pd.Series:
    """Convert a column of raw values to numbers if all are numbers or booleans, and else to text."""
    try:
        read = {value: read_attribute(value, decimal) for value in column.dropna().unique()}
    except InvalidEvent as error:
        remedy = "write it without separators" if "comma" in error.cause else "give --encoding, or correct the value"
        raise UsageError(f"{path}: {error.of(str(column.name)).args[0].partition(': ')[0]}: {remedy}") from None
    words = [value for value in read.values() if isinstance(value, str) and not is_placeholder(value)]
    if not words and any(isinstance(value, int | float) for value in read.values()):
        return pd.to_numeric(column.map({key: value for key, value in read.items() if not isinstance(value, str)}))
    if words and set(words) <= {"true", "false"}:
        return column.map({key: float(value == "true") for key, value in read.items() if value in words})
    return column.map({key: str(value) for key, value in read.items() if value is not None})
