"""Evidently's drift tests and data-quality tests, with their default thresholds. Runs in Evidently's environment.

A Report spends most of its time on charts. So the tests are run without one, and a Report confirms a sample of them.
"""

import numpy as np
from evidently import DataDefinition, Dataset, Report
from evidently.legacy.calculations.stattests import get_stattest
from evidently.legacy.core import ColumnType
from evidently.metrics import MissingValueCount, OutListValueCount, OutRangeValueCount, ValueDrift
from exchange import TARGET, labelled, main

METHODS = {"default drift": None, "PSI drift": "psi"}
confirmed = set()


def is_new(*kind):
    """Return whether no Report has confirmed a result of this kind yet."""
    new = kind not in confirmed
    confirmed.add(kind)
    return new


def failed_tests(metrics, reference, current, numbers, categories):
    definition = DataDefinition(numerical_columns=numbers, categorical_columns=categories)
    datasets = [Dataset.from_pandas(loans[numbers + categories], definition) for loans in (current, reference)]
    tests = Report(metrics, include_tests=True).run(*datasets).dict()["tests"]
    return [test["metric_config"]["params"] for test in tests if test["status"].value == "FAIL"]


def drifted(reference, current, column, is_number, method):
    kind = ColumnType.Numerical if is_number else ColumnType.Categorical
    before, now = reference[column].dropna(), current[column].dropna()
    if before.empty or now.empty:
        return False
    found = bool(get_stattest(before, now, kind, method)(before, now, kind, None).drifted)
    if is_new(method, is_number, found):
        columns = ([column], []) if is_number else ([], [column])
        assert bool(failed_tests([ValueDrift(column=column, method=method)], reference, current, *columns)) == found
    return found


def periods(loans, unit):
    return ((str(period), rows) for period, rows in loans.groupby(loans["scored_at"].dt.to_period(unit)))


def fit_monthly(reference, numbers, categories):
    matured = labelled(reference)

    def look(loans):
        for check, method in METHODS.items():
            for month, current in periods(loans, "M"):
                for column in numbers + categories:
                    if drifted(reference, current, column, column in numbers, method):
                        yield check, column, month
            for month, current in periods(labelled(loans), "M"):
                if drifted(matured, current, TARGET, False, method):
                    yield check, TARGET, month

    return look


def fit_daily(reference, numbers, categories, is_whole_book):
    # Each default test asks for the reference's count, so with a complete reference one odd value fails it.
    assert reference[numbers + categories].notna().all(axis=None)
    ranges = {name: (reference[name].min(), reference[name].max()) for name in numbers}
    values = {name: list(reference[name].unique()) for name in categories}
    metrics = [
        *(MissingValueCount(column=name) for name in numbers + categories),
        *(OutListValueCount(column=name, values=known) for name, known in values.items()),
        *(OutRangeValueCount(column=name, left=low, right=high) for name, (low, high) in ranges.items()),
    ]

    def look(loans):
        odd = {("missing", name): loans[name].isna() for name in numbers + categories}
        odd |= {("unseen", name): ~loans[name].isin(known) for name, known in values.items()}
        odd |= {("range", name): (loans[name] < low) | (loans[name] > high) for name, (low, high) in ranges.items()}
        odd = {test: rows.to_numpy() for test, rows in odd.items()}
        for day, current in periods(loans, "D"):
            found = {test for test, rows in odd.items() if rows[current.index].any()}
            if is_new(*sorted({check for check, _ in found})):
                failed = failed_tests(metrics, reference, current, numbers, categories)
                assert {test["column"] for test in failed} == {column for _, column in found}, (failed, found)
            yield from ((*test, day) for test in found)
            # A day of one segment is too few decisions. So is a day's PDs, for a threshold that ignores their number.
            if is_whole_book and drifted(reference, current, "accepted", False, None):
                yield "daily drift", "accepted", day

    return look


if __name__ == "__main__":
    np.seterr(invalid="ignore")  # it divides by the values that are present, which may be none
    main(fit_monthly, fit_daily)
