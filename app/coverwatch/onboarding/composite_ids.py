"""Finding the column that an id is unique with."""

from coverwatch.onboarding.column_names import DIVISION
from coverwatch.onboarding.profile import ColumnProfile, Profile
from coverwatch_monitor.checks.headers import names_owner
from coverwatch_monitor.checks.ids import telling_apart

_MOST_DIVISIONS = 500


def id_partner(scores: Profile) -> ColumnProfile | None:
    """Return the column, such as the bank's number, without which different loans would share an id."""
    if "id_partner" in scores.named:
        return scores.columns[scores.named["id_partner"]]
    if (ids := scores.found.get("id")) is None:
        return None
    used = {column.path for column in scores.found.values()}
    others = {
        path: list(map(str, column.raw))
        for path, column in sorted(scores.columns.items(), key=lambda entry: not names_owner(entry[0]))
        if path not in used
        and (names_owner(path) or DIVISION.search(column.words))
        and 1 < len(column.counts) <= _MOST_DIVISIONS
        and column.filled > 0.99
    }
    keys = list(map(str, ids.raw))
    path = telling_apart(keys, others)
    if path is None and "scored_at" in scores.found:  # an account comes back, but once on each date
        path = telling_apart(list(zip(keys, map(str, scores.found["scored_at"].raw), strict=True)), others)
    return None if path is None else scores.columns[path]


def joined(partner: ColumnProfile, ids: ColumnProfile) -> ColumnProfile:
    """Return the column of ids with each one's partner before it."""
    return ColumnProfile(ids.path, [f"{first}|{second}" for first, second in zip(partner.raw, ids.raw, strict=True)])
