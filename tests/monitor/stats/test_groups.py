"""The candidate groups and their kernel, beside plain pandas."""

import numpy as np
import pandas as pd
import pytest

from coverwatch.analysis.common.groups import groups_of


def frame(count=600):
    random = np.random.default_rng(0)
    income = np.where(random.random(count) < 0.1, np.nan, np.exp(random.normal(10, 1, count)))
    tenure = np.where(random.random(count) < 0.1, 9999, random.integers(40, size=count))
    columns = {"income": income, "tenure": tenure, "year": random.integers(2001, 2005, count), "constant": 1.0}
    return pd.DataFrame(columns | {"shop": random.choice(["a", "b", "c"], count)})


def named_by(condition, loans):
    column = loans[condition.variable]
    if condition.equals is not None:
        return column.astype(str) == condition.equals
    if condition.above is condition.up_to is None:
        return column.isna()
    low, high = (
        (-np.inf if condition.above is None else condition.above),
        (np.inf if condition.up_to is None else condition.up_to),
    )
    return (column > low) & (column <= high) & ~column.isin(condition.apart_from)


def test_each_groups_sum_is_that_of_the_loans_that_its_conditions_name():
    loans = frame()
    weights = np.random.default_rng(1).random(len(loans))
    groups, located = groups_of(loans, weights, {"tenure": {9999.0: "9999"}})
    sums = groups.sums(located, weights)
    assert len(groups) > 100
    for group in range(0, len(groups), 3):
        named = np.logical_and.reduce([named_by(condition, loans) for condition in groups.describe(group)])
        assert (groups.holds(group, located) == named).all()
        assert sums[group] == pytest.approx(weights[named].sum(), abs=1e-9)
    assert groups.prior.sum() == pytest.approx(1)


def test_edges_are_round_unless_that_would_move_loans():
    groups, _ = groups_of(frame(), np.ones(600))
    singles = [conditions[0] for conditions in map(groups.describe, range(len(groups))) if len(conditions) == 1]
    assert {one.above for one in singles if one.variable == "year"} == {None, 2001, 2002, 2003}
    assert all(one.above == float(f"{one.above:.4g}") for one in singles if one.variable == "income" and one.above)


def test_no_loans_give_no_sums_and_missing_weights_are_refused():
    groups, located = groups_of(frame(), np.ones(600))
    assert not groups.sums(located[:0], np.zeros(0)).any()
    with pytest.raises(ValueError, match="each loan needs a weight"):
        groups.sums(located, np.ones(3))
