"""Finds the features that separate current applicants from the reference's."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.stats import mannwhitneyu, norm

from coverwatch.analysis.common import boosting
from coverwatch.analysis.common.groups import FALSE_FINDINGS
from coverwatch.services.diagnosis_result import NO_MOVE_OF_ITS_OWN, Driver

_FEWEST_APPLICANTS = 40
# With enough applicants, a shift of no consequence is still significant.
_LEAST_AUC, _LEAST_SHARE = 0.52, 0.02


@dataclass(frozen=True)
class Shift:
    """How far two sets of applicants differ, and in which features."""

    auc: float | None  # of a classifier that separates the two, on held-out applicants
    drivers: list[Driver]


def find_drivers(reference: pd.DataFrame, current: pd.DataFrame, seed: int = 0) -> Shift:
    """Find the features that separate current applicants from the reference's.

    A classifier is fitted on one half of them. On the other half, a feature's part is the gap between the two sides'
    mean SHAP values. These gaps add up to the gap in log odds.
    """
    if min(len(reference), len(current)) < _FEWEST_APPLICANTS:
        return Shift(None, [])
    both = pd.concat([reference, current], ignore_index=True)
    table, is_current = boosting.encoded(both), np.arange(len(both)) >= len(reference)
    fitting = np.random.default_rng(seed).random(len(both)) < 0.5
    model = boosting.fit(boosting.matrix(table[fitting], is_current[fitting].astype(float)))
    held_out, is_now = boosting.matrix(table[~fitting]), is_current[~fitting]
    log_odds = model.predict(held_out, output_margin=True).astype(np.float64)
    test = mannwhitneyu(log_odds[is_now], log_odds[~is_now], alternative="greater")
    auc = float(test.statistic / is_now.sum() / (~is_now).sum())
    if not test.pvalue < FALSE_FINDINGS or auc < _LEAST_AUC:
        return Shift(auc, [])
    shares = model.predict(held_out, pred_contribs=True)[:, :-1].astype(np.float64)
    now, before = shares[is_now], shares[~is_now]
    gap = now.mean(axis=0) - before.mean(axis=0)
    error = np.sqrt(now.var(axis=0) / len(now) + before.var(axis=0) / len(before))
    clear, total = gap > norm.isf(FALSE_FINDINGS / len(gap)) * error, gap.clip(0).sum()
    drivers = [
        Driver(both.columns[at], float(gap[at] / total), _change(reference.iloc[:, at], current.iloc[:, at]))
        for at in np.argsort(-gap).tolist()
        if clear[at] and gap[at] > _LEAST_SHARE * total
    ]
    return Shift(auc, drivers)


def _change(before: pd.Series, now: pd.Series) -> str:
    """Describe a feature's largest move in words."""
    if (
        not (pd.api.types.is_numeric_dtype(before) and pd.api.types.is_numeric_dtype(now))
        or pd.concat([before, now]).nunique() <= 5
    ):
        moves = {
            f"= {value:g}" if isinstance(value, float) else f"= {value}": (
                (before == value).mean(),
                (now == value).mean(),
            )
            for value in now.value_counts().index[:50]
        }
    else:
        edges = np.unique(np.nanquantile(pd.concat([before, now]), np.arange(1, 10) / 10, method="lower")).tolist()
        moves = {f"above {edge:,.6g}": ((before > edge).mean(), (now > edge).mean()) for edge in edges}
        moves |= {f"up to {edge:,.6g}": ((before <= edge).mean(), (now <= edge).mean()) for edge in edges}
    moves["missing"] = before.isna().mean(), now.isna().mean()
    what = max(moves, key=lambda words: moves[words][1] - moves[words][0])
    first, last = moves[what]
    shared = (first * len(before) + last * len(now)) / (len(before) + len(now))
    if last - first <= 3 * np.sqrt(shared * (1 - shared) * (1 / len(before) + 1 / len(now))):
        return NO_MOVE_OF_ITS_OWN
    return f"{what.removeprefix('= ')}: from {first:.1%} to {last:.1%} of applicants"
