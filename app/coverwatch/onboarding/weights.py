"""Finding the reference's column of sample weights."""

import re

from coverwatch.config.toml_draft import Draft
from coverwatch.onboarding.matching import plain_name
from coverwatch.onboarding.profile import ColumnProfile, Profile

_WEIGHT = "(weight|weights|wt|wgt|wght)"
_SAMPLE_WEIGHT = re.compile(f"(sample|sampling|samp|smp|case|obs|row|freq|frequency|pop|population|design){_WEIGHT}")
# These may also be something else, such as a vehicle's weight or a risk weight.
_PERHAPS = re.compile(f"{_WEIGHT}|w|freq|ipw")


def weight_column(reference: Profile | None, scores: Profile) -> ColumnProfile | None:
    """Return the column that is named as a sample weight, or else as a weight that the scores lack."""
    if reference is None:
        return None
    in_scores = {_name(column) for column in scores.columns.values()}
    numeric = [column for column in reference.columns.values() if column.numbers and column.filled > 0.9]
    plain = [column for column in numeric if _SAMPLE_WEIGHT.fullmatch(_name(column))]
    perhaps = [column for column in numeric if _PERHAPS.fullmatch(_name(column)) and _name(column) not in in_scores]
    return next(iter([*plain, *perhaps]), None)


def propose_weight(draft: Draft, column: ColumnProfile) -> None:
    comment = f"The loans that each row of the reference stands for: {column.numbers[0]:g} to {column.numbers[-1]:g}."
    draft.set("weight", plain_name(column.path), comment, doubtful=not _SAMPLE_WEIGHT.fullmatch(_name(column)))


def _name(column: ColumnProfile) -> str:
    return plain_name(column.path).replace("_", "")
