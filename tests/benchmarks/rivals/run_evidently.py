"""Evidently's drift tests with their default thresholds, month by month. Runs in Evidently's environment."""

from functools import partial

from evidently import Report
from evidently.legacy.calculations.stattests import get_stattest
from evidently.legacy.core import ColumnType
from evidently.metrics import ValueDrift
from evidently.presets import DataDriftPreset
from exchange import INPUTS, TARGET, main

COLUMNS = [*INPUTS, TARGET]
METHODS = {"default": None, "PSI": "psi"}
DRIFT_SHARE = DataDriftPreset().drift_share
unconfirmed = set(METHODS.values())


def drifted(reference, current, column, method):
    # The test that a Report runs, without the charts that take most of a Report's time.
    kind = ColumnType.Categorical if column in ("purpose", TARGET) else ColumnType.Numerical
    test = get_stattest(reference[column], current[column], kind, method)
    return test(reference[column], current[column], kind, None).drifted


def confirm(reference, current, method, found):
    """A full Report must flag the same columns as the shortcut did."""
    report = Report([ValueDrift(column=column, method=method) for column in COLUMNS], include_tests=True)
    tests = report.run(current[COLUMNS], reference[COLUMNS]).dict()["tests"]
    failed = {test["metric_config"]["params"]["column"] for test in tests if test["status"].value == "FAIL"}
    assert failed == set(found), (method, failed, found)


def flags(reference, current, name, method):
    found = [column for column in COLUMNS if drifted(reference, current, column, method)]
    if found and method in unconfirmed:
        unconfirmed.remove(method)
        confirm(reference, current, method, found)
    for column in found:
        yield f"{name} test, {'target' if column == TARGET else 'inputs'}", column
    if method is None and len(set(found) - {TARGET}) >= DRIFT_SHARE * len(INPUTS):
        yield "dataset drift", ""


def look(reference, loans):
    for month, current in loans.groupby(loans["scored_at"].dt.to_period("M")):
        for name, method in METHODS.items():
            yield from ((*flag, str(month)) for flag in flags(reference, current, name, method))


if __name__ == "__main__":
    main("evidently", lambda reference: partial(look, reference))
