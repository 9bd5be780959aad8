import pytest

from coverwatch_storage.results.tables import TABLES
from tests.support.books import score, small_book

ONE_ROW = "ctid = (SELECT ctid FROM coverwatch.{0} ORDER BY at DESC, segment LIMIT 1)"


@pytest.fixture
def loaded(replayed_book):
    return replayed_book(180)


@pytest.mark.parametrize(
    ("tampering", "reported"),
    [
        (f"UPDATE coverwatch.coverage SET alpha_t = alpha_t + 1e-6 WHERE {ONE_ROW.format('coverage')}", "alpha_t is"),
        (f"UPDATE coverwatch.stability SET psi[2] = 0 WHERE {ONE_ROW.format('stability')}", "psi is"),
        ("INSERT INTO coverwatch.thresholds VALUES (1, '2030-01-01', 'all', '2030-01-01', 0.5)", "no such row"),
        ("INSERT INTO coverwatch.coverage SELECT * FROM coverwatch.coverage LIMIT 1", "no such row"),
        ("UPDATE coverwatch.scores SET pd = 0.5 WHERE loan_id = 'L000000007'", "default_rate is"),
        ("DELETE FROM coverwatch.labels WHERE is_default AND loan_id < 'L000000100'", "defaults is"),
        ("DELETE FROM coverwatch.alerts WHERE signal = 'psi'", "do not follow from the figures"),
        ("UPDATE coverwatch.incidents SET title = 'All is well'", "do not follow from the alerts"),
        ("UPDATE coverwatch.alerts SET incident_id = NULL WHERE signal = 'psi'", "do not follow from the alerts"),
    ],
)
@pytest.mark.slow
def test_tampering_is_noticed_named_and_repaired(loaded, tampering, reported):
    loaded.rows(tampering)
    first, *differences, last = loaded.run("verify", "--repair").splitlines()
    assert (first.endswith(" differ."), last.endswith("all match.")) == (True, True)
    assert any(reported in line for line in differences)


@pytest.mark.slow
def test_a_row_deleted_from_any_table_is_noticed(loaded, monkeypatch):
    monkeypatch.setattr("coverwatch_streaming.processing.verification._DIFFERENCES_KEPT", 100)
    small_book().configure(loaded, exposure="utilisation", version="region").replay()
    # Two versions side by side are no change, nothing is adjusted or overridden, and every loan runs its course.
    filled = set(TABLES) - {"version_steps", "endings", "unbooked", "proofs", "overrides"}
    for table in filled:
        loaded.rows(f"DELETE FROM coverwatch.{table} WHERE {ONE_ROW.format(table)}")
    outcome = loaded.attempt("verify")
    assert outcome.status == 1
    assert {line.split()[0] for line in outcome.out.splitlines() if "is missing" in line} == filled


def test_a_difference_in_the_last_bit_is_none(loaded):
    loaded.rows("UPDATE coverwatch.coverage SET expected_defaults = expected_defaults * (1 + 1e-15)")
    assert "all match" in loaded.run("verify")


def test_nothing_where_there_should_be_figures_fails(project):
    def attempt():
        outcome = project.attempt("verify")
        return outcome.status, outcome.out + outcome.err

    project.configure(horizon="1d").run("apply")
    status, said = attempt()
    assert (status, "no scores and no figures" in said) == (1, True)

    project.replay([score(number, number / 10) for number in range(30)])
    project.rows("UPDATE coverwatch.models SET clock = NULL, computed_to = NULL")
    status, said = attempt()
    assert (status, "Figures are missing" in said, "the ledger gives no such row" in said) == (1, True, True)
    assert project.attempt("verify", "--repair").status == 1
    project.replay()
    project.run("verify")
