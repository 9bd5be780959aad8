"""NannyML's calculators, with their default methods and thresholds. Runs in NannyML's environment."""

import warnings
from copy import copy

import nannyml
from exchange import TARGET, labelled, main

MONTHLY = {"timestamp_column_name": "scored_at", "chunk_period": "M"}
DAILY = {"timestamp_column_name": "scored_at", "chunk_period": "D"}
# ROC AUC is the customary metric, and needs no cut-off.
AUC = {"metrics": ["roc_auc"], "y_pred_proba": "pd", "y_true": TARGET, "problem_type": "classification_binary"}
LEAST_DEFAULTS = 10  # CBPE splits the reference's defaults to decide whether to calibrate


def alerts(calculator, loans):
    """Return the variable and the period of each alert."""
    if loans.empty:
        return []
    calculator = copy(calculator)  # a calculator adds each result to those before it
    result = calculator.estimate(loans) if isinstance(calculator, nannyml.CBPE) else calculator.calculate(loans)
    table = result.to_df()
    periods, kinds = (table[next(column for column in table if column[-1] == name)] for name in ("key", "period"))
    flagged = {column[0]: table[column].eq(True) & kinds.eq("analysis") for column in table if column[-1] == "alert"}
    return [(variable, period) for variable, rows in flagged.items() for period in periods[rows]]


def drift(numbers, categories, chunks):
    return nannyml.UnivariateDriftCalculator(
        numbers + categories, treat_as_numerical=numbers, treat_as_categorical=categories, **chunks
    )


def fit_monthly(reference, numbers, categories):
    inputs, matured = drift(numbers, categories, MONTHLY).fit(reference), labelled(reference)
    on_outcomes, estimated = {"drift": drift([], [TARGET], MONTHLY).fit(matured)}, None
    if matured[TARGET].sum() >= LEAST_DEFAULTS:
        on_outcomes["realised AUC"] = nannyml.PerformanceCalculator(**AUC, **MONTHLY).fit(matured)
        estimated = nannyml.CBPE(**AUC, **MONTHLY).fit(matured)

    def look(loans):
        yield from (("drift", *alert) for alert in alerts(inputs, loans))
        for check, calculator in on_outcomes.items():
            yield from ((check, TARGET, month) for _, month in alerts(calculator, labelled(loans)))
        if estimated:
            booked = loans[loans["accepted"] == "yes"].drop(columns=TARGET).reset_index(drop=True)
            yield from (("estimated AUC", "", month) for _, month in alerts(estimated, booked))

    return look


def fit_daily(reference, numbers, categories, is_whole_book):
    calculators = {
        "missing": nannyml.MissingValuesCalculator(numbers + categories, **DAILY),
        "unseen": nannyml.UnseenValuesCalculator(categories, **DAILY),
        "range": nannyml.NumericalRangeCalculator(numbers, **DAILY),
        "rows": nannyml.SummaryStatsRowCountCalculator(**DAILY),
    }
    if is_whole_book:  # a day of one segment is too few applicants
        calculators["daily drift"] = drift(["pd"], ["accepted"], DAILY)
    for calculator in calculators.values():
        calculator.fit(reference)

    def look(loans):
        for check, calculator in calculators.items():
            yield from ((check, "" if check == "rows" else column, day) for column, day in alerts(calculator, loans))

    return look


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # it warns of each chunk that is small or has no default
    main(fit_monthly, fit_daily)
