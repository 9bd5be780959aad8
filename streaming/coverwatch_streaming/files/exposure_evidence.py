"""Counting the exposures of a source that cannot weight a loan."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from coverwatch_monitor.portfolio.exposures import LARGEST_AMOUNT
from coverwatch_shared.amounts import parse_amount, read_amount
from coverwatch_shared.numerals import read_number
from coverwatch_shared.values import is_placeholder
from coverwatch_streaming.decoding.columns.column import Column
from coverwatch_streaming.files.format_inference import Cite

_SAME_CURRENCY = {"$": "USD", "\u20ac": "EUR", "\u00a3": "GBP"}


@dataclass
class ExposureEvidence:
    """How many exposures are missing, negative or not a number, with an example of the last."""

    flaws: Counter[str] = field(default_factory=Counter)
    example: str = ""
    currencies: set[str] = field(default_factory=set)  # those written beside the amounts

    def observe(self, column: Column, cite: Cite) -> None:
        numbers = column.numbers(".")
        for value in column.where(~((numbers >= 0) & (numbers < LARGEST_AMOUNT))).values:
            if type(value) is str and (amount := parse_amount(value.strip())) and amount.currency:
                self.currencies.add(_SAME_CURRENCY.get(amount.currency, amount.currency).upper())
            if flaw := _flaw(value):
                self.flaws[flaw] += 1
                self.example = self.example or (cite(value) if flaw == "not a number" else "")

    def notes(self, rows: int) -> list[str]:
        if not self.flaws:
            return []
        counts = ", ".join(f"{flaw} in {count:,}" for flaw, count in sorted(self.flaws.items()))
        remedy = f". Write amounts in digits, unlike {self.example}" if self.example else ""
        return [
            f"of its {rows:,} rows, the exposure is {counts}. Those loans count as others do, but weigh nothing in "
            f"the figures by exposure{remedy}"
        ]


def _flaw(value: Any) -> str | None:
    if is_placeholder(value):
        return "missing"
    if type(value) is str:  # the source's decimal mark is not settled yet
        number = read_number(value.strip(), ".")
        value = read_amount(value.strip(), None) if number is None else number
    if type(value) not in (int, float) or value >= LARGEST_AMOUNT:
        return "not a number"
    return "negative" if value < 0 else None
