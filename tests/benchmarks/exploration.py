"""The backtest of exploring, on German and Lending Club loans: python -m tests.benchmarks.exploration"""

import pandas as pd

from coverwatch import backtest_exploration
from tests.benchmarks.tables import markdown
from tests.support.datasets.public import dataset

TITLES = {"auc": "AUC", "partial_auc": "Partial AUC", "brier": "Brier score", "cost": "Cost over none's"}


def german_credit():
    """Hofmann's 1,000 applicants. In the file, 1 is good and 2 is bad."""
    loans = pd.read_csv(dataset("german") / "german.data", sep=" ", names=[*(f"a{n}" for n in range(1, 21)), "default"])
    return loans.assign(default=loans["default"] - 1)


def lending_club():
    """What was known at application, and whether the loan was ever charged off."""
    loans = pd.read_csv(dataset("lendingclub") / "loans.csv.gz")
    known = loans.loc[:, "loan_amnt":"total_acc"].drop(columns=["funded_amnt", "sub_grade"])
    return known.assign(default=loans["loan_status"].str.contains("Charged Off"))


if __name__ == "__main__":
    for name, loans, seeds in (("German", german_credit(), 30), ("Lending Club", lending_club(), 10)):
        rows = {}
        for found in backtest_exploration(loans, "default", seeds=seeds).summary.itertuples():
            mark = {"better": " (better)", "worse": " (worse)"}.get(found.against_random, "")
            places = 3 if name == "German" else 4
            cell = f"{found.mean:.{places}f} \u00b1 {found.half_width:.{places}f}{mark}"
            rows.setdefault(found.strategy, {"Strategy": found.strategy})[TITLES[found.measure]] = cell
        print(f"{name}, {seeds} seeds\n\n{markdown(list(rows.values()))}\n")
