"""Finding the columns that plainly hold the exposure, the contract's end and the model's version."""

from collections.abc import Sequence

from coverwatch.config.toml_draft import Draft
from coverwatch.onboarding.lives import contract_end_column
from coverwatch.onboarding.matching import plain_name
from coverwatch.onboarding.profile import ColumnProfile, Profile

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


def propose_portfolio(draft: Draft, scores: Profile, revealing: set[str]) -> dict[str, ColumnProfile]:
    """Add `exposure`, `ends_at` and `version` to the draft, and return the chosen fields' columns.

    An amount in `revealing` is today's balance, and not the one that was at risk.
    """
    amounts = [one for one in _named(scores, _EXPOSURES) if plain_name(one.path) not in revealing]
    exposure = next((one for one in amounts if one.numbers and one.filled > 0.5), None)
    chosen = {}
    for key, column, comment in (
        ("exposure", exposure, "The amount at risk, which default rates are also weighted by."),
        ("ends_at", contract_end_column(scores), "The end of the contract, after which a loan cannot default."),
        ("version", version_column(scores), "The model's version. A change is marked on the charts."),
    ):
        if column is not None:
            draft.set(key, plain_name(column.path), comment)
            chosen[plain_name(column.path)] = column
    return chosen


def _named(scores: Profile, names: Sequence[str]) -> list[ColumnProfile]:
    columns = {plain_name(path).replace("_", ""): column for path, column in scores.columns.items()}
    return [columns[name] for name in names if name in columns]
