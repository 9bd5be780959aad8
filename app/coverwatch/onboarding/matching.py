"""Works out which column is which field, by its name and its values."""

from collections.abc import Callable
from pathlib import Path
from typing import Literal

from coverwatch.onboarding import column_names
from coverwatch.onboarding.column_names import GRADES, HINTS, NAMES, POINTS, PROBABILITY
from coverwatch.onboarding.outcome_words import has_outcome_words, is_flag, meaning_of
from coverwatch.onboarding.profile import ColumnProfile, Profile
from coverwatch_monitor.checks.headers import snake_case, unit_of
from coverwatch_monitor.settings.input import Feed
from coverwatch_streaming.decoding.debezium import PADDED_BASE64
from coverwatch_streaming.decoding.dialect import folded
from coverwatch_streaming.decoding.field_mapping import KAFKA_KEY, LIFE_FIELDS

ScaleKind = Literal["grades", "points"]
_MOST_STATUSES, _MOST_RANKS, _MOST_GRADES = 20, 25, 60
_PANEL_UNIQUENESS = 0.7


def plain_name(path: str) -> str:
    """Return a column's name in snake case.

    `Loan Amount`, `loanAmount` and `loan.loan_amount` all give `loan_amount`.
    """
    return snake_case(path.rpartition(".")[2] or path) or path


def likely_feeds(profiles: dict[Path, Profile], named: set[Feed]) -> dict[Path, Feed | None]:
    """Guess which feed each file holds, beside the feeds whose files were `named`."""
    kinds = {path: _likely_feed(profile) for path, profile in profiles.items()}
    labels = [path for path, kind in kinds.items() if kind == "labels"]
    # Grades beside labels are scores or a reference only if the files need that: labels may repeat the grade.
    graded = {path: kind for path in labels if (kind := _likely_feed(profiles[path], by_grade=True)) != "labels"}
    if "scores" not in named and not {"scores", None} & set(kinds.values()):
        return kinds | graded
    if "reference" in named or {"reference", None} & set(kinds.values()):
        return kinds
    for path in sorted(graded, key=lambda path: ("ref" not in path.name.lower(), graded[path] is not None)):
        others = [other for other in labels if profiles[other].columns.keys() != profiles[path].columns.keys()]
        if others or "labels" in named or "ref" in path.name.lower():
            return kinds | {path: "reference"}
    return kinds


def _likely_feed(profile: Profile, by_grade: bool = False) -> Feed | None:
    """Guess which feed a file holds. None means that it can serve as both scores and labels.

    A file that has labels needs a PD or points to count as scores, unless `by_grade`.
    """
    match_fields(profile, "reference", by_grade=False)
    has_labels = bool({"default", "defaulted_at"} & profile.found.keys())
    if "pd" not in profile.found and (by_grade or not (has_labels or "days_past_due" in profile.found)):
        match_fields(profile, "reference")
    found = profile.found
    if "pd" not in found:
        return "labels"
    is_panel = "id" in found and found["id"].uniqueness < _PANEL_UNIQUENESS
    if not has_labels and not (is_panel and "days_past_due" in found):
        return "scores"
    return None if "id" in found and ("scored_at" in found or (is_panel and "observed_at" in found)) else "reference"


def scale_kind(column: ColumnProfile) -> ScaleKind | None:
    """Return what the column taken as the PD holds, if it needs a scale."""
    name, numbers = plain_name(column.path), column.numbers
    if not numbers:
        return "grades" if _could_be_grade(column) else None
    names_grade = any(pattern.search(name) for pattern in GRADES) and not HINTS["pd"].search(name.replace("score", ""))
    if names_grade and _could_be_grade(column):
        return "grades" if numbers[-1] > 1 else None
    if unit_of(column.path) or has_percent_signs(column) or column.has_log_odds:
        return None
    if column.share(lambda number: number > 1) < 0.1:
        return None
    if column.share(lambda number: number > 100) > 0.1:
        is_basis_points = PROBABILITY.search(name) and not POINTS.search(name) and numbers[0] < 100
        return None if is_basis_points else "points"
    if column.share(lambda number: float(number).is_integer()) < 0.99:
        return None
    if _is_rank(column):
        return "grades"
    return "points" if POINTS.search(name) or not PROBABILITY.search(name) else None


def has_percent_signs(column: ColumnProfile) -> bool:
    return sum("%" in text for text in column.texts) > len(column.texts) / 2


def _is_rank(column: ColumnProfile) -> bool:
    """Return whether a column's whole numbers run up from about 1 with hardly a gap, as in 1 to 10."""
    ranks = [number for number in column.numbers if 0 <= number <= _MOST_RANKS]
    is_run = len(ranks) > 1 and ranks[0] <= 2 and len(ranks) > 0.7 * (ranks[-1] - ranks[0])
    return is_run and len(column.numbers) <= len(ranks) + 2 and column.share(ranks.__contains__) > 0.8


def match_fields(profile: Profile, feed: Feed, score_ids: ColumnProfile | None = None, by_grade: bool = True) -> None:
    """Fill `profile.found` with the likeliest column for each built-in field.

    For labels, the id is the column that shares most values with `score_ids`. Without a PD or points, a grade
    stands in for the PD if `by_grade`.
    """
    fits: dict[str, Callable[[ColumnProfile], bool]] = {
        "id": lambda column: bool(column.counts) and (feed == "labels" or column.uniqueness > 0.3),
        "pd": _could_be_pd,
        "defaulted_at": _could_be_time,
        "arrears_at": _could_be_time,
        "cured_at": _could_be_time,
        "observed_at": _could_be_time,
        "scored_at": _could_be_time,
        "accepted": lambda column: len(column.counts) <= _MOST_STATUSES,
        "default": _could_be_outcome,
        "days_past_due": lambda column: bool(column.numbers),
        "booked_at": _could_be_time,
        "closed_at": _could_be_closing,
        "excluded": lambda column: len(column.counts) <= _MOST_STATUSES,
    }
    of_labels = "default", "defaulted_at", "arrears_at", "cured_at", "observed_at", "days_past_due", *LIFE_FIELDS
    unused = {"scores": of_labels, "labels": ("accepted",)}
    fields, free, profile.found = [name for name in fits if name not in unused.get(feed, ())], dict(profile.columns), {}

    def take(field: str, candidates: list[ColumnProfile]) -> None:
        if field not in profile.found and (chosen := next(filter(fits[field], candidates), None)):
            profile.found[field] = free.pop(chosen.path)

    for field, path in profile.named.items():
        if field in fields and path in free:
            profile.found[field] = free.pop(path)
    if score_ids is not None:
        shared = {path: len(column.counts.keys() & score_ids.counts.keys()) for path, column in free.items()}
        best = max(shared, key=shared.__getitem__)
        take("id", [free[best]] if shared[best] > max(_MOST_STATUSES, len(free[best].counts) / 2) else [])

    def take_by_name(field: str) -> None:
        take(field, [column for name in NAMES[field] for column in free.values() if _is_called(column, name)])

    # A date of booking stands in for a missing date of scoring, so it is left free until that is settled.
    for field in [name for name in fields if name != "booked_at" or feed == "labels"]:
        take_by_name(field)
    if feed == "labels" and "pd" not in profile.found and "scored_at" in profile.found:
        profile.found.setdefault("observed_at", profile.found.pop("scored_at"))
    take("id", [column for column in free.values() if HINTS["id"].search(plain_name(column.path))])
    if feed != "labels":
        take("pd", likely_pds(list(free.values())))
    if feed != "scores":
        if "id" in profile.found and profile.found["id"].uniqueness < _PANEL_UNIQUENESS:
            take("days_past_due", _likely_arrears(list(free.values())))
        take("default", _likely_outcomes(list(free.values())))
        _prefer_telling_status(profile, free)
    # In a panel, each account comes back in every period.
    fits["id"] = lambda column: len(column.counts) > 1 and column.filled > 0.9 and not looks_like_time(column)
    take("id", [column for name in NAMES["id"] for column in free.values() if _is_called(column, name)])
    named = [column for column in free.values() if HINTS["id"].search(plain_name(column.path))]
    take(
        "id",
        [column for column in named if len(column.counts) > _MOST_GRADES and not column.path.startswith(KAFKA_KEY)],
    )
    if by_grade and feed != "labels":
        fits["pd"] = _could_be_grade
        graded = [column for column in free.values() if not column_names.NO_GRADE.search(column.words)]
        graded.sort(key=lambda column: column.filled < 0.5)
        take("pd", [column for name in NAMES["pd"] for column in free.values() if _is_called(column, name)])
        take("pd", [column for words in GRADES for column in graded if words.search(plain_name(column.path))])
        fits["pd"] = lambda column: column.share(lambda number: 100 < number < 1000) > 0.8
        bureau = [column for column in free.values() if column_names.BUREAU_SCORE.search(column.words)]
        take("pd", [column for column in bureau if not column_names.AFTERWARDS.search(column.words)])
    take("id", [column for path, column in free.items() if path.startswith(KAFKA_KEY) and column.filled > 0.9])
    take("id", [column for column in free.values() if _could_be_id(column)])
    dated = [column for column in free.values() if column.filled > 0.9 and looks_like_time(column)]
    if feed != "labels":
        dated = [column for column in dated if not column_names.NO_START.search(column.words)]
        dated.sort(key=lambda column: (len(column.counts) == 1, not column_names.START.search(column.words)))
    take(
        "scored_at" if feed != "labels" else "observed_at",
        dated if feed != "labels" or "pd" not in profile.found else [],
    )
    if feed == "reference":
        take_by_name("booked_at")
    # A date that every label has also dates the defaults.
    closed = profile.found.get("closed_at")
    if feed == "labels" and closed and closed.filled > 0.9 and not {"defaulted_at", "pd"} & profile.found.keys():
        profile.found.setdefault("observed_at", closed)


def looks_like_time(column: ColumnProfile) -> bool:
    """Return whether a column holds times.

    Many an amount or id could be read as a count since 1970, so a column of numbers also needs a name that suggests a
    time.
    """
    return column.holds_times and (not column.numbers or bool(HINTS["time"].search(plain_name(column.path))))


def likely_pds(columns: list[ColumnProfile]) -> list[ColumnProfile]:
    """Return the columns whose names hint at a model's output: probabilities first, and the sparse ones last."""
    hinted = [
        column
        for column in columns
        if HINTS["pd"].search(column.words)
        and not column_names.AFTERWARDS.search(plain_name(column.path))
        and not _is_count(column)
    ]
    return sorted(hinted, key=lambda column: (column.filled < 0.5, not PROBABILITY.search(column.words)))


def _is_count(column: ColumnProfile) -> bool:
    """Return whether a column counts things. In `num_accts_ever_120_pd`, the last word means past due."""
    is_whole = all(isinstance(number, int) for number in column.numbers)
    return is_whole and bool(column_names.COUNT.search(column.words) or column.share(lambda number: number == 0) > 0.5)


def _likely_arrears(columns: list[ColumnProfile]) -> list[ColumnProfile]:
    return [
        column
        for column in columns
        if HINTS["days_past_due"].search(column.words)
        and not any(words.search(column.words) for words in (column_names.HISTORY, column_names.MONEY))
        and column.share(lambda number: number == 0) > 0.3
        and not is_flag(column)
        and not looks_like_time(column)
    ]


def _likely_outcomes(columns: list[ColumnProfile]) -> list[ColumnProfile]:
    """Return the columns that may hold the outcome: those with its words first, then those whose names hint at it."""
    few = [one for one in columns if _could_be_outcome(one) and not column_names.NO_OUTCOME.search(one.words)]
    hinted = [
        column
        for column in few
        if HINTS["default"].search(column.words) and (len(column.values) <= 3 or any(map(meaning_of, column.values)))
    ]
    worded = [column for column in few if column.filled > 0.5 and has_outcome_words(column)]
    return [*(column for column in hinted if column in worded), *hinted, *worded]


def _prefer_telling_status(profile: Profile, free: dict[str, ColumnProfile]) -> None:
    """Replace a `status` that names no default, such as open or closed, with a column that does."""
    status = profile.found.get("default")
    if status is None or "default" in profile.named or "status" not in status.words:
        return
    if not (status.numbers or is_flag(status) or has_outcome_words(status)):
        for column in _likely_outcomes(list(free.values())):
            if has_outcome_words(column) or (is_flag(column) and column_names.OF_DEFAULT.search(column.words)):
                profile.found["default"] = free.pop(column.path)
                return


def _could_be_id(column: ColumnProfile) -> bool:
    """Return whether a column has a value for each row, and a name such as `SK_ID_CURR` or pandas' `Unnamed: 0`."""
    is_named = bool({"id", "nr", "no", "key", "unnamed", "index", "uuid"} & set(column.words.split("_")))
    return is_named and column.filled > 0.9 and column.uniqueness > 0.98


def _could_be_outcome(column: ColumnProfile) -> bool:
    return len(column.counts) <= _MOST_STATUSES and not column.holds_times


def _could_be_pd(column: ColumnProfile) -> bool:
    numbers = column.numbers
    is_date = bool(numbers) and numbers[0] > 5000 and looks_like_time(column)  # such as score_month
    return (not set(numbers) <= {0, 1} and not is_date) or any(map(PADDED_BASE64.fullmatch, column.texts))


def _could_be_grade(column: ColumnProfile) -> bool:
    is_decimal = any(map(PADDED_BASE64.fullmatch, column.texts))
    return 1 < len(column.counts) <= _MOST_GRADES and not is_decimal and not looks_like_time(column)


def _could_be_time(column: ColumnProfile) -> bool:
    counts_days = bool(column.numbers) and min(column.numbers) > 5000
    return column.holds_times or counts_days or not column.counts


def _could_be_closing(column: ColumnProfile) -> bool:
    """Return whether a column may say when loans ended. A closing date that all have is when a mortgage began."""
    return _could_be_time(column) and not (_is_called(column, "closingdate") and column.filled > 0.98)


def _is_called(column: ColumnProfile, name: str) -> bool:
    if column.path.startswith(KAFKA_KEY):
        return False
    return name in (folded(column.path.replace(".", "")), plain_name(column.path).replace("_", ""))
