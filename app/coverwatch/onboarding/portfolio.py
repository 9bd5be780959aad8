"""Finding the columns that plainly hold the exposure, the contract's end and the model's version."""

from collections.abc import Sequence

from coverwatch.config.toml_draft import Draft
from coverwatch.onboarding.lives import contract_end_column
from coverwatch.onboarding.matching import plain_name
from coverwatch.onboarding.profile import ColumnProfile, Profile
from coverwatch_monitor.checks.headers import is_converted, names_currency

# The likeliest first.
_EXPOSURES = [
    "exposure",
    "ead",
    "exposureatdefault",
    "exposureamount",
    "outstandingbalance",
    "outstanding",
    "currentbalance",
    "balance",
    "fundedamount",
    "fundedamnt",
    "loanamount",
    "loanamnt",
    "loanamt",
    "loanoriginalamount",
    "originalupb",
    "disbursementgross",
    "creditamount",
    "amtcredit",
    "principal",
    "amount",
]
_VERSIONS = ("modelversion", "scorecardversion", "scoreversion", "modelver", "version")
_MOST_VERSIONS = 50


def version_column(scores: Profile) -> ColumnProfile | None:
    """Return the column of versions, unless they score the same loans, as a champion and its challenger do."""
    column = next((one for one in _named(scores, _VERSIONS) if 0 < len(one.counts) <= _MOST_VERSIONS), None)
    if column is None or not {"id", "scored_at"} <= scores.found.keys():
        return column
    rows = zip(scores.found["id"].raw, scores.found["scored_at"].raw, column.raw, strict=True)
    scored = {(str(loan), str(at)[:10], str(version)) for loan, at, version in rows}
    return column if len({row[:2] for row in scored}) >= 0.99 * len(scored) else None


def propose_portfolio(draft: Draft, scores: Profile, revealing: set[str], has_rates: bool) -> dict[str, ColumnProfile]:
    """Add `exposure` with its currency, `ends_at` and `version` to the draft, and return the chosen fields' columns.

    An amount in `revealing` is today's balance, and not the one that was at risk.
    """
    in_one = [f"{name}{code}" for name in _EXPOSURES for code in ("eur", "usd", "gbp", "chf")]
    amounts = [one for one in _named(scores, [*in_one, *_EXPOSURES]) if plain_name(one.path) not in revealing]
    exposure = next((one for one in amounts if one.numbers and one.filled > 0.5), None)
    currency = next((one for one in scores.columns.values() if exposure and _mixes(one, exposure)), None)
    if exposure is not None and currency is not None and not has_rates:
        codes = [str(code) for code in currency.values]
        comment = (
            f"{exposure.path} is in several currencies, so it is left out as the exposure. To use it, say what one "
            f"unit of each is worth, in the form {{ {', '.join(f'{code} = RATE' for code in codes)} }}."
        )
        draft.set("exchange_rates", dict.fromkeys(codes, "?"), comment, doubtful=True, active=False)
        draft.set("exposure", plain_name(exposure.path), active=False)
        draft.set("currency", plain_name(currency.path), active=False)
        exposure = currency = None
    chosen = {}
    for key, column, comment in (
        ("exposure", exposure, "The amount at risk, which default rates are also weighted by."),
        ("currency", currency, "Each amount is converted by its currency's rate."),
        ("ends_at", contract_end_column(scores), "The end of the contract, after which a loan cannot default."),
        ("version", version_column(scores), "The model's version. A change is marked on the charts."),
    ):
        if column is not None:
            draft.set(key, plain_name(column.path), comment)
            chosen[plain_name(column.path)] = column
    return chosen


def _mixes(column: ColumnProfile, amounts: ColumnProfile) -> bool:
    """Return whether a column gives several currencies for the amounts."""
    codes = [str(code) for code in column.values] if names_currency(column.path) else []
    return len(codes) > 1 and not is_converted(amounts.path, codes)


def _named(scores: Profile, names: Sequence[str]) -> list[ColumnProfile]:
    columns = {plain_name(path).replace("_", ""): column for path, column in scores.columns.items()}
    return [columns[name] for name in names if name in columns]
