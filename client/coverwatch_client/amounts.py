"""Reading the digits of a number, and amounts as ledgers and statements write them."""

import re
from functools import lru_cache
from typing import Literal, NamedTuple

DecimalMark = Literal[".", ","]
# Stands for infinity, which JSON lacks.
LARGEST_NUMBER = 1e300
SPACES = " \u00a0\u202f"
GROUPING = SPACES + "'\u2019"
_WHOLE = rf"0|[1-9]\d*|[1-9]\d{{0,2}}(?:[{GROUPING}]\d{{3}})+"
_FORMS: dict[DecimalMark, re.Pattern[str]] = {
    # India groups by two above the thousands.
    ".": re.compile(rf"(?:{_WHOLE}|[1-9]\d{{0,2}}(?:(?:,\d{{3}})+|(?:,\d\d)+,\d{{3}}))?(?:\.\d+)?", re.ASCII),
    ",": re.compile(rf"(?:{_WHOLE}|[1-9]\d{{0,2}}(?:\.\d{{3}})+)?(?:,\d+)?", re.ASCII),
}

_CURRENCY_CODES = """
    AED AFN AMD ANG AOA ARS AUD AWG AZN BAM BBD BDT BGN BHD BIF BMD BND BOB BRL BSD BTN BWP BYN BZD CAD CDF CHF CLP CNY
    COP CRC CVE CZK DJF DKK DOP DZD EGP ERN ETB EUR FJD GBP GEL GHS GIP GMD GNF GTQ GYD HKD HNL HRK HTG HUF IDR ILS INR
    IQD IRR ISK JMD JOD JPY KES KGS KHR KMF KRW KWD KYD KZT LAK LBP LKR LRD LSL LYD MAD MDL MGA MKD MMK MNT MOP MRU MUR
    MVR MWK MXN MYR MZN NAD NGN NIO NOK NPR NZD OMR PAB PEN PGK PHP PKR PLN PYG QAR RMB RON RSD RUB RWF SAR SBD SCR SDG
    SEK SGD SLE SOS SRD SSP SYP SZL THB TJS TMT TND TRY TTD TWD TZS UAH UGX USD UYU UZS VES VND VUV WST XAF XCD XOF XPF
    YER ZAR ZMW
"""
_CURRENCY_WORDS = """
    kr Kr z\u0142 K\u010d Ft lei Rs Rp TL Ksh KSh SFr S/ euro euros Euro usd eur gbp \u5143 \u5186 \uc6d0
    \u0440\u0443\u0431 \u0433\u0440\u043d \u043b\u0432
"""
_CURRENCIES = frozenset((_CURRENCY_CODES + _CURRENCY_WORDS).split())
# These also begin names, as in TOP 10, R1 and the postcode RM10.
_DOUBTFUL_CURRENCIES = frozenset(("ALL", "TOP", "CUP", "R", "RM", "Fr"))
_IN_THOUSANDTHS = frozenset(("BHD", "IQD", "JOD", "KWD", "LYD", "OMR", "TND"))
_SYMBOL = re.compile("[A-Z]{0,3}[$\u00a3\u00a5\u0e3f\u20a0-\u20c0\uffe5]")
_DASHES = str.maketrans("\u2212\u2013\u2014", "---")
_PARTS = re.compile(rf"([^0-9]{{0,12}})([0-9](?:[0-9.,{GROUPING}]{{0,40}}[0-9])?)(?:[.,:]--?)?([^0-9]{{0,12}})")
_UNIT = re.compile(r"[^\s()+#-]+")
_SIGNS = {"#": 1, "+#": 1, "#+": 1, "-#": -1, "#-": -1, "(#)": -1}
# Postcodes and other codes have a few digits, as 02134 and 01.11 do. Fixed-width amounts have more.
_PADDED_AMOUNT = re.compile(r"00\d{5,}|0\d{7,}|0(?:0|\d{2,})[.,]\d+", re.ASCII)
_INFINITY = re.compile("([+-]?)(?:inf|infinity|\u221e)", re.IGNORECASE)
_MOST_DIGITS = 15


class Amount(NamedTuple):
    """An amount's digits without leading zeros, its sign and its currency."""

    digits: str
    sign: int
    currency: str
    marks: list[DecimalMark]  # the decimal marks under which the digits are a number

    @property
    def likely_mark(self) -> DecimalMark:
        """The decimal mark to assume. Few currencies have three decimals, so 1.250 kr is over a thousand."""
        if len(self.marks) == 1 or not self.currency:
            return self.marks[0]
        return "," if ("," in self.digits) == (self.currency in _IN_THOUSANDTHS) else "."


def marks_of(digits: str) -> list[DecimalMark]:
    """Return the decimal marks under which digits and separators are a number: both for 36 and for 6,600."""
    return [mark for mark, form in _FORMS.items() if form.fullmatch(digits)]


def number_of(digits: str, mark: DecimalMark, *, negative: bool, exponent: int = 0) -> float:
    """Return the number that digits and separators stand for."""
    whole, _, fraction = (re.sub(r"\D", "", part) for part in digits.partition(mark))
    # Scaled as text, so that 3.1% is exactly the float that 0.031 is.
    return float(f"{'-' if negative else ''}0{whole}.{fraction}e{exponent}")


@lru_cache(maxsize=65_536)
def read_amount(text: str, decimal: DecimalMark | None) -> float | None:
    """Return the number in a text such as `USD 1,250.00`, `41.70-`, `0001250.50` or `inf`, or None for any other."""
    if (amount := parse_amount(text)) is not None:
        mark = decimal if decimal in amount.marks and decimal else amount.likely_mark
        return number_of(amount.digits, mark, negative=amount.sign < 0) + 0.0  # minus zero is zero
    text = text.translate(_DASHES)
    if infinite := _INFINITY.fullmatch(text):
        return -LARGEST_NUMBER if infinite[1] == "-" else LARGEST_NUMBER
    # An accountant's zero is a dash beside the currency.
    unit = text.strip(SPACES + "-")
    return 0.0 if text.count("-") == 1 and _SYMBOL.fullmatch(unit) else None


def parse_amount(text: str) -> Amount | None:
    """Take an amount apart, or return None if the text is a word or a code."""
    if not (parts := _PARTS.fullmatch(text if text.isascii() else text.translate(_DASHES))):
        return None
    before, digits, after = parts.groups()
    units = _UNIT.findall(frame := f"{before}#{after}")
    sign, currency = _SIGNS.get("".join(_UNIT.sub("", frame).split())), "".join(units).removesuffix(".")
    if sign is None or len(units) > 1 or (units and not currency):
        return None
    is_long, is_spaced = len(digits) > 2, len(frame.split()) > 1
    if currency in _DOUBTFUL_CURRENCIES:
        is_amount = not digits.isdigit() or (is_long and is_spaced)
    elif currency:
        is_amount = bool(_SYMBOL.fullmatch(currency)) or (currency in _CURRENCIES and (is_long or is_spaced))
    elif frame == "#":
        is_amount = len(digits) < len(text) or bool(_PADDED_AMOUNT.fullmatch(digits))
    else:
        is_amount = is_long or bool(before)  # 3- and 3+ are grades
    bare = re.sub(r"^0+(?=\d)", "", digits)
    marks = marks_of(bare)
    if bare != digits and not digits.isdigit() and len(marks) == 2:  # padded amounts have no thousands marks
        marks = ["," if "," in digits else "."]
    if not is_amount or not marks or (bare.isdigit() and len(bare) > _MOST_DIGITS):
        return None
    return Amount(bare, sign, currency, marks)
