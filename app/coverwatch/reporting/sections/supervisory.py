"""The table of the tests that supervisors ask for."""

from coverwatch.rendering.tables import DisplayTable, columns
from coverwatch.reporting.subject import Subject
from coverwatch_storage.queries import monthly_report as figures


def supervisory_tests(subject: Subject) -> DisplayTable:
    """Tabulate the whole book's tests in the forms that the ECB asks for, beside the test for correlated defaults."""
    book, declared = subject.book, subject.settings.asset_correlation
    found = next(iter(figures.backtests(subject.scope, book.backtest_month)), None)
    allowed = "the usual variation between years" if declared is None else f"an asset correlation of {declared:g}"
    tests = (
        ("Are the PDs too low? Jeffreys (ECB)", "default_rate", "mean_pd", "jeffreys_p"),
        (f"The same, allowing for {allowed}", "default_rate", "mean_pd", "correlated_p"),
        ("Has the AUC fallen? Against a fixed initial AUC (ECB)", "auc", "reference_auc", "ecb_auc_p"),
        ("The same, allowing for the reference's own error", "auc", "reference_auc", "auc_p"),
        (
            "Are the grades more concentrated? Herfindahl index (ECB)",
            *("herfindahl_index", "initial_herfindahl_index", "concentration_p"),
        ),
    )
    rows = [
        {"test": name, "now": found[now], "then": found[then], "p": found[p]}
        | {"kind": "fine_percent" if now == "default_rate" else "level"}
        for name, now, then, p in tests
        if found
    ]
    shown = columns(
        ("test", "Test", "long"), ("now", "Measured", "measure"), ("then", "Compared with", "measure"), ("p", "p", "p")
    )
    note = f"Loans {book.backtest_span}. A small p means yes."
    return DisplayTable("Tests of the whole book", shown, rows, note, book.no_backtest)
