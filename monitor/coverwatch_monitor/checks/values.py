"""Checks on the values of fields, where they would hide a drift or feign one."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from coverwatch_monitor.arrays import Floats
from coverwatch_monitor.checks.headers import is_converted, names_currency
from coverwatch_monitor.checks.sample import Sample
from coverwatch_monitor.data.loans import TEXT_FLOOR, Loans, Value
from coverwatch_monitor.data.values.codes import coded_column, propose_coding, special_values
from coverwatch_monitor.data.values.groups import MOST_GROUPS, edges_of, quartiles
from coverwatch_monitor.data.values.spellings import in_one_spelling
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.stats.binning import RARE, UNSEEN, cut_bins

_FEWEST_ROWS, _FEWEST_TEXTS = 50, 3
_BLIND_SHARE, _MIXED_SHARE = 0.5, 0.05
# Deciles tell about so many codes apart.
_DECILES = 10
_LEADING_ZEROS = re.compile(r"^0+(?=\d+$)", re.ASCII)
_LONGEST_SHOWN = 40


def value_mistakes(sample: Sample, settings: ModelSettings) -> str:
    """Describe each field whose values are spelled in two ways, or would be lumped together."""
    samples = sample.values
    found: list[str | None] = []
    for name in settings.describing_fields if samples else ():
        counts = {source: _counts(loans.fields[name], loans.texts) for source, loans in samples.items()}
        found.append(_two_spellings(name, counts))
        if name in settings.features:
            pooled = next(_pooled_texts(settings, name, samples), None)
            found.append(pooled or _undeclared_codes(settings, name, next(iter(counts.values()))))
    return "\n".join(filter(None, found))


def mixed_currencies(sample: Sample, settings: ModelSettings) -> str | None:
    """Describe exposures in currencies that have no rate."""
    name = settings.currency or next(filter(names_currency, settings.attributes), None)
    loans = sample.values.get("the scores")
    if settings.exposure is None or loans is None or name is None or name not in loans.fields:
        return None
    found = sorted({str(value).upper() for value in _counts(loans.fields[name], loans.texts)})
    if settings.currency is None:
        return currencies_message(found, name, settings)
    if not (unknown := [code for code in found if code not in settings.rates]):
        return None
    return (
        f"exchange_rates has no rate for {', '.join(unknown[:10])}. Those loans count as others do, but weigh nothing "
        "in the figures by exposure: add their rates."
    )


def currencies_message(found: Sequence[str], column: str, settings: ModelSettings) -> str | None:
    """Describe exposures that are added up though their currencies differ, unless their name says that they do not."""
    if len(found) < 2 or is_converted(str(settings.fields.get(settings.exposure or "", settings.exposure)), found):
        return None
    return (
        f"The exposures seem to be in several currencies, since {column!r} holds {', '.join(found[:10])}, so their "
        f'sums mean nothing. Set currency = "{column}" and give exchange_rates, or remove `exposure`. If they are '
        "already converted, give each currency the rate 1."
    )


def protected_numbers(sample: Sample, settings: ModelSettings) -> str:
    """Describe each protected field that has too many different numbers for any group to be judged."""
    if (loans := sample.values.get("the scores")) is None:
        return ""
    found = []
    for name in settings.protected:
        numbers = np.unique(loans.fields[name][loans.fields[name] < TEXT_FLOOR])
        if len(numbers) > MOST_GROUPS and not edges_of(name, settings.bands):
            found.append(
                f"The protected field {name!r} has {len(numbers):,} different numbers. Each is a group of its own, too "
                f"small to show a gap. Give it bands, such as bands = {{ {name!r} = {quartiles(numbers)} }}."
            )
    return "\n".join(found)


def _counts(column: Floats, texts: dict[float, str]) -> Counter[Value]:
    codes, counts = np.unique(column[np.isfinite(column)], return_counts=True)
    values = [texts[code] if code >= TEXT_FLOOR else code if code % 1 else int(code) for code in codes.tolist()]
    return Counter(dict(zip(values, counts.tolist(), strict=True)))


def _two_spellings(name: str, counts: dict[str, Counter[Value]]) -> str | None:
    """Describe values that differ only in case, in spaces or in leading zeros."""
    total = sum(counts.values(), Counter[Value]())
    if not any(isinstance(value, str) for value in total):
        return None
    alike = defaultdict[str, list[Value]](list)
    for value, _ in total.most_common():
        alike[_LEADING_ZEROS.sub("", "".join(str(value).casefold().split()))].append(value)
    if not (groups := [values for values in alike.values() if len(values) > 1]):
        return None
    first, second = (
        f"{_shown([value])} in {' and '.join(source for source in counts if value in counts[source])}"
        for value in max(groups, key=lambda values: total[values[1]])[:2]
    )
    return (
        f"{name!r} has values that differ only in case or padding, such as {first}, and {second}. They count as "
        "different values, so a change of spelling looks like drift. If they mean the same, write them alike."
    )


def _pooled_texts(settings: ModelSettings, name: str, samples: dict[str, Loans]) -> Iterator[str]:
    """Describe a feature with many values in the bins for rare and unseen ones, within which PSI sees no change."""
    for number, (source, loans) in enumerate(samples.items()):
        column = in_one_spelling(coded_column(settings, loans, name))
        column = column[~np.isnan(column)]
        bins = cut_bins(column, loans.texts, list(special_values(settings, name).values()))
        texts = [loans.texts[code] for code in bins.codes[bins.bin_of_code == RARE].tolist()]
        if len(texts) < _FEWEST_TEXTS:
            continue
        share, examples = bins.counts[[UNSEEN, RARE]].sum() / len(column), _shown(texts[:2])
        with_digits = sum(any(map(str.isdigit, text)) for text in texts) > len(texts) / 2
        if share > _BLIND_SHARE and len(column) >= _FEWEST_ROWS and number == 0:
            numbers = "If they are numbers, write them in digits alone. Otherwise group"
            yield (
                f"PSI sees little of the feature {name!r}: {share:.0%} of its values in {source}, such as {examples}, "
                f"are too rare for a bin of their own. {numbers if with_digits else 'Group'} them, or remove it from "
                "`features`."
            )
        elif share > _MIXED_SHARE and with_digits and (column < TEXT_FLOOR).any():
            yield (
                f"The feature {name!r} mixes numbers and text: {share:.0%} of its values in {source}, such as "
                f"{examples}, are text, and PSI sees no change among those. If they are numbers, write them in digits "
                "alone. If the feature holds codes, add it to `categorical`."
            )


def _undeclared_codes(settings: ModelSettings, name: str, counts: Counter[Value]) -> str | None:
    """Describe numbers that look like codes, and that deciles would lump together."""
    if name in settings.categorical or name in settings.special_values or len(counts) <= _DECILES:
        return None
    coding, silence = propose_coding(name, counts), f"If not, say so with special_values = {{ {name!r} = [] }}."
    if coding.categorical:
        return (
            f"The feature {name!r} seems to hold codes, such as {_shown([value for value, _ in counts.most_common(2)])}"
            f". Cut at deciles, several share each bin, so add it to `categorical`. {silence}"
        )
    # A value that fills two deciles has its own bin anyway.
    if codes := [value for value in coding.special_values if counts[value] < 2 * counts.total() / _DECILES]:
        return (
            f"In the feature {name!r}, {_shown(codes)} may stand for no ordinary number. If so, give each such code "
            f"its own bin with special_values = {{ {name!r} = {list(coding.special_values)} }}. {silence}"
        )
    return None


def _shown(values: Sequence[Value]) -> str:
    return " and ".join(repr(value[:_LONGEST_SHOWN] if isinstance(value, str) else value) for value in values)
