"""Proposing segments and features."""

from coverwatch.config.toml_draft import Draft
from coverwatch.onboarding import column_names
from coverwatch.onboarding.matching import looks_like_time, plain_name
from coverwatch.onboarding.profile import ColumnProfile, Profile
from coverwatch_monitor.data.values.groups import is_age
from coverwatch_monitor.settings.model import LABEL_FIELDS, SCORE_FIELDS
from coverwatch_streaming.decoding.field_mapping import KAFKA_KEY

_MOST_SEGMENT_FIELDS, _MOST_FEATURES = 2, 20
_MOST_SEGMENT_VALUES, _MOST_CATEGORIES = 12, 200


def propose_attributes(
    draft: Draft, profiles: list[Profile], taken: set[str], revealing: set[str]
) -> dict[str, list[ColumnProfile]]:
    """Add segments, features and protected fields to the draft, and return each chosen field's columns.

    `profiles` has the scores and then the reference, if there is one; a field has a column in each. Columns in `taken`
    are left out, and so are the fields in `revealing`, which give away the outcome.
    """
    tables = [{plain_name(path): column for path, column in reversed(one.columns.items())} for one in profiles]
    usable = {
        name: column
        for name, column in reversed(tables[0].items())
        if column.path not in taken and _could_describe_applicant(name, column)
    }
    # A rating scale may end in a grade for accounts that are in default.
    leaks = [name for name in usable if name in revealing and not column_names.GRADE.search(name)]
    later = [name for name in usable if _is_known_afterwards(name) and name not in leaks]
    lacking = [name for name in usable if name not in tables[-1]]
    protected = [
        name
        for name in usable
        if column_names.PROTECTED.search(name) and len(usable[name].counts) <= _MOST_SEGMENT_VALUES
    ]
    usable = {name: column for name, column in usable.items() if name not in (*lacking, *protected, *leaks, *later)}

    coarse = [name for name, column in usable.items() if _could_divide_book(column)]
    coarse.sort(
        key=lambda name: (
            not column_names.GRADE.search(name),
            not column_names.SEGMENT.search(name),
            bool(usable[name].numbers),
        )
    )
    segments, features = coarse[:_MOST_SEGMENT_FIELDS], list(usable)[:_MOST_FEATURES]
    sizes = ", ".join(f"{name} has {len(usable[name].counts)} values" for name in segments)
    others = f" Others that could: {', '.join(coarse[len(segments) :])}." if coarse[len(segments) :] else ""
    if leaks:
        others += f" Left out, as it gives the outcome away, and so cannot be known at scoring: {', '.join(leaks)}."
    draft.set(
        "segments",
        segments,
        f"Fields that divide the book{': ' if sizes else ''}{sizes}.{others}",
        doubtful=bool(leaks),
    )
    left_out = f" Left out, as the reference lacks them: {', '.join(lacking)}." if lacking else ""
    left_out += f" Left out, as their names tell of the time after scoring: {', '.join(later)}." if later else ""
    left_out += f" Also there: {', '.join(list(usable)[_MOST_FEATURES:])}." if len(usable) > _MOST_FEATURES else ""
    draft.set("features", features, f"Fields whose distribution is watched, beside the PD.{left_out}")
    _propose_coding(draft, {name: [table[name] for table in tables] for name in features})
    if grade := next((name for name in segments if column_names.GRADE.search(name) and name != "grade"), None):
        draft.set("grade", grade, "The rating grade of the backtests.")
    protected += [name for name in usable if is_age(name)]  # which is often a feature too
    if protected:
        draft.set(
            "protected", protected, "Groups to compare for fairness. They are stored only if listed.", active=False
        )
    return {name: [table[name] for table in tables] for name in dict.fromkeys([*segments, *features])}


def _propose_coding(draft: Draft, features: dict[str, list[ColumnProfile]]) -> None:
    """Add `categorical` and `special_values`. A code may occur in the scores alone, or in the reference alone."""
    categorical = [name for name, columns in features.items() if columns[0].coding.categorical]
    special = {
        name: sorted({value for column in columns for value in column.coding.special_values})
        for name, columns in features.items()
        if name not in categorical and columns[0].numbers
    }
    if categorical:
        comment = f"Their numbers look like codes and not quantities, so each gets a bin: {', '.join(categorical)}."
        # So few values lose nothing as categories, even if they are quantities.
        has_many = any(len(features[name][0].counts) > _MOST_SEGMENT_VALUES for name in categorical)
        draft.set("categorical", categorical, comment, doubtful=has_many)
    if special := {name: values for name, values in special.items() if values}:
        listed = "; ".join(f"{', '.join(map(str, values))} in {name}" for name, values in special.items())
        comment = f"Each of these looks like a code, or fills half the rows, and gets a bin of its own: {listed}."
        draft.set("special_values", special, comment, doubtful=any(values != [0] for values in special.values()))


def _could_describe_applicant(name: str, column: ColumnProfile) -> bool:
    if name in (*SCORE_FIELDS, *LABEL_FIELDS) or column.path.startswith(KAFKA_KEY) or len(column.path) > 200:
        return False
    # A branch's id or a product's name describes many applicants.
    is_shared = len(column.counts) <= _MOST_CATEGORIES and column.uniqueness < 0.1 and "_" in name
    names_one = column_names.HINTS["id"].search(name) or "name" in name
    if column_names.PERSONAL.search(name) or (names_one and not is_shared):
        return False
    if not column.counts or looks_like_time(column) or name.startswith("unnamed") or not column.path.isprintable():
        return False
    if column_names.DATE.search(name):  # even one too far ahead to be read as a time, such as a maturity
        return False
    few = len(column.counts) <= _MOST_CATEGORIES and (column.uniqueness < 0.5 or len(column.raw) < 20)
    return len(column.counts) > 1 and (bool(column.numbers) or few)


def _is_known_afterwards(name: str) -> bool:
    own_arrears = column_names.ARREARS.search(name) and not column_names.HISTORY.search(name)
    return bool(own_arrears or column_names.AFTERWARDS.search(name))


def _could_divide_book(column: ColumnProfile) -> bool:
    whole = all(float(number).is_integer() for number in column.numbers)
    if column.numbers and column_names.MEASURE.search(column.words) and not column_names.SEGMENT.search(column.words):
        return False
    return len(column.counts) <= _MOST_SEGMENT_VALUES and whole and column.filled > 0.9 and column.uniqueness < 0.2
