"""NannyML's calculators with their default methods and thresholds, month by month. Runs in NannyML's environment."""

from functools import partial

import nannyml
from exchange import INPUTS, TARGET, main

MONTHLY = {"timestamp_column_name": "scored_at", "chunk_period": "M"}
# ROC AUC is the customary metric, and needs no cut-off.
AUC = {"metrics": ["roc_auc"], "y_pred_proba": "pd", "y_true": TARGET, "problem_type": "classification_binary"}


def fit(reference):
    drift = nannyml.UnivariateDriftCalculator([*INPUTS, TARGET], treat_as_categorical=["purpose", TARGET], **MONTHLY)
    realised = nannyml.PerformanceCalculator(**AUC, **MONTHLY)
    estimated = nannyml.CBPE(**AUC, **MONTHLY)
    return partial(look, drift.fit(reference), realised.fit(reference), estimated.fit(reference))


def alerts(result):
    """The variable and month of each alert."""
    table = result.filter(period="analysis").to_df()
    months = table[next(column for column in table if column[-1] == "key")]
    return [(column[0], month) for column in table if column[-1] == "alert" for month in months[table[column].eq(True)]]


def look(drift, realised, estimated, loans):
    for column, month in alerts(drift.calculate(loans)):
        yield f"univariate drift, {'target' if column == TARGET else 'inputs'}", column, month
    yield from (("realised AUC", "", month) for _, month in alerts(realised.calculate(loans)))
    yield from (("CBPE AUC", "", month) for _, month in alerts(estimated.estimate(loans.drop(columns=TARGET))))


if __name__ == "__main__":
    main("nannyml", fit)
