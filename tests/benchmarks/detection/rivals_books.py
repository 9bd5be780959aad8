"""Coverwatch, Evidently and NannyML on the real books, with the same columns, segments and counting."""

import numpy as np
import pandas as pd

from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import parse_duration
from tests.benchmarks.books.known import date_of, micros
from tests.benchmarks.books.replay import NO_BOOKS, real_books
from tests.benchmarks.detection.comparison import (
    COLUMNS,
    RIVALS,
    SCOPES,
    TARGET,
    VERSIONS,
    Job,
    burden,
    coverwatch_alarms,
    newly_raised,
    rival_alarms,
    rival_flags,
)
from tests.benchmarks.detection.plan import NoRowsError
from tests.support.servers.postgres import Postgres

# For each known event, the day after which an alarm can tell of it, and the alarms that do.
EVENTS = {
    "applications": {
        "60-month loans begin, May 2010": ("2010-05-01", lambda one: "term" in (one.variable, one.segment[:4])),
    },
    "small-business": {
        "Hospitality defaults, from the loans of 2000": (
            "2000-01-01",
            lambda one: one.on_outcomes and one.segment == "industry=hospitality",
        ),
        "The crisis shows, January 2008": ("2008-01-01", lambda one: one.on_outcomes and one.segment == "all"),
    },
}


def columns_of(settings):
    return list(dict.fromkeys([*settings["features"], *settings["segments"]]))


def table(loans, defaulted, numbers, categories):
    return {
        "scored_at": loans["scored_at"].to_numpy("datetime64[ns]"),
        "accepted": np.full(len(loans), "yes"),  # these books have no declined applicants
        TARGET: defaulted.to_numpy(float),
        **{name: loans[name].to_numpy(float) for name in numbers},
        **{name: loans[name].astype(str).to_numpy(str) for name in categories},
    }


def job_for(book):
    settings = book.settings()
    reference, scores = (pd.read_csv(book.file(feed), parse_dates=["scored_at"]) for feed in ("reference", "scores"))
    labels = pd.read_csv(book.file("labels"), parse_dates=["defaulted_at"])
    age = scores["id"].map(labels.groupby("id")["defaulted_at"].min()) - scores["scored_at"]
    defaulted = age <= pd.Timedelta(microseconds=parse_duration(settings["horizon"]))
    categories = [
        name
        for name in columns_of(settings)
        if name in settings["segments"] or not pd.api.types.is_numeric_dtype(reference[name])
    ]
    numbers = ["pd", *(name for name in columns_of(settings) if name not in categories)]
    segments = [f"{name}={value}" for name in settings["segments"] for value in sorted(reference[name].unique())]
    return Job(
        reference=table(reference, reference["default"], numbers, categories),
        books={book.name: table(scores, defaulted, numbers, categories)},
        numbers=numbers,
        categories=categories,
        segments=["all", *segments],
        daily=[],
    )


def flags_of(rival, book):
    return rival_flags(rival, job_for(book))[book.name]


def column(book, alarms, start, end):
    cells = burden([(alarms, start, end)])
    for event, (after, tells_of_it) in EVENTS.get(book.name, {}).items():
        times = [one.start for one in newly_raised(alarms) if tells_of_it(one) and micros(after) < one.start <= end]
        cells[event] = date_of(min(times))[:7] if times else "missed"
    return cells


def report(plan):
    books, rows = {book.name: book for book in real_books()}, []
    if not books:
        raise NoRowsError(NO_BOOKS)
    with Postgres() as postgres:
        for book in map(books.get, plan.chosen(books)):
            flags = dict(zip(RIVALS, plan.each(flags_of, [(rival, book) for rival in RIVALS]), strict=True))
            settings = book.settings() | {"features": columns_of(book.settings())}
            wait = ModelSettings(horizon=settings["horizon"]).wait_micros
            for scope, segmented in SCOPES.items():
                replayed = book.replay(postgres, settings if segmented else settings | {"segments": []})
                alarms = {"Coverwatch": coverwatch_alarms(replayed.incidents)} | {
                    tool: rival_alarms(flags[rival], left_out, segmented, wait)
                    for tool, (rival, left_out) in COLUMNS.items()
                }
                columns = {tool: column(book, found, replayed.start, replayed.end) for tool, found in alarms.items()}
                rows += [
                    {"Book": book.name, "Watching": scope, "Measure": name}
                    | {tool: cells[name] for tool, cells in columns.items()}
                    for name in columns["Coverwatch"]
                ]
    return rows, f"{VERSIONS}. An event's date is that of the first new alarm on it", None
