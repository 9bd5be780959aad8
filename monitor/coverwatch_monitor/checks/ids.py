"""Checks on ids: that each names one loan, and that labels meet their scores."""

from collections.abc import Collection, Hashable, Mapping, Sequence

import msgspec

from coverwatch_monitor.checks.headers import names_owner
from coverwatch_monitor.checks.sample import FEWEST_LOANS, Sample
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import DAY

# The shares of ids that must come back, once or more often, and the fewest later scores, to make a panel.
_RETURN_ONCE, _RETURN_OFTEN, _FEWEST_RETURNS = 0.4, 0.1, 5
_SHORTEST_MONTH = 27
# The share of the repeats that may remain, as a loan's own rows can come twice.
_CORRECTIONS = 0.1


def shared_ids(sample: Sample, settings: ModelSettings) -> str | None:
    """Describe ids that name several loans, which another stored field tells apart."""
    twice = [score for scores, _ in sample.histories.values() if len(scores) > 1 for score in scores]
    if settings.is_repeated or not twice:
        return None
    rows = [msgspec.json.decode(score.attributes) for score in twice]
    columns = {
        name: [row[at] if at < len(row) else None for row in rows]
        for at, name in enumerate(sample.field_names)
        if names_owner(name)
    }
    if (name := telling_apart([score.loan_id for score in twice], columns)) is None:
        return None
    fields = settings.reading("scores").fields
    return shared_ids_message(twice[0].loan_id, str(fields.get(name, name)), fields.get("id", "id"))


def telling_apart(keys: Sequence[Hashable], columns: Mapping[str, Sequence[Hashable]]) -> str | None:
    """Return the first column with which keys that repeat become unique."""
    if (repeats := len(keys) - len(set(keys))) < _FEWEST_RETURNS:
        return None
    left = {name: len(keys) - len(set(zip(keys, column, strict=True))) for name, column in columns.items()}
    return next((name for name in columns if left[name] <= _CORRECTIONS * repeats), None)


def shared_ids_message(example: object, column: str, paths: str | Sequence[str]) -> str:
    pair = (
        msgspec.json.encode([column, *([paths] if isinstance(paths, str) else paths)]).decode().replace('","', '", "')
    )
    return (
        f"Different loans share an id, such as {example!r}, and only {column!r} tells them apart. They would get each "
        f"other's labels. Set fields.id = {pair}, and give the labels both columns."
    )


def repeated_ids(sample: Sample, settings: ModelSettings) -> str | None:
    """Describe ids that keep coming back in a model that keeps only the first score of each."""
    times = {loan: [score.scored_at for score in scores] for loan, (scores, _) in sample.histories.items()}
    if settings.is_repeated or not (returning := returning_ids(times, sample.leeway)) or shared_ids(sample, settings):
        return None
    example, date = max(sorted(returning), key=lambda loan: len(times[loan])), settings.calendar.describe
    remedy = (
        'set scoring = "repeated"' if settings.has_pd else "map `id` to a list of the account's field and the date's"
    )
    return (
        f"The ids keep coming back: {len(returning) / len(times):.0%} of them were scored again later, such as "
        f"{example!r}, {len(times[example]):,} times from {date(min(times[example]))} to {date(max(times[example]))}. "
        "Only each id's first score counts, and it takes all the id's labels, so the figures are wrong. "
        f"If these are accounts that are scored again and again, {remedy}. If they are different loans, map `id` to "
        "the loan's own field, and `coverwatch reset` what was loaded."
    )


def returning_ids(times: Mapping[str, Collection[int]], leeway: float = 1) -> list[str]:
    """Return the ids that are scored again and again, if they are too many for corrections and second applications."""
    days = {loan: {at // DAY for at in scored} for loan, scored in times.items() if len(scored) > 1}
    # A correction follows within days, and seldom comes thrice.
    again = {loan: len(on) for loan, on in days.items() if max(on) - min(on) >= _SHORTEST_MONTH or len(on) > 3}
    often = sum(count > 2 for count in again.values())
    is_pattern = len(again) >= leeway * _RETURN_ONCE * len(times) or often >= leeway * _RETURN_OFTEN * len(times)
    return list(again) if is_pattern and len(again) > 1 and sum(again.values()) - len(again) >= _FEWEST_RETURNS else []


def ids_that_do_not_join(sample: Sample, settings: ModelSettings) -> str | None:
    share = len(sample.orphans) / max(1, sample.labelled_ids)
    is_pattern = share == 1 or (share > 0.2 and len(sample.orphans) >= FEWEST_LOANS)
    if not sample.loans or not is_pattern or (settings.expect_orphans and share < 1):
        return None
    if not settings.is_repeated and settings.has_pd and (part := _part_of_an_id(sample)):
        return (
            f"The ids do not join: a label has {part[0]!r}, and a score {part[1]!r}. If the labels are of accounts "
            'that are scored again and again, set scoring = "repeated", and map `id` to the account alone. '
            "`coverwatch reset` clears what was loaded."
        )
    unlabelled = {_bare(loan.id): loan.id for loan in sample.loans if not loan.labels}
    label, score = next(
        ((orphan, unlabelled[_bare(orphan)]) for orphan in sample.orphans if _bare(orphan) in unlabelled),
        (sample.orphans[0], sample.loans[0].id),
    )
    return (
        f"The ids do not join: {share:.0%} of the labelled ids match no score. A label has {label!r}, and a score "
        f"{score!r}. Export both alike, or name each feed's own id in input.scores.fields and input.labels.fields. "
        "If the labels also cover other loans, set expect_orphans = true."
    )


def _part_of_an_id(sample: Sample) -> tuple[str, str] | None:
    """Return a label's id that is one part of a score's composite id, and that id."""
    whole = {part: loan.id for loan in sample.loans if "|" in loan.id for part in loan.id.split("|")}
    return next(((orphan, whole[orphan]) for orphan in sample.orphans if orphan in whole), None)


def _bare(loan: str) -> str:
    """Return an id without what exports add or drop: case, punctuation, a prefix and leading zeros."""
    return "".join(filter(str.isalnum, loan.casefold())).lstrip("abcdefghijklmnopqrstuvwxyz0") or loan.casefold()
