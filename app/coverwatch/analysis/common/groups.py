"""A DataFrame's candidate groups, which are those that the signal `weak_spot` searches."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from coverwatch_monitor.arrays import Floats
from coverwatch_monitor.data.loans import encode_column
from coverwatch_monitor.stats.binning import Located
from coverwatch_monitor.stats.groups import MOST_VARIABLES, Groups

# The chance of a finding where there is nothing.
FALSE_FINDINGS = 0.01
MOST_FINDINGS = 3
# An analysis runs once, so it can afford more pairs than the signal.
_MOST_PAIRED = 40


def groups_of(
    frame: pd.DataFrame, weights: Floats, special: Mapping[str, dict[float, str]] | None = None
) -> tuple[Groups, Located]:
    """Return the groups, and each row's bins. `special` has each column's special values, which are categories."""
    names, texts = list(frame.columns[:MOST_VARIABLES]), dict[float, str]()
    specials = [(special or {}).get(name, {}) for name in names]
    values = np.column_stack([_encoded(frame[name], own, texts) for name, own in zip(names, specials, strict=True)])
    groups = Groups.cut(list(map(str, names)), values, texts, specials, weights, _MOST_PAIRED, first_is_pd=False)
    return groups, groups.locate(values)


def _encoded(column: pd.Series, special: dict[float, str], texts: dict[float, str]) -> Floats:
    if pd.api.types.is_numeric_dtype(column):
        values: Floats = column.to_numpy(float, na_value=np.nan)
    else:
        codes, found = pd.factorize(column)
        distinct = [value if isinstance(value, int | float) else str(value) for value in found.tolist()]
        values = encode_column([*distinct, None], texts)[codes]
    for code, word in special.items():
        values = np.where(values == code, encode_column([word], texts), values)
    return values
