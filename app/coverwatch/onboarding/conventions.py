"""Proposing the settings under `input`: how one source writes its values."""

from collections.abc import Iterable, Iterator
from typing import Any

from coverwatch.onboarding import column_names
from coverwatch.onboarding.choices import MOST_DEFAULTS, Choice
from coverwatch.onboarding.matching import scale_kind
from coverwatch.onboarding.outcome_words import is_flag, meaning_of, meanings, named_side
from coverwatch.onboarding.pds import unit_choices
from coverwatch.onboarding.profile import ColumnProfile, Profile
from coverwatch_monitor.data.loans import Value
from coverwatch_shared.errors import quoted
from coverwatch_shared.values import is_placeholder
from coverwatch_streaming.decoding.field_mapping import KAFKA_KEY, TIME_FIELDS
from coverwatch_streaming.decoding.parsers import vocabulary
from coverwatch_streaming.decoding.parsers.vocabulary import LabelValue
from coverwatch_streaming.files.format_inference import DateEvidence, ValueEvidence

# As days since 1970 this would be the year 2052, and as Excel's it is 1982.
_FIRST_EXCEL_DAY = 30_000
# As American mortgage tapes write it in place of the months behind.
_REPOSSESSED = ("RA", "R")


def conventions_of(profile: Profile, attributes: list[ColumnProfile], is_tape: bool) -> list[Choice]:
    """Propose the `input` settings of one feed: its dates, numbers, PD scale and words for outcomes."""
    found = profile.found
    choices = [*time_choices([found[name] for name in TIME_FIELDS if name in found], profile.is_topic)]
    choices += _numbers(attributes, profile.is_topic)
    if profile.encoding is not None:
        choices.append(Choice("encoding", profile.encoding, "It is not UTF-8. This is Western European Windows.", True))
    if profile.header:
        comment = (
            f"{profile.name} has no header, so these names are guessed from the values: {', '.join(profile.header)}. "
            "Rename a column here and wherever else it is named."
        )
        choices.append(Choice("columns", profile.header, comment, True))
    if profile.has_deletes:
        choices.append(Choice("deletes", "ignore", "Rows deleted at the source stay in the ledger."))
    if profile.binary_key and "id" in found and found["id"].path == KAFKA_KEY:
        choices.append(Choice("binary_key", True, "The key is a binary number."))
    if "pd" in found and scale_kind(found["pd"]) is None:
        choices += unit_choices(found["pd"])
    if "default" in found:
        choices += label_choices(found["default"], is_tape)
    if "accepted" in found:
        choices += _decision_words(found["accepted"])
    if is_tape and "days_past_due" in found:
        choices += _delinquency(found["days_past_due"], has_status=bool({"default", "status"} & found.keys()))
    return choices


def _delinquency(column: ColumnProfile, has_status: bool) -> Iterator[Choice]:
    if _counts_months(column):
        comment = f"{column.path} seems to count months, and a loan so many behind has defaulted."
        yield Choice("default_months_past_due", 3, comment, True)
    else:
        yield Choice("default_days_past_due", 90, "A loan this far behind has defaulted.", True)
    comment = "A loan so many days behind is in arrears, which warn of defaults."
    yield Choice("arrears_days_past_due", 30, comment, active=False)
    words = [value for value in column.values if value in _REPOSSESSED or meaning_of(value) is LabelValue.DEFAULT]
    if words and not has_status:
        yield Choice("default_values", words, f"In {column.path}, these mean a default: {_listed(words)}.", True)


def _counts_months(column: ColumnProfile) -> bool:
    """Return whether a column of delinquency counts months, by its name, or else by how small its counts are."""
    if column_names.IN_DAYS.search(column.words):
        return False
    late, under_a_month = column.share(lambda count: count > 0), column.share(lambda count: 0 < count < 28)
    if column_names.IN_MONTHS.search(column.words):
        return under_a_month >= late / 2
    return under_a_month > 0.85 * late


def time_choices(columns: list[ColumnProfile], is_topic: bool) -> Iterator[Choice]:
    """Propose how to read these columns of times."""
    dates = DateEvidence()
    for column in columns:
        dates.observe(column.texts, quoted)
    if len(dates.proofs) == 1:
        ((order, example),) = dates.proofs.items()
        yield Choice("date_order", order, f"As in {example}.")
    elif dates.firsts:
        example = dates.doubtful or dates.short_year or next(iter(dates.proofs.values()), "its dates")
        # A book dated by month has one day and many months.
        day_first = max(dates.firsts) > 12 or (len(dates.firsts) < len(dates.nexts) and max(dates.nexts) <= 12)
        has_hint = min(len(dates.firsts), len(dates.nexts)) == 1 or max(dates.firsts | dates.nexts) > 12
        comment = f'Nothing settles whether {example} begins with the day ("day_first") or the month ("month_first").'
        yield Choice(
            "date_order", "day_first" if day_first else "month_first", comment, True, has_hint and not dates.proofs
        )
    if days := [max(column.numbers) for column in columns if column.numbers and max(column.numbers) < 100_000]:
        if max(days) > _FIRST_EXCEL_DAY:
            yield Choice("time_format", "excel", "Its dates are Excel's counts of days.")
        else:
            comment = 'Its dates count days: since 1970 ("unix_days"), or since 1960 ("sas").'
            yield Choice("time_format", "unix_days", comment, doubtful=not is_topic)


def _numbers(columns: list[ColumnProfile], is_topic: bool) -> Iterator[Choice]:
    evidence = ValueEvidence(0)
    for column in columns:
        evidence.observe(column.texts, quoted)
    if len(evidence.proofs) == 1 and (is_topic or "," in evidence.proofs):
        ((mark, example),) = evidence.proofs.items()
        if mark == "," or evidence.doubtful.get(","):
            yield Choice("decimal", mark, f"As in {example}.")
    elif len(evidence.proofs) != 1 and "," in evidence.doubtful:
        comment = f'Is the comma in {evidence.doubtful[","]} for thousands (".") or a decimal mark (",")?'
        yield Choice("decimal", ".", comment, True, False)
    gaps = {text for column in columns if column.numbers for text in column.texts if text and is_placeholder(text)}
    if is_topic and gaps:
        yield Choice("missing_values", sorted(gaps), "These stand for no value, in every segment and feature.", True)


def label_choices(column: ColumnProfile, is_tape: bool) -> Iterator[Choice]:
    """Propose how to read a column of outcomes."""
    if is_flag(column):
        ones = sum(count for value, count in column.counts.items() if vocabulary.word_of(value) in vocabulary.YES)
        if (side := named_side(column)) is LabelValue.GOOD:
            yield Choice("inverted_labels", True, f"By its name, 1 in {column.path} means repaid.", True)
        elif (
            side is None and MOST_DEFAULTS < (share := ones / max(1, column.counts.total())) < 1 and column.filled > 0.5
        ):
            comment = f"{share:.0%} of {column.path} is 1, too many for defaults, so 1 is taken to mean repaid."
            yield Choice("inverted_labels", True, comment, True)
        return
    found = meanings(column, is_tape)
    for key, values, meaning in (
        ("default_values", found.defaults, "a default"),
        ("good_values", found.good, "that the loan has ended without a default"),
    ):
        yield Choice(key, values, f"The values of {column.path} that mean {meaning}: {_listed(values)}.", True)
    if found.excluded:
        comment = f"Those that will never be good or bad, so that the loan is left out: {_listed(found.excluded)}."
        yield Choice("excluded_values", found.excluded, comment, True)
    if rest := [*found.open, *found.unknown]:
        unknown = f" Not understood, so move any that is an outcome: {_listed(found.unknown)}." if found.unknown else ""
        yield Choice("open_values", rest, f"Those that give no outcome yet: {_listed(rest)}.{unknown}", True)


def _listed(values: list[Value]) -> str:
    return ", ".join(map(repr, values)) or "none"


def _decision_words(column: ColumnProfile) -> Iterator[Choice]:
    values = column.values
    if not {vocabulary.word_of(value) for value in values} <= {
        *vocabulary.YES,
        *vocabulary.NO,
        *vocabulary.ACCEPTED,
        *vocabulary.DECLINED,
    }:
        not_booked = _matching(values, column_names.NOT_BOOKED_WORDS)
        withdrawn = [value for value in _matching(values, column_names.WITHDRAWN_WORDS) if value not in not_booked]
        rest = [value for value in values if value not in (*not_booked, *withdrawn)]
        declined = _matching(rest, column_names.DECLINED_WORDS) or (rest[1:] if rest == values else [])
        accepted = [value for value in rest if value not in declined]
        yield Choice("accepted_values", accepted, f"The values of {column.path} that mean a loan was made.", True)
        yield Choice("declined_values", declined, "Those that mean a decline, so that no label will come.", True)
        if not_booked:
            yield Choice("not_booked_values", not_booked, "Those that mean an approval, but no loan.", True)
        if withdrawn:
            yield Choice("withdrawn_values", withdrawn, "Those that mean neither an approval nor a decline.", True)


def _matching(values: Iterable[Value], pattern: Any) -> list[Value]:
    return [value for value in values if pattern.search(str(value).lower())]
